"""The log-likelihood of each row, put together from the passes over the data."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int, UInt8

from tmjax.model.likelihood.batched import platforms
from tmjax.model.likelihood.batched.clusters import sum_clusters
from tmjax.model.likelihood.batched.layout import lay_out_tree
from tmjax.model.likelihood.batched.polynomials import log_contraction
from tmjax.model.likelihood.batched.terms import cluster_terms, root_values, simultaneous_terms
from tmjax.model.likelihood.observations import ABSENT, Observations
from tmjax.model.loops import take

# Scaled numbers span up to about e^±1.6D. That fits float64 for every D that tmjax takes.
_MOST_FLOAT32_VARIABLES = 32


class Rows(NamedTuple):
    """What no tree changes."""

    log_z: Float[Array, "D N"]  # huge where missing
    active: Bool[Array, "D N"]
    groups: UInt8[Array, "D N"] | None  # of simultaneous maxima; D where missing
    lowest: Float[Array, " N"]  # the row's smallest log z
    informative: Bool[Array, " N"]  # whether any of its variables is active
    log_block_size: Float[Array, " N"] | None  # as in `Observations`
    log_placings: Float[Array, " N"] | None


def holds(size: int, dtype: DTypeLike) -> bool:
    """Whether this engine's numbers stay within `dtype`. That does not depend on the data."""
    return dtype == jnp.float64 or (dtype == jnp.float32 and size <= _MOST_FLOAT32_VARIABLES)


def prepare_rows(observations: Observations) -> Rows:
    """Works on NumPy arrays too, without compiling."""
    log_z, present, active, groups, log_block_size, log_placings = observations
    xp = log_z.__array_namespace__()
    log_z = xp.where(present, log_z, ABSENT)
    groups = None if groups is None else xp.where(active, groups, len(log_z)).astype(xp.uint8)
    lowest, informative = platforms.over_slots(xp.minimum, log_z), platforms.over_slots(xp.logical_or, active)
    return Rows(log_z, active, groups, lowest, informative, log_block_size, log_placings)


def batched_log_likelihood(
    rows: Rows, labels: Int[Array, " D"], alpha0: Float[Array, ""], alpha: Float[Array, " K"]
) -> Float[Array, " N"]:
    """log ∂_A G for A the active variables; with groups, the Stephenson–Tawn form."""
    layout = lay_out_tree(labels, alpha0, alpha)
    clusters = sum_clusters(rows.log_z, rows.active, rows.lowest, layout, alpha0)
    j = (layout.last + 1 - jnp.arange(len(labels), dtype=jnp.int32))[:, None]
    log_parts = platforms.not_unrolled(clusters.log_part)
    parts = platforms.stored_on_cpu(jnp.where(j == 1, platforms.quick_exp(log_parts), 0))
    log_total = jnp.log(platforms.over_slots(jnp.add, parts))
    log_v = alpha0 * log_total - rows.lowest
    log_r = log_v + layout.log_root_scaling

    if rows.groups is None:
        # Powers of r above 1 move from the root to the clusters. At α0 = 1 the root is nothing but them.
        tilted = (log_r > 0) | (alpha0 == 1)
        log_tilt = jnp.where(tilted, log_r, 0)
        log_weight = clusters.log_part + (log_tilt - log_total)
        terms, log_scale = cluster_terms(layout, log_weight, clusters.degree.astype(jnp.int32), j)
        log_sum = log_contraction(terms, root_values(layout.root_table, log_r, tilted))
        log_sum = jnp.where(rows.informative, log_sum + log_r - log_tilt, 0)
    else:
        groups = take(rows.groups, layout.variable).astype(jnp.int16)
        log_weight, root = clusters.log_part - log_total, layout.root_table[:, :1]
        if rows.log_block_size is not None:
            # Each group has the root of the full likelihood, for one of the block's n rows: r / n for r.
            log_row_r = log_r - rows.log_block_size
            tilted = (log_row_r > 0) | (alpha0 == 1)
            log_tilt = jnp.where(tilted, log_row_r, 0)
            root = root_values(layout.root_table, log_row_r, tilted)
            log_weight, log_r = log_weight + log_tilt, log_r - log_tilt
        terms, log_scale = simultaneous_terms(layout, log_weight, groups)
        log_sum = log_contraction(terms, root)
        if rows.log_placings is not None:
            log_sum += rows.log_placings
        log_sum += platforms.sum_over_slots(jnp.where(terms.closes_group, log_r, 0))  # type: ignore[arg-type]
    by_row = platforms.not_unrolled(clusters.log_lead) + log_scale + log_sum - jnp.exp(log_v)
    # Fused into the caller's sum, the last kernel would again give each thread several rows.
    return platforms.stored_on_accelerator(by_row)
