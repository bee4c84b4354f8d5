"""The first pass over the data: each cluster's V_k, its number of active variables, and the factor L_A."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, UInt8

from tmjax.model.likelihood.batched import platforms
from tmjax.model.likelihood.batched.layout import Layout
from tmjax.model.loops import take


class ClusterSums(NamedTuple):
    """By slot, the values of its cluster."""

    log_part: Float[Array, "D N"]  # log V_k, with z taken relative to the row's smallest
    degree: UInt8[Array, "D N"]  # d_k
    log_lead: Float[Array, " N"]  # log L_A, with the clusters' units


class _SoFar(NamedTuple):
    """Of the cluster's slots up to this one; `log_lead` is of all slots up to this one."""

    lowest: Float[Array, " N"]
    total: Float[Array, " N"]  # S_k relative to the largest x, so between 1 and D
    degree: UInt8[Array, " N"]
    log_lead: Float[Array, " N"]


def sum_clusters(
    log_z: Float[Array, "D N"],
    active: Bool[Array, "D N"],
    row_lowest: Float[Array, " N"],
    layout: Layout,
    alpha0: Float[Array, ""],
) -> ClusterSums:
    """Rescales as it goes, so that no α is small enough to overflow S_k or to cancel digits of L_A."""
    index, root_rate = jnp.arange(len(log_z)), 1 / alpha0

    def add_slot(before: _SoFar, slot: tuple[Array, ...]) -> tuple[_SoFar, tuple[Array, Array]]:
        variable, opens, closes, alpha, rate, log_lead = slot
        own, is_active = take(log_z, variable), take(active, variable).astype(jnp.uint8)
        lowest = jnp.where(opens, own, before.lowest)
        total, earlier = jnp.where(opens, 0, before.total), jnp.where(opens, 0, before.degree)

        # Whichever of this slot and those before it has the smaller x shrinks by the same factor.
        overtakes, log_shrinking = own < lowest, -jnp.abs(own - lowest) * rate
        shrinking = platforms.quick_exp(log_shrinking)
        total = jnp.where(overtakes, total * shrinking + 1, total + shrinking)
        shrunk = jnp.where(overtakes, earlier, is_active)
        lowest, degree, log_total = jnp.minimum(lowest, own), earlier + is_active, platforms.quick_log(total)

        gained = jnp.where(shrunk > 0, shrunk * log_shrinking, 0) - is_active * platforms.not_unrolled(own)
        gained += jnp.where(closes, degree * (log_lead - log_total), 0)
        log_part = alpha * log_total + (row_lowest - lowest) * root_rate
        # The barrier makes a GPU write these once, and not the several arrays that they are made from.
        return _SoFar(lowest, total, degree, before.log_lead + gained), lax.optimization_barrier(
            (log_part, degree)
        )

    zero = jnp.zeros_like(row_lowest)
    slots = (
        layout.variable,
        layout.first == index,
        layout.last == index,
        layout.alpha,
        layout.rate,
        layout.log_lead,
    )
    end, running = platforms.scan(add_slot, _SoFar(zero, zero, zero.astype(jnp.uint8), zero), slots)
    running, log_lead = platforms.stored((running, end.log_lead))
    log_part, degree = platforms.stored_on_cpu([take(values, layout.last) for values in running])
    return ClusterSums(log_part, degree, log_lead)
