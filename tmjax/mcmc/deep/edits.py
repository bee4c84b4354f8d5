"""Ways to change a `Tree` in a move. All have fixed shapes, and work under jit and vmap.

A node is named by its row in `tree.nodes()`. An edit that would put a child above its parent gives a tree
outside the prior's support, which the kernel rejects.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike, Bool, Float, Int, PRNGKeyArray

from tmjax.mcmc.helpers import choose_among_many
from tmjax.model.deep.nodes import Nodes, inverse_order, nodes_of
from tmjax.model.deep.tree import Tree
from tmjax.model.loops import take

# The height between a pruned subtree and the rest, which is above every α.
_CUT = 2.0


def pick_node(key: PRNGKeyArray, among: Bool[Array, " nodes"]) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """Pick a node uniformly.

    Args:
        key: a JAX random key.
        among: a mask of rows, such as `tree.nodes().inner` or `tree.nodes().below_root`.

    Returns:
        Its row, and the log probability of that choice. With none to pick from the log probability is +inf,
        so a correction that subtracts it declines the move.
    """
    return choose_among_many(jax.random.uniform(key, (2,)), among), -jnp.log(among.sum())


def _places(tree: Tree) -> Int[Array, " D"]:
    return jnp.arange(tree.size, dtype=jnp.int32)


def _checked(allowed: Bool[Array, ""], order: Int[Array, " D"], heights: Float[Array, " heights"]) -> Tree:
    """Make the tree. Unless it is `allowed`, give it heights of 0, which the prior rules out."""
    return Tree(order, jnp.where(allowed, heights, 0))


def heights_under(tree: Tree, nodes: Nodes, node: Int[Array, ""]) -> Bool[Array, " heights"]:
    """Find the heights that belong to a node or to those below it."""
    start, place = take(nodes.start, node), _places(tree)[:-1]
    return (place >= start) & (place < start + take(nodes.size, node) - 1)


def with_alpha(tree: Tree, node: ArrayLike, alpha: ArrayLike) -> Tree:
    """Change the α of an inner node.

    Args:
        tree: the current one.
        node: the node's row.
        alpha: above its children's, and at most its parent's. With its parent's, the node is merged into it.

    Returns:
        The changed tree.
    """
    nodes, row = tree.nodes(), jnp.asarray(node)
    new = jnp.asarray(alpha, tree.heights.dtype)
    own = heights_under(tree, nodes, row) & (tree.heights == take(nodes.alpha, row))
    allowed = (
        take(nodes.inner, row)
        & (new > nodes.highest(nodes.children(row)))
        & (new <= take(nodes.parent_alpha, row))
    )
    return _checked(allowed, tree.order, jnp.where(own, new, tree.heights))


def gather(tree: Tree, children: Bool[Array, " nodes"], alpha: ArrayLike) -> Tree:
    """Put some children of one node under a new node.

    Args:
        tree: the current one.
        children: a mask of rows: two or more children of one node, and not all of them.
        alpha: of the new node, above theirs and below their parent's.

    Returns:
        The changed tree.
    """
    nodes, places = tree.nodes(), _places(tree)
    new = jnp.asarray(alpha, tree.heights.dtype)
    parent = jnp.where(children, nodes.parent, 0).max()
    start, parent_alpha = take(nodes.start, parent), take(nodes.alpha, parent)
    covers = (places[:, None] >= nodes.start) & (places[:, None] < nodes.start + nodes.size)
    chosen = jnp.where(covers & children, 1, 0).max(1) > 0

    # The chosen move to the front of the parent's span, and the others keep their order behind them.
    chosen_before = jnp.where(chosen & (places < places[:, None]), 1, 0).sum(1, dtype=jnp.int32)
    count = chosen.sum(dtype=jnp.int32)
    behind = jnp.where(places >= start, places + count - chosen_before, places)
    source = inverse_order(jnp.where(chosen, start + chosen_before, behind))
    before = _heights_before(tree)
    moved = jnp.where(source == start, parent_alpha, take(before, source))
    moved = jnp.where((places > start) & (places < start + count) & (moved == parent_alpha), new, moved)
    moved = jnp.where(places == start, take(before, start), moved)

    siblings = nodes.children(parent)
    is_part = (children <= siblings).all() & (children.sum() >= 2) & (children.sum() < siblings.sum())
    allowed = is_part & (new > nodes.highest(children)) & (new < parent_alpha)
    return _checked(allowed, take(tree.order, source), moved[1:])


def _heights_before(tree: Tree) -> Float[Array, " places"]:
    """Give the height before each place in the order, and before one place past its end."""
    return jnp.pad(tree.heights, 1, constant_values=_CUT)


class Pruned(NamedTuple):
    """A tree with one subtree cut off, ready for `graft`.

    Attributes:
        nodes: the table of what is left. A parent that was left with one child is gone.
        members: the variables of the subtree, as a mask.
        alpha: of the subtree's top node; 0 for one variable.
        origin, origin_alpha: what `graft` takes to put the subtree back.
        parts: what is left and then the subtree, side by side.
    """

    nodes: Nodes
    members: Bool[Array, " D"]
    alpha: Float[Array, ""]
    origin: Int[Array, ""]
    origin_alpha: Float[Array, ""]
    parts: Tree


def prune(tree: Tree, node: ArrayLike) -> Pruned:
    """Cut a subtree off.

    Args:
        tree: the current one.
        node: the row of the subtree's top: a variable, or an inner node other than the root.

    Returns:
        What is left, with the subtree and the place that it came from.
    """
    nodes, row, places = tree.nodes(), jnp.asarray(node), _places(tree)
    start, size, parent = (take(values, row) for values in (nodes.start, nodes.size, nodes.parent))
    kept = tree.size - size
    source = jnp.where(places < start, places, jnp.where(places < kept, places + size, places - kept + start))
    before = _heights_before(tree)
    # Of the two heights beside the subtree, the lower is its parent's.
    closed = jnp.maximum(take(before, start), take(before, start + size))
    moved = jnp.where(places == kept, _CUT, jnp.where(places == start, closed, take(before, source)))
    parts = _checked(take(nodes.below_root, row), take(tree.order, source), moved[1:])

    rest = nodes_of(parts.order, parts.heights)
    is_left = rest.exists & (rest.start + rest.size <= kept)
    rest = rest._replace(exists=is_left, parent=jnp.where(rest.size == kept, -1, rest.parent))
    parent = jnp.maximum(parent, 0)
    was_here = (
        is_left & (rest.start == take(nodes.start, parent)) & (rest.size == take(nodes.size, parent) - size)
    )
    return Pruned(
        nodes=rest,
        members=rest.start[: tree.size] >= kept,
        alpha=take(nodes.alpha, row),
        origin=jnp.where(was_here, jnp.arange(len(was_here), dtype=jnp.int32), 0).max(),
        origin_alpha=take(nodes.parent_alpha, row),
        parts=parts,
    )


def graft(pruned: Pruned, node: ArrayLike, alpha: ArrayLike) -> Tree:
    """Attach a pruned subtree at a node, or in the edge above it.

    Args:
        pruned: from `prune`.
        node: a row of `pruned.nodes`.
        alpha: where the subtree is to meet that node, above `pruned.alpha`. With the node's own α it becomes
            the node's child. With a higher one, up to the parent's, a new node holds the two.

    Returns:
        The whole tree.
    """
    parts, nodes, row = pruned.parts, pruned.nodes, jnp.asarray(node)
    places, new = _places(parts), jnp.asarray(alpha, parts.heights.dtype)
    size, end = pruned.members.sum(dtype=jnp.int32), take(nodes.start, row) + take(nodes.size, row)
    of_subtree = parts.size - size + places - end
    source = jnp.where(places < end, places, jnp.where(places < end + size, of_subtree, places - size))
    source = jnp.clip(source, 0, parts.size - 1)
    moved = jnp.where(places == end, new, take(_heights_before(parts), source))
    in_edge = (new >= take(nodes.alpha, row)) & (new <= take(nodes.parent_alpha, row))
    allowed = take(nodes.exists, row) & in_edge & (new > pruned.alpha) & (parts.heights.max() == _CUT)
    return _checked(allowed, jnp.where(allowed, take(parts.order, source), parts.order), moved[1:])
