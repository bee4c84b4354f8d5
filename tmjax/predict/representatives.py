"""Posterior draws of some of the variables, and a few that stand for them all."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tmjax.posterior.draws import Sample


class States(NamedTuple):
    """Posterior draws as trees, with the chains joined."""

    tree: Int[np.ndarray, "draws D"]
    alpha0: Float[np.ndarray, " draws"]
    within: Float[np.ndarray, "draws D"]

    @classmethod
    def of(cls, sample: Sample, columns: list[int]) -> "States":
        """The law of some variables is nested logistic too, with the same parameters."""
        tree, within = (x.reshape(-1, sample.size)[:, columns] for x in (sample.tree, sample.within))
        return cls(tree, sample.alpha0.ravel(), within)

    def take(self, rows: np.ndarray | int) -> "States":
        return States(*(x[rows] for x in self))

    @property
    def weakest(self) -> Float[np.ndarray, " draws"]:
        """The largest α between any two of the variables."""
        together = (self.tree == self.tree[:, :1]).all(axis=1)
        return np.where(together, self.within[:, 0], self.alpha0)

    def representatives(self, count: int) -> tuple[Int[np.ndarray, " kept"], Float[np.ndarray, " kept"]]:
        """At most `count` rows with weights, spread evenly from strong dependence to weak.

        Draws in which some variables are independent form their own stratum. However few the others are,
        they can hold nearly all the probability of a rare joint event.
        """
        weakest = self.weakest
        order = np.lexsort((self.within.mean(axis=1), weakest))
        if len(order) <= count:
            return order, np.full(len(order), 1 / len(order))
        strata = [rows for rows in np.split(order, [int(np.sum(weakest < 1))]) if len(rows)]
        share = np.clip(len(strata[0]) / len(order), 0.25, 0.75) if len(strata) == 2 else 1
        first = max(round(share * count), 1)
        kept, weights = [], []
        for rows, wanted in zip(strata, (first, max(count - first, 1)), strict=False):
            size = min(wanted, len(rows))
            kept.append(rows[((np.arange(size) + 0.5) * len(rows) / size).astype(int)])
            weights.append(np.full(size, len(rows) / len(order) / size))
        return np.concatenate(kept), np.concatenate(weights)
