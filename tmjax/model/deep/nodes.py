"""The nodes of a tree that is given as an order of its leaves, with a height between neighbours.

Everything here is comparisons and sums over D × D arrays. So there is no loop to slow a GPU down, and no
sort or scatter, which the native function of a CPU's sweep cannot hold.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from tmjax.model.loops import take


class Nodes(NamedTuple):
    """A table of a tree's nodes. Node i is the variable in column i, and the inner nodes follow from D on.

    Attributes:
        exists: true for the variables and the inner nodes. A tree with fewer than D - 1 inner nodes leaves
            rows unused, and what they hold means nothing.
        alpha: the node's α; 0 for a variable.
        parent: the node above; -1 for the root.
        parent_alpha: its α; 1 for the root.
        start: the place in `Tree.order` of the first variable under the node.
        size: the number of variables under it, which stand side by side there.
    """

    exists: Bool[Array, " nodes"]
    alpha: Float[Array, " nodes"]
    parent: Int[Array, " nodes"]
    parent_alpha: Float[Array, " nodes"]
    start: Int[Array, " nodes"]
    size: Int[Array, " nodes"]

    @property
    def variables(self) -> int:
        """D, the number of variables."""
        return (len(self.exists) + 1) // 2

    @property
    def inner(self) -> Bool[Array, " nodes"]:
        """Which rows are inner nodes, the root among them."""
        return self.exists & (self.size > 1)

    @property
    def below_root(self) -> Bool[Array, " nodes"]:
        """Which rows are nodes other than the root."""
        return self.exists & (self.parent >= 0)

    def children(self, node: Int[Array, ""]) -> Bool[Array, " nodes"]:
        """Which nodes hang from one.

        Args:
            node: its row.

        Returns:
            A mask of rows.
        """
        return self.exists & (self.parent == node)

    def under(self, node: Int[Array, ""]) -> Bool[Array, " nodes"]:
        """Which nodes are in the subtree of one, itself included.

        Args:
            node: its row.

        Returns:
            A mask of rows, whose first D entries are the variables.
        """
        start = take(self.start, node)
        inside = (self.start >= start) & (self.start + self.size <= start + take(self.size, node))
        return self.exists & inside

    def highest(self, among: Bool[Array, " nodes"]) -> Float[Array, ""]:
        """The largest α of some nodes, above which their parent's must lie.

        Args:
            among: a mask of rows.

        Returns:
            That α; 0 if they are all variables.
        """
        return jnp.where(among, self.alpha, 0).max()


def _counting(size: int) -> Int[Array, " {size}"]:
    return jnp.arange(size, dtype=jnp.int32)


def inverse_order(order: Int[Array, " D"]) -> Int[Array, " D"]:
    places = _counting(len(order))
    return jnp.where(order == places[:, None], places, 0).max(1)


def nodes_of(order: Int[Array, " D"], heights: Float[Array, " boundaries"]) -> Nodes:
    """Build the table of a tree's nodes.

    Boundary b lies between places b and b + 1 of the order, and has `heights[b]`. An inner node has the row D
    + b, where b is the first boundary between its children.
    """
    size = len(order)
    boundaries = _counting(size - 1)
    higher, earlier = heights > heights[:, None], boundaries < boundaries[:, None]
    # The node of a boundary reaches to the nearest higher boundary on either side.
    start = jnp.where(higher & earlier, boundaries + 1, 0).max(1)
    stop = jnp.where(higher & ~earlier, boundaries + 1, size).min(1)
    first = jnp.where(
        (heights == heights[:, None]) & (boundaries >= start[:, None]), boundaries, size - 2
    ).min(1)

    place = inverse_order(order)
    start, stop = jnp.concatenate([place, start]), jnp.concatenate([place + 1, stop])
    # Of the two boundaries at the ends of a node, the lower belongs to its parent.
    walled = jnp.pad(heights, 1, constant_values=jnp.inf)
    left, right = take(walled, start), take(walled, stop)
    owner = take(jnp.pad(size + first, 1, constant_values=-1), jnp.where(left < right, start, stop))
    return Nodes(
        exists=jnp.pad(first == boundaries, (size, 0), constant_values=True),
        alpha=jnp.pad(heights, (size, 0)),
        parent=owner,
        parent_alpha=jnp.minimum(jnp.where(left < right, left, right), 1),
        start=start,
        size=stop - start,
    )


def spans(nodes: Nodes) -> Bool[Array, "boundaries D"]:
    """Return, for each row of the inner nodes, which places in the order it covers."""
    size = nodes.variables
    start, places = nodes.start[size:, None], _counting(size)
    return (places >= start) & (places < start + nodes.size[size:, None])


def ancestors(nodes: Nodes) -> Bool[Array, "nodes boundaries"]:
    """Return, for each node, which rows of the inner nodes are above it."""
    size = nodes.variables
    start, stop = nodes.start, nodes.start + nodes.size
    covers = (start[size:] <= start[:, None]) & (stop[size:] >= stop[:, None])
    return covers & (jnp.where(nodes.exists, nodes.size, 0)[size:] > nodes.size[:, None])


def sum_above(nodes: Nodes, values: Shaped[Array, " nodes"]) -> Shaped[Array, " nodes"]:
    """Sum `values` over the inner nodes above each node."""
    return jnp.where(ancestors(nodes), values[nodes.variables :], 0).sum(1, dtype=values.dtype)


def in_standard_order(
    order: Int[Array, " D"], nodes: Nodes
) -> tuple[Int[Array, " D"], Float[Array, " boundaries"]]:
    """Return a tree's unique order and heights, with each node's children sorted by their first columns."""
    size = len(order)
    columns = _counting(size)
    first_column = jnp.concatenate([columns, jnp.where(spans(nodes), order, size).min(1)])
    parent = jnp.where(nodes.exists, nodes.parent, -2)
    elder = (parent == nodes.parent[:, None]) & (first_column < first_column[:, None])
    offset = jnp.where(elder, nodes.size, 0).sum(1, dtype=jnp.int32)
    new_order = inverse_order((offset + sum_above(nodes, offset))[:size])
    # The height before a variable is the α of the lowest node in which it does not come first.
    leads = jnp.where(nodes.exists, first_column, -1) == columns[:, None]
    height_before = jnp.where(leads, nodes.parent_alpha, 0).max(1)
    return new_order, take(height_before, new_order[1:])
