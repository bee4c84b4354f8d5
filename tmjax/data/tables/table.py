"""A `Table` holds the numbers of one file or of several, with their dates and sites."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Float

from tmjax.base.wording import counted, flag
from tmjax.cautions import Caution
from tmjax.data.formats.columns import read_numbers
from tmjax.data.options import DataOptions
from tmjax.errors import InputError
from tmjax.model.trees import MAX_VARIABLES

_LIMIT_READINGS = {
    "limit": "the limit",
    "half": "half the limit (upper limits in full)",
    "missing": "missing",
}


@dataclass(eq=False)
class Table:
    """The numbers of all sites.

    Attributes:
        values: float64 variables and covariates.
        keys: for each row of `values`, its "site", "date" and "zone" (a `utc_offset`), as far as the input
            has them. The rows of an undated long table have their "place" in their series.
        header: every column of the input, and every variable that was made of labels.
        unit: "year" or "month" if the dates say no more than that.
        calendar: the calendar of a climate model, if the dates are in one.
        labels: the unused columns that could tell one series from another, as categories.
        sources: for each variable of a long table, the column that its values come from.
        erased: by column, how many values were read as missing for each code that was given for all columns.
        coordinates: the latitude and longitude of each site.
        positions: the latitude and longitude of each variable.
        units: the units by site and variable. Those under the site None hold for all sites.
    """

    values: pd.DataFrame
    keys: pd.DataFrame
    header: list[str]
    name: str = "The table"
    folder: str = ""
    unit: str | None = None
    calendar: str | None = None
    labels: dict[str, pd.Categorical] = field(default_factory=dict)
    sources: dict[str, str] = field(default_factory=dict)
    erased: dict[str, dict[float, int]] = field(default_factory=dict)
    set_aside: dict[str, str] = field(default_factory=dict)
    coordinates: dict[str | None, tuple[float, float]] = field(default_factory=dict)
    positions: dict[str, tuple[float, float]] = field(default_factory=dict)
    units: dict[str | None, dict[str, str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    site_notes: dict[str | None, list[str]] = field(default_factory=dict)
    cautions: list[Caution] = field(default_factory=list)


def check_width(variables: int) -> None:
    if variables > MAX_VARIABLES:
        raise InputError(
            f"There are {variables:,} variables and the limit is {MAX_VARIABLES}. Choose some with "
            f"{flag('columns')}. If the variables are in rows, transpose the table."
        )


def read_variable(
    column: pd.Series, variable: str, table: Table, options: DataOptions, mark: str
) -> Float[np.ndarray, " rows"]:
    """Read a column of cells as the numbers of a variable, and note in `table` what that took."""
    numbers = read_numbers(column, options, mark, variable)
    if numbers.limits:
        how = _LIMIT_READINGS[str(options.detection_limit)]
        table.notes.append(f"{variable}: {counted(numbers.limits, 'detection limit')} read as {how}.")
    extreme = numbers.limits - numbers.upper_limits if variable in options.minima else numbers.upper_limits
    if extreme and options.detection_limit == "missing":
        text = (
            f"{variable}: {counted(extreme, 'value')} beyond the instrument's range read as missing. They "
            f"are its most extreme, so return levels are too mild. Give "
            f"{flag('detection_limit', 'limit')}."
        )
        table.cautions.append(Caution("removed_extremes", text, [variable]))
    if numbers.marked:
        table.notes.append(
            f"{variable}: {counted(numbers.marked, 'value')} with a footnote's mark, such as *, used as "
            "written."
        )
    if numbers.erased:
        table.erased[variable] = numbers.erased
    return numbers.values
