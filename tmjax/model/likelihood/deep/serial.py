"""The evaluation of a proposed tree of any depth, given what is stored about the current one."""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from tmjax.model.deep.nodes import Nodes, inverse_order, nodes_of
from tmjax.model.likelihood import fastmath
from tmjax.model.likelihood.deep.algebras import tilt
from tmjax.model.likelihood.deep.serial_node import Family, updated_node
from tmjax.model.likelihood.deep.store import NodeStore, SetTiles, StoredNodes
from tmjax.model.likelihood.engine import Cache
from tmjax.model.loops import get, loop, put, take


def evaluate_nodes(
    data: SetTiles,
    cache: Cache,
    order: Int[Array, " D"],
    heights: Float[Array, " gaps"],
    wanted: Bool[Array, ""],
) -> Cache:
    """Unless `wanted`, nothing is computed."""
    size = len(order)

    def compute(_: Array, cache: Cache) -> Cache:
        nodes = nodes_of(order, heights)
        proposed, stale = _compared(cache.evaluation, order, heights, nodes)
        place = 2 * order[1:] + take(proposed.side, order[1:])

        # Smaller nodes first, so that each finds its children up to date.
        gaps = jnp.arange(size - 1, dtype=jnp.int32)
        turn = jnp.where(stale, nodes.size[size:] * size + gaps, 0)

        def update_next(_: Array, carry: tuple[NodeStore, Array]) -> tuple[NodeStore, Array]:
            store, last = carry
            due = jnp.where(turn > last, turn, turn.max()).min()
            return updated_node(data, store, _family(order, nodes, place, due % size)), due

        store = loop(0, stale.sum(), update_next, (cache.store, jnp.int32(0)))[0]
        root = jnp.where(nodes.exists[size:] & (nodes.parent[size:] < 0), place, 0).max()
        return Cache(store, proposed._replace(log_likelihood=_total(data, store, root, heights.max())))

    return loop(0, wanted, compute, cache)


def _compared(
    current: StoredNodes, order: Int[Array, " D"], heights: Float[Array, " gaps"], nodes: Nodes
) -> tuple[StoredNodes, Bool[Array, " gaps"]]:
    """The proposed tree's entry, and which of its inner nodes the store does not hold."""
    size, follows = len(order), order[1:]
    exists, parent_alpha, start, span = (
        x[size:] for x in (nodes.exists, nodes.parent_alpha, nodes.start, nodes.size)
    )
    gaps = jnp.arange(size - 1, dtype=jnp.int32)
    changed = (take(current.before, follows) != order[:-1]) | (take(current.gap, follows) != heights)
    next_change = jnp.where(changed & (gaps >= start[:, None]), gaps, size).min(1)
    stale = exists & (
        (next_change < start + span - 1)
        | (take(current.size, follows) != span)
        | (take(current.parent_alpha, follows) != parent_alpha)
    )
    position = inverse_order(order)

    def by_column(by_gap: Array) -> Array:
        return take(jnp.pad(by_gap, (1, 0)), position)

    proposed = current._replace(
        before=by_column(order[:-1]),
        gap=by_column(heights),
        size=by_column(jnp.where(exists, span, 0)),
        parent_alpha=by_column(parent_alpha),
        side=current.side ^ by_column(stale),
    )
    return proposed, stale


def _family(order: Int[Array, " D"], nodes: Nodes, place: Int[Array, " gaps"], gap: Int[Array, ""]) -> Family:
    """List the children of the node whose first gap this is."""
    size = len(order)
    node = size + gap
    start, span = get(nodes.start, node), get(nodes.size, node)

    def listed(count: Array, row_at: Callable[[Array], Array]) -> tuple[Array, Array]:
        def add(position: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rows, found = carry
            row = row_at(position)
            return put(rows, row, found), found + (get(nodes.exists, row) & (get(nodes.parent, row) == node))

        return loop(start, start + count, add, (jnp.zeros(size, jnp.int32), jnp.int32(0)))

    columns, leaves = listed(span, lambda position: get(order, position))
    rows, inner = listed(span - 1, lambda position: size + position)
    return Family(
        place=get(place, gap),
        alpha=get(nodes.alpha, node),
        parent_alpha=get(nodes.parent_alpha, node),
        size=span,
        leaves=leaves,
        columns=columns,
        inner=inner,
        gaps=rows - size,
        places=place,
        alphas=nodes.alpha[size:],
    )


def _total(
    data: SetTiles, store: NodeStore, root: Int[Array, ""], alpha: Float[Array, ""]
) -> Float[Array, ""]:
    """Evaluate the root's polynomial at α·V."""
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
