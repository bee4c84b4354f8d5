"""The log-likelihood of each block under each of some draws, from which predictive scores are made."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from tmjax.base.host import float64_on_host
from tmjax.mcmc.output.draws import Sample
from tmjax.model.deep.tree import likelihood_parameters
from tmjax.model.likelihood import log_likelihood
from tmjax.model.likelihood.observations import Dataset

# A longer series is scored in runs of consecutive rows, which bounds the memory and the size of a file.
MOST_POINTS = 5000
# One call takes this many rows and trees, so that one compiled program serves data of any length.
_ROWS, _TREES = 64, 50
# Fewer draws are used if there are more points than usual, or more work, which is rows times D². The share
# that is used never falls below `_LEAST_SHARE`.
_USUAL_POINTS, _USUAL_WORK, _LEAST_SHARE = 500, 200_000, 0.4


class Pointwise(NamedTuple):
    """Log-likelihoods by draw and point. A point is a row with a value, or in a long series a run of them.

    Attributes:
        values: the log-likelihoods, whose sum over the points is that of the draw.
        chains, draws: the chains and draws of the sample that were used.
        rows: the first row of each point, counted from 0.
    """

    values: Float[np.ndarray, "chains draws points"]
    chains: Int[np.ndarray, " chains"]
    draws: Int[np.ndarray, " draws"]
    rows: Int[np.ndarray, " points"]


def point_of_rows(dataset: Dataset) -> Int[np.ndarray, " N"]:
    """Return the point that each row belongs to, or -1 for a row without values."""
    has_value = ~np.isnan(dataset.z).all(1)
    run = -(-has_value.sum() // MOST_POINTS)
    return np.where(has_value, (np.cumsum(has_value) - 1) // run, -1)


def pointwise_log_likelihood(
    sample: Sample, dataset: Dataset, most_draws: int, point: Int[np.ndarray, " N"] | None = None
) -> Pointwise:
    """Evaluate each point's log-likelihood under evenly spaced draws.

    `point` gives each row's point as `point_of_rows` does. It may skip numbers, and rows at -1 are left out.
    """
    point = point_of_rows(dataset) if point is None else point
    scored = np.flatnonzero(point >= 0)
    _, first, column = np.unique(point[scored], return_index=True, return_inverse=True)
    distinct, source = np.unique(_first_alike(dataset)[scored], return_inverse=True)
    repeats = csr_array((np.ones(len(scored)), (column, source)))

    share = min(1, _USUAL_POINTS / len(first), _USUAL_WORK / (len(distinct) * sample.size**2))
    count = int(most_draws * max(share, _LEAST_SHARE))
    # With very many chains some are left out, so that those kept each have about ten draws.
    chains = _evenly(sample.chains, max(count // 10, -(-count // sample.draws)))
    draws = _evenly(sample.draws, count // len(chains))
    forest = sample.forest[np.ix_(chains, draws)].ravel()

    filled = np.pad(distinct, (0, -len(distinct) % _ROWS), "edge")
    tiles = [_rows(dataset, rows) for rows in filled.reshape(-1, _ROWS)]
    values = []
    with float64_on_host():
        for start in range(0, len(forest), _TREES):
            trees = likelihood_parameters(forest[np.arange(start, start + _TREES) % len(forest)])
            by_row = np.concatenate([_under_each(tile, trees) for tile in tiles], axis=1)
            values.append((repeats @ by_row[:, : len(distinct)].T).T)
    by_draw = np.concatenate(values)[: len(forest)].reshape(len(chains), len(draws), -1)
    return Pointwise(by_draw, chains, draws, scored[first])


def without_ties(
    values: Float[np.ndarray, "chains draws points"],
) -> Float[np.ndarray, "chains draws points"]:
    """Raise each draw's values by its own amount, below 1e-8, since ArviZ cannot fit a tail of equal weights.

    Such ties are common: all draws at independence are alike, and a block with one value is alike in
    all draws.
    """
    chains, draws, _ = values.shape
    return values + 2.0**-40 * np.arange(chains * draws).reshape(chains, draws, 1)


def _evenly(length: int, most: int) -> Int[np.ndarray, " chosen"]:
    count = min(length, most)
    return np.arange(count) * length // count


def _first_alike(dataset: Dataset) -> Int[np.ndarray, " N"]:
    """Return, for each row, the row that is evaluated in its place.

    That is the row itself, except that wholly censored rows with the same missing values share the first.
    """
    alike = np.arange(len(dataset.z))
    if dataset.thresholds is not None:
        censored = np.flatnonzero(~(dataset.z > dataset.thresholds).any(1))
        missing = np.isnan(dataset.z[censored])
        _, first, pattern = np.unique(missing, axis=0, return_index=True, return_inverse=True)
        alike[censored] = censored[first][pattern.ravel()]
    return alike


def _rows(dataset: Dataset, rows: Int[np.ndarray, " rows"]) -> Dataset:
    z, times, thresholds, block_size = dataset
    times, block_size = (None if values is None else values[rows] for values in (times, block_size))
    return Dataset(z[rows], times, thresholds, block_size)


@jax.jit
def _under_each(dataset: Dataset, trees: Any) -> Float[Array, "trees rows"]:
    z, times, thresholds, block_size = dataset
    return jax.lax.map(
        lambda tree: log_likelihood(z, *tree, times=times, thresholds=thresholds, block_size=block_size),
        trees,
    )
