"""Trees of any depth: `Node` holds one as nested objects, and `Forest` holds many as arrays.

Each inner node has an α, which is smaller than its parent's. Two variables follow the bivariate logistic law
with the α of the node where they meet. In the paper's two levels the root has α0, and a cluster α0·α_k.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Integer

from tmjax.base.wording import flag
from tmjax.errors import InputError
from tmjax.model.partitions import reduce_to_trees

# 128! is near the largest float64, and the recursion's coefficients grow that fast.
MAX_VARIABLES = 128


def check_dimension(variables: int) -> None:
    if variables > MAX_VARIABLES:
        raise InputError(
            f"There are {variables} variables, and tmjax takes at most {MAX_VARIABLES}. Choose fewer with "
            f"{flag('columns')}, and check that a row is a block and a column a variable."
        )


def extremal_coefficient(alpha: Any) -> Any:
    """Return the extremal coefficient of a pair with this α: 1 is complete dependence, and 2 independence."""
    return 2**alpha


def limiting_chi(alpha: Any) -> Any:
    """Return χ, the limit of the probability that one of a pair is extreme, given that the other is."""
    return 2 - extremal_coefficient(alpha)


def conditional_exceedance(alpha: Any, threshold: float) -> Any:
    """Return the probability that one of a pair passes this quantile, given that the other does."""
    return (1 - 2 * threshold + threshold ** extremal_coefficient(alpha)) / (1 - threshold)


@dataclass(eq=False, slots=True)
class Node:
    """A node of one tree, with everything below it. A leaf has one member and no children.

    Attributes:
        members: the variables under it, as columns or as names. They are in the order of the columns, except
            in a tree that is still as a user wrote it.
        children: the nodes that hang from it.
        alpha: its α; None for a leaf, or if only the shape is known.
        depth: in a tree from `nest`, how many levels of the `Forest` it lies below the root.
        probability: in a consensus tree, the posterior probability of its clade.
        estimate: in a consensus tree, the median α of the draws that have the clade, or in a tally the mean.
            `alpha` is the same, except that it is kept below the parent's.
        interval: the 95% interval of that estimate. A tally has none.
        parameter: in a tree that is given to a `Family`, that family's own form of the α.
    """

    members: list[Any]
    children: list["Node"] = field(default_factory=list)
    alpha: Any = None
    depth: int = 0
    probability: float = 1.0
    estimate: float = np.nan
    interval: tuple[float, float] | None = None
    parameter: Any = None

    @classmethod
    def over(cls, children: list["Node"], alpha: Any = None) -> "Node":
        """Make the parent of these nodes, with their members from left to right."""
        return cls([member for child in children for member in child.members], children, alpha)

    @property
    def clades(self) -> list["Node"]:
        """The children that are inner nodes."""
        return [child for child in self.children if child.children]

    @property
    def alone(self) -> list[Any]:
        """The variables that hang directly from this node."""
        return [child.members[0] for child in self.children if not child.children]

    @property
    def level_count(self) -> int:
        """The most inner nodes on a path from here to a leaf. The paper's trees have at most 2."""
        return 1 + max((clade.level_count for clade in self.clades), default=0)

    def leaves(self) -> list[Any]:
        """Return the variables from left to right, as they are written and drawn."""
        return [leaf for child in self.children for leaf in child.leaves()] or list(self.members)

    def inner_nodes(self) -> Iterator["Node"]:
        """Yield this node and the inner nodes below it, each before its children."""
        if self.children:
            yield self
        for child in self.children:
            yield from child.inner_nodes()

    def below(self) -> list["Node"]:
        """Return the inner nodes without this one."""
        return list(self.inner_nodes())[1:]

    def named(self, names: Sequence[Any] | Mapping[int, Any]) -> "Node":
        """Return the same tree with each column replaced by its name."""
        children = [child.named(names) for child in self.children]
        members = [names[column] for column in self.members]
        return Node(members, children, self.alpha, self.depth, parameter=self.parameter)

    def of_members(self, kept: Sequence[Any]) -> "Node":
        """Return the tree of those variables that are `kept`, of which there must be at least one."""
        children = [
            child.of_members(kept) for child in self.children if any(x in kept for x in child.members)
        ]
        if len(children) == 1:
            return children[0]
        return replace(self, members=[member for member in self.members if member in kept], children=children)

    def with_alphas(self, alphas: Iterable[Any]) -> "Node":
        """Return the same shape with these α's, which are in the order of `inner_nodes`."""
        if not self.children:
            return self
        remaining = iter(alphas)
        alpha = next(remaining)
        children = [child.with_alphas(remaining) for child in self.children]
        return Node(self.members, children, alpha, self.depth)


def nest(levels: Integer[np.ndarray, "levels D"], members: Sequence[int] | None = None) -> Node:
    """Turn one tree's `Forest.labels` into nodes. With `members`, keep only those variables."""
    rows = levels.tolist()

    def node(depth: int, members: list[int]) -> Node:
        if len(members) == 1:
            return Node(members, depth=depth)
        groups: dict[int, list[int]] = {}
        for member in members:
            groups.setdefault(rows[depth][member] if depth < len(rows) else member, []).append(member)
        children = [node(depth + 1, groups[label]) for label in sorted(groups)]
        return Node(members, children, depth=depth) if len(children) > 1 else children[0]

    return node(0, list(range(levels.shape[1]) if members is None else members))


@dataclass(frozen=True, eq=False)
class Forest:
    """Any number of trees on the same variables, with their α's. Index it as an array of trees.

    A tree is written level by level, from the root's children down, so one of two levels has a single row:

        ((A, B), C), D with 0.3, 0.6 and 0.9      root_alpha  0.9
                                                  labels      0 0 0 3      alpha  0.6 0.6 0.6 0.9
                                                              0 0 2 3             0.3 0.3 0.6 0.9

    Attributes:
        root_alpha: the α of the root.
        labels: on each level, the first column of the node that holds the variable. A variable that hangs
            from a higher node has its own column. So equal shapes have equal labels.
        alpha: the α of that node, or of the higher one.
    """

    root_alpha: Float[np.ndarray, "*trees"]
    labels: Integer[np.ndarray, "*trees levels D"]
    alpha: Float[np.ndarray, "*trees levels D"]

    @classmethod
    def from_partitions(
        cls,
        labels: Integer[np.ndarray, "*trees D"],
        alpha0: Float[np.ndarray, "*trees"],
        alpha: Float[np.ndarray, "*trees D"],
    ) -> "Forest":
        """Make trees from the paper's states. Labels are first columns, and `alpha` is indexed by label."""
        clusters, root_alpha, within = reduce_to_trees(labels, alpha0, alpha)
        return cls(root_alpha=root_alpha, labels=clusters[..., None, :], alpha=within[..., None, :])

    @classmethod
    def from_heights(
        cls, order: Integer[np.ndarray, "*trees D"], heights: Float[np.ndarray, "*trees boundaries"]
    ) -> "Forest":
        """Make trees from the arrays of a stack of `Tree`s, with as many levels as the deepest needs."""
        *trees, size = order.shape
        columns = order.reshape(-1, size).astype(np.uint8)
        place = np.argsort(columns, axis=1) + size * np.arange(len(columns))[:, None]
        # All trees lie end to end. The height after a variable becomes 0 once the tree has been cut there.
        between = np.pad(heights.reshape(-1, size - 1).astype(np.float64), ((0, 0), (0, 1))).ravel()
        root_alpha = between.reshape(-1, size).max(1)
        alpha = np.repeat(root_alpha, size)
        levels: list[np.ndarray] = []
        alphas: list[np.ndarray] = []
        while True:
            between[between == alpha] = 0
            if levels and not between.any():
                break
            starts = np.flatnonzero(np.roll(between, 1) == 0)
            sizes = np.diff(starts, append=len(between))
            highest = np.repeat(np.maximum.reduceat(between, starts), sizes)
            alpha = np.where(highest > 0, highest, alpha)
            levels.append(np.repeat(np.minimum.reduceat(columns.ravel(), starts), sizes)[place])
            alphas.append(alpha[place])
        shape = (*trees, len(levels), size)
        labels = np.stack(levels, 1).reshape(shape).astype(np.int8)
        return cls(root_alpha.reshape(trees), labels, np.stack(alphas, 1).reshape(shape))

    def to_heights(self) -> tuple[Integer[np.ndarray, "*trees D"], Float[np.ndarray, "*trees boundaries"]]:
        """Undo `from_heights`, with each node's children in the order of their first columns."""
        order = np.lexsort(np.moveaxis(self.labels, -2, 0)[::-1], axis=-1)
        heights = np.broadcast_to(self.root_alpha[..., None], order[..., 1:].shape)
        for level in range(self.levels):
            labels, alpha = (
                np.take_along_axis(x[..., level, :], order, -1) for x in (self.labels, self.alpha)
            )
            heights = np.where(labels[..., 1:] == labels[..., :-1], alpha[..., 1:], heights)
        return order.astype(np.int32), heights

    def __getitem__(self, trees: Any) -> "Forest":
        root_alpha = np.asarray(self.root_alpha[trees])
        return Forest(root_alpha=root_alpha, labels=self.labels[trees], alpha=self.alpha[trees])

    def __len__(self) -> int:
        return len(self.labels)

    def ravel(self) -> "Forest":
        """Return the trees along one axis, which puts the chains of a sample end to end."""
        each = (-1, *self.labels.shape[-2:])
        return Forest(self.root_alpha.ravel(), self.labels.reshape(each), self.alpha.reshape(each))

    def of_variables(self, columns: Sequence[int]) -> "Forest":
        """Keep only some variables. Labels then still tell nodes apart, but are no longer columns."""
        return Forest(self.root_alpha, self.labels[..., columns], self.alpha[..., columns])

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.labels.shape[-1]

    @property
    def levels(self) -> int:
        """The most inner nodes between the root and a variable that these arrays can hold."""
        return self.labels.shape[-2]

    @property
    def clusters(self) -> Integer[np.ndarray, "*trees D"]:
        """The root's children, as a label for each variable."""
        return self.labels[..., 0, :]

    @property
    def cluster_count(self) -> Integer[np.ndarray, "*trees"]:
        """The number of the root's children, with the variables that stand alone."""
        return (self.clusters == np.arange(self.size)).sum(-1)

    @property
    def parent_alpha(self) -> Float[np.ndarray, "*trees D"]:
        """The α of the node that each variable hangs from, which is that of its closest link."""
        return self.alpha[..., -1, :]

    @property
    def ratios(self) -> Float[np.ndarray, "*trees levels D"]:
        """Each α over its parent's, which is the paper's α_k. It is 1 where a variable hangs higher."""
        root = np.broadcast_to(self.root_alpha[..., None, None], self.alpha[..., :1, :].shape)
        return self.alpha / np.concatenate([root, self.alpha[..., :-1, :]], axis=-2)

    def node_alpha(self, node: Node) -> Float[np.ndarray, "*trees"]:
        """Return the α of an inner node from `nest`. It means nothing in trees that lack the node."""
        return self.root_alpha if node.depth == 0 else self.alpha[..., node.depth - 1, node.members[0]]

    def share_cluster(self, columns: Sequence[int]) -> Bool[np.ndarray, "*trees"]:
        """Return whether these variables all meet below the root."""
        clusters = self.clusters[..., columns]
        return (clusters == clusters[..., :1]).all(-1)

    def pair_alpha(self, column: int, others: Sequence[int] | slice) -> Float[np.ndarray, "*trees others"]:
        """Return the α of the node where one variable meets each of the others."""
        alpha = self.root_alpha[..., None]
        for level in range(self.levels):
            together = self.labels[..., level, others] == self.labels[..., level, column, None]
            alpha = np.where(together, self.alpha[..., level, column, None], alpha)
        return alpha

    def meeting_alpha(self, columns: Sequence[int]) -> Float[np.ndarray, "*trees"]:
        """Return the α of the lowest node above all these variables, which is that of their weakest link."""
        return self.pair_alpha(columns[0], columns).max(-1)
