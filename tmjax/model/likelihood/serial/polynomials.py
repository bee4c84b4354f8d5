"""Multiply out the clusters' polynomials and contract them with the root's, one tile of sets at a time."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from tmjax.model.likelihood import fastmath
from tmjax.model.likelihood.serial.store import (
    POWERS_AT_ONCE,
    TERMS_AT_ONCE,
    Ordering,
    Places,
    Scratch,
    Store,
    each_cluster,
    table_width,
)
from tmjax.model.likelihood.serial.tiles import Tiles
from tmjax.model.loops import get, get_block, get_span, loop, put, take

# A product's coefficients follow this many rows of zeros, which a pass of the convolution may run into.
PADDING = TERMS_AT_ONCE


class RootSums(NamedTuple):
    """The values of each row that follow from P, the sum of the clusters' parts."""

    inverse_total: Float[Array, " rows"]  # 1 / P
    log_total: Float[Array, " rows"]  # log P
    rate: Float[Array, " rows"]  # α0·V


class TreeInStore(NamedTuple):
    """The tree that is being evaluated, as every tile reads it."""

    store: Store
    ordering: Ordering
    places: Places
    alpha: Float[Array, " D"]  # by label
    log_alpha: Float[Array, " D"]
    root: RootSums


class _Product(NamedTuple):
    """The polynomial Σ_m b'_m tᵐ of each set of a tile, without the first power of each cluster's u_k·t.

    Attributes:
        scratch: its `product` has the coefficients.
        degree: the highest power among them.
        shift: K, the powers of t left out, which is the number of clusters that the set meets.
        correction: -Σ (d_k - 1)·log u_k, over those clusters.
    """

    scratch: Scratch
    degree: Int[Array, ""]
    shift: Int[Array, " #width"]
    correction: Float[Array, " width"]


def log_polynomials(
    data: Tiles, tree: TreeInStore, tile: Int[Array, ""], scratch: Scratch
) -> tuple[Float[Array, " width"], Scratch]:
    """Return log Q - Σ (d_k - 1)·log u_k for each set of the tile, times the set's weight."""
    product = _multiply(data, tree, tile, scratch)
    largest = get(data.sets.largest, tile)
    if data.sets.row is None:
        product, centring = _align(product, largest), get(data.centring, tile)
        q = _contract_density(product, tree, get_span(tree.root.rate, tile, len(centring)), centring, largest)
    elif data.sets.share_of_block is not None:
        # The maxima of a set fell in one row of their block, whose exponent is V / n.
        rate = take(tree.root.rate, get(data.sets.row, tile)) * get(data.sets.share_of_block, tile)
        product = _align(product, largest)
        q = _contract_density(product, tree, rate, jnp.ones_like(rate), largest)
    else:
        q = _contract_exponent(product, tree.store)
    beyond_range = jnp.where(q == 0, -jnp.inf, jnp.nan)
    log_q = jnp.where((q > 0) & (q < jnp.inf), fastmath.log(q), beyond_range)
    weight = get(data.sets.weight, tile)
    return jnp.where(weight > 0, weight * (log_q + product.correction), 0), product.scratch


def _multiply(data: Tiles, tree: TreeInStore, tile: Array, scratch: Scratch) -> _Product:
    """Multiply the polynomials of all clusters, for each set of the tile."""
    sets, ordering, store = data.sets, tree.ordering, tree.store
    _, variables, width = sets.member.shape
    highest_power = jnp.maximum(get(sets.largest, tile) - 1, 0)

    def of_these_sets(by_row: Array, place: Array | int = 0) -> Array:
        if sets.row is None:
            return get_span(by_row, place * len(data.weight) + tile, width)
        return take(by_row, get(sets.row, tile) + place * data.weight.size)

    def members_among(start: Array, stop: Array | int) -> Array:
        def add(position: Array, count: Array) -> Array:
            return count + get(sets.member, tile, get(ordering.variable, position))

        return loop(start, stop, add, jnp.zeros(width, jnp.int32))

    inverse_total, log_total = of_these_sets(tree.root.inverse_total), of_these_sets(tree.root.log_total)

    def include_cluster(label: Array, start: Array, size: Array, product: _Product) -> _Product:
        d = members_among(start, start + size)
        degrees = jnp.maximum(d - 1, 0)
        factor_degree = degrees.max()

        def multiply(_: Array, product: _Product) -> _Product:
            part = of_these_sets(store.parts, get(tree.places.part, label))
            soft_minimum = of_these_sets(store.soft_minima.by_row, get(tree.places.soft_minimum, label))
            u = get(tree.alpha, label) * part * inverse_total
            # The logarithm is not taken of u itself, which can underflow.
            log_u = get(tree.log_alpha, label) - soft_minimum * (1 / store.root_alpha0) - log_total
            table_rows = (start + degrees) * table_width(variables)
            factor = _cluster_polynomial(
                product.scratch.factor, store.cluster_table, table_rows, u, factor_degree
            )
            degree = jnp.minimum(product.degree + factor_degree, highest_power)
            coefficients = convolve(product.scratch.product, product.degree, factor, factor_degree, degree)
            return product._replace(
                scratch=Scratch(product=coefficients, factor=factor),
                degree=degree,
                correction=product.correction - degrees * log_u,
            )

        # With one member at most, the cluster's polynomial is all in the shift.
        return loop(0, factor_degree > 0, multiply, product._replace(shift=product.shift + (d > 0)))

    of_those_alone = _Product(
        scratch=scratch._replace(product=put(scratch.product, 1, PADDING)),
        degree=jnp.int32(0),
        shift=members_among(ordering.first_alone, variables),
        correction=jnp.zeros(width, data.excess.dtype),
    )
    return each_cluster(ordering, ordering.first_alone, include_cluster, of_those_alone)


def _cluster_polynomial(
    factor: Array, table: Array, table_rows: Int[Array, " width"], u: Float[Array, " width"], degree: Array
) -> Array:
    """Write e[d, j+1]·uʲ into `factor`, followed by zeros for the convolution to run into."""

    def fill(stop: Array, coefficient: Callable[[Array], Array], factor: Array) -> Array:
        def add_pair(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            factor, power = carry
            factor = put(factor, coefficient(j) * power, j)
            return put(factor, coefficient(j + 1) * power * u, j + 1), power * (u * u)

        return loop(0, stop, add_pair, (factor, jnp.ones_like(u)), step=2)[0]

    # Gathering is slow, and needless where all sets have the same d, as when no value is missing.
    first_row = table_rows.min()
    all_alike = first_row == table_rows.max()
    factor = fill((degree + 1) * all_alike, lambda j: get(table, first_row + j), factor)
    factor = fill((degree + 1) * ~all_alike, lambda j: take(table, table_rows + j), factor)
    return loop(degree + 1, degree + TERMS_AT_ONCE, lambda j, factor: put(factor, 0, j), factor)


def convolve(product: Array, degree: Array, factor: Array, factor_degree: Array, new_degree: Array) -> Array:
    """Multiply two polynomials in place, from the highest power down."""

    def replace_coefficient(m: Array, product: Array) -> Array:
        def terms_from(j: Array) -> Array:
            shape, last = (TERMS_AT_ONCE, product.shape[1]), TERMS_AT_ONCE - 1
            rising, falling = get_block(factor, shape, j), get_block(product, shape, PADDING + m - j - last)
            terms = [rising[i] * falling[last - i] for i in range(TERMS_AT_ONCE)]
            return sum(terms[1:], terms[0])

        def add_terms(j: Array, total: Array) -> Array:
            return total + terms_from(j)

        first, last = jnp.maximum(m - degree, 0), jnp.minimum(m, factor_degree)
        total = loop(first + TERMS_AT_ONCE, last + 1, add_terms, terms_from(first), step=TERMS_AT_ONCE)
        return put(product, total, PADDING + m)

    return loop(new_degree, -1, replace_coefficient, product, step=-1)


def _contract_exponent(product: _Product, store: Store) -> Float[Array, " width"]:
    """Return Stephenson–Tawn's Q = Σ_m b'_m·e[m, 1], by Horner's rule with e[m+1, 1] = (m - α0)·e[m, 1]."""
    alpha0 = store.root_alpha0
    shift = product.shift.astype(alpha0.dtype)

    def add(m: Array, total: Array) -> Array:
        return get(product.scratch.product, PADDING + m) + total * ((shift + m.astype(alpha0.dtype)) - alpha0)

    total = loop(product.degree, -1, add, jnp.zeros_like(shift), step=-1)
    return take(store.root_table[:, 0], product.shift) * total


def _align(product: _Product, largest: Array) -> _Product:
    """Give all sets of the tile the same shift, so that they read the same rows of the root's table."""
    coefficients = aligned(product.scratch.product, product.degree, product.shift, largest, TERMS_AT_ONCE)
    return product._replace(scratch=product.scratch._replace(product=coefficients), shift=product.shift.min())


def aligned(
    product: Array, degree: Array, shift: Int[Array, " width"], largest: Array, at_once: int
) -> Array:
    """Multiply each set's polynomial by t^(shift - smallest shift), and add zeros for a pass to run into."""
    lag = shift - shift.min()
    lanes = jnp.arange(lag.shape[0], dtype=jnp.int32)
    top = largest - shift.min()

    def clear(m: Array, coefficients: Array) -> Array:
        return put(coefficients, 0, PADDING + m)

    def raise_by_lag(m: Array, coefficients: Array) -> Array:
        return put(coefficients, take(coefficients, jnp.maximum(PADDING + m - lag, 0), lanes), PADDING + m)

    coefficients = loop(degree + 1, top + at_once, clear, product)
    return loop(jnp.where(lag.max() > 0, top, -1), -1, raise_by_lag, coefficients, step=-1)


def _contract_density(
    product: _Product,
    tree: TreeInStore,
    rate: Float[Array, " width"],
    centring: Float[Array, " width"],
    largest: Array,
) -> Float[Array, " width"]:
    """Return Q = Σ_m b'_m Σ_j e[m, j]·(α0·V)^(j-1) times `centring`, summed in blocks of the root's table."""

    def add_powers(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        total, power = carry

        def add_rows(m: Array, total: Array) -> Array:
            block = lax.dynamic_slice(
                tree.store.root_table, (m, j), (TERMS_AT_ONCE, POWERS_AT_ONCE), allow_negative_indices=False
            )
            terms = [
                get(product.scratch.product, PADDING + m + i - product.shift)
                * fastmath.horner([block[i, p] for p in reversed(range(POWERS_AT_ONCE))], rate)
                for i in range(TERMS_AT_ONCE)
            ]
            return total + power * sum(terms[1:], terms[0])

        # Row m has m powers, so the rows up to j add nothing. Row 0 is for a set without members.
        first_row = jnp.maximum(product.shift, j + (j > 0))
        total = loop(first_row, largest + 1, add_rows, total, step=TERMS_AT_ONCE)
        return total, power * rate**POWERS_AT_ONCE

    start = jnp.zeros_like(rate), centring
    return loop(0, jnp.maximum(largest, 1), add_powers, start, step=POWERS_AT_ONCE)[0]
