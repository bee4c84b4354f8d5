"""The result of a run that kept counts and moments, and no draws."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tmjax.data.record import Record
from tmjax.margins.margins import Margins
from tmjax.posterior import tables
from tmjax.posterior.counts import Counts
from tmjax.posterior.diagnostics import Diagnostics, parameter_names
from tmjax.results.result import Result

_OF_DIAGNOSTICS = (
    "A tally keeps no draws, so R-hat compares whole chains and not their halves, and the effective sample "
    "size is rough: it comes from the spread of the chains' means and the correlation of successive draws."
)


class Tally(Result):
    """What `tmjax.tally` returns: a `Fit` without draws, so with no intervals, predictions or saved file.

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

    def __init__(
        self, counts: Counts, record: Record, margins: Margins, settings: dict[str, Any], run: dict[str, Any]
    ) -> None:
        super().__init__(record, margins, settings, run)
        self._counts, self._total = counts, counts.draws * len(counts.together)

    def _typical_root_alpha(self) -> str:
        return f"α = {self.summary()['mean'].iloc[0]:.2f} (its mean)"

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
        tables.check_top(top)
        visits = self._counts.visits[kind]
        keys = sorted(visits, key=lambda key: (-visits[key], key))[:top]
        shapes = [np.frombuffer(key, np.uint8).reshape(-1, len(self.variables)) for key in keys]
        probability = np.array([visits[key] for key in keys]) / self._total
        return tables.ranking_table(kind, self.variables, top, shapes, probability=probability)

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
        table = pd.DataFrame(moments, pd.Index(parameter_names(self.variables), name="parameter"))
        return table.join(self._diagnostics.table[["r_hat", "ess", "note"]])
