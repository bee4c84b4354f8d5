"""Counts and moments taken as a run goes, in memory that does not grow with its length."""

import heapq
from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tmjax.data.record import Record
from tmjax.margins.margins import Margins
from tmjax.mcmc.run.chunk import Draws
from tmjax.model.trees import count_distinct, reduce_to_trees, together
from tmjax.posterior import tables
from tmjax.posterior.collect import wanted_error
from tmjax.posterior.diagnostics import SETTLED, Diagnostics, judge, parameter_names
from tmjax.results.result import Result

MOST_LISTED = 200_000


class Counts:
    """A collector. Beyond `most` distinct trees it forgets the rarest, so their counts are lower bounds."""

    def __init__(self, most: int = MOST_LISTED) -> None:
        self.most, self.draws = most, 0
        self.visits: dict[str, Counter[bytes]] = {"tree": Counter(), "partition": Counter()}
        self.forgotten = {"tree": 0, "partition": 0}
        self.together: Any = 0
        self.moments: Any = 0  # chain; sum, sum of squares, count at 1; α0 and each variable's α0·α_k
        self.squared_steps: Any = 0
        self._last: np.ndarray | None = None

    def add(self, draws: Draws) -> None:
        partition, alpha0, alpha = (np.asarray(values) for values in draws[:3])
        tree, alpha0, within = reduce_to_trees(partition, alpha0, alpha)
        values = np.concatenate([alpha0[..., None], within], axis=-1, dtype=float)
        self.draws += values.shape[1]
        self.moments += np.stack([values.sum(1), (values**2).sum(1), (values == 1).sum(1)], axis=1)
        steps = np.diff(values, axis=1, prepend=values[:, :1] if self._last is None else self._last)
        self.squared_steps += (steps**2).sum(1)
        self._last = values[:, -1:].copy()
        self.together += np.stack([together(chain) for chain in tree])
        for kind, labels in (("tree", tree), ("partition", partition)):
            distinct, counts, _ = count_distinct(labels.reshape(-1, labels.shape[-1]))
            visits = self.visits[kind]
            visits.update(dict(zip(map(bytes, distinct), counts.tolist(), strict=True)))
            if len(visits) > self.most:
                self.visits[kind] = Counter(
                    dict(heapq.nlargest(self.most // 2, visits.items(), lambda x: x[1]))
                )
                self.forgotten[kind] += visits.total() - self.visits[kind].total()

    def diagnose(self, names: list[str]) -> Diagnostics:
        """From the spread of the chains' means and the size of their steps, since there are no series."""
        chains = len(self.moments)
        mean, square, at_one = np.moveaxis(self.moments / self.draws, 1, 0)
        within, between = np.maximum(square - mean**2, 0).mean(0), mean.var(0, ddof=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            r_hat, ess = (
                np.sqrt(1 + between / within),
                np.minimum(chains * (1 + within / between), chains * self.draws),
            )
            # A few chains can agree by luck, so the lag-one autocorrelation bounds it too.
            forgetting = self.squared_steps.mean(0) / self.draws / (2 * within)
            ess = np.fmin(ess, chains * self.draws * forgetting / (2 - np.minimum(forgetting, 1)))
        settled = at_one.mean(0) >= SETTLED
        rows = [
            (m, None, None, "at 1") if fixed else (m, r, n, "")
            for m, r, n, fixed in zip(mean.mean(0), r_hat, ess, settled, strict=True)
        ]
        gap = float(np.ptp(self.together, axis=0).max() / self.draws)
        return judge(dict(zip(parameter_names(names), rows, strict=True)), gap, chains, self.draws)

    def enough(self, spent: float) -> bool:
        error = (self.together / self.draws).std(0, ddof=1).max() / np.sqrt(len(self.together))
        return (
            error <= wanted_error(spent)
            and self.diagnose(list(map(str, range(self.together.shape[1])))).converged
        )


class Tally(Result):
    """The result of `tmjax.tally`: a `Fit` without draws, so with no intervals, predictions or saved file."""

    def __init__(
        self, counts: Counts, record: Record, margins: Margins, settings: dict[str, Any], run: dict[str, Any]
    ) -> None:
        super().__init__(record, margins, settings, run)
        self._counts, self._total = counts, counts.draws * len(counts.together)

    @cached_property
    def _diagnostics(self) -> Diagnostics:
        return self._counts.diagnose(self.variables)

    @property
    def notes(self) -> list[str]:
        lost = max(self._counts.forgotten.values()) / self._total
        note = f"Rare trees or partitions with {lost:.1%} of the draws are not listed; pairs count them."
        return super().notes + [note] * (lost > 0)

    def trees(self, top: int | None = None) -> pd.DataFrame:
        return self._ranked("tree", top)

    def partitions(self, top: int | None = None) -> pd.DataFrame:
        return self._ranked("partition", top)

    def _ranked(self, kind: str, top: int | None) -> pd.DataFrame:
        keys, counts = zip(
            *sorted(self._counts.visits[kind].items(), key=lambda x: (-x[1], x[0])), strict=True
        )
        labels = np.frombuffer(b"".join(keys), np.uint8).reshape(len(keys), -1)
        return tables.ranking_table(
            kind, self.variables, top, labels, probability=np.array(counts) / self._total
        )

    def coclustering(self) -> pd.DataFrame:
        return tables.pair_table(self._counts.together.sum(0) / self._total, self.variables)

    def summary(self) -> pd.DataFrame:
        mean, square, at_one = self._counts.moments.sum(0) / self._total
        moments = {"mean": mean, "sd": np.sqrt(np.maximum(square - mean**2, 0)), "p_at_1": at_one}
        table = pd.DataFrame(moments, pd.Index(parameter_names(self.variables), name="parameter"))
        return table.join(self._diagnostics.table[["r_hat", "ess", "note"]])
