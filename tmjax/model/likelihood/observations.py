"""A data set in the form that every engine starts from."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Real

from tmjax.model.likelihood_kinds import FINITE_BLOCKS, uses_times

ABSENT = 1e20  # a log z whose x is 0 for every α
# On a GPU, XLA may give 32 threads to a search through 16 columns or more, at many times the cost.
_COLUMNS_AT_ONCE = 15


class Dataset(NamedTuple):
    """Unit Fréchet data on the host, with the times or thresholds that its likelihood reads, if any."""

    z: Float[np.ndarray, "N D"]
    times: Int[np.ndarray, "N D"] | None = None
    thresholds: Float[np.ndarray, " D"] | None = None
    block_size: Real[np.ndarray, " N"] | None = None

    @classmethod
    def under(
        cls,
        likelihood: str,
        z: np.ndarray,
        times: np.ndarray | None,
        thresholds: np.ndarray | None = None,
        block_size: np.ndarray | None = None,
    ) -> "Dataset":
        """Without the times and the blocks' sizes, unless this likelihood uses them."""
        times = times if uses_times(likelihood) else None
        return cls(z, times, thresholds, block_size if likelihood == FINITE_BLOCKS else None)


class Observations(NamedTuple):
    """Rows as the recursion takes them, with the rows on the last axis."""

    log_z: Float[Array, "D N"]  # of max(z, threshold); 0 where missing
    present: Bool[Array, "D N"]
    active: Bool[Array, "D N"]  # the variables to differentiate by
    groups: Int[Array, "D N"] | None  # the first column with the same occurrence time
    log_block_size: Float[Array, " N"] | None = None  # None for Stephenson and Tawn's limit of long blocks
    log_placings: Float[Array, " N"] | None = (
        None  # of the chance that the row's groups fall in distinct rows
    )


def observe(
    z: Float[Array, "N D"],
    times: Real[Array, "N D"] | None,
    thresholds: Float[Array, " D"] | None,
    block_size: Real[Array, " N"] | None = None,
    *,
    log: Callable[[Array], Array] | None = None,
) -> Observations:
    """Say of each value whether it is present, and whether the likelihood differentiates by it.

    Works on NumPy arrays too, without compiling.

    Args:
        z: on the unit Fréchet scale, with NaN where missing.
        times: of the maxima, for Stephenson–Tawn; or None.
        thresholds: for the censored likelihood; or None.
        block_size: the number of rows behind each row of maxima, to correct Stephenson–Tawn; or None.
        log: a faster logarithm than the array's own.

    Returns:
        The rows as the engines take them.
    """
    xp = z.__array_namespace__()
    z = z.T
    present = ~xp.isnan(z)
    active, groups, stand_in = present, None, xp.ones((), z.dtype)
    if thresholds is not None:
        levels = thresholds.reshape(-1, 1)
        active, stand_in = z > levels, xp.where(present, levels, 1)
    if times is not None:
        groups = _first_at_same_time(times, present.T).T
    rows = Observations((log or xp.log)(xp.where(active, z, stand_in)), present, active, groups)
    if block_size is None:
        return rows
    size, earlier = block_size.astype(z.dtype), xp.arange(len(z))[:, None]
    count = ((groups == earlier) & present).sum(0)
    # n (n - 1) ... (n - count + 1) / n^count
    free_share = xp.where(earlier < count, xp.maximum(1 - earlier.astype(z.dtype) / size, 0), 1)
    return rows._replace(log_block_size=xp.log(size), log_placings=xp.log(free_share).sum(0))


def _first_at_same_time(times: Real[Array, "N D"], present: Bool[Array, "N D"]) -> Int[Array, "N D"]:
    """The first column that is present at each value's time, or 0 if there is none."""
    xp, size = present.__array_namespace__(), times.shape[1]
    first = xp.full(times.shape, size, xp.int16)
    for start in range(0, size, _COLUMNS_AT_ONCE):
        part = slice(start, start + _COLUMNS_AT_ONCE)
        alike = (times[:, :, None] == times[:, None, part]) & present[:, None, part]
        first = xp.minimum(first, xp.where(alike, np.arange(size, dtype=np.int16)[part], size).min(2))
    return xp.where(first < size, first, 0).astype(xp.int32)


def distinct_rows(
    present: Bool[np.ndarray, "N D"], active: Bool[np.ndarray, "N D"]
) -> tuple[Int[np.ndarray, " kept"], Float[np.ndarray, " kept"]]:
    """Rows to evaluate, with like patterns together, and their weights. Wholly censored rows share one."""
    informative = np.flatnonzero(active.any(1))
    informative = informative[np.lexsort((*active[informative].T, -active[informative].sum(1)))]
    censored = np.flatnonzero(present.any(1) & ~active.any(1))
    _, first, repeats = np.unique(present[censored], axis=0, return_index=True, return_counts=True)
    return np.concatenate([informative, censored[first]]), np.concatenate(
        [np.ones(len(informative)), repeats]
    )
