"""Reading the many spellings of a date, without guessing the order of day and month."""

import re
import unicodedata
from collections.abc import Collection
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tmjax.base.wording import flag, quoted
from tmjax.data.formats.calendars import from_model_days
from tmjax.data.formats.cells import clean, is_missing, looks_numeric
from tmjax.data.formats.zones import NO_OFFSET, utc_offsets
from tmjax.data.options import MONTH_NAMES
from tmjax.errors import InputError

_OTHER_MONTH_NAMES = (
    "januar februar marz april mai juni juli august september oktober november dezember",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
)
_MONTHS = {
    name[:length]: number
    for names in (*map(str.split, _OTHER_MONTH_NAMES), MONTH_NAMES)
    for number, name in enumerate(names, start=1)
    for length in (3, 4, None)
    if name[:length] != "jui"
} | {"mrz": 3}
_FILLER = re.compile(r"(mon|tue|wed|thu|fri|sat|sun)[a-z]*|st|nd|rd|th|of|de|at|m")
_CLOCK = re.compile(
    r"(?:^|(?<=\d)t|[ ,_]+|(?<=\d{4}):)(\d{1,2})(?::(\d\d)(?::(\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?:([ap])\.?m\.?)? ?(z|[a-z]{2,4}t|utc|gmt)? ?(?:([-+])(\d\d?):?(\d\d)?)?(?: ?[\[(][\w/ +-]+[\])])?"
    r"(?= \d{4}$|$)"
)
_DOTTED_CLOCK = r"(\d\d?)[.h](\d\d)(?:[.m](\d\d))?$"
# A whole date and then an hour without a colon, as in 2001-01-31-06 or 31.01.2001 0630.
_BARE_HOUR = re.compile(
    r"^(\d{4}[-/._]\d\d?[-/._]\d\d?|\d\d?[-/.]\w{1,3}[-/.]\d{4}|\d{8})[-/._ t:](\d\d?)(?:[-_]?(\d\d)|h)?"
    r"(?= ?(?:z|utc|gmt)?$)"
)
_YEAR_FIRST = r"^(\d{4})[-/](\d\d?)[-/](\d\d?)(?:[ T](\d\d):(\d\d)(?::(\d\d))?)?$"
_UNKNOWN_DAY = r"\d{4}-\d\d-00"
_ORDERS = {"dmy": (2, 1, 0), "mdy": (2, 0, 1), "ymd": (0, 1, 2)}
_ISO = r"\d{4}-\d\d-\d\d(?:[ T](?:[01]\d|2[0-3]):\d\d(?::\d\d)?)?"
_ON_360_DAYS = " The dates of a calendar with 360 days must be written as 2051-02-30 is."

Day = tuple[int, int, int]


class Dates(NamedTuple):
    """Times by the local clock, NaT where a cell is empty.

    Attributes:
        zones: the `utc_offset` of each row, or of all.
        unit: "year" or "month" if the dates say no more than that.
        calendar: the calendar of a climate model, if the dates are in one.
        day_numbers: whether they were a spreadsheet's numbers, which are here counted from 1900.
    """

    local: np.ndarray
    zones: np.ndarray | int = NO_OFFSET
    unit: str | None = None
    notes: tuple[str, ...] = ()
    calendar: str | None = None
    day_numbers: bool = False


def month_number(word: str) -> int | None:
    """Return the number of a month from its name or abbreviation, in any of five languages; else None."""
    plain = unicodedata.normalize("NFKD", word.lower()).encode("ascii", "ignore").decode()
    return _MONTHS.get(plain.rstrip("."))


def with_century(year: Any) -> Any:
    """Return the latest year that ends in these two digits and is not in the future."""
    return date.today().year - (date.today().year - year) % 100


def century_note(column: object, years: Collection[float]) -> str:
    return f"The two-digit years of {column} were read as {min(years):.0f} to {max(years):.0f}."


def _with_colons(clock: re.Match[str]) -> str:
    return ":".join(filter(None, clock.groups()))


def plain_clock(text: str) -> str:
    """Rewrite a time of day such as 18.00.00 or 18h00 with colons. Of 18:00 - 19:00, keep the start."""
    return re.sub(f"^{_DOTTED_CLOCK}", _with_colons, re.sub(r" [-–] \d\d?[:.h]\d\d\S*$", "", text))


def split_clock(text: str) -> tuple[str, float, str]:
    """Split text into its day, the seconds since midnight (NaN if impossible) and the time zone."""
    text = re.sub(r"^(\d{8})t(\d\d)(\d\d)(\d\d)?", r"\1t\2:\3", text.lower().removeprefix("'"))
    text = re.sub(rf"(?<=\d[ t]){_DOTTED_CLOCK}", _with_colons, text)
    text = _BARE_HOUR.sub(lambda found: f"{found[1]} {found[2]}:{found[3] or '00'}", text)
    clock = _CLOCK.search(text)
    if clock is None:
        return re.sub(r"(?<=\d) ?(z|utc|gmt|[-+]\d\d:\d\d)$", "", text), 0.0, ""
    hour, minute, second = int(clock[1]), int(clock[2] or 0), float((clock[3] or "0").replace(",", "."))
    if clock[4]:
        hour = hour % 12 + 12 * (clock[4] == "p") if hour <= 12 else 99
    seconds = 3600 * hour + 60 * minute + second
    possible = minute < 60 and second < 61 and seconds <= 86400
    zone = "".join(part or "" for part in clock.groups()[4:])
    return text[: clock.start()] + text[clock.end() :], seconds if possible else np.nan, zone


def _readings(text: str) -> tuple[dict[str, Day], str | None]:
    """Return the day that a text means under each order in which it is a date, and its `Dates.unit`."""
    if compact := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?", text):
        text = "-".join(filter(None, compact.groups()))
    pieces = re.findall(r"\d+|[^\W\d_]+", re.sub("[年月日]", " ", text))
    words = [piece for piece in pieces if not _FILLER.fullmatch(piece)]
    named = [at for at, word in enumerate(words) if not word.isdecimal()]
    if len(named) > 1 or not 1 <= len(words) <= 3 or (named and not month_number(words[named[0]])):
        return {}, None
    if any(len(word) not in (1, 2, 4) for word in words if word.isdecimal()):
        return {}, None
    if len(words) == 1:
        is_year = not named and len(words[0]) == 4
        return dict.fromkeys(_ORDERS, (int(words[0]), 1, 1)) if is_year else {}, "year"
    unit = "month" if len(words) == 2 else None
    places = {"ymd": (0, 1, 2), "dmy": (1, 0, 2)} if unit else _ORDERS
    words += ["1"]
    found = {}
    for order, (y, m, d) in places.items():
        if named not in ([], [m]) or len(words[y]) == 1 or (unit and not named and len(words[y]) != 4):
            continue
        year = with_century(int(words[y])) if len(words[y]) == 2 else int(words[y])
        day = (year, month_number(words[m]) or int(words[m]), int(words[d]))
        try:
            date(*day)
        except ValueError:
            continue
        found[order] = day
    if len(found) == 1 and (named or unit or len(words[0]) == 4):  # No order could read it otherwise.
        return dict.fromkeys(_ORDERS, *found.values()), unit
    if named and "dmy" in found:  # 04-Jan-05 is a spreadsheet's spelling, with the day first.
        return {"dmy": found["dmy"], "mdy": found["dmy"], "ymd": found["ymd"]}, unit
    return found, unit


def looks_like_date(cell: object) -> bool:
    """Whether the cell is a date or a time of day, other than one that is a plain number."""
    text = clean(cell)
    if not 4 <= len(text) <= 60 or not re.search(r"\d", text) or looks_numeric(text):
        return False
    day = split_clock(text)[0]
    return not day or bool(re.fullmatch(r"\d{1,4}([-/.])\d\d?\1\d{1,4}", day) or _readings(day)[0])


def read_dates(column: pd.Series, order: str | None) -> Dates:
    """Read a column of text as dates, in the given order of day, month and year or the one that fits."""
    codes, cells = pd.factorize(column)
    texts = pd.Series(np.asarray(cells, dtype=object)).astype(str)
    if (vague := texts.str.fullmatch(_UNKNOWN_DAY)).any():
        exact = texts.where(~vague, texts.str.replace("-00", "-01")).to_numpy(object)
        dates = read_dates(pd.Series(np.array([*exact, None])[codes], column.index, name=column.name), order)
        note = f"In {column.name}, a day or month of 00, as in {texts[vague].iloc[0]}, was read as the first."
        return dates._replace(notes=(*dates.notes, note))
    if texts.str.fullmatch(r"\d{4}-\d\d-\d\d-\d\d:\d\d").all() and texts.str[:10].duplicated().mean() > 0.4:
        texts = texts.str[:10] + " " + texts.str[11:]  # Under days that repeat, -06:00 is a time, not a zone.
    if texts.str.fullmatch(_ISO).all():
        stamps = pd.to_datetime(texts, format="ISO8601", errors="coerce").to_numpy("datetime64[us]")
        if not np.isnat(stamps).any():
            return Dates(np.append(stamps, np.datetime64("NaT", "us"))[codes])
    if texts.str.contains(r"^\d{4}[-/]0?2[-/](?:29|30)").any() and texts.str.match(_YEAR_FIRST).all():
        years, months, dates_in_month, *clock = texts.str.extract(_YEAR_FIRST).fillna(0).to_numpy(int).T
        if model := from_model_days(years, months, dates_in_month, np.dot([3600, 60, 1], clock)):
            return Dates(np.append(model[0], np.datetime64("NaT", "us"))[codes], calendar=model[1])
    parts = [("", 0.0, "") if is_missing(text) else split_clock(clean(text)) for text in texts]
    readings = {day: _readings(day) for day in {part[0] for part in parts} if day}

    def place(code: int) -> str:
        return f"{quoted(texts[code])} in row {column.index[np.argmax(codes == code)]}"

    places: dict[str, int] = {}
    for code, (day, seconds, _) in enumerate(parts):
        if np.isnan(seconds) or not (readings[day][0] if day else is_missing(texts[code])):
            raise InputError(
                f"Column {column.name}: {place(code)} is not a date. Correct it, say how dates are written "
                f"with {flag('date_format')}, or name another column with {flag('date_column')}."
                + _ON_360_DAYS
                * any(re.search(r"\b(30\W0?2|0?2\W30)\b", day) for day in readings)
            )
        if day:
            places.setdefault(day, code)
    days = {day: readings[day][0] for day in places}
    chosen, witness = _choose_order(days, order)
    if chosen is None or witness is not None:
        problem = f"is not a date in the order {chosen}" if chosen else "could be read in more than one order"
        raise InputError(
            f"Column {column.name}: {place(places[str(witness)])} {problem}. Write all dates alike, and give "
            f"the order of day, month and year: {flag('date_order', 'dmy')}, mdy or ymd."
        )
    midnights = {day: np.datetime64(date(*by_order[chosen]), "us") for day, by_order in days.items()}
    stamps = np.array([*(midnights.get(part[0], "NaT") for part in parts), "NaT"], dtype="datetime64[us]")
    seconds_of_day, notes = start_of_interval(np.array([*(part[1] for part in parts), np.nan]))
    if any(not re.search(r"\d{4}", day) for day in days):
        notes += (century_note(column.name, [by_order[chosen][0] for by_order in days.values()]),)
    zones = utc_offsets(part[2] for part in (*parts, parts[0]))
    units = {unit for _, unit in readings.values()}
    local = (stamps + pd.to_timedelta(seconds_of_day, unit="s").to_numpy("timedelta64[us]"))[codes]
    unit = units.pop() if len(units) == 1 else None
    return Dates(local, zones[codes], unit, notes)


def start_of_interval(seconds: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """Move times that run to 24:00 back by one interval, and return them with a note that says so.

    Such times mark the end of each interval, which belongs to the day that is written.
    """
    if not (seconds == 86400).any():
        return seconds, ()
    first = np.nanmin(seconds)
    earlier = seconds - first if first > 0 else np.minimum(seconds, 86399)
    return earlier, ("Times run to 24:00, so each was taken as the end of an interval of its own day.",)


def _choose_order(days: dict[str, dict[str, Day]], given: str | None) -> tuple[str | None, str | None]:
    """Choose the order of day, month and year in which to read all the days.

    Return the order, with a day that it cannot read if there is one. If several orders fit and disagree,
    return None and a day on which they do.
    """
    misfits = {order: [day for day, by_order in days.items() if order not in by_order] for order in _ORDERS}
    best = given or min(misfits, key=lambda order: len(misfits[order]))
    if given or misfits[best]:
        return best, next(iter(misfits[best]), None)
    possible = [order for order in _ORDERS if not misfits[order]]
    months_in_words = all(re.search("[a-z]{3}", day) for day in days) and "dmy" in possible
    if months_in_words:
        possible = ["dmy", "ymd"] if len(days) > 40 and "ymd" in possible else ["dmy"]
    unclear = next((day for day, read in days.items() if len({read[order] for order in possible}) > 1), None)
    if unclear is None:
        return possible[0], None
    # A long run of consecutive days settles the order. Under a wrong order at most 11 steps in 12 are of one
    # day, unless there is only about a month of them.
    for order in possible:
        steps = np.diff(sorted(date(*read[order]).toordinal() for read in days.values()))
        if len(steps) > 40 and np.mean(steps <= 1) > 0.97:
            return order, None
    return ("dmy", None) if months_in_words else (None, unclear)
