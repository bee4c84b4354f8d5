"""Events on the unit Fréchet scale, and the counting of exceedances that every family's probabilities share.

A table of counts has an axis for each quota. Its entry (j, k, ...) is the probability that all required
levels are exceeded, and at least j levels of the first quota, at least k of the second, and so on. Further
axes may follow, such as the points of a grid.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Levels = Float[np.ndarray, "*batch D"]
Counts = Float[np.ndarray, "..."]


def frechet_of(survival: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Return the unit Fréchet level that is exceeded with this probability."""
    with np.errstate(divide="ignore"):
        return np.asarray(-1 / np.log1p(-survival))


def survival_of(z: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    """Return the probability that a unit Fréchet level is exceeded."""
    with np.errstate(divide="ignore"):
        return np.asarray(-np.expm1(-1 / z))


class Quota(NamedTuple):
    """At least `least` variables exceed their `levels`. A variable that does not count has a level of inf."""

    levels: Levels
    least: int


class Region(NamedTuple):
    """An event. Leading axes of its arrays hold a batch, such as one event under many margins.

    Attributes:
        above: the levels that are all exceeded; 0 for a variable that has none.
        below: the levels of which none is exceeded; inf for a variable that has none.
        quotas: each is met.
    """

    above: Levels
    below: Levels
    quotas: tuple[Quota, ...] = ()

    @classmethod
    def all_above(cls, levels: Levels) -> "Region":
        """Make the event that all these levels are exceeded."""
        return cls(levels, np.full_like(levels, np.inf))

    def and_also(self, other: "Region") -> "Region":
        """Return the event that both happen."""
        above, below = np.maximum(self.above, other.above), np.minimum(self.below, other.below)
        return Region(above, below, self.quotas + other.quotas)

    def changed(self, change: Callable[[Any], Any]) -> "Region":
        """Apply one function to every array of levels."""
        quotas = tuple(Quota(change(levels), least) for levels, least in self.quotas)
        return Region(change(self.above), change(self.below), quotas)

    def at(self, index: Any) -> "Region":
        """Pick from the batch."""
        return self.changed(lambda levels: levels[index])

    def lowest_levels(self) -> Levels:
        """Return each variable's lowest level to exceed, or inf if it has none."""
        above = np.where(self.above > 0, self.above, np.inf)
        return np.min([above, *(quota.levels for quota in self.quotas)], axis=0)

    def contains(self, z: Float[np.ndarray, "*points D"]) -> Bool[np.ndarray, "*points"]:
        """Mark the points at which the event happens."""
        return self.depth(z) > 1

    def depth(self, z: Float[np.ndarray, "*points D"]) -> Float[np.ndarray, "*points"]:
        """Find the factor by which the levels to exceed could rise, and still leave each point inside."""
        with np.errstate(divide="ignore", invalid="ignore"):
            depth = np.where(self.above > 0, z / self.above, np.inf).min(axis=-1)
            for levels, least in self.quotas:
                ratios = np.where(levels < np.inf, z / levels, 0)
                depth = np.minimum(depth, np.sort(ratios, axis=-1)[..., -least])
        return np.where((z <= self.below).all(axis=-1), depth, 0)

    def probability(self, count: Callable[[Levels, Sequence[Quota]], Counts]) -> Float[np.ndarray, "*batch"]:
        """Read the probability off the table that `count` makes of the required levels and some quotas.

        Staying below is the complement of one more quota, which keeps every curve in a table monotone.
        """
        stays_below = bool((self.below < np.inf).any())
        quotas = [*self.quotas, *[Quota(self.below, 1)] * stays_below]
        met = padded(count(self.above, quotas), [least + 1 for _, least in quotas])
        met = met[tuple(least for _, least in self.quotas)]
        return np.asarray(np.clip(met[0] - met[1] if stays_below else met, 0, 1))


def padded(counts: Counts, lengths: Sequence[int]) -> Counts:
    """Lengthen a table with the counts that it cannot reach, whose probability is 0."""
    if counts.shape[: len(lengths)] == tuple(lengths):
        return counts
    longer = np.zeros((*lengths, *counts.shape[len(lengths) :]))
    longer[tuple(map(slice, counts.shape[: len(lengths)]))] = counts
    return longer


def levels_of_counts(
    members: Sequence[int], required: Float[np.ndarray, " D"], quotas: Sequence[Quota]
) -> Float[np.ndarray, "..."]:
    """For each entry of these variables' table, find the least common value of theirs that would reach it.

    The levels may be on any rising scale. For one variable this is the level of the entry.
    """
    top = np.asarray(required[members].max())
    for levels, least in quotas:
        own = np.sort(levels[members])
        top = np.maximum.outer(top, np.concatenate([[-np.inf], own[own < np.inf][:least]]))
    return top


def of_both(first: Counts, second: Counts, quotas: Sequence[Quota]) -> Counts:
    """Combine the tables of two independent sets of variables. Only positive terms are added."""
    if not quotas:
        return np.asarray(first * second)
    axes = len(quotas)
    exactly, at_least = sorted((first, second), key=lambda table: np.prod(table.shape[:axes]))
    exactly = exactly.copy()
    for axis in range(axes):
        along = np.moveaxis(exactly, axis, 0)
        along[:-1] -= along[1:].copy()
    sizes = zip(first.shape, second.shape, quotas, strict=False)
    lengths = [min(one + other - 1, quota.least + 1) for one, other, quota in sizes]
    at_least = padded(at_least, lengths)
    total = np.zeros(at_least.shape)
    for own in np.ndindex(exactly.shape[:axes]):
        still_needed = (np.maximum(np.arange(n) - count, 0) for n, count in zip(lengths, own, strict=True))
        total += exactly[own] * at_least[np.ix_(*still_needed)]
    return total


def by_inclusion_exclusion(
    all_exceed: Callable[[Levels], Any], members: Sequence[int], required: Levels, quotas: Sequence[Quota]
) -> Counts:
    """Make the table of a few variables from their joint tails alone, with a term for each set of levels."""
    counted = counted_levels(members, quotas)
    subsets = list(product((False, True), repeat=len(counted)))
    tails, reached = [], np.zeros((len(subsets), len(quotas)), int)
    for row, subset in enumerate(subsets):
        z = required.copy()
        for number, column in (level for level, chosen in zip(counted, subset, strict=True) if chosen):
            z[..., column] = np.maximum(z[..., column], quotas[number].levels[..., column])
            reached[row, number] += 1
        tails.append(all_exceed(z))
    lengths = tuple(np.minimum(reached[-1], [least for _, least in quotas]).astype(int) + 1)
    # Differences along each level's axis turn an entry's truth table into the coefficients of the terms.
    terms = np.array([(reached >= entry).all(axis=1) for entry in np.ndindex(lengths)], int)
    terms = terms.reshape(-1, *[2] * len(counted))
    for axis in range(1, terms.ndim):
        terms = np.diff(terms, axis=axis, prepend=0)
    return np.asarray(np.maximum(np.tensordot(terms.reshape(*lengths, -1), np.array(tails), 1), 0))


def counted_levels(members: Sequence[int], quotas: Sequence[Quota]) -> list[tuple[int, int]]:
    """List the quota and the column of each level that counts."""
    return [
        (number, column)
        for number, quota in enumerate(quotas)
        for column in members
        if (quota.levels[..., column] < np.inf).any()
    ]
