"""The United States Air Quality Index, from EPA's breakpoint tables."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tmjax.errors import InputError

# Each category has a name and a highest index.
CATEGORIES = (
    ("Good", 50),
    ("Moderate", 100),
    ("Unhealthy for sensitive groups", 150),
    ("Unhealthy", 200),
    ("Very unhealthy", 300),
    ("Hazardous", np.inf),
)
_INDEX_ENDS = {"2024": (50, 100, 150, 200, 300, 500), "pre2024": (50, 100, 150, 200, 300, 400, 500)}
# EPA truncates a concentration to whole steps, of which this many make one unit.
_STEPS: dict[str, dict[str, float]] = {
    "O3": {"ppm": 1000, "ppb": 1},
    "CO": {"ppm": 10, "ppb": 0.01},
    "NO2": {"ppb": 1, "ppm": 1000},
    "SO2": {"ppb": 1, "ppm": 1000},
    "PM2.5": {"ug/m3": 10},
    "PM10": {"ug/m3": 1},
}
# This limit keeps the integer arithmetic within 64 bits.
_MOST_STEPS = 1e15


class _Scale(NamedTuple):
    """One pollutant's breakpoints, in EPA's steps of truncation.

    Its first category begins at `start`, and `ends` has the end of each category in each table.
    """

    ends: dict[str, tuple[int, ...]]
    start: int = 0
    first_category: int = 0


def _scale(shared: tuple[int, ...], split: int, top: int, start: int = 0, first_category: int = 0) -> _Scale:
    """Make both tables of breakpoints. From 2024 the hazardous segments either side of `split` are one."""
    return _Scale({"2024": (*shared, top), "pre2024": (*shared, split, top)}, start, first_category)


_SCALES = {
    ("O3", "8h"): _Scale(dict.fromkeys(_INDEX_ENDS, (54, 70, 85, 105, 200))),
    ("O3", "1h"): _scale((164, 204, 404), 504, 604, start=125, first_category=2),
    ("CO", "8h"): _scale((44, 94, 124, 154, 304), 404, 504),
    ("NO2", "1h"): _scale((53, 100, 360, 649, 1249), 1649, 2049),
    ("SO2", "1h"): _Scale(dict.fromkeys(_INDEX_ENDS, (35, 75, 185, 304))),
    ("SO2", "24h"): _scale((604,), 804, 1004, start=305, first_category=4),
    ("PM2.5", "24h"): _Scale(
        {"2024": (90, 354, 554, 1254, 2254, 3254), "pre2024": (120, 354, 554, 1504, 2504, 3504, 5004)}
    ),
    ("PM10", "24h"): _scale((54, 154, 254, 354, 424), 504, 604),
}


def aqi(
    concentration: Any, pollutant: str, *, units: str, averaging: str, table: str, undefined: str = "raise"
) -> Any:
    """The US Air Quality Index.

    Missing values stay missing, and negative ones count as 0. Above 500 the last segment goes on.

    Args:
        concentration: a number, an array, a Series or a DataFrame.
        pollutant: "O3", "CO", "NO2", "SO2", "PM2.5" or "PM10".
        units: "ppm" or "ppb" for a gas, "ug/m3" for particles.
        averaging: "8h" for CO and O3, "1h" for NO2 and SO2, "24h" for particles. For high values EPA also
            has "1h" for O3 and "24h" for SO2.
        table: "2024" for EPA's table from May 2024, or "pre2024" for the one before.
        undefined: where EPA gives no index, as for 8-hour O3 above 0.200 ppm: "raise", "nan", or "clip" for
            the nearest index that it does give.

    Returns:
        Whole numbers as floats, in the shape and with the labels of `concentration`.

    Examples:
        >>> import tmjax
        >>> tmjax.aqi([0.054, 0.070], "O3", units="ppm", averaging="8h", table="2024").tolist()
        [50.0, 100.0]
    """
    pollutant = _choice(str(pollutant).upper(), list(_STEPS), "pollutant")
    spelled = str(units).replace("µ", "u").replace("μ", "u").replace("³", "3")
    hint = " Convert first: for a gas, the factor from a mass depends on temperature and pressure."
    per_unit = _STEPS[pollutant][_choice(spelled, list(_STEPS[pollutant]), f"For {pollutant}, units", hint)]
    times = [time for name, time in _SCALES if name == pollutant]
    hint = " The index is not defined for other averages, so average the hourly values first."
    scale = _SCALES[pollutant, _choice(averaging, times, f"For {pollutant}, averaging", hint)]
    table = _choice(str(table), list(_INDEX_ENDS), "table")
    _choice(undefined, ["raise", "nan", "clip"], "undefined")
    values = _numbers(concentration)
    # The nudge undoes binary rounding, which can leave a product just short of its whole number.
    nudge = 1 + (2e-7 if np.asarray(concentration).dtype == np.float32 else 1e-13)
    steps = np.floor(np.clip(np.nan_to_num(values), 0, _MOST_STEPS / per_unit) * per_unit * nudge)
    ends = scale.ends[table]
    index_ends = np.array((-1, *_INDEX_ENDS[table])[scale.first_category :][: len(ends) + 1])
    # 1-hour SO2 stays at 200 by EPA's table, whereas 8-hour O3 has no index beyond its end.
    last = np.inf if index_ends[-1] == 500 else ends[-1]
    outside = ((steps < scale.start) | ((steps > last) & (pollutant == "O3"))) & ~np.isnan(values)
    if undefined == "raise" and outside.any():
        span = f"above {last / per_unit:g}" if scale.start == 0 else f"below {scale.start / per_unit:g}"
        raise InputError(
            f"EPA gives no index for {averaging} {pollutant} {span} {units}, as in {outside.sum():,} "
            f"of the values. Check the units, use the {next(t for t in times if t != averaging)} averages, "
            "or pass undefined='clip' or 'nan'."
        )
    steps = np.clip(steps, scale.start, last).astype(np.int64)
    index = _interpolate(steps, np.array([scale.start - 1, *ends]), index_ends)
    return _like(concentration, np.where(np.isnan(values) | (outside & (undefined == "nan")), np.nan, index))


def _interpolate(steps: np.ndarray, ends: np.ndarray, index_ends: np.ndarray) -> np.ndarray:
    """Interpolate the index in whole numbers, so that a half is exactly a half and rounds up."""
    segment = np.searchsorted(ends[1:-1], steps)
    run, rise = (np.diff(x)[segment] - 1 for x in (ends, index_ends))
    return index_ends[segment] + 1 + (2 * rise * (steps - ends[segment] - 1) + run) // (2 * run)


def _choice(value: Any, known: list[str], what: str, hint: str = "") -> str:
    if value not in known:
        raise InputError(f"{what} must be {' or '.join(map(repr, known))}, not {value!r}.{hint}")
    return value


def _numbers(concentration: Any) -> np.ndarray:
    try:
        labelled = isinstance(concentration, pd.Series | pd.DataFrame)
        values = np.asarray(concentration.astype(float) if labelled else concentration, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Concentrations must be numbers, with NaN where missing: {error}.") from None
    if np.isinf(values).any():
        raise InputError("A concentration is infinite. Replace it with NaN if it is missing.")
    return values


def _like(concentration: Any, index: np.ndarray) -> Any:
    if isinstance(concentration, pd.Series):
        return pd.Series(index, concentration.index, name=concentration.name)
    if isinstance(concentration, pd.DataFrame):
        return pd.DataFrame(index, concentration.index, concentration.columns)
    return index if index.ndim else float(index)
