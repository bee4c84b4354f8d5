"""Recognising the US EPA's three daily formats: AirData, Download Daily Data and the AQS API's JSON."""

import json
import re
from collections.abc import Callable
from typing import IO, Any

import numpy as np
import pandas as pd

from tmjax.data.formats.cells import cell_text, group_numbers
from tmjax.data.formats.columns import decimal_mark, is_code, listed_numbers, read_numbers
from tmjax.data.formats.layout import Sheet
from tmjax.data.formats.spelling import read_dates
from tmjax.data.options import DataOptions, codes_of
from tmjax.errors import InputError

NAMES = {
    42101: "CO",
    42601: "NO",
    42602: "NO2",
    42603: "NOx",
    42600: "NOy",
    44201: "O3",
    42401: "SO2",
    81102: "PM10",
    88101: "PM2.5",
    88502: "PM2.5",
    43102: "NMOC",
    62101: "TEMP",
    62201: "RH",
    62103: "DEWP",
    64101: "PRESS",
    61103: "WIND",
}
_FIELDS = {
    "date": "date_local|date",
    "site": "aqs_site_id|site_id",
    "state": "state_code",
    "county": "county_code",
    "number": "site_num|site_number",
    "code": "parameter_code|aqs_parameter_code",
    "parameter": "parameter_name|parameter|aqs_parameter_desc|aqs_parameter_description",
    "poc": "poc",
    "value": r"1st_max_value|first_max_value|daily_(max|mean)_.*concentration",
    "units": "units_of_measure|units",
    "percent": "observation_percent|percent_complete",
    "duration": "sample_duration",
    "standard": "pollutant_standard",
    "event": "event_type",
    "source": "source",
    "lat": "latitude|site_latitude",
    "lon": "longitude|site_longitude",
}


def read_json(text: IO[str]) -> pd.DataFrame:
    """Read the rows of a list of JSON records, or of a reply from EPA's API."""
    try:
        reply = json.load(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"It is not valid JSON ({error}). Download it again.") from None
    rows = reply.get("Data", reply.get("Body")) if isinstance(reply, dict) else reply
    if not isinstance(rows, list) or not rows or not all(isinstance(row, dict) for row in rows):
        raise InputError(
            "It holds no rows. JSON must be a list of records, or a dailyData reply from EPA's API."
        )
    return pd.DataFrame(rows, index=range(1, len(rows) + 1))


def _fields(sheet: Sheet) -> dict[str, str]:
    """Return the sheet's column for each field of `_FIELDS` that it has."""
    plain = {re.sub(r"[ .]", "_", name.lower()).removeprefix("x"): name for name in sheet.cells}
    return {
        field: name
        for field, pattern in _FIELDS.items()
        for key, name in plain.items()
        if re.fullmatch(pattern, key)
    }


def recognises(sheet: Sheet, options: DataOptions) -> bool:
    """Whether the sheet is to be read by EPA's rules.

    It is not if the user names its own columns in `names_from`, and so wants it read as a plain long table.
    """
    if options.names_from not in ((), ("site",)):
        return False
    found = _fields(sheet).keys()
    sited = "site" in found or {"state", "county", "number"} <= found
    return sited and {"date", "code", "poc", "value", "units"} <= found


def date_column(sheet: Sheet) -> str:
    return _fields(sheet)["date"]


def _each(column: pd.Series, convert: Callable[[str], Any]) -> np.ndarray:
    """Convert each distinct cell once; an empty cell is the empty string."""
    codes, cells = pd.factorize(column)
    texts = [cell_text(cell) for cell in cells]
    return pd.Series([convert(text) for text in [*texts, ""]]).to_numpy()[codes]


def site_label(text: str) -> str:
    """Write a site's code as state-county-site, whether or not its dashes and leading zeros have survived."""
    digits = text.replace("-", "").zfill(9)
    return f"{digits[:-7]}-{digits[-7:-4]}-{digits[-4:]}"


def _hours(duration: str) -> float:
    """Return the hours of averaging in text such as '8-HR RUN AVG'. Without any, it is a daily mean: 24."""
    found = re.search(r"(\d+)[ ._-]*(h|min)", duration.lower())
    return int(found[1]) / (60 if found[2] == "min" else 1) if found else 24.0


def _year(standard: str) -> int:
    """Return the latest year in the name of a pollutant standard, or 0 if there is none."""
    return max(map(int, re.findall(r"\b\d{4}\b", standard)), default=0)


def monitor_days(sheet: Sheet, options: DataOptions) -> pd.DataFrame:
    """Bring any of the three formats to one layout, with a row per monitor, day, standard and event type."""
    fields = _fields(sheet)
    cells = sheet.cells[list(fields.values())].dropna(how="all")
    if cells.empty:
        raise InputError("It has no rows of data. Check the request that made it.")

    def text(field: str, convert: Callable[[str], Any] = str) -> np.ndarray:
        return _each(cells[fields[field]] if field in fields else pd.Series("", cells.index), convert)

    measured = [fields[field] for field in ("value", "percent", "lat", "lon") if field in fields]
    mark = decimal_mark(cells[measured], options)

    def numbers(field: str) -> np.ndarray | float:
        return read_numbers(cells[fields[field]], options, mark).values if field in fields else np.nan

    if "site" in fields:
        sites = text("site", site_label)
    else:
        parts = cells[[fields[field] for field in ("state", "county", "number")]]
        groups = group_numbers(parts)
        distinct = parts[~pd.Index(groups).duplicated()]
        padded = [_each(distinct.iloc[:, at], str) for at in range(3)]
        labels = [f"{s.zfill(2)}-{c.zfill(3)}-{n.zfill(4)}" for s, c, n in zip(*padded, strict=True)]
        sites = np.array(labels, dtype=object)[groups]
    known = text("code", lambda code: NAMES.get(int(code), "") if code.isdecimal() else "")
    described = text("parameter" if "parameter" in fields else "code", lambda name: name.replace(",", ""))
    # Download Daily Data always puts the month first.
    order = options.date_order or ("mdy" if "site" in fields else None)
    days = pd.DataFrame(
        {
            "site": sites,
            "date": read_dates(cells[fields["date"]], order).local,
            "variable": np.where(known == "", described, known),
            "code": numbers("code"),
            "poc": numbers("poc"),
            "value": numbers("value"),
            "units": text("units"),
            "percent": numbers("percent"),
            "hours": text("duration", _hours) if "duration" in fields else _hours(fields["value"]),
            "standard": text("standard", _year),
            "events_in": text("event", lambda event: "inclu" in event.lower()),
            "events_out": text("event", lambda event: "exclu" in event.lower()),
            "provisional": text("source", lambda source: source.lower() == "airnow"),
            "lat": numbers("lat"),
            "lon": numbers("lon"),
        }
    )
    if days["date"].isna().any():
        raise InputError(f"Row {cells.index[days['date'].isna()][0]} has no date. Download the file again.")
    for variable in days["variable"].unique():
        for code in listed_numbers(codes_of(options.missing, variable)):
            days.loc[(days["variable"] == variable) & is_code(days["value"], code), "value"] = np.nan
    days = days.astype(dict.fromkeys(["site", "variable", "units"], "category"))
    # A folder of national files is large, so unwanted rows are dropped at once. The categories still list
    # every site and variable, for messages.
    if options.sites:
        days = days[days["site"].isin([site_label(site) for site in options.sites])]
    if options.columns or (known != "").any():
        days = days[days["variable"].isin([*(options.columns or NAMES.values()), *options.covariates])]
    return days
