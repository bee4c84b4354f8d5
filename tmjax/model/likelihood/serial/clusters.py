"""What is stored of each cluster, row by row, and recomputed only when a move changes it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from tmjax.model.likelihood import fastmath
from tmjax.model.likelihood.serial.tiles import Tiles
from tmjax.model.loops import Carry, get, get_span, loop, put, put_span, varying

# A value for each row, in two places for each label: flat, with the tiles of one place side by side.
Stored = Float[Array, " stored"]


class Slots(NamedTuple):
    """The variables in order of their clusters, with those that stand alone last.

    Attributes:
        variable: the one in each slot.
        size: of each cluster, by label.
        first_alone: the slot of the first variable that stands alone.
    """

    variable: Int[Array, " D"]
    size: Int[Array, " D"]
    first_alone: Int[Array, ""]


class Places(NamedTuple):
    """By label, which place of the store holds a cluster's soft minimum, and which its part."""

    soft_minimum: Int[Array, " D"]
    part: Int[Array, " D"]


class SoftMinima(NamedTuple):
    """h_k = -α0·α_k·log Σ exp(-y_i / (α0·α_k)) over a cluster: a little below its smallest y.

    It does not depend on α0 by itself, so a step along the ridge reuses it.

    Attributes:
        by_row: h_k of each row.
        summed: by place, the sum over the rows of h_k times the cluster's number of active values.
    """

    by_row: Stored
    summed: Float[Array, " places"]


def sort_into_slots(labels: Int[Array, " D"], sizes: Int[Array, " D"]) -> Slots:
    """By counting, since a native function cannot hold XLA's sort."""
    count = labels.shape[0]
    columns = jnp.arange(count, dtype=jnp.int32)
    alone = (sizes == 1) & (labels == columns)
    key = (labels + count * alone) * count + columns
    slot = (key < key[:, None]).sum(1, dtype=jnp.int32)
    variable = jnp.where(slot == columns[:, None], columns, 0).sum(1, dtype=jnp.int32)
    return Slots(variable=variable, size=sizes, first_alone=count - alone.sum(dtype=jnp.int32))


def each_cluster(
    slots: Slots, stop: Array | int, body: Callable[[Array, Array, Array, Carry], Carry], carry: Carry
) -> Carry:
    """Call `body(label, first slot, size, carry)` for the clusters in the slots before `stop`."""

    def visit(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        start, carry = state
        label = get(slots.variable, start)
        size = get(slots.size, label)
        return start + size, body(label, start, size, carry)

    return lax.while_loop(lambda state: state[0] < stop, visit, varying((jnp.int32(0), carry)))[1]


def update_soft_minima(
    data: Tiles,
    slots: Slots,
    places: Places,
    stale: Bool[Array, " D"],
    softness: Float[Array, " D"],
    stored: SoftMinima,
) -> SoftMinima:
    """Recompute those of the `stale` labels. `softness` is β_k, and of no effect on a variable alone."""
    tiles, variables, width = data.excess.shape
    zeros = jnp.zeros(width, data.excess.dtype)

    def update(label: Array, start: Array, size: Array, stored: SoftMinima) -> SoftMinima:
        own_softness, place = get(softness, label), get(places.soft_minimum, label)
        inverse_softness = 1 / own_softness

        def update_tile(tile: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            by_row, sums = carry

            def member(values: Array, slot: Array) -> Array:
                return get(values, tile, get(slots.variable, slot))

            def scan_member(slot: Array, seen: tuple[Array, Array]) -> tuple[Array, Array]:
                lowest, active_count = seen
                return jnp.minimum(member(data.excess, slot), lowest), active_count + member(
                    data.active, slot
                )

            def add_member(slot: Array, total: Array) -> Array:
                return total + fastmath.exp((lowest - member(data.excess, slot)) * inverse_softness)

            first = member(data.excess, start), member(data.active, start)
            lowest, active_count = loop(start + 1, start + size, scan_member, first)
            total = loop(start, start + size, add_member, zeros)
            by_row = put_span(by_row, lowest - own_softness * fastmath.log(total), place * tiles + tile)
            # Read back from the store, or XLA would take the logarithm twice.
            return by_row, sums + active_count * get_span(by_row, place * tiles + tile, width)

        def recompute(_: Array, stored: SoftMinima) -> SoftMinima:
            by_row, sums = loop(0, data.used, update_tile, (stored.by_row, zeros))
            return SoftMinima(by_row=by_row, summed=put(stored.summed, sums.sum(), place))

        return loop(0, get(stale, label), recompute, stored)

    return each_cluster(slots, variables, update, stored)


def update_parts(
    data: Tiles,
    slots: Slots,
    places: Places,
    stale: Bool[Array, " D"],
    alpha0: Float[Array, ""],
    soft_minima: Stored,
    parts: Stored,
) -> Stored:
    """Recompute P_k = exp(-h_k / α0) of the `stale` labels. It is V_k, scaled to a sum in [1, D]."""
    tiles, variables, width = data.excess.shape
    exponent = -1 / alpha0

    def update(label: Array, start: Array, size: Array, parts: Array) -> Array:
        source, place = get(places.soft_minimum, label), get(places.part, label)

        def update_tile(tile: Array, parts: Array) -> Array:
            soft_minimum = get_span(soft_minima, source * tiles + tile, width)
            return put_span(parts, fastmath.exp(soft_minimum * exponent), place * tiles + tile)

        return loop(0, data.used * get(stale, label), update_tile, parts)

    return each_cluster(slots, variables, update, parts)
