"""Each cluster's share of the likelihood, recomputed only when a move changes it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from tmjax.model.likelihood import fastmath
from tmjax.model.likelihood.serial.tiles import Tiles
from tmjax.model.loops import Carry, get, get_span, loop, put, put_span


class Order(NamedTuple):
    """The variables by cluster, those that stand alone last."""

    variable: Int[Array, " D"]
    size: Int[Array, " D"]  # by label
    grouped: Int[Array, ""]  # how many do not stand alone


def order_variables(labels: Int[Array, " D"], sizes: Int[Array, " D"]) -> Order:
    count = labels.shape[0]
    columns = jnp.arange(count, dtype=jnp.int32)
    alone = (sizes == 1) & (labels == columns)
    key = (labels + count * alone) * count + columns
    rank = (key < key[:, None]).sum(1, dtype=jnp.int32)
    variable = jnp.where(rank == columns[:, None], columns, 0).sum(1, dtype=jnp.int32)
    return Order(variable, sizes, count - alone.sum(dtype=jnp.int32))


def each_cluster(
    order: Order, stop: Array | int, body: Callable[[Array, Array, Array, Carry], Carry], carry: Carry
) -> Carry:
    """Call `body(label, first slot, size, carry)` for the clusters in the slots before `stop`."""

    def visit(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        start, carry = state
        label = get(order.variable, start)
        size = get(order.size, label)
        return start + size, body(label, start, size, carry)

    return lax.while_loop(lambda state: state[0] < stop, visit, (jnp.int32(0), carry))[1]


def update_levels(
    data: Tiles,
    order: Order,
    within: Float[Array, " D"],
    stale: Bool[Array, " D"],
    place: Int[Array, " D"],
    levels: Float[Array, " 2D*tiles*width"],
    level_sums: Float[Array, " 2D"],
) -> tuple[Float[Array, " 2D*tiles*width"], Float[Array, " 2D"]]:
    """Store -α0·α_k·log S_k, which does not depend on α0 alone, and its sum over the active values."""
    tiles, _, width = data.y.shape
    zeros = jnp.zeros(width, data.y.dtype)

    def update(label: Array, start: Array, size: Array, stores: tuple[Array, Array]) -> tuple[Array, Array]:
        beta, home = get(within, label), get(place, label)
        rate = 1 / beta

        def update_tile(tile: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            def member(values: Array, slot: Array) -> Array:
                return get(values, tile, get(order.variable, slot))

            def scan_member(slot: Array, seen: tuple[Array, Array]) -> tuple[Array, Array]:
                y = member(data.y, slot)
                return jnp.minimum(y, seen[0]), seen[1] + member(data.active, slot)

            def add_member(slot: Array, total: Array) -> Array:
                return total + fastmath.exp((lowest - member(data.y, slot)) * rate)

            first = member(data.y, start), member(data.active, start)
            lowest, count = loop(start + 1, start + size, scan_member, first)
            total = loop(start, start + size, add_member, zeros)
            levels = put_span(carry[0], lowest - beta * fastmath.log(total), home * tiles + tile)
            return levels, carry[1] + count * get_span(levels, home * tiles + tile, width)

        def recompute(_: Array, stores: tuple[Array, Array]) -> tuple[Array, Array]:
            levels, sums = loop(0, data.tiles, update_tile, (stores[0], zeros))
            return levels, put(stores[1], sums.sum(), home)

        return loop(0, get(stale, label), recompute, stores)

    return each_cluster(order, within.shape[0], update, (levels, level_sums))


def update_parts(
    data: Tiles,
    order: Order,
    alpha0: Float[Array, ""],
    stale: Bool[Array, " D"],
    places: tuple[Int[Array, " D"], Int[Array, " D"]],
    levels: Float[Array, " 2D*tiles*width"],
    parts: Float[Array, " 2D*tiles*width"],
) -> Float[Array, " 2D*tiles*width"]:
    """Store V_k, scaled so that a row's sum lies in [1, D]."""
    tiles, _, width = data.y.shape
    rate = -1 / alpha0

    def update(label: Array, start: Array, size: Array, parts: Array) -> Array:
        source, home = get(places[0], label), get(places[1], label)

        def update_tile(tile: Array, parts: Array) -> Array:
            level = get_span(levels, source * tiles + tile, width)
            return put_span(parts, fastmath.exp(level * rate), home * tiles + tile)

        return loop(0, data.tiles * get(stale, label), update_tile, parts)

    return each_cluster(order, stale.shape[0], update, parts)
