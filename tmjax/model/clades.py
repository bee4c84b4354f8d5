"""Find and count the clades of many trees. A clade is the variables under an inner node below the root."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int, Integer

from tmjax.model.trees import Forest

# A set of columns is coded as a sum of powers of two. A float64 holds this many of them exactly.
_BITS = 52


class CladeVisits(NamedTuple):
    """The distinct clades of some trees, most frequent first. A visit is one clade in one tree.

    Attributes:
        members: which variables each clade holds.
        clade, tree, level: for each visit, the clade, the tree that has it, and its level there.
    """

    members: Bool[np.ndarray, "clades D"]
    clade: Int[np.ndarray, " visits"]
    tree: Int[np.ndarray, " visits"]
    level: Int[np.ndarray, " visits"]

    def sums(
        self, group: Integer[np.ndarray, " trees"], values: Float[np.ndarray, " visits"] | None = None
    ) -> Float[np.ndarray, "groups clades"]:
        """Count each clade's visits, or sum their `values`, within each group of trees, such as a chain."""
        shape = group.max() + 1, len(self.members)
        cells = group[self.tree] * shape[1] + self.clade
        return np.bincount(cells, values, shape[0] * shape[1]).reshape(shape).astype(float)

    def alpha(self, forest: Forest) -> Float[np.ndarray, " visits"]:
        """Return the clade's α at each visit. `forest` must have the shapes that gave these clades."""
        return forest.alpha[self.tree, self.level, self.members.argmax(1)[self.clade]]

    def parent_alpha(self, forest: Forest) -> Float[np.ndarray, " visits"]:
        above = self._replace(level=np.maximum(self.level - 1, 0)).alpha(forest)
        return np.where(self.level > 0, above, forest.root_alpha[self.tree])


def clade_visits(forest: Forest) -> CladeVisits:
    """Find every clade of every tree, in a forest with one axis."""
    size, columns = forest.size, np.arange(forest.size)
    words = -(-size // _BITS)
    bits = np.where(columns // _BITS == np.arange(words)[:, None], 2.0 ** (columns % _BITS), 0)
    keys, trees, levels = [], [], []
    for level in range(forest.levels):
        labels = forest.labels[:, level]
        open_ = np.flatnonzero((labels != columns).any(1))
        node = (np.arange(len(open_))[:, None] * size + labels[open_]).ravel()
        inner = np.flatnonzero(np.bincount(node) > 1)
        keys.append(np.stack([np.bincount(node, np.tile(word, len(open_)))[inner] for word in bits], 1))
        trees.append(open_[inner // size])
        levels.append(np.full(len(inner), level))
    masks = np.concatenate(keys).astype(np.int64)
    clade = np.zeros(len(masks), np.int64)
    for word in masks.T:
        # Hashing one word at a time is several times faster than sorting the rows.
        codes, distinct = pd.factorize(word)
        clade = pd.factorize(clade * len(distinct) + codes)[0]
    counts = np.bincount(clade)
    example = np.zeros(len(counts), int)
    example[clade] = np.arange(len(clade))
    members = (masks[example][:, columns // _BITS] >> (columns % _BITS)) & 1 == 1
    # Among equally frequent clades, the larger come first, and then those with the earlier columns.
    order = np.lexsort((members.argmax(1), -members.sum(1), -counts))
    return CladeVisits(
        members[order], np.argsort(order)[clade], np.concatenate(trees), np.concatenate(levels)
    )


def pair_moments(
    forest: Forest, visits: CladeVisits, group: Integer[np.ndarray, " trees"], power: int = 1
) -> Float[np.ndarray, "groups D D"]:
    """Sum a power of each pair's α within each group of trees. The diagonal is 0.

    A pair's α is the root's, less the step down to each clade that holds both.
    """
    steps = visits.sums(group, visits.parent_alpha(forest) ** power - visits.alpha(forest) ** power)
    sums = []
    for of_root, by_clade in zip(np.bincount(group, forest.root_alpha**power), steps, strict=True):
        members = visits.members[by_clade != 0].astype(float)
        sums.append(of_root - (members.T * by_clade[by_clade != 0]) @ members)
    return np.stack(sums) * (1 - np.eye(forest.size))


def pair_alphas(forest: Forest) -> Iterator[Float[np.ndarray, "trees later"]]:
    """Yield, for each column but the last, its α with each later column. The forest has one axis."""
    order, heights = forest.to_heights()
    place, boundaries = np.argsort(order, axis=1), np.arange(forest.size - 1)
    for column in boundaries:
        # A pair's α is the largest height between its two places in the order.
        after = boundaries >= place[:, column, None]
        right = np.maximum.accumulate(np.where(after, heights, 0), axis=1)
        left = np.maximum.accumulate(np.where(after, 0, heights)[:, ::-1], axis=1)[:, ::-1]
        by_place = np.pad(right, ((0, 0), (1, 0))) + np.pad(left, ((0, 0), (0, 1)))
        yield np.take_along_axis(by_place, place[:, column + 1 :], axis=1)
