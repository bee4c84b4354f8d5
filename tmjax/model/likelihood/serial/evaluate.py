"""The total log-likelihood of a proposed tree, given what is stored about the current one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from tmjax.model.likelihood import fastmath
from tmjax.model.likelihood.serial import polynomials
from tmjax.model.likelihood.serial.clusters import (
    Order,
    each_cluster,
    order_variables,
    update_levels,
    update_parts,
)
from tmjax.model.likelihood.serial.tiles import Tiles
from tmjax.model.loops import get, get_span, loop, put_span, take


class Store(NamedTuple):
    """Two places for each cluster. A proposal writes to the spare one, so a rejection undoes nothing."""

    levels: Float[Array, " 2D*tiles*width"]
    level_sums: Float[Array, " 2D"]
    parts: Float[Array, " 2D*tiles*width"]
    root_table: Float[Array, "rows powers"]
    root_alpha0: Float[Array, ""]
    cluster_table: Float[Array, " rows*powers"]
    room: polynomials.Room


class Index(NamedTuple):
    """A tree, where its clusters are in the store, and its log-likelihood. Kept if the move is accepted."""

    labels: Int[Array, " D"]
    within: Float[Array, " D"]
    alpha0: Float[Array, ""]
    level_side: Bool[Array, " D"]
    part_side: Bool[Array, " D"]
    value: Float[Array, ""]


def empty(data: Tiles) -> tuple[Store, Index]:
    tiles, size, width = data.y.shape
    dtype = data.y.dtype
    rows, zero, side = jnp.zeros(2 * size * tiles * width, dtype), jnp.zeros((), dtype), jnp.zeros(size, bool)
    table = polynomials.empty_table(size, dtype)
    store = Store(
        rows, jnp.zeros(2 * size, dtype), rows, table, zero, table.reshape(-1), polynomials.empty_room(data)
    )
    return store, Index(jnp.zeros(size, jnp.int32), jnp.zeros(size, dtype), zero, side, side, zero)


def evaluate(
    data: Tiles,
    store: Store,
    current: Index,
    labels: Int[Array, " D"],
    alpha0: Float[Array, ""],
    alpha: Float[Array, " D"],
    wanted: Bool[Array, ""],
) -> tuple[Store, Index]:
    """Each label must be its cluster's first column. Unless `wanted`, nothing is computed."""
    columns = jnp.arange(labels.shape[0], dtype=jnp.int32)
    labels = jnp.where(take(alpha, labels) == 1, columns, labels)
    sizes = (labels == columns[:, None]).sum(1, dtype=jnp.int32)
    # Dropping the last bits lets a step that holds α0·α_k fixed reuse the clusters despite rounding.
    precision = jnp.finfo(alpha.dtype)
    kept_bits = precision.nmant - (7 if precision.bits == 64 else 3)
    within = jnp.where(sizes > 1, lax.reduce_precision(alpha0 * alpha, precision.nexp, kept_bits), 1)
    differs = (labels != current.labels).any() | (within != current.within).any() | (alpha0 != current.alpha0)

    def compute(_: Array, carry: tuple[Store, Index]) -> tuple[Store, Index]:
        regrouped = ((labels == columns[:, None]) != (current.labels == columns[:, None])).any(1)
        stale_level = regrouped | (within != current.within)
        stale_part = stale_level | (alpha0 != current.alpha0)
        sides = current.level_side ^ stale_level, current.part_side ^ stale_part
        places = 2 * columns + sides[0], 2 * columns + sides[1]
        order, old = order_variables(labels, sizes), carry[0]
        levels, sums = update_levels(data, order, within, stale_level, places[0], old.levels, old.level_sums)
        parts = update_parts(data, order, alpha0, stale_part, places, levels, old.parts)
        rows = (labels.shape[0] + 1) * (alpha0 != old.root_alpha0)
        root_table = polynomials.fill_root_table(old.root_table, alpha0, rows)
        beta = jnp.minimum(within, alpha0)
        cluster_table = polynomials.fill_cluster_table(old.cluster_table, order, beta / alpha0)
        store = Store(levels, sums, parts, root_table, alpha0, cluster_table, old.room)
        value, room = _total(data, store, order, places, labels, beta)
        return store._replace(room=room), Index(labels, within, alpha0, *sides, value)

    return loop(0, wanted & differs, compute, (store, current))


def _total(
    data: Tiles, store: Store, order: Order, places: tuple[Array, Array], labels: Array, within: Array
) -> tuple[Float[Array, ""], polynomials.Room]:
    alpha0 = store.root_alpha0
    tiles, width = data.weight.shape
    zeros = jnp.zeros(width, alpha0.dtype)

    def sum_parts(tile: Array) -> Array:
        def add(label: Array, start: Array, size: Array, total: Array) -> Array:
            return total + get_span(store.parts, get(places[1], label) * tiles + tile, width)

        return each_cluster(order, labels.shape[0], add, zeros)

    def add_total(tile: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total = sum_parts(tile)
        return put_span(carry[0], 1 / total, tile), put_span(carry[1], fastmath.log(total), tile)

    def log_v(tile: Array) -> Array:
        return alpha0 * get_span(log_total, tile, width) + get(data.log_sigma, tile)

    def add_rows(tile: Array, sums: Array) -> Array:
        sums += get(data.factors, tile) * log_v(tile) - get(data.actives, tile) * get_span(
            log_total, tile, width
        )
        return sums - get(data.weight, tile) * get_span(rate, tile, width) * (1 / alpha0)

    # Separate loops keep XLA from computing a result again for every use.
    by_row = jnp.zeros(tiles * width, alpha0.dtype)
    inverse_total, log_total = loop(0, data.tiles, add_total, (by_row, by_row))
    rate = loop(0, data.tiles, lambda t, rate: put_span(rate, alpha0 * fastmath.exp(log_v(t)), t), by_row)
    rows = loop(0, data.tiles, add_rows, zeros)
    alpha = within / alpha0
    shared = polynomials.Shared(
        order,
        alpha,
        fastmath.log(alpha),
        alpha0,
        places,
        store.levels,
        store.parts,
        inverse_total,
        log_total,
        rate,
        store.root_table,
        store.cluster_table,
    )

    def add_terms(tile: Array, carry: tuple[Array, polynomials.Room]) -> tuple[Array, polynomials.Room]:
        values, room = polynomials.log_terms(data, shared, tile, carry[1])
        return carry[0] + values, room

    none = jnp.zeros_like(data.terms.weight[0])
    terms, room = loop(0, data.terms.tiles, add_terms, (none, store.room))
    level_sums = jnp.where(order.size > 1, take(store.level_sums, places[0]), 0)
    clusters = level_sums * (1 / within - 1 / alpha0) - data.y_sum / take(within, labels)
    powers = (data.total_factors - data.total_count) * jnp.log(alpha0)
    return rows.sum() + terms.sum() + clusters.sum() + powers + data.constant, room
