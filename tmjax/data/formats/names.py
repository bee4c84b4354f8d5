"""Patterns for the customary names of columns, to be matched with `called`."""

import re
import unicodedata
from functools import lru_cache

YEAR = r"((water|hydro\w*|calendar) ?)?(years?|yr|yy|yyyy)|wy|jahr|ann[eé]e|a[nñ]o|anno"
CLOCK = r"((local|start|end) )?(time|uhrzeit|zeit|heure|hora|ora|hhmm(ss)?)( (local|utc|gmt|lst|of day))?"
ZONE = r"tz( cd)?|time ?zone|(utc|gmt) offset"
LATITUDE = r"((site|station) )?(lat|latitude)( (deg|degrees|n|dd))?"
LONGITUDE = r"((site|station) )?(lon|long|lng|longitude)( (deg|degrees|e|dd))?"
SITE = r"(sites?|stations?|sta|stn|gauge|location|city)( ?(id|code|name|no|num|number))?"
QUANTITY = r"(parameter|param|variable|element|pollutant|species|series|symbol|ticker)( ?(id|code|name))?"
VALUE = r"(.* )?(value|measurement|result|concentration|wert|valeur|valor)"
UNIT = r"units?( (of measure(ment)?|name))?"


@lru_cache(maxsize=4096)
def called(name: str, pattern: str) -> bool:
    """Whether a name matches a pattern, once it is in lower case with spaces between its words.

    So "StationID", "station_id" and "Station ID" all match "station id".
    """
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    return bool(re.fullmatch(pattern, re.sub(r"[\W_]+", " ", spaced.lower()).strip()))


def same_unit(first: str, second: str) -> bool:
    """Whether two units differ at most in their spelling, as µg/m³ and ug/m3 do."""
    plain = (unicodedata.normalize("NFKC", unit).casefold().replace("μ", "u") for unit in (first, second))
    return len({re.sub(r"[\s.^*]", "", unit) for unit in plain}) == 1
