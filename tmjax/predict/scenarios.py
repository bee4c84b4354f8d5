"""One weighted set of random numbers that simulates every posterior draw.

Sharing it keeps simulation noise out of the differences between draws. The points are scrambled Sobol',
pushed towards the tails and weighted back, in independent replicates that measure the noise that is left.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.stats import qmc

from tmjax.predict.predictive import stable_term
from tmjax.predict.representatives import States

REPLICATES = 4
# How many coordinates of a point are pushed into their tail, on average.
_PUSHED = 1.5


class Scenarios:
    """Arrays have the replicates on their last axis but one. `weights` sum to 1 in each."""

    def __init__(self, states: States, size: int, rarest: float, seed: int) -> None:
        variables = states.tree.shape[1]
        ordered = np.sort(states.tree, axis=1)
        repeats = np.diff(ordered, axis=1) == 0
        shared = 1 + int((np.diff(repeats.astype(int), axis=1, prepend=0) == 1).sum(axis=1).max())
        generator = np.random.default_rng([seed, 2])
        exponent = int(np.ceil(np.log2(size / REPLICATES)))
        points = [
            qmc.Sobol(2 * shared + variables, seed=generator).random_base2(exponent).T
            for _ in range(REPLICATES)
        ]
        uniform, weights = _push(np.stack(points, axis=1) + 2.0**-31, shared, rarest)
        self.weights = weights / weights.sum(axis=1, keepdims=True)
        self.angle = np.pi * uniform[: 2 * shared : 2]
        self.log_exponential = np.log(-np.log1p(-uniform[1 : 2 * shared : 2]))
        self.gumbel = -np.log(-np.log1p(-uniform[2 * shared :]))

    def frechet(self, state: States) -> Float[np.ndarray, "D replicates points"]:
        alpha0 = float(state.alpha0)
        labels, sizes = np.unique(state.tree, return_counts=True)
        log_z = alpha0 * self.gumbel
        for slot, label in enumerate(labels[sizes > 1], start=1):
            members = state.tree == label
            within = state.within[members][0]
            log_z[members] = within * self.gumbel[members] + alpha0 * self._stable(within / alpha0, slot)
        if alpha0 < 1:
            log_z += self._stable(alpha0, 0)
        return self._with_exact_margins(log_z)

    def _stable(self, alpha: float, slot: int) -> np.ndarray:
        return stable_term(alpha, self.angle[slot], self.log_exponential[slot])

    def _with_exact_margins(self, log_z: np.ndarray) -> np.ndarray:
        """The margins are known, so only the ranks need to come from the simulation."""
        order = np.argsort(-log_z, axis=-1)
        weights = np.take_along_axis(self.weights[None], order, axis=-1)
        survival = np.minimum(np.cumsum(weights, axis=-1) - weights / 2, 1 - 1e-12)
        np.put_along_axis(log_z, order, -1 / np.log1p(-survival), axis=-1)
        return log_z


def _push(points: np.ndarray, shared: int, rarest: float) -> tuple[np.ndarray, np.ndarray]:
    """A rare event comes of one or two extreme terms, or of many fairly high ones. Propose both."""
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
        """Uniform, but for a share that is log-uniform down to about `floor`."""
        knots = np.r_[0, np.geomspace(floor / 10, 1, 200)]
        heights = (1 - share) * knots + share * np.log1p(knots / floor) / np.log1p(1 / floor)
        return cls(knots, heights / heights[-1])

    def quantile(self, points: np.ndarray) -> np.ndarray:
        return np.interp(points, self.heights, self.knots)

    def density(self, points: np.ndarray) -> np.ndarray:
        slopes = np.diff(self.heights) / np.diff(self.knots)
        return slopes[np.searchsorted(self.knots, points) - 1].prod(axis=0)
