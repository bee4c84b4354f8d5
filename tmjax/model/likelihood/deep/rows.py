"""Each row's log-likelihood under a tree of any depth: full, censored or Stephenson–Tawn."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from tmjax.model.likelihood.deep import algebras
from tmjax.model.likelihood.deep.merges import log_derivative, log_exponents, log_weights, merges_of
from tmjax.model.likelihood.deep.stages import staged_log_derivative
from tmjax.model.likelihood.observations import Observations
from tmjax.model.loops import for_all, switch, varying_scan


def within_range(rows: Observations, dtype: Any) -> Any:
    """Return whether the polynomials of every tree can be held as numbers. This works on NumPy arrays too."""
    xp, size = rows.log_z.__array_namespace__(), len(rows.log_z)
    # V is largest under independence.
    largest = xp.asarray(xp.where(rows.present, xp.exp(-rows.log_z), 0).sum(0).max(initial=0))
    holds = algebras.log_amplification(largest, size) < algebras.amplification_limit(dtype)
    return holds & algebras.fits_as_numbers(size, dtype)


def deep_log_likelihood(
    rows: Observations, order: Int[Array, " D"], heights: Float[Array, " boundaries"]
) -> Float[Array, " N"]:
    """Return each row's log-likelihood, with polynomials as numbers if the data allow it, or else as logs."""
    size, dtype = len(order), heights.dtype
    as_logs = partial(rows_in, algebras.AsLogs())
    if not algebras.fits_as_numbers(size, dtype):
        return as_logs(rows, order, heights)
    if algebras.always_as_numbers(size, dtype):
        return _as_numbers(rows, order, heights)
    return lax.cond(for_all(within_range(rows, dtype)), _as_numbers, as_logs, rows, order, heights)


def _differentiable(rows: Observations, order: Array, heights: Array) -> Float[Array, " N"]:
    return rows_in(algebras.AsNumbers(algebras.tilt(len(order))), rows, order, heights)


@jax.custom_jvp
def _as_numbers(rows: Observations, order: Array, heights: Array) -> Float[Array, " N"]:
    """Evaluate the rows as numbers. The stages take longer to compile, so only an accelerator uses them."""
    staged = partial(rows_by, staged_log_derivative)
    return lax.platform_dependent(rows, order, heights, cpu=_differentiable, default=staged)


_as_numbers.defjvp(partial(jax.jvp, _differentiable))


def rows_in(
    algebra: algebras.Algebra,
    rows: Observations,
    order: Int[Array, " D"],
    heights: Float[Array, " boundaries"],
) -> Float[Array, " N"]:
    return rows_by(partial(log_derivative, algebra), rows, order, heights)


def rows_by(
    derivative: Callable[..., Array], rows: Observations, order: Array, heights: Array
) -> Float[Array, " N"]:
    """Return each row's log-likelihood, given a function that computes log(∂_A G / G) for a set A."""
    merges = merges_of(order, heights)
    log_v, present = log_exponents(merges, rows.log_z, rows.present)
    of_set = partial(derivative, merges, log_v, log_weights(merges, log_v, present))
    log_cdf = -jnp.where(present[-1], jnp.exp(log_v[-1]), 0)
    if rows.groups is None:
        return log_cdf + of_set(rows.active, jnp.zeros_like(log_cdf))

    # One row of a block of n has the exponent V / n, and any of the n may be a group's.
    log_share = jnp.full_like(log_cdf, -jnp.inf) if rows.log_block_size is None else -rows.log_block_size
    columns = jnp.arange(len(order))[:, None]
    leads = rows.active & (rows.groups == columns)
    rank = jnp.take_along_axis(jnp.cumsum(leads, axis=0) - 1, rows.groups, axis=0)

    def add_group(total: Array, k: Array) -> tuple[Array, None]:
        members = rows.active & (rank == k)
        branches: list[Callable[..., Array]] = [lambda *_: jnp.zeros_like(total), of_set]
        value = switch(members.any(), branches, members, log_share)
        return total + jnp.where(members.any(0), value, 0), None

    start = log_cdf if rows.log_placings is None else log_cdf + rows.log_placings
    return varying_scan(add_group, start, columns[:, 0])[0]
