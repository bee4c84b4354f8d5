"""The draws of one data set, as sampled and as trees."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from tmjax.mcmc.run.chunk import Draws
from tmjax.model.trees import count_distinct, reduce_to_trees, together

_BATCHES = 20


class Ranking(NamedTuple):
    """Distinct trees or partitions, most probable first."""

    labels: Int[np.ndarray, "ranks D"]
    probability: Float[np.ndarray, " ranks"]
    error: Float[np.ndarray, " ranks"]
    rank: Int[np.ndarray, "chains draws"]  # of each draw, from 0


class Sample:
    """Arrays are indexed by chain, draw and variable.

    Attributes:
        partition, sampler_alpha0, alpha: the sampler's own state; `alpha` is of each variable's cluster.
        tree, alpha0, within: the same as a tree; `within` is α0·α_k, and α0 for a variable on its own.
    """

    def __init__(self, draws: Draws) -> None:
        self.partition = np.asarray(draws.labels)
        self.sampler_alpha0, self.alpha, self.log_likelihood = (np.asarray(x, float) for x in draws[1:])
        self.tree, self.alpha0, self.within = reduce_to_trees(self.partition, self.sampler_alpha0, self.alpha)
        self.chains, self.draws, self.size = self.partition.shape

    @cached_property
    def trees(self) -> Ranking:
        return self._rank(self.tree)

    @cached_property
    def partitions(self) -> Ranking:
        return self._rank(self.partition)

    @cached_property
    def batch(self) -> Int[np.ndarray, "chains draws"]:
        """A few long batches, so that errors allow for slow mixing and for chains that disagree."""
        each = min(self.draws, -(-_BATCHES // self.chains))
        return np.arange(self.chains)[:, None] * each + np.arange(self.draws) * each // self.draws

    def _rank(self, labels: np.ndarray) -> Ranking:
        distinct, counts, rank = count_distinct(labels.reshape(-1, self.size))
        sizes = np.bincount(self.batch.ravel())
        cells, visits = np.unique(rank * len(sizes) + self.batch.ravel(), return_counts=True)
        squares = np.bincount(cells // len(sizes), visits**2 / sizes[cells % len(sizes)]) / rank.size
        probability = counts / rank.size
        return Ranking(
            distinct, probability, self._error(squares, probability), rank.reshape(self.batch.shape)
        )

    def _error(self, mean_square: np.ndarray, mean: np.ndarray) -> np.ndarray:
        batches = self.batch.max() + 1
        if batches < 2:
            return np.full_like(mean, 0.5)  # the largest that the error of a probability can be
        return np.sqrt(np.maximum(mean_square - mean**2, 0) / (batches - 1))

    @cached_property
    def _together(self) -> tuple[Int[np.ndarray, "batches D D"], Int[np.ndarray, " batches"]]:
        sizes = np.bincount(self.batch.ravel())
        pieces = np.split(self.tree.reshape(-1, self.size), np.cumsum(sizes)[:-1])
        return np.stack([together(piece) for piece in pieces]), sizes

    @property
    def coclustering_by_chain(self) -> Float[np.ndarray, "chains D D"]:
        return self._together[0].reshape(self.chains, -1, self.size, self.size).sum(1) / self.draws

    @property
    def coclustering(self) -> Float[np.ndarray, "D D"]:
        return self._together[0].sum(0) / (self.chains * self.draws)

    @property
    def coclustering_error(self) -> Float[np.ndarray, "D D"]:
        counts, sizes = self._together
        return self._error((counts**2 / sizes[:, None, None]).sum(0) / sizes.sum(), self.coclustering)

    @property
    def gap(self) -> float:
        """The largest difference between chains in any pair's co-clustering; between halves, of one chain."""
        if self.chains > 1 or self.draws < 2:
            return float(np.ptp(self.coclustering_by_chain, axis=0).max())
        first, second = (together(half) / len(half) for half in np.array_split(self.tree[0], 2))
        return float(np.abs(first - second).max())
