"""The serial engine's working memory: what it keeps of each cluster, and its tables of coefficients.

A cluster's values are stored for every row, and are recomputed only when a move changes them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from tmjax.model.likelihood import fastmath
from tmjax.model.likelihood.serial.tiles import Tiles
from tmjax.model.loops import Carry, get, get_span, loop, put, put_span, varying

# A stored array has a value for each row, in two places for each label. It is flat, with the tiles of one
# place side by side.
Stored = Float[Array, " stored"]


class Ordering(NamedTuple):
    """The variables in order of their clusters, with those that stand alone last.

    Attributes:
        variable: the column at each position of that order.
        size: the size of each cluster, by label.
        first_alone: the position of the first variable that stands alone.
    """

    variable: Int[Array, " D"]
    size: Int[Array, " D"]
    first_alone: Int[Array, ""]


class Places(NamedTuple):
    """The places in the store that hold each cluster's soft minimum and its part, by label."""

    soft_minimum: Int[Array, " D"]
    part: Int[Array, " D"]


class SoftMinima(NamedTuple):
    """Each cluster's h_k = -α0·α_k·log Σ exp(-y_i / (α0·α_k)), which is a little below its smallest y.

    It depends on the α's only through α0·α_k, so a step that holds those products fixed reuses it.

    Attributes:
        by_row: h_k of each row.
        summed: by place, the sum over the rows of h_k times the cluster's number of active values.
    """

    by_row: Stored
    summed: Float[Array, " places"]


def order_by_cluster(labels: Int[Array, " D"], sizes: Int[Array, " D"]) -> Ordering:
    # WORKAROUND(jax<=0.12): this sorts by counting, since a native function cannot hold XLA's sort.
    count = labels.shape[0]
    columns = jnp.arange(count, dtype=jnp.int32)
    alone = (sizes == 1) & (labels == columns)
    key = (labels + count * alone) * count + columns
    position = (key < key[:, None]).sum(1, dtype=jnp.int32)
    variable = jnp.where(position == columns[:, None], columns, 0).sum(1, dtype=jnp.int32)
    return Ordering(variable=variable, size=sizes, first_alone=count - alone.sum(dtype=jnp.int32))


def each_cluster(
    ordering: Ordering, stop: Array | int, body: Callable[[Array, Array, Array, Carry], Carry], carry: Carry
) -> Carry:
    """Call `body(label, first position, size, carry)` for each cluster that starts before position `stop`."""

    def visit(state: tuple[Array, Carry]) -> tuple[Array, Carry]:
        start, carry = state
        label = get(ordering.variable, start)
        size = get(ordering.size, label)
        return start + size, body(label, start, size, carry)

    return lax.while_loop(lambda state: state[0] < stop, visit, varying((jnp.int32(0), carry)))[1]


def update_soft_minima(
    data: Tiles,
    ordering: Ordering,
    places: Places,
    stale: Bool[Array, " D"],
    softness: Float[Array, " D"],
    stored: SoftMinima,
) -> SoftMinima:
    """Recompute the soft minima of the `stale` labels. `softness` is β_k, which a lone variable ignores."""
    tiles, variables, width = data.excess.shape
    zeros = jnp.zeros(width, data.excess.dtype)

    def update(label: Array, start: Array, size: Array, stored: SoftMinima) -> SoftMinima:
        own_softness, place = get(softness, label), get(places.soft_minimum, label)
        inverse_softness = 1 / own_softness

        def update_tile(tile: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            by_row, sums = carry

            def member(values: Array, position: Array) -> Array:
                return get(values, tile, get(ordering.variable, position))

            def scan_member(position: Array, seen: tuple[Array, Array]) -> tuple[Array, Array]:
                lowest, active_count = seen
                lowest = jnp.minimum(member(data.excess, position), lowest)
                return lowest, active_count + member(data.active, position)

            def add_member(position: Array, total: Array) -> Array:
                return total + fastmath.exp((lowest - member(data.excess, position)) * inverse_softness)

            first = member(data.excess, start), member(data.active, start)
            lowest, active_count = loop(start + 1, start + size, scan_member, first)
            total = loop(start, start + size, add_member, zeros)
            by_row = put_span(by_row, lowest - own_softness * fastmath.log(total), place * tiles + tile)
            # WORKAROUND(jax<=0.12): the value is read back from the store, or XLA would take the logarithm
            # twice.
            return by_row, sums + active_count * get_span(by_row, place * tiles + tile, width)

        def recompute(_: Array, stored: SoftMinima) -> SoftMinima:
            by_row, sums = loop(0, data.used, update_tile, (stored.by_row, zeros))
            return SoftMinima(by_row=by_row, summed=put(stored.summed, sums.sum(), place))

        return loop(0, get(stale, label), recompute, stored)

    return each_cluster(ordering, variables, update, stored)


def update_parts(
    data: Tiles,
    ordering: Ordering,
    places: Places,
    stale: Bool[Array, " D"],
    alpha0: Float[Array, ""],
    soft_minima: Stored,
    parts: Stored,
) -> Stored:
    """Recompute P_k = exp(-h_k / α0) of the `stale` labels. These are the V_k, scaled to a sum in [1, D]."""
    tiles, variables, width = data.excess.shape
    exponent = -1 / alpha0

    def update(label: Array, start: Array, size: Array, parts: Array) -> Array:
        source, place = get(places.soft_minimum, label), get(places.part, label)

        def update_tile(tile: Array, parts: Array) -> Array:
            soft_minimum = get_span(soft_minima, source * tiles + tile, width)
            return put_span(parts, fastmath.exp(soft_minimum * exponent), place * tiles + tile)

        return loop(0, data.used * get(stale, label), update_tile, parts)

    return each_cluster(ordering, variables, update, parts)


# One pass over a tile takes this many terms and powers. More spill registers, and fewer wait on memory.
TERMS_AT_ONCE = 4
POWERS_AT_ONCE = 8


class Scratch(NamedTuple):
    """Space for the coefficients of two polynomials of a tile. It is passed on, to save clearing it."""

    product: Float[Array, "powers width"]
    factor: Float[Array, "powers width"]


class Store(NamedTuple):
    """The working memory, with two places for each cluster.

    A proposal writes to the spare place, so a rejection has nothing to undo.

    Attributes:
        soft_minima, parts: h_k and P_k of each row.
        root_table: e[m, j] = c[m, j](α0) / α0ʲ in row m, with j counted from 1.
        root_alpha0: the α0 that `root_table` is for.
        cluster_table: the tables e of the α_k, flattened. Row s + d - 1 is for d members of the cluster that
            starts at position s.
    """

    soft_minima: SoftMinima
    parts: Stored
    root_table: Float[Array, "rows powers"]
    root_alpha0: Float[Array, ""]
    cluster_table: Float[Array, " rows*powers"]
    scratch: Scratch


def table_width(variables: int) -> int:
    """Return the number of powers in a row of a table, which is D rounded up to whole passes."""
    return POWERS_AT_ONCE * -(-variables // POWERS_AT_ONCE)


def empty_store(data: Tiles) -> Store:
    tiles, variables, width = data.excess.shape
    dtype, places = data.excess.dtype, 2 * variables
    by_row = jnp.zeros(places * tiles * width, dtype)
    table = jnp.zeros((variables + TERMS_AT_ONCE, table_width(variables)), dtype)
    polynomial = jnp.zeros((variables + 2 * TERMS_AT_ONCE, data.sets.weight.shape[1]), dtype)
    return Store(
        soft_minima=SoftMinima(by_row=by_row, summed=jnp.zeros(places, dtype)),
        parts=by_row,
        root_table=table,
        root_alpha0=jnp.zeros((), dtype),
        cluster_table=table.reshape(-1),
        scratch=Scratch(product=polynomial, factor=polynomial),
    )


def _next_table_row(
    row: Float[Array, " powers"], d: Int[Array, ""], a: Float[Array, ""], tilt: float = 1.0
) -> Float[Array, " powers"]:
    """Return row d + 1 of a table, e[d+1, j] = e[d, j-1] + (d - a·j)·e[d, j] / tilt. Row 0 repeats row 1."""
    j = jnp.arange(1, row.shape[0] + 1, dtype=row.dtype)
    # The weight is d - a·j, written so that nothing cancels when a is near 1.
    following = jnp.pad(row[:-1], (1, 0)) + ((d.astype(row.dtype) - j) + (1 - a) * j) * (1 / tilt) * row
    return jnp.where(d <= 0, (j == 1).astype(row.dtype), following)


def filled_table(
    table: Float[Array, "rows powers"], start: int, stop: Array, a: Float[Array, ""], tilt: float = 1.0
) -> Float[Array, "rows powers"]:
    """Return the table with e[m, j] in row m, for m in `range(start, stop)`. `start` is 0 or 1."""

    def add_row(m: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, row = carry
        row = _next_table_row(row, m - 1, a, tilt)
        return put(table, row, m), row

    return loop(start, stop, add_row, (table, jnp.zeros_like(table[0])))[0]


def updated_cluster_table(
    store: Store, ordering: Ordering, alpha: Float[Array, " D"]
) -> Float[Array, " entries"]:
    def add_cluster(label: Array, start: Array, size: Array, table: Array) -> Array:
        def add_row(d: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            table, row = carry
            row = _next_table_row(row, d, get(alpha, label))
            return put_span(table, row, start + d), row

        return loop(0, size, add_row, (table, jnp.zeros(table_width(len(alpha)), alpha.dtype)))[0]

    return each_cluster(ordering, ordering.first_alone, add_cluster, store.cluster_table)
