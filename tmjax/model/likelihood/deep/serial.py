"""The serial engine for trees of any depth: recompute the nodes that a move has changed, and add up.

A node's V and its polynomial follow from those of its children, which the store holds.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from tmjax.model.deep.nodes import Nodes, inverse_order, nodes_of
from tmjax.model.likelihood import fastmath
from tmjax.model.likelihood.deep.algebras import tilt
from tmjax.model.likelihood.deep.store import LIFTED_AT_ONCE, NodeStore, SetTiles, StoredNodes, Summary
from tmjax.model.likelihood.engine import Cache
from tmjax.model.likelihood.serial.polynomials import PADDING, aligned, convolve
from tmjax.model.likelihood.serial.store import TERMS_AT_ONCE, filled_table
from tmjax.model.loops import get, get_block, loop, put, take


def evaluate_nodes(
    data: SetTiles,
    cache: Cache,
    order: Int[Array, " D"],
    heights: Float[Array, " boundaries"],
    wanted: Bool[Array, ""],
) -> Cache:
    """Return the cache with this tree's evaluation, or unchanged if that is not `wanted`."""
    size = len(order)

    def compute(_: Array, cache: Cache) -> Cache:
        nodes = nodes_of(order, heights)
        proposed, stale = _compared(cache.evaluation, order, heights, nodes)
        place = 2 * order[1:] + take(proposed.side, order[1:])

        # Smaller nodes go first, so that each finds its children up to date.
        boundaries = jnp.arange(size - 1, dtype=jnp.int32)
        turn = jnp.where(stale, nodes.size[size:] * size + boundaries, 0)

        def update_next(_: Array, carry: tuple[NodeStore, Array]) -> tuple[NodeStore, Array]:
            store, last = carry
            due = jnp.where(turn > last, turn, turn.max()).min()
            return _updated_node(data, store, _family(order, nodes, place, due % size)), due

        store = loop(0, stale.sum(), update_next, (cache.store, jnp.int32(0)))[0]
        root = jnp.where(nodes.exists[size:] & (nodes.parent[size:] < 0), place, 0).max()
        return Cache(store, proposed._replace(log_likelihood=_total(data, store, root, heights.max())))

    return loop(0, wanted, compute, cache)


def _compared(
    current: StoredNodes, order: Int[Array, " D"], heights: Float[Array, " boundaries"], nodes: Nodes
) -> tuple[StoredNodes, Bool[Array, " boundaries"]]:
    """Return the proposed tree's entry for the cache, and a mask of the inner nodes that the store lacks."""
    size, follows = len(order), order[1:]
    exists, parent_alpha, start, span = (
        x[size:] for x in (nodes.exists, nodes.parent_alpha, nodes.start, nodes.size)
    )
    boundaries = jnp.arange(size - 1, dtype=jnp.int32)
    changed = (take(current.before, follows) != order[:-1]) | (take(current.height, follows) != heights)
    next_change = jnp.where(changed & (boundaries >= start[:, None]), boundaries, size).min(1)
    stale = exists & (
        (next_change < start + span - 1)
        | (take(current.size, follows) != span)
        | (take(current.parent_alpha, follows) != parent_alpha)
    )
    position = inverse_order(order)

    def by_column(by_boundary: Array) -> Array:
        return take(jnp.pad(by_boundary, (1, 0)), position)

    proposed = current._replace(
        before=by_column(order[:-1]),
        height=by_column(heights),
        size=by_column(jnp.where(exists, span, 0)),
        parent_alpha=by_column(parent_alpha),
        side=current.side ^ by_column(stale),
    )
    return proposed, stale


class _Family(NamedTuple):
    """A node with its children.

    Attributes:
        place: where the node goes in the store.
        size: the number of variables under it.
        leaves: how many of its children are variables.
        columns: a list that begins with the columns of those children.
        inner: how many of its children are inner nodes.
        boundaries: a list that begins with the first boundary of each of those children.
        places, alphas: the place and the α of every node of the tree, indexed by its first boundary.
    """

    place: Int[Array, ""]
    alpha: Float[Array, ""]
    parent_alpha: Float[Array, ""]
    size: Int[Array, ""]
    leaves: Int[Array, ""]
    columns: Int[Array, " D"]
    inner: Int[Array, ""]
    boundaries: Int[Array, " D"]
    places: Int[Array, " boundaries"]
    alphas: Float[Array, " boundaries"]

    def inner_place(self, child: Int[Array, ""]) -> Int[Array, ""]:
        return get(self.places, get(self.boundaries, child))


def _family(
    order: Int[Array, " D"], nodes: Nodes, place: Int[Array, " boundaries"], boundary: Int[Array, ""]
) -> _Family:
    """List the children of the node whose first boundary this is."""
    size = len(order)
    node = size + boundary
    start, span = get(nodes.start, node), get(nodes.size, node)

    def listed(count: Array, row_at: Callable[[Array], Array]) -> tuple[Array, Array]:
        def add(position: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rows, found = carry
            row = row_at(position)
            return put(rows, row, found), found + (get(nodes.exists, row) & (get(nodes.parent, row) == node))

        return loop(start, start + count, add, (jnp.zeros(size, jnp.int32), jnp.int32(0)))

    columns, leaves = listed(span, lambda position: get(order, position))
    rows, inner = listed(span - 1, lambda position: size + position)
    return _Family(
        place=get(place, boundary),
        alpha=get(nodes.alpha, node),
        parent_alpha=get(nodes.parent_alpha, node),
        size=span,
        leaves=leaves,
        columns=columns,
        inner=inner,
        boundaries=rows - size,
        places=place,
        alphas=nodes.alpha[size:],
    )


class _Product(NamedTuple):
    """The polynomial Π_c p_c(u_c·t) of each set of a tile, without the first power of each u_c·t.

    Attributes:
        coefficients, degree: the coefficients, and the highest power among them.
        factor: room for the next child's polynomial.
        shift: the powers of t left out, which is the number of children that the set meets.
        members: how many of the set's variables are under those children.
        log_scale: the log of the factor left out.
    """

    coefficients: Float[Array, "terms width"]
    factor: Float[Array, "terms width"]
    degree: Int[Array, ""]
    shift: Float[Array, " width"]
    members: Float[Array, " width"]
    log_scale: Float[Array, " width"]


def _updated_node(data: SetTiles, store: NodeStore, family: _Family) -> NodeStore:
    tau, ratio = tilt(data.log_v.shape[1]), family.alpha / family.parent_alpha
    store = store._replace(table=filled_table(store.table, 1, family.size + 1, ratio, tau))
    return loop(0, data.used, lambda tile, store: _updated_tile(data, store, family, tile), store)


def _updated_tile(data: SetTiles, store: NodeStore, family: _Family, tile: Int[Array, ""]) -> NodeStore:
    log_v, weights, total = _exponent(data, store, family, tile)
    product = _multiply(data, store._replace(weights=weights), family, tile, log_v, 1 / total)
    shift, log_scale = product.shift, product.log_scale

    # A root with α = 1 lifts nothing. Its lowest power of V may be out of range, so it goes into the scale.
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
    data: SetTiles, store: NodeStore, family: _Family, tile: Array
) -> tuple[Float[Array, " width"], Float[Array, "D width"], Float[Array, " width"]]:
    """Return the node's log V, its inner children's unnormalised weights, and the sum of all its weights."""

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
    # WORKAROUND(jax<=0.12): `jnp.maximum` takes several times as long, since it looks for NaN.
    return jnp.where(first > second, first, second)


def _multiply(
    data: SetTiles,
    store: NodeStore,
    family: _Family,
    tile: Array,
    log_v: Float[Array, " width"],
    inverse_total: Float[Array, " width"],
) -> _Product:
    """Multiply the polynomials of the node's children, for each set of the tile."""
    inverse_alpha = 1 / family.alpha

    def include_leaf(child: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        count, log_ratios = carry
        column = get(family.columns, child)
        member = get(data.member, tile, column)
        return count + member, log_ratios + member * (get(data.log_v, tile, column) - log_v)

    def include_inner(child: Array, product: _Product) -> _Product:
        place = family.inner_place(child)
        own_log_v, members, normaliser, log_scale = store.summary_at(place, tile)
        ratio = get(family.alphas, get(family.boundaries, child)) * inverse_alpha
        u = ratio * get(store.weights, child) * inverse_total
        # The logarithm is not taken of u itself, which can underflow.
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
    """Write Σ_m b_m·e[m, j] for each j into the store's polynomials, and return those with the sum over j."""

    def write_power(j: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        polynomial, mass = carry

        def terms_from(m: Array) -> Array:
            factors = get_block(store.table, (LIFTED_AT_ONCE, 1), m, j)
            block = get_block(coefficients, (LIFTED_AT_ONCE, coefficients.shape[1]), PADDING + m - shift)
            terms = [factors[i, 0] * block[i] for i in range(LIFTED_AT_ONCE)]
            return sum(terms[1:], terms[0])

        def add_terms(m: Array, total: Array) -> Array:
            return total + terms_from(m)

        # Row m of the table has m powers.
        first = jnp.maximum(shift, j + 1)
        total = loop(first + LIFTED_AT_ONCE, largest + 1, add_terms, terms_from(first), step=LIFTED_AT_ONCE)
        return put(polynomial, total, place, tile, j), mass + total

    smallest = jnp.full_like(coefficients[0], jnp.finfo(coefficients.dtype).tiny)
    return loop(0, largest, write_power, (store.polynomial, smallest))


def _total(
    data: SetTiles, store: NodeStore, root: Int[Array, ""], alpha: Float[Array, ""]
) -> Float[Array, ""]:
    """Return the log-likelihood of all sets, by evaluating the root's polynomial at α·V."""
    log_tilt = math.log(tilt(data.log_v.shape[1]))

    def add_tile(tile: Array, total: Array) -> Array:
        log_v, members, normaliser, log_scale = store.summary_at(root, tile)
        log_rate, log_share = jnp.log(alpha) - log_tilt + log_v, get(data.log_share, tile)
        x = jnp.where(log_share > -jnp.inf, fastmath.exp(log_rate + log_share), 0)

        def horner(j: Array, value: Array) -> Array:
            return value * x + get(store.polynomial, root, tile, j)

        highest = get(store.largest, root, tile) - 1
        value = loop(highest, -1, horner, jnp.zeros_like(x), step=-1) * normaliser
        log_value = jnp.where(value > 0, fastmath.log(value), -jnp.inf)
        term = jnp.where(members > 0, log_scale + log_rate + log_value, 0)
        weight = get(data.weight, tile)
        terms = weight * term - get(data.exponent_weight, tile) * fastmath.exp(log_v)
        return total + jnp.where(weight > 0, terms, 0)

    return data.constant + loop(0, data.used, add_tile, jnp.zeros_like(data.weight[0])).sum()
