"""The evaluation of a proposed tree, given what is stored about the current one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from tmjax.model.likelihood.engine import Cache
from tmjax.model.likelihood.serial.clusters import Places, sort_into_slots, update_parts, update_soft_minima
from tmjax.model.likelihood.serial.store import empty_store, updated_cluster_table, updated_root_table
from tmjax.model.likelihood.serial.tiles import Tiles
from tmjax.model.likelihood.serial.total import total_log_likelihood
from tmjax.model.loops import loop, take


class StoredTree(NamedTuple):
    """A tree, where its clusters are in the store, and its log-likelihood. Kept if the move is accepted.

    Attributes:
        labels: with the members of a cluster whose α_k is 1 on their own.
        softness: α0·α_k by label, but 1 for a variable on its own, so that no change of α0 makes it stale.
        soft_minimum_side, part_side: by label, which of the two places holds each.
    """

    labels: Int[Array, " D"]
    softness: Float[Array, " D"]
    alpha0: Float[Array, ""]
    soft_minimum_side: Bool[Array, " D"]
    part_side: Bool[Array, " D"]
    log_likelihood: Float[Array, ""]


def empty_cache(data: Tiles) -> Cache:
    """Its α's are 0, so that every tree differs from it in every cluster."""
    variables, dtype = data.excess.shape[1], data.excess.dtype
    no_tree = StoredTree(
        labels=jnp.zeros(variables, jnp.int32),
        softness=jnp.zeros(variables, dtype),
        alpha0=jnp.zeros((), dtype),
        soft_minimum_side=jnp.zeros(variables, bool),
        part_side=jnp.zeros(variables, bool),
        log_likelihood=jnp.zeros((), dtype),
    )
    return Cache(store=empty_store(data), evaluation=no_tree)


def evaluate(
    data: Tiles,
    cache: Cache,
    labels: Int[Array, " D"],
    alpha0: Float[Array, ""],
    alpha: Float[Array, " D"],
    wanted: Bool[Array, ""],
) -> Cache:
    """Each label must be its cluster's first column. Unless `wanted`, nothing is computed."""
    current: StoredTree = cache.evaluation
    variables = len(labels)
    columns = jnp.arange(variables, dtype=jnp.int32)
    labels = jnp.where(take(alpha, labels) == 1, columns, labels)
    sizes = (labels == columns[:, None]).sum(1, dtype=jnp.int32)
    softness = jnp.where(sizes > 1, _without_last_bits(alpha0 * alpha), 1)
    differs = (
        (labels != current.labels).any() | (softness != current.softness).any() | (alpha0 != current.alpha0)
    )

    def compute(_: Array, cache: Cache) -> Cache:
        # Find what the move has made stale, and give that the spare place.
        regrouped = ((labels == columns[:, None]) != (current.labels == columns[:, None])).any(1)
        stale_minimum = regrouped | (softness != current.softness)
        stale_part = stale_minimum | (alpha0 != current.alpha0)
        minimum_side, part_side = current.soft_minimum_side ^ stale_minimum, current.part_side ^ stale_part
        places = Places(soft_minimum=2 * columns + minimum_side, part=2 * columns + part_side)

        # Bring the store up to date.
        store, slots = cache.store, sort_into_slots(labels, sizes)
        soft_minima = update_soft_minima(data, slots, places, stale_minimum, softness, store.soft_minima)
        within = jnp.minimum(softness, alpha0)
        store = store._replace(
            soft_minima=soft_minima,
            parts=update_parts(data, slots, places, stale_part, alpha0, soft_minima.by_row, store.parts),
            root_table=updated_root_table(store, alpha0, variables),
            root_alpha0=alpha0,
            cluster_table=updated_cluster_table(store, slots, within / alpha0),
        )

        log_likelihood, scratch = total_log_likelihood(data, store, slots, places, labels, within)
        proposed = StoredTree(
            labels=labels,
            softness=softness,
            alpha0=alpha0,
            soft_minimum_side=minimum_side,
            part_side=part_side,
            log_likelihood=log_likelihood,
        )
        return Cache(store=store._replace(scratch=scratch), evaluation=proposed)

    return loop(0, wanted & differs, compute, cache)


def _without_last_bits(within: Float[Array, " D"]) -> Float[Array, " D"]:
    """So that a step that holds α0·α_k fixed reuses the clusters despite rounding."""
    precision = jnp.finfo(within.dtype)
    return lax.reduce_precision(within, precision.nexp, precision.nmant - (7 if precision.bits == 64 else 3))
