"""The serial engine's working memory, with its tables of coefficients."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from tmjax.model.likelihood.serial.clusters import Slots, SoftMinima, Stored, each_cluster
from tmjax.model.likelihood.serial.tiles import Tiles
from tmjax.model.loops import get, loop, put, put_span

# Terms and powers in one pass over a tile. More spill registers, and fewer wait on memory.
TERMS_AT_ONCE = 4
POWERS_AT_ONCE = 8


class Scratch(NamedTuple):
    """Space for the coefficients of two polynomials of a tile. It is passed on, to save clearing it."""

    product: Float[Array, "powers width"]
    factor: Float[Array, "powers width"]


class Store(NamedTuple):
    """Two places for each cluster. A proposal writes to the spare one, so a rejection undoes nothing.

    Attributes:
        soft_minima, parts: h_k and P_k of each row.
        root_table: e[m, j] = c[m, j](α0) / α0ʲ in row m, with j counted from 1.
        root_alpha0: the α0 that `root_table` is for.
        cluster_table: the same for each α_k, flat. Row s + d - 1 is for d members of the cluster whose first
            slot is s.
    """

    soft_minima: SoftMinima
    parts: Stored
    root_table: Float[Array, "rows powers"]
    root_alpha0: Float[Array, ""]
    cluster_table: Float[Array, " rows*powers"]
    scratch: Scratch


def table_width(variables: int) -> int:
    """The powers in a row of a table: at least one a variable, in whole passes."""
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


def next_table_row(
    row: Float[Array, " powers"], d: Int[Array, ""], a: Float[Array, ""], tilt: float = 1.0
) -> Float[Array, " powers"]:
    """From e[d, j] to e[d+1, j] = e[d, j-1] + (d - a·j)·e[d, j] / tilt. Row 0 repeats row 1."""
    j = jnp.arange(1, row.shape[0] + 1, dtype=row.dtype)
    # d - a·j, written so that nothing cancels when a is near 1.
    following = jnp.pad(row[:-1], (1, 0)) + ((d.astype(row.dtype) - j) + (1 - a) * j) * (1 / tilt) * row
    return jnp.where(d <= 0, (j == 1).astype(row.dtype), following)


def updated_root_table(store: Store, alpha0: Float[Array, ""], variables: int) -> Float[Array, "rows powers"]:
    """Filled again only if α0 has changed."""

    def add_row(m: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, row = carry
        row = next_table_row(row, m - 1, alpha0)
        return put(table, row, m), row

    stale_rows = (variables + 1) * (alpha0 != store.root_alpha0)
    return loop(0, stale_rows, add_row, (store.root_table, jnp.zeros_like(store.root_table[0])))[0]


def updated_cluster_table(store: Store, slots: Slots, alpha: Float[Array, " D"]) -> Float[Array, " entries"]:
    def add_cluster(label: Array, start: Array, size: Array, table: Array) -> Array:
        def add_row(d: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            table, row = carry
            row = next_table_row(row, d, get(alpha, label))
            return put_span(table, row, start + d), row

        return loop(0, size, add_row, (table, jnp.zeros(table_width(len(alpha)), alpha.dtype)))[0]

    return each_cluster(slots, slots.first_alone, add_cluster, store.cluster_table)
