"""The draws of one data set, as sampled and as trees."""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, Integer

from tmjax.mcmc.run.chunk import Draws
from tmjax.mcmc.state import State
from tmjax.model.partitions import count_distinct, together
from tmjax.model.trees import Forest

_BATCHES = 20


def sampled_partitions(states: Any, forest: Forest) -> Integer[np.ndarray, "chains draws D"]:
    """The paper's state has a partition of its own. Any other has only the clusters of its tree."""
    return np.asarray(states.labels) if isinstance(states, State) else forest.clusters


class Ranking(NamedTuple):
    """Distinct trees or partitions, most probable first.

    Attributes:
        levels: the shape of each, as in `Forest.labels`. A partition has one level.
        probability: its share of the draws.
        error: the Monte Carlo error of that share.
        rank: of each draw, from 0.
    """

    levels: Integer[np.ndarray, "ranks levels D"]
    probability: Float[np.ndarray, " ranks"]
    error: Float[np.ndarray, " ranks"]
    rank: Int[np.ndarray, "chains draws"]

    @property
    def labels(self) -> Integer[np.ndarray, "ranks D"]:
        """The clusters of each."""
        return self.levels[:, 0]


class Sample:
    """The draws of one data set. Arrays are indexed by chain, draw and variable.

    Args:
        forest: the trees that were drawn, of any depth. All results but the partitions come from these.
        log_likelihood: of each draw.
        states: the sampler's own. `partition`, `sampler_alpha0` and `alpha` show the paper's `State`.
    """

    def __init__(
        self, forest: Forest, log_likelihood: Float[np.ndarray, "chains draws"], states: Any
    ) -> None:
        self.forest, self.log_likelihood, self.states = forest, log_likelihood, states
        (self.chains, self.draws), self.size = log_likelihood.shape, forest.size

    @classmethod
    def of(cls, draws: Draws) -> "Sample":
        """Read the sampler's states as trees.

        Args:
            draws: of all chains, in either precision.

        Returns:
            The sample, in float64.
        """
        draws = jax.tree.map(lambda x: np.asarray(x, float if x.dtype.kind == "f" else None), draws)
        return cls(draws.states.forest(), np.asarray(draws.log_likelihood), draws.states)

    @property
    def tree(self) -> Integer[np.ndarray, "chains draws D"]:
        """Each variable's cluster in the tree, named by its first column."""
        return self.forest.clusters

    @property
    def alpha0(self) -> Float[np.ndarray, "chains draws"]:
        """The α of the tree's root."""
        return self.forest.root_alpha

    @property
    def within(self) -> Float[np.ndarray, "chains draws D"]:
        """The α0·α_k of each variable's cluster, and α0 for a variable on its own."""
        return self.forest.parent_alpha

    @property
    def partition(self) -> Integer[np.ndarray, "chains draws D"]:
        """Each variable's cluster in the sampler's state. Several partitions can be one tree."""
        return sampled_partitions(self.states, self.forest)

    @property
    def sampler_alpha0(self) -> Float[np.ndarray, "chains draws"]:
        """α0 in the sampler's state."""
        return self.states.alpha0

    @property
    def alpha(self) -> Float[np.ndarray, "chains draws D"]:
        """The α_k of each variable's cluster in the sampler's state."""
        return self.states.alpha

    @cached_property
    def trees(self) -> Ranking:
        """The distinct trees."""
        return self._rank(self.forest.labels)

    @cached_property
    def partitions(self) -> Ranking:
        """The distinct partitions."""
        return self._rank(self.partition[..., None, :])

    @cached_property
    def batch(self) -> Int[np.ndarray, "chains draws"]:
        """A few long batches, so that errors allow for slow mixing and for chains that disagree."""
        each = min(self.draws, -(-_BATCHES // self.chains))
        return np.arange(self.chains)[:, None] * each + np.arange(self.draws) * each // self.draws

    def _rank(self, levels: Integer[np.ndarray, "chains draws levels D"]) -> Ranking:
        distinct, counts, rank = count_distinct(levels.reshape(self.chains * self.draws, -1))
        sizes = np.bincount(self.batch.ravel())
        cells, visits = np.unique(rank * len(sizes) + self.batch.ravel(), return_counts=True)
        squares = np.bincount(cells // len(sizes), visits**2 / sizes[cells % len(sizes)]) / rank.size
        probability = counts / rank.size
        return Ranking(
            levels=distinct.reshape(-1, *levels.shape[2:]),
            probability=probability,
            error=self._error(squares, probability),
            rank=rank.reshape(self.batch.shape),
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
        """The share of each chain's draws in which a pair shares a cluster."""
        return self._together[0].reshape(self.chains, -1, self.size, self.size).sum(1) / self.draws

    @property
    def coclustering(self) -> Float[np.ndarray, "D D"]:
        """The probability that a pair shares a cluster, which is to meet below the root."""
        return self._together[0].sum(0) / (self.chains * self.draws)

    @property
    def coclustering_error(self) -> Float[np.ndarray, "D D"]:
        """The Monte Carlo error of `coclustering`."""
        counts, sizes = self._together
        return self._error((counts**2 / sizes[:, None, None]).sum(0) / sizes.sum(), self.coclustering)

    @property
    def gap(self) -> float:
        """The largest difference between chains in any pair's co-clustering; between halves, of one chain."""
        if self.chains > 1 or self.draws < 2:
            return float(np.ptp(self.coclustering_by_chain, axis=0).max())
        first, second = (together(half) / len(half) for half in np.array_split(self.tree[0], 2))
        return float(np.abs(first - second).max())
