"""One node of the serial engine: its V and its polynomial, from those of its children."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from tmjax.model.likelihood import fastmath
from tmjax.model.likelihood.deep.algebras import tilt
from tmjax.model.likelihood.deep.store import LIFTED_AT_ONCE, NodeStore, SetTiles, Summary
from tmjax.model.likelihood.serial.polynomials import PADDING, aligned, convolve
from tmjax.model.likelihood.serial.store import TERMS_AT_ONCE, next_table_row
from tmjax.model.loops import get, get_block, loop, put


class Family(NamedTuple):
    """A node with its children.

    Attributes:
        place: where the node goes in the store.
        size: the number of variables under it.
        leaves, columns: how many of its children are variables, and those at the head of a list.
        inner, gaps: the same for those that are nodes, which are listed by their first gaps.
        places, alphas: of all nodes, by first gap.
    """

    place: Int[Array, ""]
    alpha: Float[Array, ""]
    parent_alpha: Float[Array, ""]
    size: Int[Array, ""]
    leaves: Int[Array, ""]
    columns: Int[Array, " D"]
    inner: Int[Array, ""]
    gaps: Int[Array, " D"]
    places: Int[Array, " gaps"]
    alphas: Float[Array, " gaps"]

    def inner_place(self, child: Int[Array, ""]) -> Int[Array, ""]:
        return get(self.places, get(self.gaps, child))


class _Product(NamedTuple):
    """Π_c p_c(u_c·t) for each set of a tile, without the first power of each u_c·t.

    Attributes:
        coefficients: up to `degree`.
        factor: room for the next child's polynomial.
        shift: the powers of t left out, which is the number of children that the set meets.
        members: the set's variables under those children.
        log_scale: the log of the factor left out.
    """

    coefficients: Float[Array, "terms width"]
    factor: Float[Array, "terms width"]
    degree: Int[Array, ""]
    shift: Float[Array, " width"]
    members: Float[Array, " width"]
    log_scale: Float[Array, " width"]


def updated_node(data: SetTiles, store: NodeStore, family: Family) -> NodeStore:
    """The store with the node in its place, for every tile."""
    tau, ratio = tilt(data.log_v.shape[1]), family.alpha / family.parent_alpha

    def add_row(m: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, row = carry
        row = next_table_row(row, m - 1, ratio, tau)
        return put(table, row, m), row

    table = loop(1, family.size + 1, add_row, (store.table, jnp.zeros_like(store.table[0])))[0]
    store = store._replace(table=table)
    return loop(0, data.used, lambda tile, store: _updated_tile(data, store, family, tile), store)


def _updated_tile(data: SetTiles, store: NodeStore, family: Family, tile: Int[Array, ""]) -> NodeStore:
    log_v, weights, total = _exponent(data, store, family, tile)
    product = _multiply(data, store._replace(weights=weights), family, tile, log_v, 1 / total)
    shift, log_scale = product.shift, product.log_scale

    # A root at 1 lifts nothing. Its lowest power of V may be beyond range, so that joins the scale.
    independent = family.alpha == 1
    log_x = log_v - math.log(tilt(data.log_v.shape[1])) + get(data.log_share, tile)
    log_scale += jnp.where(independent & (shift > 1), (shift - 1) * log_x, 0)
    shift = jnp.where(independent, 1, jnp.maximum(shift.astype(jnp.int32), 1))

    largest = jnp.maximum(product.members.astype(jnp.int32).max(), 1)
    coefficients = aligned(product.coefficients, product.degree, shift, largest, LIFTED_AT_ONCE)
    polynomial, mass = _lift(store, coefficients, shift.min(), largest, family.place, tile)
    summary = Summary(log_v, product.members, 1 / mass, log_scale + fastmath.log(mass))
    return store.with_summary(summary, family.place, tile)._replace(
        polynomial=polynomial,
        largest=put(store.largest, largest, family.place, tile),
        weights=weights,
        product=coefficients,
        factor=product.factor,
    )


def _exponent(
    data: SetTiles, store: NodeStore, family: Family, tile: Array
) -> tuple[Float[Array, " width"], Float[Array, "D width"], Float[Array, " width"]]:
    """log V; and each inner child's w, in proportion, with the sum of all children's."""

    def of_leaf(child: Array) -> Array:
        return get(data.log_v, tile, get(family.columns, child))

    def of_inner(child: Array) -> Array:
        return store.summary_at(family.inner_place(child), tile).log_v

    top = jnp.full_like(store.weights[0], -jnp.inf)
    top = loop(0, family.leaves, lambda child, top: _larger(top, of_leaf(child)), top)
    top = loop(0, family.inner, lambda child, top: _larger(top, of_inner(child)), top)

    def weight(log_v: Array) -> Array:
        return fastmath.exp((log_v - top) * (1 / family.alpha))

    weights = loop(0, family.inner, lambda child, w: put(w, weight(of_inner(child)), child), store.weights)
    total = loop(0, family.leaves, lambda child, total: total + weight(of_leaf(child)), jnp.zeros_like(top))
    total = loop(0, family.inner, lambda child, total: total + get(weights, child), total)
    return top + family.alpha * fastmath.log(total), weights, total


def _larger(first: Float[Array, " width"], second: Float[Array, " width"]) -> Float[Array, " width"]:
    """`jnp.maximum` takes several times as long, since it looks for NaN."""
    return jnp.where(first > second, first, second)


def _multiply(
    data: SetTiles,
    store: NodeStore,
    family: Family,
    tile: Array,
    log_v: Float[Array, " width"],
    inverse_total: Float[Array, " width"],
) -> _Product:
    inverse_alpha = 1 / family.alpha

    def include_leaf(child: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, log_ratios = carry
        column = get(family.columns, child)
        member = get(data.member, tile, column)
        return count + member, log_ratios + member * (get(data.log_v, tile, column) - log_v)

    def include_inner(child: Array, product: _Product) -> _Product:
        place = family.inner_place(child)
        own_log_v, members, normaliser, log_scale = store.summary_at(place, tile)
        ratio = get(family.alphas, get(family.gaps, child)) * inverse_alpha
        u = ratio * get(store.weights, child) * inverse_total
        # Not from u, which can underflow.
        log_u = jnp.log(ratio) + (own_log_v - log_v) * inverse_alpha
        degree = get(store.largest, place, tile) - 1

        def scale_term(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            factor, power = carry
            return put(factor, get(store.polynomial, place, tile, j) * power, j), power * u

        factor = loop(0, degree + 1, scale_term, (product.factor, normaliser))[0]
        factor = loop(degree + 1, degree + TERMS_AT_ONCE, lambda j, factor: put(factor, 0, j), factor)
        # The sets with the highest degrees need not be the same in both.
        new_degree = jnp.minimum(product.degree + degree, (product.members + members).astype(jnp.int32).max())
        return _Product(
            coefficients=convolve(product.coefficients, product.degree, factor, degree, new_degree),
            factor=factor,
            degree=new_degree,
            shift=product.shift + (members > 0),
            members=product.members + members,
            log_scale=product.log_scale + jnp.where(members > 0, log_u + log_scale, 0),
        )

    count, log_ratios = loop(0, family.leaves, include_leaf, (jnp.zeros_like(log_v), jnp.zeros_like(log_v)))
    of_leaves = _Product(
        coefficients=put(store.product, 1, PADDING),
        factor=store.factor,
        degree=jnp.int32(0),
        shift=count,
        members=count,
        log_scale=log_ratios * inverse_alpha - count * jnp.log(family.alpha),
    )
    return loop(0, family.inner, include_inner, of_leaves)


def _lift(
    store: NodeStore,
    coefficients: Float[Array, "terms width"],
    shift: Int[Array, ""],
    largest: Int[Array, ""],
    place: Int[Array, ""],
    tile: Int[Array, ""],
) -> tuple[Array, Float[Array, " width"]]:
    """Write Σ_m b_m·e[m, j] for each j into the store's polynomials. Also returns their sum."""

    def write_power(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        polynomial, mass = carry

        def terms_from(m: Array) -> Array:
            factors = get_block(store.table, (LIFTED_AT_ONCE, 1), m, j)
            block = get_block(coefficients, (LIFTED_AT_ONCE, coefficients.shape[1]), PADDING + m - shift)
            terms = [factors[i, 0] * block[i] for i in range(LIFTED_AT_ONCE)]
            return sum(terms[1:], terms[0])

        # Row m of the table has m powers.
        first = jnp.maximum(shift, j + 1)
        total = loop(
            first + LIFTED_AT_ONCE,
            largest + 1,
            lambda m, total: total + terms_from(m),
            terms_from(first),
            LIFTED_AT_ONCE,
        )
        return put(polynomial, total, place, tile, j), mass + total

    smallest = jnp.full_like(coefficients[0], jnp.finfo(coefficients.dtype).tiny)
    return loop(0, largest, write_power, (store.polynomial, smallest))
