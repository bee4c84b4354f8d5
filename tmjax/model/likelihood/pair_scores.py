"""The pairwise censored likelihood, tabulated so that a tree costs the same for data of any length.

A pair's score is its bivariate censored log-likelihood less the value at independence, as a function of the
α of the node where the two meet. It is computed at a few α's for each family, and held as a cubic spline.
A row counts for a pair if it has both values.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from tmjax.errors import InputError
from tmjax.model.families.family import Family

KNOTS = 36
# Scores are level below this α, which only near copies reach.
_LOWEST_ALPHA = 0.01
# A score can rise steeply within about this distance of independence, so the knots close up towards it.
_NEAR_ONE = 0.002
_WIDTH = np.log((1 + _NEAR_ONE - _LOWEST_ALPHA) / (_LOWEST_ALPHA * _NEAR_ONE))
# Rows are scored in parts that stay in the processor's cache.
_ROWS_AT_ONCE = 1024


class PairScores(NamedTuple):
    """One data set's tables, already multiplied by the power that allows for the overlap of pairs.

    Attributes:
        coefficients: of the B-splines, in the order of `pair_layout`.
        log_pairwise, rows: the guesses that guide the moves, as in `Target`.
    """

    coefficients: Float[np.ndarray, "families D offsets splines"]
    log_pairwise: Float[np.ndarray, "D D"]
    rows: Float[np.ndarray, ""]


def knot_position(alpha: Any) -> Any:
    """Count the knots below an α, with a fraction. They are evenly spaced in logit α. JAX arrays work too."""
    xp = alpha.__array_namespace__()
    alpha = xp.clip(alpha, _LOWEST_ALPHA, 1)
    return (KNOTS - 1) * (1 - xp.log((1 + _NEAR_ONE - alpha) / (alpha * _NEAR_ONE)) / float(_WIDTH))


def knots() -> Float[np.ndarray, " knots"]:
    """Return the α's at which scores are computed, from the lowest to 1."""
    alpha = (1 + _NEAR_ONE) / (1 + _NEAR_ONE * np.exp(np.linspace(_WIDTH, 0, KNOTS)))
    return np.r_[alpha[:-1], 1.0]


def pair_layout(size: int) -> tuple[Int[np.ndarray, "D offsets"], Bool[np.ndarray, "D offsets"]]:
    """Pair each variable with the next D/2 around a circle, which gives all pairs in one rectangle.

    Returns the partners, and which entries count: for an even D the pairs across the circle occur twice.
    """
    first, offset = np.arange(size)[:, None], np.arange(1, size // 2 + 1)
    return (first + offset) % size, (2 * offset < size) | (first < offset)


def score_power(size: int) -> float:
    """Each value is in D - 1 pairs. This factor makes up for part of that, and the bootstrap for the rest."""
    return float(1 / np.sqrt(size - 1))


def pair_scores(
    z: Float[np.ndarray, "N D"],
    threshold: float,
    families: Sequence[Family],
    weights: Int[np.ndarray, " N"] | None = None,
) -> PairScores:
    """Tabulate unit Fréchet data, censored below the quantile `threshold`. A row counts `weights` times."""
    size = z.shape[1]
    at_knots = scores_at(knots(), z, threshold, families, weights) * score_power(size)
    partner, counts = pair_layout(size)
    laid_out = at_knots[:, np.arange(size)[:, None], partner] * counts[..., None]
    log_pairwise = np.log(knots()[KNOTS - 1 - at_knots.max(0)[..., ::-1].argmax(-1)])
    exceedances = (z > -1 / np.log(threshold)).mean(1) @ (np.ones(len(z)) if weights is None else weights)
    rows = np.array(max(1.0, exceedances * score_power(size)))
    return PairScores(laid_out @ _spline_matrix().T, log_pairwise, rows)


def scores_at(
    alpha: Float[np.ndarray, " K"],
    z: Float[np.ndarray, "N D"],
    threshold: float,
    families: Sequence[Family],
    weights: Int[np.ndarray, " N"] | None = None,
) -> Float[np.ndarray, "families D D K"]:
    """Compute every pair's score exactly, at each of these α's."""
    weights = np.ones(len(z)) if weights is None else weights.astype(float)
    size, level, log_u = z.shape[1], np.array(-1 / np.log(threshold)), np.log(threshold)
    above, below = z > level, (z <= level).astype(float)
    parameters = [family.parameter(alpha, threshold) for family in families]
    # A variable's part of a pair has the rows where only it is above. The first also has those with both.
    parts = np.zeros((len(families), size, size, len(alpha)))
    for column in range(size):
        rows = np.flatnonzero(above[:, column] & (weights > 0))
        values, others_below = z[rows, column, None], below[rows].T * weights[rows]
        later, both = np.nonzero(above[rows, column + 1 :].T)
        later, both = later + column + 1, rows[both]
        for part, family, parameter in zip(parts[:, column], families, parameters, strict=True):
            part += others_below @ (family.log_conditional(level, values, parameter) - log_u)
            for start in range(0, len(both), _ROWS_AT_ONCE):
                other, row = later[start : start + _ROWS_AT_ONCE], both[start : start + _ROWS_AT_ONCE]
                densities = family.log_density(z[row, column, None], z[row, other, None], parameter)
                part += ((other == np.arange(size)[:, None]) * weights[row]) @ densities
    # Where both are below, the meaning of α gives the score in every family.
    both_below = (below.T * weights) @ below * (1 - np.eye(size))
    scores = parts + parts.swapaxes(1, 2) + both_below[..., None] * (2**alpha - 2) * log_u
    for family, own in zip(families, scores, strict=True):
        if not np.isfinite(own).all():
            raise InputError(
                f"The family {family.name} gives some rows a score that is NaN or infinite, for values up to "
                f"{np.nanmax(z):.3g} and α's from {alpha.min():.2g}. Compute its formulas in logarithms."
            )
    return scores


@cache
def _spline_matrix() -> Float[np.ndarray, "splines knots"]:
    """Map values at the knots to the coefficients of the uniform cubic B-spline, with not-a-knot ends."""
    system = np.zeros((KNOTS + 2, KNOTS + 2))
    for knot in range(KNOTS):
        system[knot, knot : knot + 3] = np.array([1, 4, 1]) / 6
    system[KNOTS, :5] = system[KNOTS + 1, -5:] = 1, -4, 6, -4, 1
    return np.linalg.inv(system)[:, :KNOTS]
