"""A data set in the form that every engine starts from."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Real

from tmjax.model.likelihood_kinds import FINITE_BLOCKS, uses_times

ABSENT = 1e20  # log z of a missing value, so large that z^(-1/α) is 0 for every α
# WORKAROUND(jax<=0.12): on a GPU, XLA may give 32 threads to a search through 16 columns or more, at many
# times the cost.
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
        """Return the data set for this likelihood, without the times or block sizes that it does not use."""
        times = times if uses_times(likelihood) else None
        return cls(z, times, thresholds, block_size if likelihood == FINITE_BLOCKS else None)

    def repeated(self, weights: Int[np.ndarray, " N"]) -> "Dataset":
        """Return a resample, which has each row as often as its weight says."""
        z, times, sizes = (
            None if x is None else np.repeat(x, weights, 0) for x in (self.z, self.times, self.block_size)
        )
        return Dataset(z, times, self.thresholds, sizes)  # type: ignore[arg-type]


class Observations(NamedTuple):
    """The data as the engines take them, with the rows on the last axis.

    Attributes:
        log_z: the log of z, or of the threshold where z is censored. It is 0 where z is missing.
        present: which values are not missing.
        active: which values the likelihood differentiates by. They are present and not censored.
        groups: for each value, the first column with the same occurrence time. It is None without times.
        log_block_size: the log of the number of rows in each block, for the corrected Stephenson–Tawn
            likelihood. It is None for their limit of long blocks.
        log_placings: the log probability that the groups fall in distinct rows of the block, if each is
            placed at random. It is None whenever `log_block_size` is.
    """

    log_z: Float[Array, "D N"]
    present: Bool[Array, "D N"]
    active: Bool[Array, "D N"]
    groups: Int[Array, "D N"] | None
    log_block_size: Float[Array, " N"] | None = None
    log_placings: Float[Array, " N"] | None = None


def observe(
    z: Float[Array, "N D"],
    times: Real[Array, "N D"] | None,
    thresholds: Float[Array, " D"] | None,
    block_size: Real[Array, " N"] | None = None,
    *,
    log: Callable[[Array], Array] | None = None,
) -> Observations:
    """Say of each value whether it is present, and whether the likelihood differentiates by it.

    It works on NumPy arrays too, without compiling.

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
    """Return, for each value, the first column that is present at the same time, or 0 if there is none."""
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
    """Return the indices of the rows to evaluate, and how many rows each stands for.

    Rows with the same active variables come together. Wholly censored rows with the same missing values have
    the same likelihood, so one stands for all. Wholly missing rows are left out.
    """
    informative = np.flatnonzero(active.any(1))
    informative = informative[np.lexsort((*active[informative].T, -active[informative].sum(1)))]
    censored = np.flatnonzero(present.any(1) & ~active.any(1))
    _, first, repeats = np.unique(present[censored], axis=0, return_index=True, return_counts=True)
    kept = np.concatenate([informative, censored[first]])
    return kept, np.concatenate([np.ones(len(informative)), repeats])
