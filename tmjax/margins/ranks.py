"""The empirical law of a variable: as observed, or with the rows weighted by a Bayesian bootstrap."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Real

# A bootstrap replicate of a long series keeps about this many evenly spaced levels, and these at each end.
_CELLS, _AT_THE_ENDS = 400, 100


class Ranks(NamedTuple):
    """A distribution function that is linear between the observed levels, and jumps at a tie.

    Attributes:
        levels: the distinct values, in ascending order.
        first, last: rank / (n + 1) of the first and of the last value at each level.
        beyond_threshold: the share of the values above the threshold.
    """

    levels: Float[np.ndarray, " levels"]
    first: Float[np.ndarray, " levels"]
    last: Float[np.ndarray, " levels"]
    beyond_threshold: float

    def mid_rank(self, values: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """Return rank / (n + 1) for data. Tied values get the middle of their ranks."""
        at = np.minimum(np.searchsorted(self.levels, values), len(self.levels) - 1)
        return np.where(self.levels[at] == values, (self.first[at] + self.last[at]) / 2, self.at_most(values))

    def at_most(self, values: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """Return the probability of not exceeding each value. At a tied level that counts the whole tie."""
        # Of two equal knots, np.interp takes the later.
        return np.interp(values, *self._knots(), left=0, right=1)

    def quantile(self, probability: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """The inverse of `at_most`."""
        return np.interp(probability, *self._knots()[::-1])

    def up_to(self, threshold: float) -> "Ranks":
        """Return the part of the law below the threshold, where it meets a parametric tail."""
        below, top = self.levels < threshold, 1 - self.beyond_threshold
        first, last = (np.append(np.minimum(ranks[below], top), top) for ranks in (self.first, self.last))
        return self._replace(levels=np.append(self.levels[below], threshold), first=first, last=last)

    def _knots(self) -> tuple[np.ndarray, np.ndarray]:
        return np.repeat(self.levels, 2), np.column_stack([self.first, self.last]).ravel()


class SortedRows(NamedTuple):
    """One variable's rows in sorted order, which all its bootstrap replicates share.

    Attributes:
        rows: the rows that have a value, from the smallest value to the largest.
        first, last: where each of `levels` begins and ends in `rows`.
        below_threshold: how many values are not above the threshold.
    """

    rows: Int[np.ndarray, " n"]
    levels: Float[np.ndarray, " levels"]
    first: Int[np.ndarray, " levels"]
    last: Int[np.ndarray, " levels"]
    below_threshold: int

    @classmethod
    def of(cls, values: Float[np.ndarray, " N"], threshold: float) -> "SortedRows":
        rows = np.argsort(values, kind="stable")[: np.count_nonzero(~np.isnan(values))]
        levels, first, counts = np.unique(values[rows], return_index=True, return_counts=True)
        return cls(rows, levels, first, first + counts - 1, int(np.sum(~(values[rows] > threshold))))

    def thinned(self) -> "SortedRows":
        """Keep so few levels that a thousand replicates stay small. Any large tie is among them."""
        count = len(self.rows)
        cell_before, cell = ((place * _CELLS) // count for place in (self.first - 1, self.last))
        kept = (cell > cell_before) | (self.first < _AT_THE_ENDS) | (self.last >= count - _AT_THE_ENDS)
        return self._replace(levels=self.levels[kept], first=self.first[kept], last=self.last[kept])

    def ranks(self, weights: Real[np.ndarray, " N"] | None = None) -> Ranks:
        """Return the empirical law, with a weight for each row of the data. By default all count alike."""
        count = len(self.rows)
        mass = np.ones(count) if weights is None else weights[self.rows].astype(float)
        mass *= count / mass.sum()
        total = np.cumsum(mass)
        first, last = ((total[at] - (mass[at] - 1) / 2) / (count + 1) for at in (self.first, self.last))
        return Ranks(self.levels, first, last, float(mass[self.below_threshold :].sum() / count))
