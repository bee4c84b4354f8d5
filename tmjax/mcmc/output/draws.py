"""The draws of one data set, as sampled and as trees."""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Integer, Real

from tmjax.mcmc.output.superchains import LONG_CHAIN, start_of_each
from tmjax.mcmc.state import State
from tmjax.model.clades import CladeVisits, clade_visits, pair_moments
from tmjax.model.deep.tree import Tree
from tmjax.model.partitions import count_distinct, together
from tmjax.model.trees import Forest

_BATCHES = 20
_BEYOND_DOUBT = 0.05
# The most cells in a table of chains by clades.
_MOST_CELLS = 20_000_000


class Draws(NamedTuple):
    """The draws of a run. Every array has the same leading axes, which are the chain and the draw.

    Attributes:
        states: in canonical form, such as a `State` or a `Tree` of arrays.
        log_likelihood: of each state.
    """

    states: Any
    log_likelihood: Float[Array | np.ndarray, "*chains draws"]


def sampled_partitions(states: Any, forest: Forest) -> Integer[np.ndarray, "chains draws D"]:
    """The paper's state has a partition of its own. Any other has only the clusters of its tree."""
    return np.asarray(states.labels) if isinstance(states, State) else forest.clusters


def gaps_between(probabilities: Float[np.ndarray, "chains events"]) -> tuple[float, float]:
    """Find the largest difference between chains, and the mean one over the events that are in doubt.

    Most events are all but ruled out or certain, and would hide the others in a plain mean.
    """
    lowest, highest = probabilities.min(0), probabilities.max(0)
    gaps, in_doubt = highest - lowest, (highest > _BEYOND_DOUBT) & (lowest < 1 - _BEYOND_DOUBT)
    return float(gaps.max(initial=0)), float(gaps[in_doubt].mean()) if in_doubt.any() else 0.0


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
        superchains: into how many groups with a common start the chains fall; 0 if each had its own.
    """

    def __init__(
        self,
        forest: Forest,
        log_likelihood: Float[np.ndarray, "chains draws"],
        states: Any,
        superchains: int = 0,
    ) -> None:
        self.superchains = superchains
        self.forest, self.log_likelihood, self.states = forest, log_likelihood, states
        (self.chains, self.draws), self.size = log_likelihood.shape, forest.size

    @classmethod
    def of(cls, draws: Draws, superchains: int = 0) -> "Sample":
        """Read the sampler's states as trees.

        Args:
            draws: of all chains, in either precision.
            superchains: as in `Sample`.

        Returns:
            The sample, in float64.
        """
        draws = jax.tree.map(lambda x: np.asarray(x, float if x.dtype.kind == "f" else None), draws)
        return cls(draws.states.forest(), np.asarray(draws.log_likelihood), draws.states, superchains)

    @property
    def any_depth(self) -> bool:
        """Whether the sampler's states were trees of any depth."""
        return isinstance(self.states, Tree)

    @property
    def short(self) -> bool:
        """Whether the chains are judged together, as many short ones."""
        return self.superchains > 0 and self.draws < LONG_CHAIN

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

    def draws_in_tree(self, rank: int) -> Int[np.ndarray, " visits"]:
        """Find the draws of one tree.

        Args:
            rank: the tree's place in `trees`, from 0.

        Returns:
            The numbers of its draws, in order, with the chains joined as in `forest.ravel()`.
        """
        draws, starts = self._draws_by_tree
        return draws[starts[rank] : starts[rank + 1]]

    @cached_property
    def _draws_by_tree(self) -> tuple[Int[np.ndarray, " all_draws"], Int[np.ndarray, " edges"]]:
        """The draws are sorted once, so that no tree has to search a million draws for its own."""
        rank = self.trees.rank.ravel()
        return np.argsort(rank, kind="stable"), np.concatenate([[0], np.bincount(rank).cumsum()])

    @cached_property
    def partitions(self) -> Ranking:
        """The distinct partitions."""
        return self._rank(self.partition[..., None, :])

    @cached_property
    def batch(self) -> Int[np.ndarray, "chains draws"]:
        """A few long batches, so that errors allow for slow mixing and for chains that disagree.

        Chains with a common start are in the same batches, since they may err in the same direction.
        """
        start = start_of_each(self.chains, self.superchains)
        each = min(self.draws, -(-_BATCHES // (start[-1] + 1)))
        return start[:, None] * each + np.arange(self.draws) * each // self.draws

    def _rank(self, levels: Integer[np.ndarray, "chains draws levels D"]) -> Ranking:
        distinct, counts, rank = count_distinct(levels.reshape(self.chains * self.draws, -1))
        squares, probability = self._mean_square(rank, self.batch.ravel()), counts / rank.size
        return Ranking(
            levels=distinct.reshape(-1, *levels.shape[2:]),
            probability=probability,
            error=self._error(squares, probability),
            rank=rank.reshape(self.batch.shape),
        )

    def _mean_square(self, kind: Int[np.ndarray, " visits"], batch: Int[np.ndarray, " visits"]) -> np.ndarray:
        """Average over the batches the square of each kind's share of the batch's draws."""
        sizes = np.bincount(self.batch.ravel())
        cells, visits = np.unique(kind * len(sizes) + batch, return_counts=True)
        return np.bincount(cells // len(sizes), visits**2 / sizes[cells % len(sizes)]) / sizes.sum()

    def _error(self, mean_square: np.ndarray, mean: np.ndarray) -> np.ndarray:
        batches = self.batch.max() + 1
        if batches < 2:
            return np.full_like(mean, 0.5)  # the largest that the error of a probability can be
        return np.sqrt(np.maximum(mean_square - mean**2, 0) / (batches - 1))

    @cached_property
    def _together(self) -> Int[np.ndarray, "chains parts D D"]:
        """The number of draws in which each pair shares a cluster, for each part of a chain in one batch."""
        cuts = np.flatnonzero(np.diff(self.batch[0])) + 1
        return np.array([[together(part) for part in np.split(chain, cuts)] for chain in self.tree])

    @property
    def coclustering_by_chain(self) -> Float[np.ndarray, "chains D D"]:
        """The share of each chain's draws in which a pair shares a cluster."""
        return self._together.sum(1) / self.draws

    @property
    def coclustering(self) -> Float[np.ndarray, "D D"]:
        """The probability that a pair shares a cluster, which is to meet below the root."""
        return self._together.sum((0, 1)) / (self.chains * self.draws)

    @property
    def coclustering_error(self) -> Float[np.ndarray, "D D"]:
        """The Monte Carlo error of `coclustering`."""
        first_chains = np.unique(self.batch[:, 0], return_index=True)[1]
        sums = np.add.reduceat(self._together, first_chains).reshape(-1, self.size, self.size)
        return self._error_of_pairs(sums)

    def _error_of_pairs(self, sums: Real[np.ndarray, "batches D D"]) -> Float[np.ndarray, "D D"]:
        sizes = np.bincount(self.batch.ravel())
        mean_square = (sums**2 / sizes[:, None, None]).sum(0) / sizes.sum()
        return self._error(mean_square, sums.sum(0) / sizes.sum())

    @cached_property
    def clades(self) -> CladeVisits:
        """The distinct clades, and where the draws have them, with the chains joined."""
        return clade_visits(self.forest.ravel())

    @cached_property
    def clade_probability(self) -> Float[np.ndarray, " clades"]:
        """The share of the draws that have each of `clades`."""
        return np.bincount(self.clades.clade) / (self.chains * self.draws)

    @cached_property
    def clade_error(self) -> Float[np.ndarray, " clades"]:
        """The Monte Carlo error of `clade_probability`."""
        squares = self._mean_square(self.clades.clade, self.batch.ravel()[self.clades.tree])
        return self._error(squares, self.clade_probability)

    @cached_property
    def _pair_sums(self) -> Float[np.ndarray, "batches D D"]:
        return pair_moments(self.forest.ravel(), self.clades, self.batch.ravel())

    @property
    def pair_alpha(self) -> Float[np.ndarray, "D D"]:
        """The posterior mean of the α at which each pair meets; 0 on the diagonal."""
        return self._pair_sums.sum(0) / (self.chains * self.draws)

    @property
    def pair_alpha_error(self) -> Float[np.ndarray, "D D"]:
        """The Monte Carlo error of `pair_alpha`."""
        return self._error_of_pairs(self._pair_sums)

    @property
    def largest_error(self) -> float:
        """The largest Monte Carlo error in the probability of a pair, and of a partition or else a clade."""
        of_shapes = self.clade_error if self.any_depth else self.partitions.error
        return float(max(self.coclustering_error.max(), of_shapes.max(initial=0)))

    @property
    def gap(self) -> float:
        """The largest difference between chains in a probability. A single chain's halves are compared.

        The probabilities are those that a pair shares a cluster, and at any depth also those of the clades.
        """
        return self._gaps[0]

    @property
    def mean_gap(self) -> float:
        """The mean of those differences, over the probabilities that are not near 0 or 1 in all chains."""
        return self._gaps[1]

    @cached_property
    def _gaps(self) -> tuple[float, float]:
        pairs = self._coclustering_by_part()[:, *np.triu_indices(self.size, 1)]
        return gaps_between(np.hstack([pairs, self._clades_by_part()]) if self.any_depth else pairs)

    def _clades_by_part(self) -> Float[np.ndarray, "parts clades"]:
        parts = max(self.chains, min(2, self.draws))
        part = np.arange(self.chains * self.draws) * parts // (self.chains * self.draws)
        # With thousands of chains the rarest clades, which come last, are left out to bound the memory.
        common = self.clades.clade < _MOST_CELLS // parts
        visits = CladeVisits(
            self.clades.members[: _MOST_CELLS // parts], *(x[common] for x in self.clades[1:])
        )
        return visits.sums(part) / np.bincount(part)[:, None]

    def _coclustering_by_part(self) -> Float[np.ndarray, "parts D D"]:
        if self.chains > 1 or self.draws < 2:
            return self.coclustering_by_chain
        return np.array([together(half) / len(half) for half in np.array_split(self.tree[0], 2)])
