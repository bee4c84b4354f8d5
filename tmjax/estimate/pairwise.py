"""Dependence one pair at a time: bivariate logistic fits and the F-madogram."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int
from scipy.stats import rankdata

from tmjax.base.host import float64_on_host
from tmjax.cautions import Caution
from tmjax.estimate.frechet_data import SMALLEST_ALPHA, FrechetData, likelihood_drop
from tmjax.model.likelihood import Observations
from tmjax.model.trees import extremal_coefficient

# A batch of pairs holds about this many rows in all.
BATCH_VALUES = 2**15
GRID, HALVINGS = 12, 26


def pairwise_logistic(
    z: Any, *, times: Any = None, thresholds: Any = None, block_size: Any = None, level: float = 0.95
) -> pd.DataFrame:
    """Fit the bivariate logistic model to every pair of variables by maximum likelihood.

    Args:
        z: a DataFrame or (N, D) array on the unit Fréchet scale, NaN where missing.
        times: occurrence times, for the Stephenson–Tawn likelihood.
        thresholds: on the unit Fréchet scale, for the censored likelihood.
        block_size: with `times`, the rows behind each maximum, to correct Stephenson–Tawn.
        level: of the intervals.

    Returns:
        A row a pair: `first`, `second`, `n` (rows with both), `alpha`, its standard error `se`, the
        likelihood interval `lower` to `upper`, `boundary` (α is 1 or 0, where `se` is NaN but the interval
        holds) and `extremal_coefficient`, which is 2^α. A pair that shares no row has NaN and a warning.

    Examples:
        >>> import jax, tmjax
        >>> z = tmjax.NestedLogistic([0, 0, 1, 1, 1], 0.9, [0.3, 0.4]).sample(jax.random.key(0), (40,))
        >>> pairs = tmjax.pairwise_logistic(z).set_index(["first", "second"])
        >>> bool(pairs.upper[0, 1] < pairs.lower[0, 2])  # within a cluster, and between two
        True
    """
    data, drop = FrechetData.read(z, times, thresholds, block_size), likelihood_drop(level)
    data.warn_unless_frechet()
    first, second = np.triu_indices(len(data.names), 1)
    with float64_on_host():
        found = jax.device_get(_fit_pairs(data.observations, np.column_stack([first, second]), drop))
    counts = data.shared_rows[first, second]
    alpha, curvature, lower, upper = np.where(counts > 0, found, np.c_[[np.nan, np.nan, 0, 1]])
    _warn_of_little_overlap(data.names, first[counts == 0], second[counts == 0], "no row")
    boundary = (alpha == 0) | (alpha == 1)
    return pd.DataFrame(
        {
            "first": [data.names[column] for column in first],
            "second": [data.names[column] for column in second],
            "n": counts,
            "alpha": alpha,
            "se": np.where(~boundary & (curvature > 0), curvature, np.nan) ** -0.5,
            "lower": lower,
            "upper": upper,
            "boundary": boundary,
            "extremal_coefficient": extremal_coefficient(alpha),
        }
    )


def madogram(z: Any) -> pd.DataFrame:
    """The F-madogram estimate of each pair's extremal coefficient, which assumes no dependence model.

    Each pair is ranked on the rows that have both, so only the order of the values matters. 1 is complete
    dependence and 2 independence; estimates are not cut off at 2. Ties are allowed for, so that independent
    variables get 2 however many of their values are equal.

    Args:
        z: a DataFrame or (N, D) array of positive values, NaN where missing.

    Returns:
        A table of variables by variables. A pair with fewer than two rows in common has NaN and a warning.

    Examples:
        >>> import pandas as pd, tmjax
        >>> same_order = pd.DataFrame({"A": [1, 2, 3, 4], "B": [10, 20, 50, 90]})
        >>> float(tmjax.madogram(same_order).loc["A", "B"])
        1.0
    """
    data = FrechetData.read(z)
    values, present = data.dataset.z, ~np.isnan(data.dataset.z)
    ranks = rankdata(values, axis=0, nan_policy="omit")
    pairs, counts = np.triu_indices(len(data.names), 1), data.shared_rows
    coefficients = np.where(np.eye(len(counts)), 1, np.nan)
    tied = pd.DataFrame(values).nunique().to_numpy() < np.diag(counts)
    for first, second in zip(*pairs, strict=True):
        if (count := counts[first, second]) > 1:
            both = ranks[:, [first, second]][present[:, first] & present[:, second]]
            if count < max(counts[first, first], counts[second, second]):
                both = rankdata(both, axis=0)
            distance = np.abs(both[:, 0] - both[:, 1]).mean() / (count + 1)
            if tied[first] or tied[second]:
                distance *= _allowance_for_ties(both)
            coefficients[first, second] = coefficients[second, first] = (1 + distance) / (1 - distance)
    short = counts[pairs] < 2
    _warn_of_little_overlap(data.names, pairs[0][short], pairs[1][short], "fewer than two rows")
    return pd.DataFrame(coefficients, index=data.names, columns=data.names)


def _allowance_for_ties(ranks: Float[np.ndarray, "n 2"]) -> float:
    """Return the mean distance between independent ranks without ties, over that with these ties."""
    count, first, second = len(ranks), ranks[:, 0], np.sort(ranks[:, 1])
    below, totals = np.searchsorted(second, first), np.r_[0, np.cumsum(second)]
    with_ties = np.sum(first * (2 * below - count) + totals[-1] - 2 * totals[below]) / count**2
    return (count**2 - 1) / (3 * count) / with_ties if with_ties > 0 else 1.0


def _warn_of_little_overlap(
    names: list[Hashable], first: np.ndarray, second: np.ndarray, how_many: str
) -> None:
    if len(first):
        text = (
            f"{len(first)} of the pairs, such as {names[first[0]]} and {names[second[0]]}, have {how_many} "
            "in common, so their estimates are NaN."
        )
        concerned = [names[column] for column in np.union1d(first, second)]
        Caution("little_overlap", text, concerned).warn(stacklevel=3)


def _pair_log_likelihood(alpha: Float[Array, ""], pair: Observations) -> Float[Array, ""]:
    """Return the bivariate logistic log-likelihood. Rows that lack a value say nothing of α, and add 0."""
    log_x = -pair.log_z / alpha
    log_s = jnp.logaddexp(*log_x)
    v = jnp.exp(alpha * log_s)
    slopes = jnp.where(pair.active, log_x - pair.log_z + (alpha - 1) * log_s, 0).sum(0)
    # -V₁₂ / (V₁ V₂): the odds that one event gave both maxima.
    odds = (1 - alpha) / (alpha * v)
    by_chance = 0 if pair.log_block_size is None else jnp.exp(-pair.log_block_size)
    factor = 1 + odds
    if pair.groups is not None:
        factor = jnp.where(pair.groups[0] == pair.groups[1], odds + by_chance, 1)
    joint = jnp.log(jnp.where(pair.active.all(0), factor, 1))
    return jnp.where(pair.present.all(0), slopes + joint - v, 0).sum()


def _bisect(holds: Callable[[Array], Bool[Array, ""]], inside: Array, outside: Array) -> Float[Array, ""]:
    """Find where `holds` turns false from `inside` to `outside`, or return `outside` if it never does."""

    def halve(_: int, ends: Float[Array, " 2"]) -> Float[Array, " 2"]:
        return ends.at[jnp.where(holds(ends.mean()), 0, 1)].set(ends.mean())

    return jax.lax.fori_loop(0, HALVINGS, halve, jnp.stack([inside, outside]))[1]


@jax.jit
def _fit_pairs(rows: Observations, pairs: Int[Array, "pairs 2"], drop: float) -> Float[Array, "4 pairs"]:
    """Return each pair's α, the curvature there, and the two ends of its interval.

    With one bounded parameter, bisection needs no start and can land exactly on a bound.
    """

    def fit(columns: Int[Array, " 2"]) -> Float[Array, " 4"]:
        pair = jax.tree.map(lambda array: array[columns] if array.ndim == 2 else array, rows)

        def value(alpha: Array) -> Array:
            return _pair_log_likelihood(alpha, pair)

        def slope(alpha: Array) -> Array:
            return jax.jvp(value, (alpha,), (jnp.ones_like(alpha),))[1]

        grid = jnp.asarray(np.r_[SMALLEST_ALPHA, np.arange(1, GRID + 1) / GRID])
        top = jnp.argmax(jax.lax.map(value, grid))
        alpha = _bisect(
            lambda a: slope(a) > 0, grid[jnp.maximum(top - 1, 0)], grid[jnp.minimum(top + 1, GRID)]
        )
        floor = value(alpha) - drop
        ends = jax.vmap(lambda end: _bisect(lambda a: value(a) > floor, alpha, end))(grid[::GRID])
        curvature = -jax.jvp(slope, (alpha,), (jnp.ones_like(alpha),))[1]
        alpha, lower = (jnp.where(a < 1.001 * SMALLEST_ALPHA, 0, a) for a in (alpha, ends[0]))
        return jnp.stack([alpha, curvature, lower, ends[1]])

    # The batches are of one size, since a smaller last one would be compiled separately.
    batches = -(-len(pairs) // max(BATCH_VALUES // rows.log_z.shape[1], 1))
    size = -(-len(pairs) // batches)
    padded = jnp.resize(pairs, (batches * size, 2)).reshape(batches, size, 2)
    return jax.lax.map(jax.vmap(fit), padded).reshape(-1, 4)[: len(pairs)].T
