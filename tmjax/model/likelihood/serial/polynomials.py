"""Multiply out the clusters' polynomials and contract them with the root's, one tile at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from tmjax.model.likelihood import fastmath
from tmjax.model.likelihood.serial.clusters import Order, each_cluster
from tmjax.model.likelihood.serial.tiles import Tiles
from tmjax.model.loops import get, get_span, loop, put, put_span, take

# Terms and powers in one pass over a tile. More spill registers, and fewer wait on memory.
TERMS = 4
POWERS = 8

Room = tuple[Float[Array, "rows width"], Float[Array, "rows width"]]


class Shared(NamedTuple):
    """What every tile reads."""

    order: Order
    alpha: Float[Array, " D"]
    log_alpha: Float[Array, " D"]
    alpha0: Float[Array, ""]
    places: tuple[Int[Array, " D"], Int[Array, " D"]]
    levels: Float[Array, " 2D*tiles*width"]
    parts: Float[Array, " 2D*tiles*width"]
    inverse_total: Float[Array, " tiles*width"]
    log_total: Float[Array, " tiles*width"]
    rate: Float[Array, " tiles*width"]  # α0·V
    root_table: Float[Array, "rows powers"]
    cluster_table: Float[Array, " rows*powers"]


def _powers(size: int) -> int:
    return POWERS * -(-size // POWERS)


def empty_table(size: int, dtype: jnp.dtype) -> Float[Array, "rows powers"]:
    return jnp.zeros((size + TERMS, _powers(size)), dtype)


def _next_row(row: Array, d: Array, a: Array) -> Array:
    """From c[d, j] / aʲ to c[d+1, j] / aʲ, with j counted from 1. Row 0 repeats row 1."""
    j = jnp.arange(1, row.shape[0] + 1, dtype=row.dtype)
    following = jnp.pad(row[:-1], (1, 0)) + ((d.astype(row.dtype) - j) + (1 - a) * j) * row
    return jnp.where(d <= 0, (j == 1).astype(row.dtype), following)


def fill_root_table(table: Array, alpha0: Float[Array, ""], rows: Int[Array, ""]) -> Array:
    def add_row(m: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        row = _next_row(carry[1], m - 1, alpha0)
        return put(carry[0], row, m), row

    return loop(0, rows, add_row, (table, jnp.zeros_like(table[0])))[0]


def fill_cluster_table(table: Array, order: Order, alpha: Float[Array, " D"]) -> Array:
    """The row for d members of the cluster that starts at slot s is at s + d - 1."""

    def add_cluster(label: Array, start: Array, size: Array, table: Array) -> Array:
        def add_row(d: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            row = _next_row(carry[1], d, get(alpha, label))
            return put_span(carry[0], row, start + d), row

        return loop(0, size, add_row, (table, jnp.zeros(_powers(alpha.shape[0]), alpha.dtype)))[0]

    return each_cluster(order, order.grouped, add_cluster, table)


class _Product(NamedTuple):
    """Σ_m b_m tᵐ without the first power of each cluster's t·α_k·w_k."""

    coefficients: Float[Array, "rows width"]  # after TERMS rows of zeros
    degree: Int[Array, ""]
    shift: Int[Array, " #width"]  # the powers of t left out
    correction: Float[Array, " width"]  # the caller takes α_k·w_k once a variable; this takes back the rest
    factor: Float[Array, "rows width"]  # room for one cluster's polynomial


def empty_room(data: Tiles) -> Room:
    _, count, width = data.terms.active.shape
    rows = jnp.zeros((count + 2 * TERMS, width), data.y.dtype)
    return rows, rows


def log_terms(
    data: Tiles, shared: Shared, tile: Int[Array, ""], room: Room
) -> tuple[Float[Array, " width"], Room]:
    """Each set's contribution to the log-likelihood. `room` is passed on to save clearing it."""
    product = _multiply(data, shared, tile, room)
    if data.terms.row is None:
        largest = get(data.terms.largest, tile)
        product = _align(product, largest)
        total = _contract_density(product, shared, tile, get(data.offset, tile), largest)
    else:
        total = _contract_exponent(product, shared.root_table, shared.alpha0)
    beyond = jnp.where(total == 0, -jnp.inf, jnp.nan)
    log_total = jnp.where((total > 0) & (total < jnp.inf), fastmath.log(total), beyond)
    weight = get(data.terms.weight, tile)
    return jnp.where(weight > 0, weight * (log_total + product.correction), 0), (
        product.coefficients,
        product.factor,
    )


def _multiply(data: Tiles, shared: Shared, tile: Array, room: Room) -> _Product:
    terms, order, dtype = data.terms, shared.order, data.y.dtype
    _, count, width = terms.active.shape
    highest = jnp.maximum(get(terms.largest, tile) - 1, 0)

    def here(values: Array, place: Array | int = 0) -> Array:
        if terms.row is None:
            return get_span(values, place * data.y.shape[0] + tile, width)
        return take(values, get(terms.row, tile) + place * data.weight.size)

    def count_active(slot: Array, total: Array) -> Array:
        return total + get(terms.active, tile, get(order.variable, slot))

    inverse_total, log_total = here(shared.inverse_total), here(shared.log_total)
    none = jnp.zeros(width, jnp.int32)

    def include(label: Array, start: Array, size: Array, product: _Product) -> _Product:
        active = loop(start, start + size, count_active, none)
        extra = jnp.maximum(active - 1, 0)
        degree = extra.max()

        def multiply(_: Array, product: _Product) -> _Product:
            u = get(shared.alpha, label) * here(shared.parts, get(shared.places[1], label)) * inverse_total
            level = here(shared.levels, get(shared.places[0], label))
            log_u = get(shared.log_alpha, label) - level * (1 / shared.alpha0) - log_total
            factor = _cluster_polynomial(
                product.factor, shared.cluster_table, (start + extra) * _powers(count), u, degree
            )
            top = jnp.minimum(product.degree + degree, highest)
            coefficients = _convolve(product.coefficients, product.degree, factor, degree, top)
            return _Product(coefficients, top, product.shift, product.correction - extra * log_u, factor)

        return loop(0, degree > 0, multiply, product._replace(shift=product.shift + (active > 0)))

    alone = loop(order.grouped, count, count_active, none)
    start = _Product(put(room[0], 1, TERMS), jnp.int32(0), alone, jnp.zeros(width, dtype), room[1])
    return each_cluster(order, order.grouped, include, start)


def _cluster_polynomial(
    factor: Array, table: Array, row: Int[Array, " width"], u: Array, degree: Array
) -> Array:
    """Its coefficients, followed by zeros for the convolution to run into."""

    def fill(stop: Array, coefficient: Callable[[Array], Array], factor: Array) -> Array:
        def add_pair(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            factor = put(carry[0], coefficient(j) * carry[1], j)
            return put(factor, coefficient(j + 1) * carry[1] * u, j + 1), carry[1] * (u * u)

        return loop(0, stop, add_pair, (factor, jnp.ones_like(u)), 2)[0]

    # Gathering is slow, and needless where no value is missing.
    lowest = row.min()
    uniform = lowest == row.max()
    factor = fill((degree + 1) * uniform, lambda j: get(table, lowest + j), factor)
    factor = fill((degree + 1) * ~uniform, lambda j: take(table, row + j), factor)
    return loop(degree + 1, degree + TERMS, lambda j, factor: put(factor, 0, j), factor)


def _convolve(product: Array, degree: Array, factor: Array, factor_degree: Array, top: Array) -> Array:
    """In place, from the highest power down."""

    def replace_row(m: Array, product: Array) -> Array:
        def terms(j: Array) -> Array:
            pairs = [get(factor, j + i) * get(product, TERMS + m - j - i) for i in range(TERMS)]
            return sum(pairs[1:], pairs[0])

        first, last = jnp.maximum(m - degree, 0), jnp.minimum(m, factor_degree)
        row = loop(first + TERMS, last + 1, lambda j, row: row + terms(j), terms(first), TERMS)
        return put(product, row, TERMS + m)

    return loop(top, -1, replace_row, product, -1)


def _contract_exponent(product: _Product, root_table: Array, alpha0: Array) -> Array:
    """By Horner's rule, since c[m+1, 1] = (m - α0) c[m, 1]."""
    shift = product.shift.astype(alpha0.dtype)

    def add(m: Array, total: Array) -> Array:
        return get(product.coefficients, TERMS + m) + total * ((shift + m.astype(alpha0.dtype)) - alpha0)

    return take(root_table[:, 0], product.shift) * loop(product.degree, -1, add, jnp.zeros_like(shift), -1)


def _align(product: _Product, largest: Array) -> _Product:
    """Give all rows of the tile the same shift."""
    lowest = product.shift.min()
    lag = product.shift - lowest
    lanes = jnp.arange(lag.shape[0], dtype=jnp.int32)

    def raise_row(m: Array, rows: Array) -> Array:
        return put(rows, take(rows, jnp.maximum(TERMS + m - lag, 0), lanes), TERMS + m)

    top = largest - lowest
    rows = loop(
        product.degree + 1, top + TERMS, lambda m, rows: put(rows, 0, TERMS + m), product.coefficients
    )
    rows = loop(jnp.where(lag.max() > 0, top, -1), -1, raise_row, rows, -1)
    return product._replace(coefficients=rows, shift=lowest)


def _contract_density(product: _Product, shared: Shared, tile: Array, offset: Array, largest: Array) -> Array:
    coefficients, lowest = product.coefficients, product.shift
    rate = get_span(shared.rate, tile, offset.shape[0])

    def add_powers(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total, power = carry

        def add_rows(m: Array, total: Array) -> Array:
            block = lax.dynamic_slice(
                shared.root_table, (m, j), (TERMS, POWERS), allow_negative_indices=False
            )
            rows = [
                get(coefficients, TERMS + m + i - lowest)
                * fastmath.horner([block[i, p] for p in reversed(range(POWERS))], rate)
                for i in range(TERMS)
            ]
            return total + power * sum(rows[1:], rows[0])

        total = loop(jnp.maximum(lowest, j + (j > 0)), largest + 1, add_rows, total, TERMS)
        return total, power * rate**POWERS

    return loop(0, jnp.maximum(largest, 1), add_powers, (jnp.zeros_like(rate), offset), POWERS)[0]
