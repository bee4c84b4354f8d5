"""Reading delimited text, whatever its encoding and separator."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
import pandas as pd

from tmjax.base.wording import counted, flag, listing
from tmjax.cautions import Caution
from tmjax.data.formats.cells import clean, is_missing, looks_numeric
from tmjax.data.formats.layout import HEAD_ROWS, Sheet, find_header, name_columns, trim
from tmjax.data.formats.sources import Source
from tmjax.data.options import DataOptions
from tmjax.errors import InputError

_HEAD_CHARACTERS = 2**21
_SEPARATORS = ("\t", ";", "|", ",")  # On a tie the comma loses, as it may be the decimal mark.
_SPACES = " "
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_EXTRA_CELLS = "Correct it: a cell that holds the separator, or a decimal comma, needs quotes."


def find_encoding(source: Source, options: DataOptions) -> str:
    with source.open() as stream:
        start = stream.read(400)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if options.encoding is None and 4 * start.count(0) > len(start):
        return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    return options.encoding or "utf-8"


def open_text(source: Source, encoding: str) -> io.TextIOWrapper:
    return io.TextIOWrapper(source.open(), encoding=encoding)  # type: ignore[type-var]


def read_delimited(source: Source, options: DataOptions) -> Sheet:
    encoding = find_encoding(source, options)
    try:
        try:
            return _read(source, encoding, options)
        except UnicodeError:
            if options.encoding or encoding != "utf-8":
                raise
        sheet = _read(source, "cp1252", options)
    except UnicodeError:
        raise InputError(
            f"It is not text in {encoding}. Give its encoding, such as {flag('encoding', 'cp1250')}, "
            "or save it as UTF-8."
        ) from None
    except csv.Error as error:
        raise InputError(f"It is not a table ({error}). Look for a quote that is never closed.") from None
    accented = [name for name in sheet.cells if not name.isascii()]
    remark = (
        f"{source.name} is not UTF-8 and was read as Windows-1252. If names look wrong"
        f"{f' ({listing(accented)})' if accented else ''}, give {flag('encoding')}."
    )
    if accented:
        sheet.cautions.append(Caution("file_layout", remark))
    else:
        sheet.notes.append(remark)
    return sheet


def _rows(lines: Iterable[str], separator: str) -> Iterator[list[str]]:
    if separator == _SPACES:
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _separator(lines: list[str]) -> str:
    body = [line for line in lines if line.strip() and not line.startswith("#")]
    body = body[len(body) // 2 :][-100:]
    for separator in _SEPARATORS:
        if 2 * sum(len(row) > 1 for row in _rows(body, separator)) > len(body):
            spaced_commas = separator == "," and all(
                len(cells) > 2 and all(map(looks_numeric, cells[1:])) and not cells[0].endswith(",")
                for cells in map(str.split, body)
            )
            return _SPACES if spaced_commas else separator
    return _SPACES


def _read(source: Source, encoding: str, options: DataOptions) -> Sheet:
    with open_text(source, encoding) as text:
        head = text.read(_HEAD_CHARACTERS)
    if re.search("[\x01-\x08].*[\x01-\x08]|^\0", head[:4096]) or re.match(
        r"\s*<(!doctype|html|\?xml)", head, re.IGNORECASE
    ):
        raise InputError("It is not a text table. Save the data as CSV or xlsx.")
    lines = io.StringIO(head).readlines()
    lines = lines[:-1] if len(head) == _HEAD_CHARACTERS else lines
    separator = _separator(lines[:HEAD_ROWS])
    reader = _rows(lines, separator)
    rows, ends = [], [0]
    for row in islice(reader, HEAD_ROWS):
        rows.append([clean(cell) for cell in row])
        ends.append(reader.line_num)  # type: ignore[attr-defined]
    at, first = find_header(rows)
    body = [row for row in rows[first:] if any(row)]
    if not body:
        raise InputError("It has no rows of data. Check that it is the right file.")
    header = None if at is None else _align(rows[at], body, separator)
    width = max(len(header or ()), *map(len, body))
    # Where a comma may be the decimal mark, 1.234 must reach the number reader as it was written.
    commas = any("," in cell and looks_numeric(cell) for row in body for cell in row)
    as_text = separator == ";" or commas or options.decimal == ","
    texts = [k for k in range(width) if as_text or (header and header[k : k + 1] == [options.by])]
    cells = _parse(source, encoding, separator, ends[first], width, texts)
    sheet = Sheet(source.name, cells, semicolons=separator == ";")
    expected = len(header) if header else Counter(map(len, body)).most_common(1)[0][0]
    if cells.iloc[:, expected - 1].isna().any() or width > expected:
        with open_text(source, encoding) as text:
            lengths = np.fromiter(map(len, _rows(islice(text, ends[first], None), separator)), dtype=int)
    else:
        lengths = np.full(len(cells), width)
    if len(lengths) != len(cells):
        raise InputError("Its rows cannot be told apart. Look for a quote that is never closed.")
    lengths = pd.Series(lengths, cells.index)
    sheet.cells = cells[(lengths > 1) | cells[0].notna()]
    name_columns(sheet, header)
    trim(sheet)
    _check_lengths(sheet, lengths, expected, named=sum(map(bool, header or ())) or expected)
    if at and any(map(any, rows[:at])):
        sheet.notes.append(
            f"The header of {source.name} is in row {ends[at] + 1}; what is above was skipped."
        )
    return sheet


def _align(header: list[str], body: list[list[str]], separator: str) -> list[str]:
    """Take the # off a commented header, and give R's row names the header cell that they lack."""
    if header[0] == "#" and separator == _SPACES:
        header = header[1:]
    elif header[0] != "#":
        header = [header[0].removeprefix("#").strip(), *header[1:]]
    longer = all(len(row) == len(header) + 1 for row in body) and any(row[-1] for row in body)
    labels = [row[0] for row in body]
    dated_first = header[0].lower() in ("date", "year", "time") and len(labels[0]) >= 4
    return ["", *header] if longer and len(set(labels)) == len(labels) and not dated_first else header


def _parse(
    source: Source, encoding: str, separator: str, skip: int, width: int, texts: list[int]
) -> pd.DataFrame:
    with open_text(source, encoding) as text, warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # Mixed columns are read cell by cell.
        for _ in range(skip):
            text.readline()
        try:
            cells = pd.read_csv(
                text,
                sep=r"\s+" if separator == _SPACES else separator,
                names=range(width),
                header=None,
                dtype=dict.fromkeys(texts, object),
                keep_default_na=False,
                na_values={k: [""] if k in texts else ["", "NA", "NaN", "nan", "N/A"] for k in range(width)},
                skipinitialspace=True,
                skip_blank_lines=False,
            )
        except pd.errors.ParserError as error:
            if found := re.search(r"Expected (\d+) fields in line (\d+), saw (\d+)", str(error)):
                row = int(found[2]) + skip
                raise InputError(f"Row {row} has {found[3]} cells, not {found[1]}. {_EXTRA_CELLS}") from None
            raise csv.Error(str(error).strip()) from None
    cells.index = pd.RangeIndex(skip + 1, skip + 1 + len(cells))
    return cells


def _check_lengths(sheet: Sheet, lengths: pd.Series, expected: int, named: int) -> None:
    """A row with too many or too few cells may have its values under the wrong names."""
    lengths = lengths[sheet.cells.index]
    for name in sheet.cells:
        position = re.fullmatch(r"(?:column |V)(\d+)", name)
        if position and int(position[1]) > expected:
            column = sheet.cells[name].dropna()
            if rows := [row for row, cell in column.head(1000).items() if not is_missing(cell)]:
                raise InputError(
                    f"Row {rows[0]} has {lengths[rows[0]]} cells, not {expected}. {_EXTRA_CELLS}"
                )
    short = lengths.index[(lengths < named) & sheet.cells.notna().any(axis=1)]
    if len(short):
        sheet.cautions.append(
            Caution(
                "file_layout",
                f"{sheet.name} has {counted(len(short), 'row')} with too few cells ({listing(short, 5)}). "
                "The last columns were read as missing there; check that no cell is left out or cut short.",
            )
        )
