"""The likelihood of α0 and the α_k, searched inside one compiled program."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from tmjax.estimate.frechet_data import FrechetData
from tmjax.estimate.optimise import DESCENT_STEPS, Point, descend
from tmjax.estimate.surface import Surface
from tmjax.model.likelihood import Observations
from tmjax.model.likelihood.general import row_log_likelihood

NOTHING_HELD = -1


class TwoLevelSurface(Surface):
    """The surface of a tree of two levels.

    Its parameters are the root and all D labels, used or not, so that every tree shares one program.
    """

    def __init__(self, data: FrechetData, labels: Int[np.ndarray, " D"]) -> None:
        together = data.shared_rows * ~np.eye(len(labels), dtype=bool) > 0
        within = [together[np.ix_(labels == k, labels == k)].any() for k in range(len(labels))]
        lineage = np.eye(len(labels) + 1, dtype=bool)
        lineage[:, 0] = True
        super().__init__(data, lineage, np.array([together[labels != labels[:, None]].any(), *within]))
        with jax.enable_x64(True):
            self._data = jax.device_put((self.rows, self.weights, labels, self.free))

    def at(self, position: Float[np.ndarray, " P"]) -> Point:
        return self._run(position, 0)

    def near_minimum(self) -> Float[np.ndarray, " P"]:
        return self._run(0.7 / self.unit * self.free, DESCENT_STEPS).position

    def profile(self, node: int, value: float, estimates: Float[np.ndarray, " P"]) -> tuple[float, bool]:
        alpha0 = value if node == 0 else max(estimates[0], value)
        shares = estimates / alpha0
        shares[0] = 1 if node == 0 or value == 1 else (alpha0 - value) / (1 - value)
        # x = 0 is stationary, so start clear of it.
        start = np.sqrt(1 / np.clip(shares, 0.01, 0.99) - 1) / self.unit * self.free
        found = self._run(start, DESCENT_STEPS, node, value)
        return -float(found.value), bool(np.abs(found.gradient).max() <= 1e-2)

    def _run(self, start: np.ndarray, steps: int, held: int = NOTHING_HELD, value: float = 1.0) -> Point:
        with jax.enable_x64(True):
            return jax.device_get(_descend(*self._data, self.unit, start, steps, held, float(value)))


@jax.jit
def _descend(
    rows: Observations,
    weights: Float[Array, " N"],
    labels: Int[Array, " D"],
    free: Bool[Array, " D+1"],
    unit: float,
    start: Float[Array, " D+1"],
    steps: Int[Array, ""],
    held: int,
    value: float,
) -> Point:
    """Minimise the negative log-likelihood. For a profile, the α of node `held` is kept at `value`."""

    def loss(position: Float[Array, " P"]) -> Float[Array, ""]:
        alphas = jnp.where(free, 1 / (1 + (unit * position) ** 2), 1)
        # While α0·α_k is held at a value, α0 can range from that value to 1.
        alpha0 = jnp.where(held < 0, alphas[0], value + (held > 0) * (1 - value) * alphas[0])
        alpha = jnp.where(jnp.arange(1, len(alphas)) == held, value / alpha0, alphas[1:])
        return -weights @ row_log_likelihood(rows, labels, alpha0, alpha)

    return descend(loss, start, steps)
