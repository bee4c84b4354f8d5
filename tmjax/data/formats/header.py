"""Finding the row that names the columns, by how well it agrees with the rows below it."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from tmjax.base.wording import flag
from tmjax.data.formats.cells import is_missing, looks_numeric
from tmjax.data.formats.spelling import looks_like_date, split_clock
from tmjax.errors import InputError

HEAD_ROWS = 400
MAX_COLUMNS = 20_000
Row = Sequence[str]

_UNIT = re.compile(
    r"[(\[].*[)\]]|\S*[/%°].*|pp[mbt]v?|[mck]?m|[hk]?pa|mb|mbar|deg(rees?)?[ _]?\w{0,7}|knots|mph|cfs|k?ft"
    r"|(kg|m|w|[µμum]g)\d? [a-z]+-\d.*|met(er|re)s|sec|utc|units?|y+-m+-d+|\d+[sdn]",
    re.IGNORECASE,
)
_NAME_WITH_UNIT = re.compile(r"\w[\s_]*[(\[]|\w[\s_]\S*[/%°]")  # This matches 'CO (mg/m3)'.
_SECTION = re.compile(r"\[[^][]+\]")
_DATE_WORD = re.compile(r"dat(e|um)|year|time|month|^\W*(yy|yr)", re.IGNORECASE)
# The data begin with this many consecutive rows that agree with the rest. Fewer may be metadata.
_RUN = 3


class NoTableError(InputError):
    """A file holds no rows of data at all."""


class Header(NamedTuple):
    """Where a sheet's header and data are, as positions among its rows.

    Attributes:
        at: the position of the header, if there is one.
        first: the position of the first row that is read as data.
        names: the header's cells, with the labels of another row where that tells repeated ones apart.
        doubt: the position of a row above that could just as well be the header, or a row of data.
    """

    at: int | None
    first: int
    names: list[str] | None = None
    doubt: int | None = None


def is_data(cell: object) -> bool:
    return looks_numeric(cell) or looks_like_date(cell)


def is_word(cell: str) -> bool:
    """Whether the cell is text, and not data, a missing value or part of a ruled line."""
    return not is_data(cell) and not is_missing(cell) and bool(cell.strip("-=_+|#* "))


def _is_comment(row: Row) -> bool:
    return bool(row) and row[0].startswith("#") and not row[0][1:].isdigit()


def _cell(row: Row, k: int) -> str:
    return row[k] if k < len(row) else ""


class _Body:
    """What the rows of data are like, judged well below the top of the sheet."""

    def __init__(self, rows: Sequence[Row]) -> None:
        lower = [row for row in rows if not _is_comment(row) and any(map(is_data, row))] or rows
        lower = lower[len(lower) // 2 :][-100:]
        self.width = Counter(map(len, lower)).most_common(1)[0][0]
        self.rows = [row for row in lower if len(row) == self.width][-20:]
        columns = {k: [row[k] for row in self.rows] for k in range(self.width)}
        self.used = [k for k, cells in columns.items() if any(cells)]
        self.valued = [k for k in self.used if 2 * sum(map(is_word, columns[k])) <= len(self.rows)]
        self.dated = [k for k in self.valued if 2 * sum(map(looks_like_date, columns[k])) > len(self.rows)]
        self.known = {cell for k in self.valued for cell in columns[k] if is_word(cell)}

    def words(self, row: Row) -> list[str]:
        """Return the row's unfamiliar words in the columns where the data have numbers or dates."""
        return [cell for k in self.valued if is_word(cell := _cell(row, k)) and cell not in self.known]

    def agrees(self, row: Row) -> bool:
        """Whether the row is a row of data like the others."""
        if _is_comment(row) or not self.valued or 2 * len(row) <= len(self.used):
            return False
        words, key = self.words(row), _cell(row, (self.dated or self.valued)[0])
        keyed = looks_like_date(key) if self.dated else key not in words
        return keyed and sum(is_data(_cell(row, k)) for k in self.valued) > len(words)

    def fit(self, row: Row) -> int:
        """Score the row as a header: the columns that it names, less its cells that have no column."""
        words, numbers = self.words(row), [cell for cell in row if is_data(cell)]
        # Columns may be named by numbers, such as the codes or depths of gauges, beside a 'date' or 'year'.
        if not words or any(looks_like_date(cell) and split_clock(cell)[0] for cell in numbers):
            return 0
        if len(numbers) >= len(words) and not _has_date_word(words):
            return 0
        cells = row[1:] if row[0] == "#" and len(row) > self.width else row
        named = sum(bool(_cell(cells, k)) for k in self.used)
        return max(named - sum(map(bool, cells[self.width :])), 0) if 2 * named > len(self.used) else 0

    def is_remark(self, row: Row) -> bool:
        """Whether a row below the header is one of units or metadata."""
        if self.dated and not any(map(looks_like_date, row)):
            key = _cell(row, self.dated[0])
            if key.isalpha() or 2 * len(self.words(row)) > len(self.valued):
                return True
        return any(map(is_word, row)) and not any(map(is_data, row))


def find_header(rows: Sequence[Row], given: int | None = None) -> Header:
    """Find the header and the first row of data. `given` is the user's position for it, or -1 for none."""
    filled = [at for at, row in enumerate(rows) if any(row)]
    if not filled:
        raise NoTableError("There is no table in it. Check that it is the right file.")
    if max(map(len, rows)) > MAX_COLUMNS:
        raise InputError(f"It has more than {MAX_COLUMNS:,} columns. Put each variable in a column.")
    if given is not None and given >= 0 and given not in filled:
        raise InputError(
            f"The row that {flag('header_row')} names is empty. Count rows from 1, blank ones too."
        )
    body = _Body([rows[at] for at in filled if given is None or at > given] or rows)
    start = _start_of_data(rows, filled, body)
    at, doubt = _choose(rows, [at for at in filled if at < start], body) if given is None else (given, None)
    if at is None or at < 0:
        first = next((at for at in filled if _may_be_data(rows[at], body)), None)
        if given is not None or (first is not None and not _numbers_columns(rows[first], body.rows)):
            return Header(None, first or 0)
        at = filled[0] if first is None else first
    first = at + 1
    for below in (below for below in filled if at < below < start):
        if not body.is_remark(rows[below]):
            break
        first = below + 1
    others = [rows[other] for other in filled if other < first and other != at]
    return Header(at, first, _told_apart(rows[at], others, body), doubt)


def _start_of_data(rows: Sequence[Row], filled: list[int], body: _Body) -> int:
    """Return the position at which the first run of rows that agree with the data begins."""
    run: list[int] = []
    for at in (at for at in filled if not _is_comment(rows[at])):
        run = [*run, at] if body.agrees(rows[at]) else []
        if len(run) == _RUN:
            return run[0]
    return next((at for at in reversed(filled) if body.agrees(rows[at])), len(rows))


def _may_be_data(row: Row, body: _Body) -> bool:
    return (
        not _is_comment(row)
        and len(row) >= len(body.used)
        and 2 * len(body.words(row)) <= len(row)
        and any(map(is_data, row))
        and not (body.dated and re.fullmatch(r"\D+", _cell(row, body.dated[0])))
    )


def _choose(rows: Sequence[Row], above: list[int], body: _Body) -> tuple[int | None, int | None]:
    """Choose the header among the rows `above` the data, and return it with the position of any rival.

    Of the rows that fit the columns, it is the nearest to the data that is not a header's second line.
    """
    fits = {at: 0 if body.agrees(rows[at]) else body.fit(rows[at]) for at in above}
    fits |= dict.fromkeys(_metadata(rows, above, body), 0)
    # One name may be lacking, as that of the dates or of R's row names often is.
    finalists = [at for at in above if fits[at] >= max(max(fits.values()) - 1, 1)]
    if not finalists:
        return None, None
    chosen = finalists[-1]
    for upper in reversed(finalists[:-1]):
        row, words = rows[chosen], body.words(rows[upper])
        # The two lines of one header have no prose between them.
        joined = not any(
            2 * len(line) <= len(body.used) and any(map(is_word, line)) for line in rows[upper:chosen]
        )
        if rows[upper] == row or (joined and _is_second_line(body.words(row), words)):
            chosen = upper
        elif 2 * sum(map(_is_unit, words)) < len(words):
            rivals = upper == chosen - 1 and fits[upper] >= fits[chosen] and len(rows[upper]) == len(row)
            if rivals and not _has_date_word(row) and len(set(row)) == len(row):
                return chosen, upper
            break
    like_data = (at for at in above if at < chosen and len(rows[at]) == body.width and body.agrees(rows[at]))
    return chosen, next((at for at in like_data if not body.words(rows[at])), None)


def _metadata(rows: Sequence[Row], above: list[int], body: _Body) -> list[int]:
    """Return the positions of the rows that cannot be the header, however well they fit the columns.

    They are in a section of the file that is closed before the data's begins, or in a list of settings that
    has more columns than the data.
    """
    marks = [at for at in above if _SECTION.fullmatch("".join(rows[at]))]
    widths = {at: sum(map(bool, rows[at])) for at in above}
    common = {
        width for width, count in Counter(widths.values()).items() if width > body.width and count >= _RUN
    }
    return [
        at
        for at in above
        if (len(marks) > 1 and marks[0] < at < marks[-2])
        or (widths[at] in common and not _has_date_word(rows[at][:1]))
    ]


def _is_unit(word: str) -> bool:
    return bool(_UNIT.fullmatch(word)) and not _NAME_WITH_UNIT.search(word)


def _has_date_word(words: Row) -> bool:
    return any(_DATE_WORD.search(word) and not _is_unit(word) for word in words)


def _is_second_line(words: list[str], above: list[str]) -> bool:
    """Whether `words` are a header's second line, such as units, under the names `above`."""
    units = sum(map(_is_unit, words))
    if _has_date_word(above) and not _has_date_word(words) and (units or len(words) < len(above)):
        return True
    repeats = len(set(words)) < len(words) and not _has_date_word(words)
    names, names_above = ({word for word in row if not _is_unit(word)} for row in (words, above))
    return (units >= 2 or 2 * units >= len(words) or repeats) and len(names_above) > len(names)


def _told_apart(header: Row, others: Sequence[Row], body: _Body) -> list[str]:
    """Tell repeated names apart by putting another row's labels before them. A label may span columns."""
    measured = [k for k in body.valued if k not in body.dated and _cell(header, k)]
    counts = Counter(header[k] for k in measured)
    repeated = [k for k in measured if counts[header[k]] > 1]
    if not repeated:
        return list(header)
    for row in sorted(others, key=lambda row: any(map(is_data, row[repeated[0] :]))):
        labels, label = [], ""
        for k in range(len(header)):
            label = _cell(row, k) or label
            # A label over the dates, such as 'Site name', describes the row itself, and no column.
            label = "" if k < repeated[0] and (k == 0 or k in body.dated) else label
            labels.append(label)
        distinct = {(labels[k], header[k]) for k in repeated}
        if all(labels[k] for k in repeated) and len(distinct) == len(repeated):
            return [
                f"{label} {name}".strip() if name else "" for label, name in zip(labels, header, strict=True)
            ]
    return list(header)


def _numbers_columns(row: Row, body: Sequence[Row]) -> bool:
    """Whether a first row of whole numbers holds names: 0, 1, 2..., years, or codes unlike the data below."""
    names = {
        k: int(cell) for k, cell in enumerate(row) if cell.isascii() and cell.isdigit() and len(cell) < 20
    }
    codes = list(names.values())
    if len(set(codes)) < max(2, len(row) - 1):
        return False
    if codes == list(range(codes[0], codes[0] + len(codes))) and (codes[0] <= 1 or len(codes) >= 5):
        return True
    below = [line[k] for line in body for k in names if k < len(line) and looks_numeric(line[k])]
    # The row holds names if a row of data would have only whole numbers with a probability below 0.001.
    return bool(below) and (sum(map(str.isdigit, below)) / len(below)) ** len(codes) < 1e-3
