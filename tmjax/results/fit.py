"""A posterior over trees, with its data and settings."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from tmjax.data.record import Record
from tmjax.margins.margins import Margins
from tmjax.posterior import adequacy, tables
from tmjax.posterior.diagnostics import Diagnostics, diagnose, parameter_series
from tmjax.posterior.draws import Ranking, Sample
from tmjax.predict import predictive
from tmjax.predict.baseline import Baseline
from tmjax.results.result import Result, plain_rows

if TYPE_CHECKING:
    import xarray as xr

_TREES_WITH_PARAMETERS = 10


class Fit(Result):
    """The result of `tmjax.fit`. `sample` holds the draws as NumPy arrays."""

    def __init__(
        self, sample: Sample, record: Record, margins: Margins, settings: dict[str, Any], run: dict[str, Any]
    ) -> None:
        super().__init__(record, margins, settings, run)
        self.sample = sample

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        return diagnose(self.sample, self.variables)

    @cached_property
    def _misfit(self) -> str | None:
        return adequacy.misfit_warning(self, adequacy.pair_table(self))

    @property
    def warnings(self) -> list[str]:
        return super().warnings + ([self._misfit] if self._misfit else [])

    def trees(self, top: int | None = None) -> pd.DataFrame:
        """The trees visited, most probable first, with the Monte Carlo error of each probability."""
        return self._ranked("tree", self.sample.trees, top)

    def partitions(self, top: int | None = None) -> pd.DataFrame:
        """The sampler's own partitions. Several of them can be one tree."""
        return self._ranked("partition", self.sample.partitions, top)

    def _ranked(self, kind: str, ranking: Ranking, top: int | None) -> pd.DataFrame:
        columns = {"probability": ranking.probability, "mc_error": ranking.error}
        return tables.ranking_table(kind, self.variables, top, ranking.labels, **columns)

    def coclustering(self) -> pd.DataFrame:
        """The probability that two variables share a cluster of the tree."""
        return tables.pair_table(self.sample.coclustering, self.variables)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Averaged over trees: α0, then the α0·α_k of each variable's cluster (α0 where it stands alone)."""
        rows = {name: tables.estimate(x, level) for name, x in parameter_series(self.sample, self.variables)}
        table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("parameter")
        return table.join(self._diagnostics.table[["r_hat", "ess", "note"]])

    def parameters(self, top: int | None = 5, level: float = 0.95) -> pd.DataFrame:
        """Within each of the most probable trees: α0 and each cluster's α0·α_k, and Gelman–Rubin."""
        return tables.parameter_table(self.sample, self.variables, top, level)

    def predict(
        self,
        size: int = 1000,
        *,
        date: Any = None,
        covariates: Mapping[str, float] | None = None,
        seed: int = 0,
        margin_uncertainty: bool = False,
    ) -> pd.DataFrame:
        """Draws of one block's maxima in the data's units, each from its own tree and parameters.

        The draws of a censored fit are rows of the series, whose dependence holds only beyond the thresholds.
        `.attrs` has the `baseline` used, and under `per` what a draw stands for.

        Args:
            size: the number of draws.
            date: the baseline, such as "2014-08", of a trend or season; by default the last block.
            covariates: the baseline's covariates by name; by default those of the block at `date`.
            seed: the same seed gives the same result.
            margin_uncertainty: also draw the margins from their uncertainty, instead of holding them fixed.
        """
        return predictive.predict(
            self.sample, Baseline(self, date, covariates, margin_uncertainty), size, seed
        )

    def exceedance(
        self,
        levels: Mapping[str, float],
        *,
        how: str = "all",
        given: Mapping[str, float] | None = None,
        level: float = 0.95,
        date: Any = None,
        covariates: Mapping[str, float] | None = None,
        margin_uncertainty: bool = False,
        draws: int | None = None,
        seed: int = 0,
    ) -> pd.Series:
        """The chance of exceeding levels in one block: the predictive `probability`, `lower` and `upper`.

        For a variable fitted by its minima, to exceed is to fall below. For a censored fit the chance is
        per row of the series. The arguments not listed here, and `.attrs`, are as in `predict`.

        Args:
            levels: by variable, in the data's units.
            how: whether "all" of them must be exceeded, or "any".
            given: levels that are all known to be exceeded in the same block.
            level: the probability of the credible interval.
            draws: how many posterior draws to use; by default 400, or 1,000 with `margin_uncertainty`.
        """
        from tmjax.predict.exceedance import exceedance

        baseline = Baseline(self, date, covariates, margin_uncertainty)
        return exceedance(self.sample, baseline, levels, how, given, level, draws, seed)

    def return_levels(
        self,
        function: str | Callable[[pd.DataFrame], Any],
        *,
        probabilities: Any = None,
        periods: Any = None,
        level: float = 0.95,
        date: Any = None,
        covariates: Mapping[str, float] | None = None,
        margin_uncertainty: bool = False,
        columns: Sequence[str] | None = None,
        draws: int | None = None,
        simulations: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The model-averaged prediction's quantiles: probability, period, level, lower and upper.

        One variable's levels depend on its margin alone, so their band has no width without
        `margin_uncertainty`. The arguments not listed here, and `.attrs`, are as in `predict`.

        Args:
            function: a variable's name, or a function from a DataFrame of draws to one number a row. Levels
                are high ones, except for the name of a variable fitted by its minima.
            probabilities: of not exceeding the level in one block.
            periods: or else 1 / (1 - probability), in blocks, or in rows of the series for a censored fit.
            level: the probability of the credible band.
            columns: the variables that the function reads, to simulate no others.
            draws: how many posterior draws to use; by default 200, or 500 with `margin_uncertainty`.
            simulations: for each draw. By default 8,192 to 32,768, as the band needs.
        """
        from tmjax.predict.return_levels import read_survival, return_levels

        baseline = Baseline(self, date, covariates, margin_uncertainty)
        survival = read_survival(probabilities, periods)
        return return_levels(
            self.sample, baseline, function, survival, level, columns, draws, simulations, seed
        )

    def to_dict(self) -> dict[str, Any]:
        content = super().to_dict()
        for row in plain_rows(self.parameters(_TREES_WITH_PARAMETERS)):
            content["trees"][row.pop("rank") - 1].setdefault("parameters", []).append(row)
        return content

    def to_datatree(self) -> "xr.DataTree":
        """Everything, in ArviZ's layout."""
        from tmjax.results.storage import fit_to_datatree

        return fit_to_datatree(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write netCDF that `tmjax.load` and ArviZ open."""
        from tmjax.results.storage import write

        write(self.to_datatree(), path)

    def __repr__(self) -> str:
        best = self.trees(1).iloc[0]
        state = "converged" if self.converged else "NOT converged"
        tree = f"most probable tree ({best.probability:.2f}): {best.tree}"
        return f"<Fit of {self.n_blocks} blocks, {state}; {tree}>"
