"""Reading delimited text, whatever its encoding and separator."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice, takewhile

import numpy as np
import pandas as pd

from tmjax.base.wording import counted, flag, listing, quoted
from tmjax.cautions import Caution
from tmjax.data.formats.binaries import BYTE_ORDER_MARKS, unmarked_utf16
from tmjax.data.formats.cells import clean, is_missing, looks_numeric
from tmjax.data.formats.columns import numeric_share
from tmjax.data.formats.header import HEAD_ROWS, NoTableError, find_header, is_data, is_word
from tmjax.data.formats.layout import Sheet, header_names, name_columns, note_header, trim
from tmjax.data.formats.sources import Source
from tmjax.data.formats.spelling import split_clock
from tmjax.data.options import DataOptions
from tmjax.errors import InputError

_HEAD_CHARACTERS = 2**21
_SEPARATORS = ("\t", ";", "|", ",")  # On a tie the comma loses, as it may be the decimal mark.
_SPACES = " "
_MOST_REMARK_CELLS = 30
_EXTRA_CELLS = "Correct it: a cell that holds the separator, or a decimal comma, needs quotes."


class _LongRowError(InputError):
    """A row has more cells than any near the top."""


def find_encoding(source: Source, options: DataOptions) -> str:
    """Return the encoding that a byte order mark states, or else the user's, or else UTF-16 or UTF-8."""
    with source.open() as stream:
        start = stream.read(400)
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    return options.encoding or unmarked_utf16(start) or "utf-8"


def open_text(source: Source, encoding: str) -> io.TextIOWrapper:
    return io.TextIOWrapper(source.open(), encoding=encoding)  # type: ignore[type-var]


def read_delimited(source: Source, encoding: str, options: DataOptions) -> Sheet:
    """Read a text table. If it was assumed to be UTF-8 and is not, read it as Windows-1252."""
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
    """Find the separator that splits most of the later lines, falling back on spaces."""
    body = [line for line in lines if line.strip() and not line.startswith("#")]
    body = body[len(body) // 2 :][-100:]
    for separator in _SEPARATORS:
        if 2 * sum(len(row) > 1 for row in _rows(body, separator)) > len(body):
            spaced_commas = separator == "," and all(
                len(cells) > 2 and all(map(looks_numeric, cells[1:])) and not cells[0].endswith(",")
                for cells in map(str.split, body)
            )
            return (
                _SPACES
                if spaced_commas or (separator == "\t" and _tabs_and_spaces(body, lines))
                else separator
            )
    return _SPACES


def _tabs_and_spaces(body: list[str], lines: list[str]) -> bool:
    """Whether spaces part some columns of a `body` that has tabs too, and are not just within its cells."""
    words = [len(line.split()) for line in body]
    if np.mean(words == np.median(words)) < 0.9:
        return False
    rows = [line.strip().split("\t") for line in body]
    if np.mean([len(row) == len(rows[0]) for row in rows]) < 0.9:
        return all(map(is_data, body[0].split()[1:]))
    headers = [line for line in lines if all(map(is_word, line.split()))]
    by_tabs, by_spaces = ({len(line.strip().split(at)) for line in headers} for at in ("\t", None))
    if len(rows[0]) in by_tabs and words[0] not in by_spaces:
        return False
    if words[0] in by_spaces - {len(rows[0])} and len(rows[0]) not in by_tabs:
        return True
    return 10 * sum(any(map(_has_several_values, row)) for row in rows) > len(body)


def _has_several_values(cell: str) -> bool:
    """Whether a cell has numbers or dates side by side, which do not make one, as a date and its time do."""
    if len(cell.split()) < 2 or ":" in cell or not all(map(is_data, cell.split())):
        return False
    return "  " in cell.strip() or not is_data(cell) or bool(np.isnan(split_clock(cell)[1]))


def _split_like_the_data(rows: list[list[str]], lines: list[str], separator: str) -> list[list[str]]:
    """Split a header at its spaces where the data have tabs, or the reverse, if no row fits as it is."""
    if separator not in ("\t", _SPACES) or not any(rows):
        return rows
    width = Counter(len(row) for row in rows[len(rows) // 2 :]).most_common(1)[0][0]
    if any(len(row) == width and 2 * sum(map(is_word, row)) > width for row in rows):
        return rows
    other = (next(_rows([line.strip()], "\t" if separator == _SPACES else _SPACES), []) for line in lines)
    return [
        [*map(clean, new)] if len(new) == width != len(old) and all(map(is_word, new)) else old
        for old, new in zip(rows, other, strict=False)
    ]


def _read(source: Source, encoding: str, options: DataOptions) -> Sheet:
    rows, starts, separator = _head(source, encoding, options.header_row)
    given = None if options.header_row is None else options.header_row - 1
    header = find_header(rows, given)
    body = [row for row in rows[header.first :] if any(row)]
    if not body:
        raise NoTableError("It has no rows of data. Check that it is the right file.")
    names = header_names(header, rows, options)
    names = None if names is None else _align(names, body, separator)
    expected = len(names) if names else Counter(map(len, body)).most_common(1)[0][0]
    width = max(expected, *map(len, body))
    texts = _text_columns(names or [f"V{k + 1}" for k in range(width)], body, separator, options)
    cells, lengths = _read_body(source, encoding, separator, starts[header.first], (expected, width), texts)
    sheet = source.sheet(cells[(lengths > 1) | cells[0].notna()], "text file")
    sheet.semicolons = separator == ";"
    note_header(sheet, header, rows, [start + 1 for start in starts])
    name_columns(sheet, names)
    trim(sheet)
    _drop_closing_remarks(sheet, lengths, expected, options)
    _check_lengths(sheet, lengths, expected, named=sum(map(bool, names or ())) or expected)
    return sheet


def _head(source: Source, encoding: str, header_row: int | None) -> tuple[list[list[str]], list[int], str]:
    """Return the first rows, the number of lines before each, and the separator."""
    with open_text(source, encoding) as text:
        head = text.read(_HEAD_CHARACTERS)
    if re.search("[\x01-\x08].*[\x01-\x08]|^\0", head[:4096]):
        raise InputError("It is not a text table. Save the data as CSV or xlsx.")
    if re.match(r"\s*<(!doctype|html|\?xml|table)", head, re.IGNORECASE):
        raise InputError("It is a web page or XML, not a text table. Save the data as CSV or xlsx.")
    lines = io.StringIO(head).readlines()
    lines = lines[:-1] if len(head) == _HEAD_CHARACTERS else lines
    if header_row and header_row > len(lines):
        raise InputError(f"{flag('header_row')} is {header_row}, beyond its first {len(lines):,} rows.")
    comments = sum(1 for _ in takewhile(lambda line: line.startswith("#") or not line.strip(), lines))
    prose = header_row - 1 if header_row else comments
    separator = _separator(lines[prose:][:HEAD_ROWS])
    # Prose is split line by line, so that a stray quote in it cannot swallow the table.
    rows = [next(_rows([line], separator), []) for line in lines[:prose]]
    starts = list(range(len(rows) + 1))
    reader = _rows(lines[prose:], separator)
    for row in islice(reader, HEAD_ROWS):
        rows.append(row)
        starts.append(prose + reader.line_num)  # type: ignore[attr-defined]
    rows = [[clean(cell) for cell in row] for row in rows]
    return _split_like_the_data(rows, [lines[start] for start in starts[:-1]], separator), starts, separator


def _text_columns(names: list[str], body: list[list[str]], separator: str, options: DataOptions) -> list[int]:
    """Return the positions of the columns that pandas must keep as text, and not parse as numbers."""
    # Where a comma may be the decimal mark, 1.234 is not yet a number.
    commas = any("," in cell and looks_numeric(cell) for row in body for cell in row)
    dates_anywhere = options.date_format and not options.date_column
    if separator == ";" or commas or options.decimal == "," or dates_anywhere:
        return list(range(max(len(names), *map(len, body))))
    # Codes and dates have leading zeros.
    kept = (options.by, *options.names_from, *(options.date_column if options.date_format else ()))
    return [k for k, name in enumerate(names) if name in kept]


def _read_body(
    source: Source, encoding: str, separator: str, skip: int, widths: tuple[int, int], texts: list[int]
) -> tuple[pd.DataFrame, pd.Series]:
    """Return the cells of the data, and how many cells each row has.

    `widths` holds the expected number of cells in a row, and the most seen so far.
    """

    def count_cells() -> np.ndarray:
        with open_text(source, encoding) as text:
            return np.fromiter(map(len, _rows(islice(text, skip, None), separator)), dtype=int)

    expected, width = widths
    try:
        cells = _parse(source, encoding, separator, skip, width, texts)
        ragged = width > expected or cells.iloc[:, expected - 1].isna().any()
        lengths = count_cells() if ragged else np.full(len(cells), width)
    except _LongRowError as error:
        lengths = count_cells()
        if not width < lengths.max() <= width + _MOST_REMARK_CELLS:
            raise InputError(f"{error} {_EXTRA_CELLS}") from None
        cells = _parse(source, encoding, separator, skip, int(lengths.max()), texts)
    if len(lengths) != len(cells):
        raise InputError("Its rows cannot be told apart. Look for a quote that is never closed.")
    return cells, pd.Series(lengths, cells.index)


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
                raise _LongRowError(f"Row {row} has {found[3]} cells, not {found[1]}.") from None
            raise csv.Error(str(error).strip()) from None
    cells.index = pd.RangeIndex(skip + 1, skip + 1 + len(cells))
    return cells


def _drop_closing_remarks(sheet: Sheet, lengths: pd.Series, expected: int, options: DataOptions) -> None:
    """Drop words that follow the last column in some rows, such as "Provisional".

    They are kept if the last column is text, since they may then be part of a cell that lacks its quotes.
    """
    extra = [name for name in sheet.cells if _position(name) > expected]
    named = sheet.cells.columns.drop(extra)
    if not extra or named.empty or numeric_share(sheet.cells[named[-1]], options) < 0.5:
        return
    long = sheet.cells.loc[lengths[sheet.cells.index] > expected, extra]
    remarks = long.astype(object).stack().dropna().groupby(level=0).first()
    if len(remarks) and all(is_word(clean(cell)) for cell in remarks.unique()):
        sheet.cells = sheet.cells[named]
        sheet.notes.append(
            f"In {sheet.name}, a remark such as {quoted(remarks.iloc[0])} follows the last column in "
            f"{counted(len(remarks), 'row')} ({listing(remarks.index, 3)}). Their values were used."
        )


def _position(name: str) -> int:
    """Return the position, from 1, of a column with a made-up name such as V3; 0 for any other."""
    found = re.fullmatch(r"(?:column |V)(\d+)", name)
    return int(found[1]) if found else 0


def _check_lengths(sheet: Sheet, lengths: pd.Series, expected: int, named: int) -> None:
    """Refuse rows with too many cells and warn of rows with too few, whose values may be misplaced."""
    lengths = lengths[sheet.cells.index]
    for name in sheet.cells:
        if _position(name) > expected:
            column = sheet.cells[name].dropna()
            if rows := [row for row, cell in column.head(1000).items() if not is_missing(cell)]:
                if sheet.later_header:
                    raise InputError(
                        f"Row {sheet.later_header} begins another table, with other columns. Give each table "
                        "in a file of its own."
                    )
                raise InputError(
                    f"Row {rows[0]} has {lengths[rows[0]]} cells, not {expected}. {_EXTRA_CELLS}"
                )
    short = lengths.index[(lengths < named) & sheet.cells.notna().any(axis=1)]
    if len(short):
        text = (
            f"{sheet.name} has {counted(len(short), 'row')} with too few cells ({listing(short, 5)}). "
            "The last columns were read as missing there; check that no cell is left out or cut short."
        )
        sheet.cautions.append(Caution("file_layout", text))
