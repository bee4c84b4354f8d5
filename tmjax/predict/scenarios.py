"""One weighted set of random numbers that simulates every posterior draw.

Sharing it keeps simulation noise out of the differences between draws. The points are scrambled Sobol',
pushed towards the tails and weighted back, in independent replicates that measure the noise that is left.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.stats import qmc

from tmjax.model.families.copulas import Copulas
from tmjax.model.families.regions import frechet_of
from tmjax.model.stable import StableNodes, simulate_log_z
from tmjax.model.trees import Forest
from tmjax.predict.law import Law

REPLICATES = 4
# On average, this many coordinates of a point are pushed into their tail.
_PUSHED = 1.5


class Scenarios:
    """The weighted random numbers from which any tree of a forest can be simulated.

    Arrays have the replicates on their last axis but one. `weights` sum to 1 in each replicate.
    """

    def __init__(self, forest: Forest, size: int, rarest: float, seed: int) -> None:
        variables, shared = forest.size, 1 + int(_nodes_below_root(forest).max())
        generator = np.random.default_rng([seed, 2])
        exponent = int(np.ceil(np.log2(size / REPLICATES)))
        points = [
            qmc.Sobol(2 * shared + variables, seed=generator).random_base2(exponent).T
            for _ in range(REPLICATES)
        ]
        uniform, weights = _push(np.stack(points, axis=1) + 2.0**-31, shared, rarest)
        self.weights = weights / weights.sum(axis=1, keepdims=True)
        self._of_nodes, self._of_variables = np.split(uniform.reshape(len(uniform), -1), [2 * shared])
        # Each of these grows more extreme as its coordinate nears 0.
        self.angle = 1 - uniform[: 2 * shared : 2]
        self.wait = -np.log1p(-uniform[1 : 2 * shared : 2])
        self.gumbel = -np.log(-np.log1p(-uniform[2 * shared :]))

    def residuals(self, model: Copulas, laws: Sequence[Law]) -> Float[np.ndarray, "D replicates points"]:
        """Simulate the points under one tree, as what is left of each variable without location and scale."""
        if model.are_logistic:
            return self._with_exact_margins(self._logistic_log_z(model.forest), laws)
        z = model.simulate(self._of_nodes.reshape(-1, 2, self.weights.size), self._of_variables)
        return self._with_exact_margins(z.reshape(self.gumbel.shape), laws)

    def _logistic_log_z(self, tree: Forest) -> Float[np.ndarray, "D replicates points"]:
        """The root has the first shared coordinates, and each node the next."""
        ratios, levels = [float(tree.root_alpha)], []
        for labels, level_ratios in zip(tree.labels, tree.ratios, strict=True):
            levels.append(node := np.full(tree.size, -1))
            for label in np.flatnonzero(np.bincount(labels) > 1):
                node[labels == label] = len(ratios) - 1
                ratios.append(level_ratios[labels == label][0])
        coordinates = list(range(len(ratios)))
        if np.min(levels) < 0:
            # Variables that stand alone share a last node. Its ratio is 1, so it ignores its coordinates.
            ratios, coordinates = [*ratios, 1], [*coordinates, 0]
        angle, wait, gumbel = (
            np.moveaxis(x, 0, -1) for x in (self.angle[coordinates], self.wait[coordinates], self.gumbel)
        )
        nodes = StableNodes(ratio=np.array(ratios), angle=angle, wait=wait)
        log_z = np.asarray(simulate_log_z(nodes, levels, gumbel, quick_sines=True))
        return np.ascontiguousarray(np.moveaxis(log_z, -1, 0))

    def _with_exact_margins(
        self, simulated: Float[np.ndarray, "D replicates points"], laws: Sequence[Law]
    ) -> Float[np.ndarray, "D replicates points"]:
        """Replace each value by its law's quantile at the value's weighted rank.

        The margins are known, so only the ranks need to come from the simulation.
        """
        order = _argsort(-simulated)
        weights = np.take_along_axis(self.weights[None], order, axis=-1)
        survival = np.minimum(np.cumsum(weights, axis=-1) - weights / 2, 1 - 1e-12)
        for values, places, probabilities, law in zip(simulated, order, survival, laws, strict=True):
            # An empirical law finds quantiles several times as fast when they are in order.
            np.put_along_axis(values, places, law.margin.from_frechet(frechet_of(probabilities)), axis=-1)
        return simulated


def _argsort(values: Float[np.ndarray, "... n"]) -> Int[np.ndarray, "... n"]:
    """Do as `np.argsort` on the last axis, but by sorting values that carry their index in their last bits.

    NumPy sorts values much faster than it sorts indices.
    """
    places = np.arange(values.shape[-1])
    mask = 2 ** len(places).bit_length() - 1
    marked = (np.clip(values, -1e300, 1e300).view(np.int64) & ~mask) | places
    return np.sort(marked.view(float), axis=-1).view(np.int64) & mask


def _nodes_below_root(forest: Forest) -> Int[np.ndarray, " trees"]:
    """Count each tree's nodes below the root. A node is a label that occurs twice or more on its level."""
    repeats = np.diff(np.sort(forest.labels, axis=-1), axis=-1) == 0
    return (np.diff(repeats.astype(int), axis=-1, prepend=0) == 1).sum(axis=(-2, -1))


def _push(points: np.ndarray, shared: int, rarest: float) -> tuple[np.ndarray, np.ndarray]:
    """Push uniform points towards 0, and return them with their importance weights.

    A rare event comes of one or two extreme terms, or of many fairly high ones, so both are proposed.
    """
    size, count = len(points), points.shape[-1]
    far = _Proposal.of(_PUSHED / (size + _PUSHED), rarest / 3)
    near = _Proposal.of(0.8, rarest ** (1 / (size - 2 * shared)) / 2)
    # The second proposal leaves the shared terms' exponentials alone, as they matter least.
    plain = np.arange(size) % 2 * (np.arange(size) < 2 * shared) == 1
    first = count - count // 4
    uniform = np.concatenate([far.quantile(points[..., :first]), near.quantile(points[..., first:])], axis=-1)
    uniform[plain, :, first:] = points[plain, :, first:]
    return uniform, 1 / (first * far.density(uniform) + (count - first) * near.density(uniform[~plain]))


class _Proposal(NamedTuple):
    """A piecewise linear distribution function on (0, 1), for each coordinate."""

    knots: np.ndarray
    heights: np.ndarray

    @classmethod
    def of(cls, share: float, floor: float) -> "_Proposal":
        """Make a law that is uniform, but for a `share` that is log-uniform down to about `floor`."""
        knots = np.r_[0, np.geomspace(floor / 10, 1, 200)]
        heights = (1 - share) * knots + share * np.log1p(knots / floor) / np.log1p(1 / floor)
        return cls(knots, heights / heights[-1])

    def quantile(self, points: np.ndarray) -> np.ndarray:
        return np.interp(points, self.heights, self.knots)

    def density(self, points: np.ndarray) -> np.ndarray:
        slopes = np.diff(self.heights) / np.diff(self.knots)
        return slopes[np.searchsorted(self.knots, points) - 1].prod(axis=0)
