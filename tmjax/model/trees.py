"""Trees of any depth, as everything that reads posterior draws sees them.

Each inner node has an α, which is smaller than its parent's. Two variables follow the bivariate logistic law
with the α of the node where they meet. In the paper's two levels the root has α0, and a cluster α0·α_k.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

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


class Node(NamedTuple):
    """A part of one tree's shape.

    Attributes:
        depth: how far it is below the root.
        members: the columns of the variables under it.
        children: in the order of their first columns; none if it is a variable.
    """

    depth: int
    members: list[int]
    children: list["Node"]

    def inner_nodes(self) -> Iterator["Node"]:
        """Itself and all below it that are not variables, each before its children."""
        if self.children:
            yield self
        for child in self.children:
            yield from child.inner_nodes()


def nest(levels: Integer[np.ndarray, "levels D"], members: Sequence[int] | None = None) -> Node:
    """One tree's `Forest.labels` as nested nodes. With `members`, the tree of those variables alone."""
    rows = levels.tolist()

    def node(depth: int, members: list[int]) -> Node:
        if len(members) == 1:
            return Node(depth, members, [])
        groups: dict[int, list[int]] = {}
        for member in members:
            groups.setdefault(rows[depth][member] if depth < len(rows) else member, []).append(member)
        children = [node(depth + 1, groups[label]) for label in sorted(groups)]
        return Node(depth, members, children) if len(children) > 1 else children[0]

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
        """The trees of the paper's states. Labels are first columns, and `alpha` is indexed by label."""
        clusters, root_alpha, within = reduce_to_trees(labels, alpha0, alpha)
        return cls(root_alpha=root_alpha, labels=clusters[..., None, :], alpha=within[..., None, :])

    @classmethod
    def from_heights(
        cls, order: Integer[np.ndarray, "*trees D"], heights: Float[np.ndarray, "*trees gaps"]
    ) -> "Forest":
        """The trees that a stack of `Tree`s holds, with as many levels as the deepest needs."""
        *trees, size = order.shape
        columns = order.reshape(-1, size).astype(np.uint8)
        place = np.argsort(columns, axis=1) + size * np.arange(len(columns))[:, None]
        # All trees lie end to end. The gap after each variable is 0 once the tree has been cut there.
        gaps = np.pad(heights.reshape(-1, size - 1).astype(np.float64), ((0, 0), (0, 1))).ravel()
        root_alpha = gaps.reshape(-1, size).max(1)
        alpha = np.repeat(root_alpha, size)
        levels: list[np.ndarray] = []
        alphas: list[np.ndarray] = []
        while True:
            gaps[gaps == alpha] = 0
            if levels and not gaps.any():
                break
            starts = np.flatnonzero(np.roll(gaps, 1) == 0)
            sizes = np.diff(starts, append=len(gaps))
            highest = np.repeat(np.maximum.reduceat(gaps, starts), sizes)
            alpha = np.where(highest > 0, highest, alpha)
            levels.append(np.repeat(np.minimum.reduceat(columns.ravel(), starts), sizes)[place])
            alphas.append(alpha[place])
        shape = (*trees, len(levels), size)
        labels = np.stack(levels, 1).reshape(shape).astype(np.int8)
        return cls(root_alpha.reshape(trees), labels, np.stack(alphas, 1).reshape(shape))

    def to_heights(self) -> tuple[Integer[np.ndarray, "*trees D"], Float[np.ndarray, "*trees gaps"]]:
        """The reverse of `from_heights`, with each node's children in the order of their first columns."""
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
        """The trees in one row, as with the chains joined."""
        each = (-1, *self.labels.shape[-2:])
        return Forest(self.root_alpha.ravel(), self.labels.reshape(each), self.alpha.reshape(each))

    def of_variables(self, columns: Sequence[int]) -> "Forest":
        """The law of some of the variables. Labels then only tell nodes apart, and are columns no more."""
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
        """`alpha` over that of the level above, which is the paper's α_k; 1 where a variable hangs higher."""
        root = np.broadcast_to(self.root_alpha[..., None, None], self.alpha[..., :1, :].shape)
        return self.alpha / np.concatenate([root, self.alpha[..., :-1, :]], axis=-2)

    def node_alpha(self, node: Node) -> Float[np.ndarray, "*trees"]:
        """The α of an inner node, in trees that all have it."""
        return self.root_alpha if node.depth == 0 else self.alpha[..., node.depth - 1, node.members[0]]

    def share_cluster(self, columns: Sequence[int]) -> Bool[np.ndarray, "*trees"]:
        """Whether these variables all meet below the root."""
        clusters = self.clusters[..., columns]
        return (clusters == clusters[..., :1]).all(-1)

    def pair_alpha(self, column: int, others: Sequence[int] | slice) -> Float[np.ndarray, "*trees others"]:
        """The α of the node where one variable meets each of the others."""
        alpha = self.root_alpha[..., None]
        for level in range(self.levels):
            together = self.labels[..., level, others] == self.labels[..., level, column, None]
            alpha = np.where(together, self.alpha[..., level, column, None], alpha)
        return alpha

    def meeting_alpha(self, columns: Sequence[int]) -> Float[np.ndarray, "*trees"]:
        """The α of the lowest node above all these variables, which is that of their weakest link."""
        return self.pair_alpha(columns[0], columns).max(-1)
