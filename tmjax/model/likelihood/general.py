"""The general engine: every likelihood, for any range of data in any precision, and with gradients.

It computes the values of `reference.py` in the factorised form of docs/background/model.md, whose symbols it
uses. Shapes are fixed, and the tree is an argument like the data. Polynomials stay in the linear domain,
where nothing cancels, and their scales are carried as logarithms. Scales are constants to autodiff, since
the result does not depend on them.

The variables are sorted by group and cluster. A position is an index in that order, and a run is a stretch
of positions with the same group and cluster.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int
from scipy.special import gammaln

from tmjax.model.likelihood.observations import Observations
from tmjax.model.loops import varying_scan


class Exponent(NamedTuple):
    log_v: Float[Array, " N"]
    log_share: Float[Array, "D N"]  # log(x_i / S_k)
    log_weight: Float[Array, "D N"]  # log w_k of each variable's cluster


def exponent(
    log_z: Float[Array, "D N"],
    present: Bool[Array, "D N"],
    labels: Int[Array, " D"],
    alpha0: Float[Array, ""],
    alpha: Float[Array, " K"],
) -> Exponent:
    """Return log V and its parts. A row with no value present gets finite, meaningless values."""
    clusters = alpha.shape[0]
    masked = lax.stop_gradient(jnp.where(present, log_z, jnp.inf))
    lowest = jax.ops.segment_min(masked, labels, clusters)
    occupied = jnp.isfinite(lowest)
    row_lowest = jnp.where(occupied.any(0), lowest.min(0), 0)
    lowest = jnp.where(occupied, lowest, row_lowest)

    log_x = jnp.where(present, lowest[labels] - log_z, 0) / (alpha0 * alpha[labels, None])
    sums = _sum_by_label(jnp.where(present, jnp.exp(log_x), 0), labels, clusters)
    log_s = jnp.log(jnp.where(occupied, sums, 1))
    log_parts = alpha[:, None] * log_s + (row_lowest - lowest) / alpha0
    total = jnp.where(occupied, jnp.exp(log_parts), 0).sum(0)
    log_total = jnp.log(jnp.where(occupied.any(0), total, 1))
    return Exponent(alpha0 * log_total - row_lowest, log_x - log_s[labels], (log_parts - log_total)[labels])


def _sum_by_label(
    values: Float[Array, "D N"], labels: Int[Array, " D"], clusters: int
) -> Float[Array, "K N"]:
    # WORKAROUND(jax<=0.12): on a GPU a segment sum adds atomically, in an order that changes from run to run.
    # A matrix product gives the same result every time.
    members = (labels == jnp.arange(clusters)[:, None]).astype(values.dtype)
    return lax.platform_dependent(
        cpu=lambda: jax.ops.segment_sum(values, labels, clusters),
        default=lambda: jnp.dot(members, values, precision="highest"),
    )


def row_log_likelihood(
    rows: Observations,
    labels: Int[Array, " D"],
    alpha0: Float[Array, ""],
    alpha: Float[Array, " K"],
) -> Float[Array, " N"]:
    """Return log ∂_A G of each row for its active variables A, or with groups the Stephenson–Tawn form."""
    log_z, present, active, groups, log_block_size, log_placings = rows
    size = log_z.shape[0]
    log_v, log_share, log_weight = exponent(log_z, present, labels, alpha0, alpha)
    log_a = jnp.log(alpha)[labels, None]
    lead = jnp.where(active, log_share - log_a - jnp.log(alpha0) - log_z, 0).sum(0)
    lead -= jnp.where(present.any(0), jnp.exp(log_v), 0)

    log_rate = jnp.log(alpha0) + log_v
    if groups is None:
        root = _density_root(log_rate, active.sum(0), alpha0, size)
        order = jnp.argsort(labels)
        sorted_labels, sorted_groups = labels[order, None], jnp.zeros((size, 1), labels.dtype)
        log_u, active = (log_a + log_weight)[order], active[order]
    else:
        if log_block_size is None or log_placings is None:
            root = _exponent_root(log_rate, alpha0, size)
        else:
            # One row of the block has the exponent V / n, and any of the n may be the group's.
            largest = ((groups[:, None] == groups) & active & active[:, None]).sum(1).max(0)
            root = _density_root(log_rate - log_block_size, largest, alpha0, size)
            root = root._replace(log_scale=root.log_scale + log_block_size)
            lead += log_placings
        # Inactive variables go last, into a group of their own.
        groups = jnp.where(active, groups, size)
        order = _row_order(groups * alpha.shape[0] + labels[:, None])
        sorted_labels = labels[order]
        sorted_groups, log_u, active = (
            jnp.take_along_axis(values, order, 0) for values in (groups, log_a + log_weight, active)
        )

    group_ends = _run_ends(sorted_groups)
    part_ends = group_ends | _run_ends(sorted_labels)
    terms, log_scale = _cluster_terms(log_u + root.log_tilt, active, sorted_labels, part_ends, alpha)
    sums = _multiply_out(terms, active, part_ends, None if groups is None else group_ends, root.values)
    counted = active.any(0)[None] if groups is None else group_ends & active
    log_sums = safe_log(sums)
    return lead + log_scale + jnp.where(counted, log_sums + root.log_scale, 0).sum(0)


class _Root(NamedTuple):
    """The root's factor of b_m for m = 1..D, which is values[m-1] · exp(log_scale + m · log_tilt)."""

    values: Float[Array, " D #N"]
    log_tilt: Float[Array, " #N"]
    log_scale: Float[Array, " #N"]


def log_factorials(size: int, like: Array) -> Float[Array, " {size}+1"]:
    return jnp.asarray(gammaln(np.arange(size + 1) + 1.0), like.dtype)


def safe_log(x: Array) -> Array:
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1)), -jnp.inf)


def capped_exp(x: Array) -> Array:
    """Return exp(x), capped far below overflow.

    It is for the factors of exact zeros, which matter only to gradients. Those then stay finite.
    """
    return jnp.exp(jnp.minimum(x, 0.3 * math.log(jnp.finfo(x.dtype).max)))


def _density_root(
    log_rate: Float[Array, " N"], count: Int[Array, " N"], alpha0: Float[Array, ""], size: int
) -> _Root:
    """Return the root's factor in ∂_A G, Σ_j c[m, j](α0) Vʲ, tilted to be 1 at m = 1 and at m = `count`."""
    log_factorial = log_factorials(size, log_rate)[1:, None]
    m = jnp.arange(1, size + 1, dtype=log_rate.dtype)[:, None]
    log_y = m * log_rate - log_factorial
    below_diagonal = jnp.tril(scaled_coefficients(alpha0, size)[1:, 1:], -1)
    # y_j rises and then falls, so its running maximum is known in closed form.
    peak = jnp.clip(jnp.floor(jnp.exp(log_rate)), 1, size).astype(jnp.int32)
    top = lax.stop_gradient(jnp.where(m < peak, log_y, jnp.take_along_axis(log_y, peak[None] - 1, 0)))
    y = jnp.exp(log_y - top)
    rescale = jnp.exp(jnp.concatenate([top[:1], top[:-1]]) - top)

    def add_power(sums: Array, power: tuple[Array, ...]) -> tuple[Array, None]:
        j, column, y_j, rescale_j = power
        return sums * jnp.where(m >= j, rescale_j, 1) + column[:, None] * y_j, None

    below, _ = varying_scan(add_power, jnp.zeros_like(y), (m, below_diagonal.T, y, rescale))
    scale = lax.stop_gradient(jnp.where(below > 0, top, log_y))
    log_q = log_factorial + scale + jnp.log(jnp.exp(log_y - scale) + below * capped_exp(top - scale))

    last = jnp.take_along_axis(log_q, jnp.maximum(count, 1)[None] - 1, 0)[0]
    log_tilt = lax.stop_gradient((last - log_q[0]) / jnp.maximum(count - 1, 1))
    log_scale = lax.stop_gradient(log_q[0]) - log_tilt
    return _Root(jnp.exp(jnp.where(m <= count, log_q - log_scale - m * log_tilt, 0)), log_tilt, log_scale)


def _exponent_root(log_rate: Float[Array, " N"], alpha0: Float[Array, ""], size: int) -> _Root:
    """Return the root's factor in -∂_A V, which is V c[m, 1](α0), tilted to offset its factorial growth."""
    log_tilt = math.log(max(1.0, size / math.e))
    m = np.arange(1, size + 1)
    growth = jnp.asarray(np.exp(gammaln(m + 1.0) - m * log_tilt), log_rate.dtype)
    values = scaled_coefficients(alpha0, size)[1:, 1] * growth
    return _Root(values[:, None], jnp.full(1, log_tilt, log_rate.dtype), log_rate)


def _row_order(keys: Int[Array, "D N"]) -> Int[Array, "D N"]:
    """Return the stable argsort of each column of `keys`."""
    # WORKAROUND(jax<=0.12): sorting by counting is several times faster than XLA's sort on a CPU.
    size = keys.shape[0]
    positions = jnp.arange(size, dtype=jnp.int32)[:, None]
    keys = keys.astype(jnp.int32) * size + positions
    zeros = jnp.zeros_like(keys)
    rank = varying_scan(lambda rank, key: (rank + (key < keys), None), zeros, keys)[0]

    def insert(order: Array, ranked: tuple[Array, Array]) -> tuple[Array, None]:
        own_rank, position = ranked
        return jnp.where(own_rank == positions, position, order), None

    return varying_scan(insert, zeros, (rank, positions))[0]


def _run_ends(values: Int[Array, " D #N"]) -> Bool[Array, " D #N"]:
    """Mark the last position of each run of equal values."""
    return jnp.concatenate([values[1:] != values[:-1], jnp.ones_like(values[:1], bool)])


def _run_maximum(values: Array, ends: Bool[Array, " D #N"]) -> Array:
    """Give every position the maximum of its run."""

    def running(top: Array, position: tuple[Array, Array]) -> tuple[Array, Array]:
        value, restarts = position
        top = jnp.where(restarts, value, jnp.maximum(top, value))
        return top, top

    forward = varying_scan(running, values[0], (values, jnp.roll(ends, 1, axis=0)))[1]
    return varying_scan(running, values[0], (forward, ends), reverse=True)[1]


def _cluster_terms(
    log_u: Float[Array, "D N"],
    active: Bool[Array, "D N"],
    labels: Int[Array, " D #N"],
    ends: Bool[Array, " D #N"],
    alpha: Float[Array, " K"],
) -> tuple[Float[Array, "D N"], Float[Array, " N"]]:
    """Return a term c[d, j] wʲ for each active position, and the log of the scale taken out of each row.

    Within a run, j goes from d down to 1, and the largest term is scaled to 1.
    """
    size = log_u.shape[0]

    def count_down(left: Array, position: tuple[Array, Array]) -> tuple[Array, Array]:
        left = jnp.where(position[1], 0, left) + position[0]
        return left, left

    j = varying_scan(count_down, jnp.zeros(log_u.shape[1], jnp.int32), (active, ends), reverse=True)[1]
    d = _run_maximum(j, ends)
    log_factorial = log_factorials(size, log_u)
    coefficient = scaled_coefficients(alpha, size)[d, labels, j]
    log_power = log_factorial[d] - log_factorial[j] + j * log_u
    log_term = lax.stop_gradient(jnp.where(active, jnp.log(coefficient) + log_power, -jnp.inf))
    top = jnp.where(d > 0, _run_maximum(log_term, ends), 0)
    return coefficient * capped_exp(log_power - top), jnp.where(ends, top, 0).sum(0)


def _multiply_out(
    terms: Float[Array, "D N"],
    active: Bool[Array, "D N"],
    part_ends: Bool[Array, " D #N"],
    group_ends: Bool[Array, "D N"] | None,
    root: Float[Array, " D #N"],
) -> Float[Array, "positions N"]:
    """Multiply the clusters' polynomials by Horner's rule, and return Σ_m b_m root_m.

    Without groups there is one sum for each row. With groups, each one's sum is at its last position.
    """
    size, rows = terms.shape
    one = jnp.zeros((size + 1, rows), terms.dtype).at[0].set(1)
    # The last active position of a run closes it, so a run with none leaves the product alone.
    closes = active & (_run_maximum(jnp.where(active, jnp.arange(size)[:, None], -1), part_ends)
                       == jnp.arange(size)[:, None])  # fmt: skip

    def advance(carry: tuple[Array, Array], position: tuple) -> tuple[tuple[Array, Array], Array | None]:
        finished, horner = carry
        term, is_active, is_last, ends_group = position
        raised = jnp.concatenate([jnp.zeros_like(horner[:1]), (horner + term * finished)[:-1]])
        horner = jnp.where(is_active, raised, horner)
        finished, horner = jnp.where(is_last, horner, finished), jnp.where(is_last, 0, horner)
        if ends_group is None:
            return (finished, horner), None
        return (jnp.where(ends_group, one, finished), horner), _contract(finished, root)

    (finished, _), sums = varying_scan(
        advance, (one, jnp.zeros_like(one)), (terms, active, closes, group_ends)
    )
    return _contract(finished, root)[None] if sums is None else sums


def _contract(polynomial: Float[Array, "powers N"], root: Float[Array, " D #N"]) -> Float[Array, " N"]:
    if root.shape[1] == 1:
        return jnp.dot(root[:, 0], polynomial[1:], precision="highest")
    return (polynomial[1:] * root).sum(0)


def scaled_coefficients(a: Float[Array, "*batch"], size: int) -> Float[Array, "{size}+1 *batch {size}+1"]:
    """Return the table of non-negative coefficients behind every derivative of G, in a scaled form.

    The entries are f[d, ..., j] = c[d, j](a) · j! / (d! aʲ), which stay within float32's range up to d = 128.
    """
    j = jnp.arange(size + 1, dtype=a.dtype)

    def next_row(row: Array, d: Array) -> tuple[Array, Array]:
        lower = jnp.concatenate([jnp.zeros_like(row[..., :1]), row[..., :-1]], axis=-1)
        # The weight is d - a·j, written so that nothing cancels when a is near 1.
        following = (j * lower + ((d - j) + (1 - a[..., None]) * j) * row) / (d + 1)
        return following, row

    first = jnp.broadcast_to(j == 0, (*a.shape, size + 1)).astype(a.dtype)
    return varying_scan(next_row, first, j)[1]
