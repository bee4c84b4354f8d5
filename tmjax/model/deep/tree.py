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
    Branch,
    check_alphas,
    from_heights,
    heights_between,
    natural_order,
    parse_nested,
    tidied,
    with_columns,
)
from tmjax.model.trees import Forest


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
        return cls._of(parse_nested(nested), names)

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
        return cls._of(parse_newick(text), names)

    @classmethod
    def _of(cls, root: Branch, names: Sequence[Hashable] | None) -> "Tree":
        check_alphas(root)
        leaves = list(root.leaves())
        if names is None and any(isinstance(leaf, str) for leaf in leaves):
            names = natural_order(list({str(leaf) for leaf in leaves}))
        labels = None if names is None else tuple(map(str, names))
        root = tidied(with_columns(root, labels))
        if not isinstance(root, Branch):
            raise InputError("A tree needs two variables or more.")
        order, heights = np.array(list(root.leaves()), np.int32), heights_between(root)
        if any(isinstance(height, jax.core.Tracer) for height in heights):
            heights = heights_between(_ties_to_parents(root))
            return cls(order, jnp.where(_in_order(root), jnp.stack(heights), 0), labels)
        # Nodes with equal α's are one, whose children are sorted anew.
        root = tidied(from_heights(order.tolist(), [float(height) for height in heights]))
        return cls(np.array(list(root.leaves()), np.int32), np.array(heights_between(root)), labels)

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

        def pair(branch: Branch) -> tuple[float, list[Any]]:
            return branch.alpha, [pair(c) if isinstance(c, Branch) else c for c in branch.children]

        return pair(as_branches(self))

    def to_newick(self) -> str:
        """The tree for other software, such as ape in R.

        Returns:
            Newick text, in which a node's height above the leaves is its α.
        """
        return to_newick(as_branches(self))

    def clades(self) -> list[list[Any]]:
        """The variables under each inner node other than the root.

        Returns:
            Their names or columns, with each clade before those inside it.
        """
        columns = [sorted(branch.leaves()) for branch in as_branches(unnamed(self)).branches()][1:]
        return [[self.names[c] for c in clade] for clade in columns] if self.names else columns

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


def _ties_to_parents(branch: Branch) -> Branch:
    """The same values. A child that is merged into its parent leaves the derivative to the parent's α."""

    def tied(child: Branch) -> Branch:
        alpha = jnp.where(child.alpha == branch.alpha, branch.alpha, child.alpha)
        return _ties_to_parents(Branch(alpha, child.children))

    return Branch(branch.alpha, [tied(c) if isinstance(c, Branch) else c for c in branch.children])


def _in_order(root: Branch) -> Bool[Array, ""]:
    pairs = [(b, child) for b in root.branches() for child in b.children if isinstance(child, Branch)]
    return jnp.all(jnp.asarray([child.alpha <= parent.alpha for parent, child in pairs], bool))


def unnamed(tree: Tree) -> Tree:
    """Names are static, so a compiled program takes a tree without them."""
    return Tree(tree.order, tree.heights)


def as_branches(tree: Tree) -> Branch:
    """One concrete tree as nested nodes, with its names for leaves if it has them."""
    if np.ndim(tree.heights) != 1:
        raise InputError("This is a stack of trees. Take one with jax.tree.map(lambda x: x[0], trees).")
    order = np.asarray(tree.order).tolist()
    leaves = [tree.names[column] for column in order] if tree.names else order
    return from_heights(leaves, np.asarray(tree.heights).tolist())


def for_columns(tree: Tree, names: Sequence[Hashable] | None) -> Tree:
    """The tree without names, for data whose columns have these; None if they have none."""
    if tree.names is None or names is None:
        return unnamed(tree)
    if list(names) == list(range(tree.size)) and set(tree.names) != set(map(str, names)):
        return unnamed(tree)  # the labels that pandas gives when there are none
    columns = with_columns(Branch(None, list(tree.names)), names).children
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


def is_valid(order: Integer[Array, " D"], heights: Float[Array, " gaps"]) -> Bool[Array, ""]:
    """Whether traced arrays are a tree."""
    has_each_column = (order == jnp.arange(len(order))[:, None]).any(1).all()
    return has_each_column & ((heights > 0) & (heights <= 1)).all()


def tree_of(forest: Forest, names: Sequence[str] | None = None) -> Tree:
    """A forest's trees as one `Tree`, which is a stack if they are several."""
    order, heights = forest.to_heights()
    return Tree(order, heights, None if names is None else tuple(names))
