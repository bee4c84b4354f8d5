"""The result of a run that kept counts and moments, and no draws."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tmjax.data.record import Record
from tmjax.errors import InputError
from tmjax.margins.margins import Margins
from tmjax.mcmc.output.counts import Counts
from tmjax.mcmc.output.diagnostics import Diagnostics, parameter_names
from tmjax.mcmc.run.outcome import Run
from tmjax.model.trees import Node, nest
from tmjax.posterior import tables
from tmjax.results.result import Result, allows_any_depth

if TYPE_CHECKING:
    import xarray as xr

_OF_DIAGNOSTICS = (
    "A tally keeps no draws, so R-hat compares whole chains and not their halves, and the effective sample "
    "size is rough: it comes from the spread of the chains' means and the correlation of successive draws."
)


class Tally(Result):
    """What `tmjax.tally` returns: a `Fit` without draws, so with no intervals or predictions.

    Attributes:
        record: the maxima (or the series, if censored) in their own units, and what was left out.
        margins: the fitted margins; `margins.z` is what the sampler saw.
        settings: every option of the run, with the seed.
        run: how the sampling went: why it stopped, the warm-up, the ladder and the counts by move.

    Examples:
        >>> import jax, tmjax
        >>> z = tmjax.NestedLogistic([0, 0, 1, 1, 1], 0.9, [0.3, 0.4]).sample(jax.random.key(0), (40,))
        >>> counted = tmjax.tally(z, margins="frechet", draws=1000)
        >>> list(counted.summary())
        ['mean', 'sd', 'p_at_1', 'r_hat', 'ess', 'note']
    """

    _centre, _keeps_draws = "mean", False

    def __init__(
        self,
        counts: Counts,
        record: Record,
        margins: Margins,
        settings: dict[str, Any],
        run: dict[str, Any],
        outcome: Run | None = None,
    ) -> None:
        super().__init__(record, margins, settings, run, outcome)
        self._counts, self._total = counts, counts.draws * len(counts.together)

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        return self._counts.diagnose(self.variables)

    @property
    def notes(self) -> list[str]:
        """What was done to the data, and how to read the result, in sentences. None needs action."""
        notes = [*super().notes, _OF_DIAGNOSTICS]
        if not self.margins.known:
            notes.append("The standard deviations of the α's hold the margins fixed, and so are too small.")
        if lost := max(self._counts.forgotten.values()) / self._total:
            notes.append(
                f"Rare trees or partitions with {lost:.1%} of the draws are not listed; pairs count them."
            )
        return notes

    def diagnostics(self) -> pd.DataFrame:
        """How well the chains mix, as far as that can be told without their draws.

        Returns:
            A row for each parameter of `summary`. `r_hat` is the statistic of Gelman and Rubin (1992) on
            whole chains, where a `Fit` has the split one. `ess` is the least of the number of draws, the
            size that the spread of the chains' means implies, and that of an autoregression with the same
            lag-one correlation. Both are missing where `note` says why.
        """
        return super().diagnostics()

    def trees(self, top: int | None = None) -> pd.DataFrame:
        """The trees visited, most probable first.

        Args:
            top: how many; by default all.

        Returns:
            A row a tree, by rank from 1: the `tree` as text, its `probability`, and its `clusters` as lists
            of names.
        """
        return self._ranked("tree", top)

    def partitions(self, top: int | None = None) -> pd.DataFrame:
        """The sampler's own partitions. Several of them can be one tree.

        Args:
            top: how many; by default all.

        Returns:
            A table like that of `trees`.
        """
        return self._ranked("partition", top)

    def _ranked(self, kind: str, top: int | None) -> pd.DataFrame:
        shapes, probability = self._shapes(kind, top)
        return tables.ranking_table(kind, self.variables, top, shapes, probability=probability)

    def _shapes(self, kind: str, top: int | None) -> tuple[list[np.ndarray], np.ndarray]:
        tables.check_top(top)
        visits = self._counts.visits[kind]
        keys = sorted(visits, key=lambda key: (-visits[key], key))[:top]
        shapes = [np.frombuffer(key, np.uint8).reshape(-1, len(self.variables)) for key in keys]
        return shapes, np.array([visits[key] for key in keys]) / self._total

    def _top_trees(self, top: int) -> list[Node]:
        shapes, _ = self._shapes("tree", top)
        return [nest(levels).named(self.variables) for levels in shapes]

    def clades(self, least: float = 0.02) -> pd.DataFrame:
        """The groups of variables that have a node to themselves, most probable first.

        Args:
            least: the lowest probability to list.

        Returns:
            A row a clade, by rank from 1: the `clade` as text, its `size`, its `probability`, the `mean` of
            its α in the draws that have it, and its `members` as a list of names.
        """
        tables.check_least(least)
        counts = self._counts.clades
        visits = counts.visits.sum(0)
        listed = visits / self._total >= least
        columns = {"probability": visits[listed] / self._total, "mean": (counts.alpha_sum / visits)[listed]}
        return tables.clade_rows(counts.members[listed], self.variables, **columns)

    def pair_alpha(self, *, matrix: bool = False) -> pd.DataFrame:
        """The strength of each pair's dependence, averaged over trees. 1 is independence.

        Args:
            matrix: give the means alone, as a table of variables by variables with 0 on the diagonal.

        Returns:
            A row for each `first` and `second` variable, with the `mean` and `sd` of the α where they meet.
        """
        mean, square = self._counts.clades.pair_sums.sum(1) / self._total
        if matrix:
            return tables.matrix_table(mean, self.variables)
        return tables.pair_rows(self.variables, mean=mean, sd=np.sqrt(np.maximum(square - mean**2, 0)))

    def _typical_alphas(self) -> tuple[float, pd.Series]:
        return self.summary()["mean"].iloc[0], self.clades(0.5)["mean"]

    def coclustering(self) -> pd.DataFrame:
        """Which variables go together.

        Returns:
            A table of variables by variables, with the probability that the two share a cluster of the tree.
        """
        return tables.matrix_table(self._counts.together.sum(0) / self._total, self.variables)

    def summary(self) -> pd.DataFrame:
        """The strength of dependence, averaged over trees. 1 is independence.

        Returns:
            A row for α0, then one for the α0·α_k of each variable's cluster. The columns are `mean`, `sd`,
            the probability `p_at_1` of exactly 1, and those of `diagnostics`.
        """
        mean, square, at_one = self._counts.moments.sum(0) / self._total
        moments = {"mean": mean, "sd": np.sqrt(np.maximum(square - mean**2, 0)), "p_at_1": at_one}
        names = parameter_names(self.variables, allows_any_depth(self))
        table = pd.DataFrame(moments, pd.Index(names, name="parameter"))
        return table.join(self._diagnostics.table[["r_hat", "ess", "note"]])

    def to_datatree(self) -> "xr.DataTree":
        """Convert the tally for xarray.

        Returns:
            The groups that `save` writes: the data, the margins, and the counts with the state of the run.
        """
        from tmjax.results.storage import run_to_datatree

        if self._outcome is None:
            raise InputError("This tally was not made by tmjax.tally, and cannot be saved. Use to_dict().")
        return run_to_datatree(self._sites()[0])
