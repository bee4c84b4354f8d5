"""A `Record` holds one site's numbers on their way from a file to the margins."""

import json
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Int

from tmjax.cautions import Caution


@dataclass(frozen=True)
class Record:
    """Observations or block maxima of one site.

    Attributes:
        values: float64, a column a variable (names are `str`), NaN where missing. The index is a sorted,
            time-zone-naive `DatetimeIndex` if the rows are dated (a block has its first instant), else
            row or block numbers. The values are in the data's units, even those of `minima`.
        covariates: the user's covariates of the margins, on the same index (block means for blocks).
        block: "month" or "year" if each row is the maximum of one, a number of rows, or None if unknown.
        times: for each maximum, an integer that is equal where maxima of one row occurred together;
            -1 where the value is missing. None unless the maxima were taken here.
        left_out: counts of what was not used, a row a variable and a column a reason.
        set_aside: the columns of the input that are not variables, each with the reason.
        coordinates: the latitude and longitude of the site.
        positions: the latitude and longitude of each variable, if the variables are at different places.
        notes: what was done to the input, in sentences.
        cautions: what could mislead, each with its variables and a remedy.
        repeated_maxima: by variable, how many maxima were reached twice in a block (`times` has the first).
        units: by variable, the unit and averaging time, where the input states them.
        series: the rows that the maxima were taken from, if that was done here. Under blocks of the
            calendar, rows less than a day apart are cut down to each day's extremes.
        block_rows: how many rows of each block have a value, if the maxima were taken here.
        months: the calendar months that the data come from; empty if that is unknown.
    """

    values: pd.DataFrame
    covariates: pd.DataFrame | None = None
    block: str | int | None = None
    times: Int[np.ndarray, "N D"] | None = None
    minima: tuple[str, ...] = ()
    site: str | None = None
    coordinates: tuple[float, float] | None = None
    left_out: pd.DataFrame | None = None
    set_aside: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    cautions: tuple[Caution, ...] = ()
    repeated_maxima: dict[str, int] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    series: pd.DataFrame | None = None
    block_rows: Int[np.ndarray, " N"] | None = None
    months: tuple[int, ...] = ()
    positions: dict[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The sentences of `cautions`."""
        return tuple(caution.text for caution in self.cautions)

    @property
    def variables(self) -> list[str]:
        """The names of the columns of `values`."""
        return list(self.values.columns)

    @property
    def dated(self) -> bool:
        """Whether the rows have dates, and not only numbers."""
        return isinstance(self.values.index, pd.DatetimeIndex)

    def plain_left_out(self) -> dict[str, dict[str, int]]:
        """Give `left_out` in plain values, for JSON.

        Returns:
            The counts by variable and reason, or nothing if none were kept.
        """
        return {} if self.left_out is None else json.loads(self.left_out.to_json(orient="index"))

    def upward(self, table: pd.DataFrame | None = None) -> pd.DataFrame:
        """Negate the variables in `minima`, so that high is always extreme. Doing it again undoes it.

        Args:
            table: a table with the columns of `values`; by default, `values` itself.

        Returns:
            A new table.
        """
        table = self.values if table is None else table
        # Adding 0 turns -0 into 0.
        return table * np.where(table.columns.isin(self.minima), -1, 1) + 0.0
