"""The likelihood of one tree's α's at any depth, for its maximum and its profile intervals."""

from abc import ABC, abstractmethod
from functools import cache

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import brentq

from tmjax.cautions import Caution
from tmjax.estimate.frechet_data import SMALLEST_ALPHA, FrechetData
from tmjax.estimate.optimise import Point


class Surface(ABC):
    """The negative log-likelihood over positions x. Each α over its parent's is 1 / (1 + (unit x)²).

    That turns the boundary, a ratio of 1, into an ordinary minimum at x = 0, which is reached and checked
    like any other. The root's ratio is its α.

    Attributes:
        lineage: for each node, which nodes are itself or above it. The root is first.
        free: which nodes the data bear on. The others keep a ratio of 1.
        rows, weights: the data's distinct rows, and how often each occurs.
    """

    def __init__(
        self, data: FrechetData, lineage: Bool[np.ndarray, "P P"], free: Bool[np.ndarray, " P"]
    ) -> None:
        self.lineage, self.free = lineage, free
        self.rows, self.weights = data.observations, np.ones(len(data.dataset.z))
        if data.dataset.thresholds is not None:
            # Rows censored in every variable are all alike.
            keys = np.vstack([self.rows.log_z, self.rows.present, self.rows.active]).T
            _, kept, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
            self.rows = jax.tree.map(lambda array: array[..., kept], self.rows)
            self.weights = counts.astype(float)
        self.unit = 1 / np.sqrt(len(self.weights))

    @abstractmethod
    def at(self, position: Float[np.ndarray, " P"]) -> Point:
        """Return the negative log-likelihood and its gradient."""

    @abstractmethod
    def near_minimum(self) -> Float[np.ndarray, " P"]:
        """Search for a position from which Newton steps can finish."""

    @abstractmethod
    def profile(self, node: int, value: float, estimates: Float[np.ndarray, " P"]) -> tuple[float, bool]:
        """Maximise the log-likelihood with one node's α at `value`. Return it, and whether it converged."""

    def evaluate(self, _: np.ndarray, positions: Float[np.ndarray, "M P"]) -> Point:
        return Point(*map(np.array, zip(*map(self.at, positions), strict=True)))

    def ratios(self, position: Float[np.ndarray, " P"]) -> Float[np.ndarray, " P"]:
        return np.where(self.free, 1 / (1 + (self.unit * position) ** 2), 1)

    def alphas(self, ratios: Float[np.ndarray, " P"]) -> Float[np.ndarray, " P"]:
        return np.where(self.lineage, ratios, 1).cumprod(1)[:, -1]  # in order, so that ties are exact

    def jacobian(self, position: Float[np.ndarray, " P"]) -> Float[np.ndarray, "P P"]:
        """Return the derivatives of the α's with respect to the position."""
        ratios = self.ratios(position)
        log_slopes = -2 * self.unit**2 * position * ratios * self.free
        return self.alphas(ratios)[:, None] * self.lineage * log_slopes

    def interval_end(self, node: int, estimates: np.ndarray, step: float, top: float, drop: float) -> float:
        """Find the α of a node at which the profile log-likelihood is `drop` below `top`.

        The search goes in the direction of `step`, and returns 0 or 1 if the profile never falls that far.
        """
        unconverged = set()

        @cache
        def beyond(value: float) -> float:
            """Return a number that is positive outside the interval.

            It uses the square root of the deviance, which is nearly linear and so makes the search short.
            """
            if value == estimates[node]:
                return -np.sqrt(drop)
            log_likelihood, converged = self.profile(node, value, estimates)
            if not converged:
                unconverged.add(value)
            return float(np.sqrt(np.clip(top - log_likelihood, 0, 1e4)) - np.sqrt(drop))

        inside = estimates[node]
        while beyond(outside := float(np.clip(inside + step, SMALLEST_ALPHA, 1))) < 0:
            if outside in (SMALLEST_ALPHA, 1):
                return float(outside == 1)
            inside, step = outside, 2 * step
        end = brentq(beyond, inside, outside, xtol=1e-6)
        if end in unconverged:
            message = f"The profile likelihood did not converge at {end:.3f}: that interval may be too short."
            Caution("not_converged", message).warn(stacklevel=3)
        return end
