"""Evaluate a proposed tree: update the store where the tree differs from the current one, and add up.

The five terms of the sum are those of likelihood/README.md.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from tmjax.model.likelihood import fastmath
from tmjax.model.likelihood.engine import Cache
from tmjax.model.likelihood.serial.polynomials import RootSums, TreeInStore, log_polynomials
from tmjax.model.likelihood.serial.store import (
    Ordering,
    Places,
    Scratch,
    Store,
    each_cluster,
    empty_store,
    filled_table,
    order_by_cluster,
    update_parts,
    update_soft_minima,
    updated_cluster_table,
)
from tmjax.model.likelihood.serial.tiles import Tiles
from tmjax.model.loops import get, get_span, loop, put_span, take


class StoredTree(NamedTuple):
    """A tree, its clusters' places in the store, and its log-likelihood. An accepted move keeps it.

    Attributes:
        labels: the partition, in which the members of a cluster whose α_k is 1 stand alone.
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
    """Return a cache whose α's are 0, so that every tree differs from it in every cluster."""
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
    """Return the cache with this tree's evaluation, or unchanged if that is not `wanted`.

    Each label must be its cluster's first column.
    """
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
        store, ordering = cache.store, order_by_cluster(labels, sizes)
        soft_minima = update_soft_minima(data, ordering, places, stale_minimum, softness, store.soft_minima)
        within = jnp.minimum(softness, alpha0)
        parts = update_parts(data, ordering, places, stale_part, alpha0, soft_minima.by_row, store.parts)
        stale_root_rows = (variables + 1) * (alpha0 != store.root_alpha0)
        store = store._replace(
            soft_minima=soft_minima,
            parts=parts,
            root_table=filled_table(store.root_table, 0, stale_root_rows, alpha0),
            root_alpha0=alpha0,
            cluster_table=updated_cluster_table(store, ordering, within / alpha0),
        )

        log_likelihood, scratch = _total_log_likelihood(data, store, ordering, places, labels, within)
        proposed = StoredTree(labels, softness, alpha0, minimum_side, part_side, log_likelihood)
        return Cache(store=store._replace(scratch=scratch), evaluation=proposed)

    return loop(0, wanted & differs, compute, cache)


def _without_last_bits(within: Float[Array, " D"]) -> Float[Array, " D"]:
    """Round α0·α_k, so that a step that holds it fixed reuses the clusters despite rounding errors."""
    precision = jnp.finfo(within.dtype)
    return lax.reduce_precision(within, precision.nexp, precision.nmant - (7 if precision.bits == 64 else 3))


def _total_log_likelihood(
    data: Tiles,
    store: Store,
    ordering: Ordering,
    places: Places,
    labels: Int[Array, " D"],
    within: Float[Array, " D"],
) -> tuple[Float[Array, ""], Scratch]:
    """Return the log-likelihood from an up-to-date store, and the scratch space for the next evaluation.

    `within` is α0·α_k by label, and α0 for a variable on its own.
    """
    alpha0 = store.root_alpha0
    root = _root_sums(data, store, ordering, places)
    row_term = _row_term(data, root, alpha0)

    alpha = within / alpha0
    tree = TreeInStore(store, ordering, places, alpha, log_alpha=fastmath.log(alpha), root=root)
    polynomial_term, scratch = _polynomial_term(data, tree)

    summed_minima = jnp.where(ordering.size > 1, take(store.soft_minima.summed, places.soft_minimum), 0)
    cluster_term = (summed_minima * (1 / within - 1 / alpha0) - data.excess_sum / take(within, labels)).sum()
    alpha0_term = (data.sets_total - data.active_total) * jnp.log(alpha0)
    return row_term + polynomial_term + cluster_term + alpha0_term + data.constant, scratch


def _log_v(data: Tiles, log_total: Array, alpha0: Float[Array, ""], tile: Array) -> Float[Array, " width"]:
    """Return log V = α0·log P + log σ for the rows of a tile."""
    return alpha0 * get_span(log_total, tile, data.weight.shape[1]) + get(data.log_sigma, tile)


def _root_sums(data: Tiles, store: Store, ordering: Ordering, places: Places) -> RootSums:
    (tiles, variables, width), alpha0 = data.excess.shape, store.root_alpha0

    def fill_total(tile: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        def add_part(label: Array, start: Array, size: Array, total: Array) -> Array:
            return total + get_span(store.parts, get(places.part, label) * tiles + tile, width)

        inverse_total, log_total = carry
        total = each_cluster(ordering, variables, add_part, jnp.zeros(width, alpha0.dtype))
        return put_span(inverse_total, 1 / total, tile), put_span(log_total, fastmath.log(total), tile)

    def fill_rate(tile: Array, rate: Array) -> Array:
        return put_span(rate, alpha0 * fastmath.exp(_log_v(data, log_total, alpha0, tile)), tile)

    # WORKAROUND(jax<=0.12): separate loops keep XLA from computing a result again for every use.
    by_row = jnp.zeros(tiles * width, alpha0.dtype)
    inverse_total, log_total = loop(0, data.used, fill_total, (by_row, by_row))
    rate = loop(0, data.used, fill_rate, by_row)
    return RootSums(inverse_total=inverse_total, log_total=log_total, rate=rate)


def _row_term(data: Tiles, root: RootSums, alpha0: Float[Array, ""]) -> Float[Array, ""]:
    """Return the sum over the rows of g·log V - n·log P - V."""
    width = data.weight.shape[1]

    def add_tile(tile: Array, sums: Array) -> Array:
        log_v, log_total = _log_v(data, root.log_total, alpha0, tile), get_span(root.log_total, tile, width)
        sums += get(data.sets_in_row, tile) * log_v - get(data.active_in_row, tile) * log_total
        return sums - get(data.weight, tile) * get_span(root.rate, tile, width) * (1 / alpha0)

    return loop(0, data.used, add_tile, jnp.zeros(width, alpha0.dtype)).sum()


def _polynomial_term(data: Tiles, tree: TreeInStore) -> tuple[Float[Array, ""], Scratch]:
    def add_tile(tile: Array, carry: tuple[Array, Scratch]) -> tuple[Array, Scratch]:
        sums, scratch = carry
        values, scratch = log_polynomials(data, tree, tile, scratch)
        return sums + values, scratch

    zeros = jnp.zeros_like(data.sets.weight[0])
    sums, scratch = loop(0, data.sets.used, add_tile, (zeros, tree.store.scratch))
    return sums.sum(), scratch
