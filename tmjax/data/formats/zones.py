"""Reading a time zone as its offset from UTC, in minutes."""

import re
import zlib
from collections.abc import Iterable

import numpy as np
from jaxtyping import Int

# This stands for no zone at all. The numbers above it stand for zones whose names are not known here.
NO_OFFSET = 10_000
# Some of these names have other meanings elsewhere, so a note gives the offsets whenever times are moved.
_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"akst": -9, "akdt": -8, "hst": -10, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
}
_WRITTEN = re.compile(r"(?:z|utc|gmt)? ?([-+]?)(\d\d?)(?::?(\d\d))?")


def utc_offset(zone: str) -> int:
    """Return the minutes by which a zone such as -08:00, UTC+1 or CEST is ahead of UTC."""
    zone = zone.strip().lower()
    if zone in _HOURS:
        return 60 * _HOURS[zone]
    if written := _WRITTEN.fullmatch(zone):
        return (-1 if written[1] == "-" else 1) * (60 * int(written[2]) + int(written[3] or 0))
    return NO_OFFSET + zlib.crc32(zone.encode()) % NO_OFFSET


def utc_offsets(zones: Iterable[str]) -> Int[np.ndarray, " zones"]:
    listed = list(zones)
    offsets = {zone: utc_offset(zone) for zone in set(listed)}
    return np.array([offsets[zone] for zone in listed], np.int16)


def offset_text(minutes: int) -> str:
    return "UTC" + f"{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02}:{abs(minutes) % 60:02}" * bool(
        minutes
    )
