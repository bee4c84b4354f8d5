"""Reading the latitudes and longitudes of sites."""

import re

import pandas as pd

from tmjax.base.wording import flag, listing
from tmjax.data.formats.cells import clean, label_text, to_number
from tmjax.data.formats.names import LATITUDE, LONGITUDE, called
from tmjax.errors import InputError

SiteCoordinates = dict[str | None, tuple[float, float]]


def _degrees(cell: object) -> float | None:
    """Read decimal degrees, or a spelling such as -48:11:00 or 48°11'S; None if the cell is neither."""
    text = clean(cell).replace(",", ".").replace("−", "-")
    spelled = re.fullmatch(r"([-+]?)([\d.]+)(?:[:°] ?([\d.]+)(?:[:'′] ?([\d.]+))?)?[°'′\"″ ]*([NSEW]?)", text)
    parts = [to_number(part or "0") for part in spelled.groups()[1:4]] if spelled else [None]
    if spelled is None or None in parts:
        return to_number(text)
    sign = -1 if spelled[1] == "-" or spelled[5] in ("S", "W") else 1
    return sign * sum((part or 0) / 60**place for place, part in enumerate(parts))


def site_coordinates(cells: pd.DataFrame, sites: pd.Series | None) -> SiteCoordinates:
    """Return the last valid latitude and longitude of each site, if the table has such columns."""
    names = [next((name for name in cells if called(name, kind)), None) for kind in (LATITUDE, LONGITUDE)]
    if None in names:
        return {}
    rows = cells[names].assign(site="" if sites is None else sites).dropna().drop_duplicates(keep="last")
    places: SiteCoordinates = {}
    for *degrees, site in rows.itertuples(index=False):
        latitude, longitude = map(_degrees, degrees)
        if latitude is not None and longitude is not None and abs(latitude) <= 90 and abs(longitude) <= 360:
            places[site or None] = (latitude, longitude)
    return places


def listed_coordinates(cells: pd.DataFrame, sites: list[str]) -> SiteCoordinates:
    """Read coordinates from a list of sites or variables, matched by the column that names most of them."""

    def plain(label: object) -> str:  # A spreadsheet drops the leading zeros of a code.
        return label_text(label).lstrip("0")

    known = {plain(site): site for site in sites}
    matches = {name: column.map(plain).map(known) for name, column in cells.items()}
    best = max(matches.values(), key=lambda matched: matched.nunique())
    places = site_coordinates(cells, best)
    if not places:
        raise InputError(
            f"{flag('coordinates')} needs columns called lat and lon, in degrees, and one that names the "
            f"sites or variables ({listing(sites, 3)}). Its columns are: {listing(cells)}."
        )
    return places
