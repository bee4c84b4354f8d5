"""The bootstrap's resamples of a record, and the margins that belong with each."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from tmjax.cautions import Caution
from tmjax.margins.bayes.posterior import MarginPosterior
from tmjax.margins.bayes.site_draws import SiteDraws
from tmjax.margins.margin import SHAPE, Margin
from tmjax.margins.ranks import SortedRows
from tmjax.margins.terms import Model

# A record with fewer years than this, or without dates, is cut into `_RUNS` runs of consecutive rows.
_FEWEST_YEARS, _RUNS = 15, 20
# On the unit Fréchet scale, as a share of the threshold.
_WELL_BELOW = 0.9


class RowRuns(NamedTuple):
    """The runs of consecutive rows that are resampled whole, so that a storm or a season stays together.

    Attributes:
        starts: the label of each run's first row.
        are_years: whether they are calendar years.
    """

    starts: pd.Index
    are_years: bool

    @classmethod
    def of(cls, index: pd.Index) -> "RowRuns":
        """Cut up the rows that have a value."""
        if isinstance(index, pd.DatetimeIndex) and index.year.nunique() >= _FEWEST_YEARS:
            return cls(index[np.unique(index.year, return_index=True)[1]], are_years=True)
        return cls(index[np.arange(_RUNS) * len(index) // _RUNS].unique(), are_years=False)

    def of_rows(self, index: pd.Index) -> Int[np.ndarray, " N"]:
        """Number the run that each row is in."""
        return np.maximum(self.starts.searchsorted(index, side="right") - 1, 0)


class Resamples(NamedTuple):
    """All that a fit keeps of its resamples.

    Attributes:
        counts: how often each run of rows is in each resample.
        run_of_row: for each row of `Margins.z`.
        refitted: whether a variable's margin could be fitted to a resample. If not, it is that of the record.
        regressors: of each row, with 0 for those that no margin uses.
        parameters: of each margin, as fitted to each resample.
    """

    counts: Int[np.ndarray, "resamples runs"]
    run_of_row: Int[np.ndarray, " N"]
    refitted: Bool[np.ndarray, "resamples D"]
    regressors: Float[np.ndarray, "N K"]
    parameters: Float[np.ndarray, "resamples D P"]

    def weights(self, number: int) -> Int[np.ndarray, " N"]:
        """Count how often each row is in one resample."""
        return self.counts[number, self.run_of_row]


def residuals_under(
    fitted: Margin, parameters: Float[np.ndarray, " P"], regressors: Float[np.ndarray, "N K"]
) -> Float[np.ndarray, " N"]:
    """Standardise a variable's rows by another location and scale than the fitted ones."""
    if np.array_equal(parameters[:SHAPE], fitted.parameters[:SHAPE]):
        return fitted.residuals
    location, scale = fitted.location_and_scale(regressors)
    new_location, new_scale = replace(fitted, parameters=parameters).location_and_scale(regressors)
    return (location + scale * fitted.residuals - new_location) / new_scale


class ResampledMargins(MarginPosterior):
    """The margins of a fit with the bootstrap. Draw b has those of resample b.

    The sampler saw each resample under `resamples.parameters`. Predictions use `draws`, in which the same
    parameters are corrected for bias and spread.
    """

    def __init__(self, fitted: Sequence[Margin], draws: SiteDraws, seed: int, resamples: Resamples) -> None:
        super().__init__(fitted, draws, seed)
        self.resamples = resamples
        self._fixed_orders: dict[int, SortedRows] = {}

    def margin(self, number: int, column: int) -> Margin:
        fitted = self.fitted[column]
        if not self.resamples.refitted[number, column]:
            return fitted
        margin = replace(fitted, parameters=self.draws.parameters[number, column])
        if not fitted.empirical:
            return margin
        if (number, column) not in self._ranks:
            rows = self._in_order(column, self._residuals(number, column)).thinned()
            self._ranks[number, column] = rows.ranks(self.resamples.weights(number))
        return replace(margin, known_ranks=self._ranks[number, column])

    def on_frechet_scale(self, number: int) -> tuple[Float[np.ndarray, "N D"], Float[np.ndarray, " D"]]:
        """Transform the record by one resample's margins. Rows that the resample lacks are NaN.

        The second result has the thresholds on that scale, which are 0 if the rows are maxima. Values well
        below their threshold are censored in any case, and all get one z.
        """
        weights = self.resamples.weights(number)
        z, thresholds = np.full((len(self.fitted), len(weights)), np.nan), np.zeros(len(self.fitted))
        for column, fitted in enumerate(self.fitted):
            margin, residuals = fitted, self._residuals(number, column)
            if self.resamples.refitted[number, column]:
                margin = replace(margin, parameters=self.resamples.parameters[number, column])
                if margin.empirical:
                    margin = replace(margin, known_ranks=self._in_order(column, residuals).ranks(weights))
            rows = (weights > 0) & fitted.observed
            if not np.isnan(margin.threshold):
                thresholds[column] = margin.frechet_threshold
                z[column, rows] = floor = np.array(
                    min(thresholds[column], fitted.frechet_threshold) * _WELL_BELOW
                )
                rows &= residuals >= margin.from_frechet(floor)
            z[column, rows] = margin.to_frechet(residuals[rows])
        return z.T, thresholds

    def cautions(self, names: Sequence[str]) -> list[Caution]:
        """Nothing was sampled. Refits that failed are among the fit's own cautions."""
        return []

    def _residuals(self, number: int, column: int) -> Float[np.ndarray, " N"]:
        parameters = self.resamples.parameters[number, column]
        return residuals_under(self.fitted[column], parameters, self.resamples.regressors)

    def _in_order(self, column: int, residuals: Float[np.ndarray, " N"]) -> SortedRows:
        """Sort a variable's rows. Without terms they have the same order in every resample."""
        fitted = self.fitted[column]
        if fitted.model != Model():
            return SortedRows.of(residuals, fitted.threshold)
        if column not in self._fixed_orders:
            self._fixed_orders[column] = SortedRows.of(residuals, fitted.threshold)
        return self._fixed_orders[column]
