"""`Tree`: one tree of any depth with its α's, as a pytree whose shape depends on D alone."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Integer

from tmjax.errors import InputError
from tmjax.model.deep.newick import parse_newick, to_newick
from tmjax.model.deep.nodes import Nodes, nodes_of
from tmjax.model.deep.written import (
    check_alphas,
    from_heights,
    heights_between,
    natural_order,
    parse_nested,
    tidied,
    with_columns,
)
from tmjax.model.trees import Forest, Node


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False, repr=False)
class Tree:
    """A tree of any depth, whose leaves are the variables and whose inner nodes each have an α.

    Two variables follow the bivariate logistic law with the α of the node where they meet. A node's α is
    smaller than its parent's, and the root's is at most 1, which is independence. Make a tree with
    `from_nested` or `from_newick`.

    All trees of D variables are pytrees of one shape, so a new one compiles nothing, and they stack for
    `jax.vmap`. A node with k children has k - 1 equal heights, whose derivatives sum to that of its α.

    Attributes:
        order: the columns, in an order that keeps those of every subtree side by side.
        heights: for each pair of neighbours in that order, the α of the node where they meet.
        names: of the columns, if the leaves have names.

    Examples:
        >>> import tmjax
        >>> tree = tmjax.Tree.from_nested((0.9, [(0.6, [(0.3, ["CO", "NO"]), "NO2"]), "O3"]))
        >>> tree.clades()
        [['CO', 'NO', 'NO2'], ['CO', 'NO']]
        >>> tree.to_newick()
        '(((CO:0.3,NO:0.3):0.3,NO2:0.6):0.3,O3:0.9);'
    """

    order: Any
    heights: Any
    names: tuple[str, ...] | None = field(default=None, metadata={"static": True})

    @classmethod
    def from_nested(cls, nested: Any, names: Sequence[Hashable] | None = None) -> "Tree":
        """Make a tree from pairs of an α and a list of children.

        Args:
            nested: such as `(0.9, [(0.6, [0, 1]), 2])`. Leaves are columns or names. A node with its
                parent's α is merged into it, and the parent then has the derivative of both. The α's may be
                traced, as for a gradient; out of order they then give a log-likelihood of -inf.
            names: the variables in the order of the data's columns. By default, leaves with names are in
                alphabetical order. The columns of a DataFrame are always matched by name.

        Returns:
            The tree.
        """
        return tree_from_nodes(parse_nested(nested), names)

    @classmethod
    def from_newick(cls, text: str, names: Sequence[Hashable] | None = None) -> "Tree":
        """Read a tree in the Newick format.

        Args:
            text: with each branch as long as its parent's α less its own, and leaves at 0, as in
                `((A:0.5,B:0.5):0.4,C:0.9);`. Or without lengths, and α's as labels: `((A,B)0.5,C)0.9;`.
            names: as in `from_nested`. A leaf `a_b` also matches the variable "a b".

        Returns:
            The tree.
        """
        return tree_from_nodes(parse_newick(text), names)

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.order.shape[-1]

    def nodes(self) -> Nodes:
        """The table of its nodes, from which a move chooses. Works under `jit`.

        Returns:
            A row for each variable, and D - 1 for the inner nodes.
        """
        return nodes_of(jnp.asarray(self.order, jnp.int32), jnp.asarray(self.heights))

    def to_nested(self) -> tuple[float, list[Any]]:
        """The form that `from_nested` takes.

        Returns:
            The root's α and its children, with names for the leaves if the tree has them.
        """

        def pair(node: Node) -> tuple[float, list[Any]]:
            return node.alpha, [
                pair(child) if child.children else child.members[0] for child in node.children
            ]

        return pair(as_nodes(self))

    def to_newick(self) -> str:
        """The tree for other software, such as ape in R.

        Returns:
            Newick text, in which a node's height above the leaves is its α.
        """
        return to_newick(as_nodes(self))

    def clades(self) -> list[list[Any]]:
        """The variables under each inner node other than the root.

        Returns:
            Their names or columns, with each clade before those inside it.
        """
        return [node.members for node in as_nodes(self).below()]

    def pair_alpha(self) -> Float[np.ndarray, "*trees D D"]:
        """The α of the node where each pair of variables meets.

        Returns:
            A symmetric matrix in the order of the columns, with 0 on the diagonal.
        """
        forest = self.forest()
        alpha = np.stack([forest.pair_alpha(column, slice(None)) for column in range(self.size)], -2)
        return alpha * (1 - np.eye(self.size))

    def forest(self) -> Forest:
        """The form in which summaries and predictions read trees.

        Returns:
            This tree, or this stack of trees, level by level.
        """
        return Forest.from_heights(np.asarray(self.order), np.asarray(self.heights))

    def __repr__(self) -> str:
        if isinstance(self.heights, jax.core.Tracer) or np.ndim(self.heights) != 1:
            return f"Tree(order={self.order!r}, heights={self.heights!r})"
        in_default_order = self.names is None or list(self.names) == natural_order(self.names)
        return f"Tree.from_nested({self.to_nested()}{'' if in_default_order else f', names={self.names}'})"


def tree_from_nodes(root: Node, names: Sequence[Hashable] | None = None) -> Tree:
    """Check nested nodes with α's, and turn them into a `Tree`. `names` is as in `Tree.from_nested`."""
    check_alphas(root)
    if names is None and any(isinstance(leaf, str) for leaf in root.members):
        names = natural_order(list({str(leaf) for leaf in root.members}))
    labels = None if names is None else tuple(map(str, names))
    root = tidied(with_columns(root, labels))
    if not root.children:
        raise InputError("A tree needs two variables or more.")
    order, heights = np.array(root.leaves(), np.int32), heights_between(root)
    if any(isinstance(height, jax.core.Tracer) for height in heights):
        heights = heights_between(_ties_to_parents(root, root.alpha))
        return Tree(order, jnp.where(_in_order(root), jnp.stack(heights), 0), labels)
    # Nodes with equal α's are one, whose children are sorted anew.
    root = tidied(from_heights(order.tolist(), [float(height) for height in heights]))
    return Tree(np.array(root.leaves(), np.int32), np.array(heights_between(root)), labels)


def _ties_to_parents(node: Node, alpha: Any) -> Node:
    """Give each child whose α equals its parent's that very α, so that the parent gets both derivatives."""

    def tied(child: Node) -> Node:
        return _ties_to_parents(child, jnp.where(child.alpha == alpha, alpha, child.alpha))

    return Node.over([tied(child) if child.children else child for child in node.children], alpha)


def _in_order(root: Node) -> Bool[Array, ""]:
    pairs = [(parent, child) for parent in root.inner_nodes() for child in parent.clades]
    return jnp.all(jnp.asarray([child.alpha <= parent.alpha for parent, child in pairs], bool))


def unnamed(tree: Tree) -> Tree:
    """Drop a tree's names. They are static, so a program would be compiled anew for other names."""
    return Tree(tree.order, tree.heights)


def as_nodes(tree: Tree) -> Node:
    """Turn one tree, which must not be traced, into nested nodes. Its leaves have its names, if any."""
    if np.ndim(tree.heights) != 1:
        raise InputError("This is a stack of trees. Take one with jax.tree.map(lambda x: x[0], trees).")
    root = from_heights(np.asarray(tree.order).tolist(), np.asarray(tree.heights).tolist())
    return root.named(tree.names) if tree.names else root


def for_columns(tree: Tree, names: Sequence[Hashable] | None) -> Tree:
    """Match a tree's names to the data's `names`, and return it with the data's columns and no names.

    If either has no names, the tree's columns stay as they are.
    """
    if tree.names is None or names is None:
        return unnamed(tree)
    if list(names) == list(range(tree.size)) and set(tree.names) != set(map(str, names)):
        return unnamed(tree)  # the labels that pandas gives when there are none
    columns = with_columns(Node.over([Node([name]) for name in tree.names]), names).members
    xp = jnp if isinstance(tree.order, jax.Array) else np
    return Tree(xp.asarray(columns, np.int32)[tree.order], tree.heights)


def check_tree(tree: Tree) -> None:
    """Refuse arrays that are no tree. Traced ones cannot be checked, and pass."""
    order, heights = tree.order, tree.heights
    if np.ndim(order) == 0 or np.shape(heights) != (*np.shape(order)[:-1], tree.size - 1) or tree.size < 2:
        raise InputError("A Tree has D columns and D - 1 heights. Make one with Tree.from_nested.")
    if not isinstance(order, jax.core.Tracer) and np.any(np.sort(np.asarray(order)) != np.arange(tree.size)):
        raise InputError("A Tree's order must hold each column once. Make one with Tree.from_nested.")
    if isinstance(heights, jax.core.Tracer):
        return
    heights = np.asarray(heights)  # under jit even a comparison of closed-over JAX arrays is traced
    if not np.all((heights > 0) & (heights <= 1)):
        raise InputError(f"Each α of a tree must lie in (0, 1], but its heights are {heights}.")


def is_valid(order: Integer[Array, " D"], heights: Float[Array, " boundaries"]) -> Bool[Array, ""]:
    """Return whether these arrays are a tree. Unlike `check_tree`, this works when they are traced."""
    has_each_column = (order == jnp.arange(len(order))[:, None]).any(1).all()
    return has_each_column & ((heights > 0) & (heights <= 1)).all()


def tree_of(forest: Forest, names: Sequence[str] | None = None) -> Tree:
    """Return a forest's trees as one `Tree`, which is a stack if they are several."""
    order, heights = forest.to_heights()
    return Tree(order, heights, None if names is None else tuple(names))


def likelihood_parameters(forest: Forest) -> tuple[Tree] | tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a row of trees as `log_likelihood` takes them.

    Trees of two levels come as the paper's labels, α0 and α_k, which are ten times faster to evaluate.
    """
    if forest.levels > 1:
        return (tree_of(forest),)
    return forest.clusters.astype(np.int32), forest.root_alpha, forest.ratios[:, 0]
