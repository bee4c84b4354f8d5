"""The likelihood of the α's of a tree of any depth. JAX gives its gradient, and SciPy searches it.

A gradient is slow here and a tree has many nodes, each with two ends of an interval to find. So every profile
starts out with the curvature at the maximum, and then needs only a few gradients.
"""

from functools import cached_property

import jax
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.optimize import LinearConstraint, minimize

from tmjax.estimate.frechet_data import SMALLEST_ALPHA, FrechetData
from tmjax.estimate.optimise import DESCENT_STEPS, Point
from tmjax.estimate.surface import Surface
from tmjax.model.deep.written import heights_between
from tmjax.model.likelihood import Observations
from tmjax.model.likelihood.deep import algebras
from tmjax.model.likelihood.deep.rows import rows_in, within_range
from tmjax.model.trees import Node

# A node with exactly its parent's α is merged into it, and would lose its own derivative.
_JUST_BELOW = 1 - 1e-13
_FLOOR = SMALLEST_ALPHA / 10
# A gradient keeps about D³ numbers for each row and group, so long data go through it in batches.
_NUMBERS_IN_A_BATCH = 2**24


class DeepSurface(Surface):
    """The surface of a shape of any depth. Its parameters are in the order of `shape.inner_nodes()`."""

    def __init__(self, data: FrechetData, shape: Node) -> None:
        clades = [set(node.members) for node in shape.inner_nodes()]
        order = np.array(shape.leaves(), np.int32)
        self._node_of_height = np.array(heights_between(shape.with_alphas(range(len(clades)))))
        together = data.shared_rows[np.ix_(order, order)] > 0
        free = np.zeros(len(clades), bool)
        for place in range(len(order) - 1):
            # Parents are numbered first, so two variables meet at the lowest number between their places.
            meeting = np.minimum.accumulate(self._node_of_height[place:])
            free[meeting[together[place, place + 1 :]]] = True
        super().__init__(data, np.array([[clade <= other for other in clades] for clade in clades]), free)

        as_numbers = within_range(self.rows, np.float64)
        self._algebra = algebras.AsNumbers(algebras.tilt(len(order))) if as_numbers else algebras.AsLogs()
        with jax.enable_x64(True):
            self._order, self._batches = jax.device_put((order, _in_batches(self.rows, self.weights)))
        self._curvature = np.eye(len(clades))
        self._profiles: dict[int, dict[float, np.ndarray]] = {}

    def at(self, position: Float[np.ndarray, " P"]) -> Point:
        value, gradient = self._loss(self.alphas(self.ratios(position)))
        return Point(position, value, gradient @ self.jacobian(position))

    def near_minimum(self) -> Float[np.ndarray, " P"]:
        start, options = 0.5 / self.unit * self.free, {"maxiter": DESCENT_STEPS, "ftol": 1e-13, "maxcor": 30}
        return minimize(lambda x: self.at(x)[1:], start, jac=True, method="L-BFGS-B", options=options).x

    def profile(self, node: int, value: float, estimates: Float[np.ndarray, " P"]) -> tuple[float, bool]:
        """Search over the α's themselves, in which the tree's order is a set of linear constraints."""
        if not self._profiles:
            self._curvature = self._curvature_at(estimates)
        solved = self._profiles.setdefault(node, {estimates[node]: estimates})
        start = solved[min(solved, key=lambda earlier: abs(earlier - value))]
        start = start * np.where(self.lineage[:, node], min(value / start[node], 1), 1)
        start = np.where(self.lineage[node], np.maximum(start, value), np.maximum(start, _FLOOR))
        start[node] = value
        held = self.lineage[node] if value == 1 else np.arange(len(start)) == node
        moving = self.free & ~held
        if not moving.any():
            return -self._loss(self._ordered(start))[0], True

        # In these directions the Hessian is nearly the identity, which is SLSQP's first guess of it.
        axes = np.zeros((len(start), moving.sum()))
        axes[moving] = np.linalg.inv(np.linalg.cholesky(self._curvature[np.ix_(moving, moving)])).T

        def loss(step: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self._loss(self._ordered(start + axes @ step))
            return value, gradient @ axes

        matrix, least = (part[self._limits[0][:, moving].any(1)] for part in self._limits)
        found = minimize(
            loss,
            np.zeros(moving.sum()),
            jac=True,
            method="SLSQP",
            constraints=LinearConstraint(matrix @ axes, least - matrix @ start),
            options={"maxiter": DESCENT_STEPS, "ftol": 1e-7},
        )
        if found.success:
            solved[value] = self._ordered(start + axes @ found.x)
        return -float(found.fun), bool(found.success)

    @cached_property
    def _limits(self) -> tuple[Float[np.ndarray, "limits P"], Float[np.ndarray, " limits"]]:
        """The constraints `matrix @ alphas >= least`.

        They keep each free α above the floor, and below the next free α above it, or else below 1.
        """
        each, matrix, least = np.eye(len(self.free)), [], []
        for node in np.flatnonzero(self.free):
            above = np.flatnonzero(self.lineage[node] & self.free)[:-1]
            matrix += [each[node], each[above[-1]] - each[node] if len(above) else -each[node]]
            least += [_FLOOR, 0 if len(above) else -1]
        return np.array(matrix), np.array(least)

    def _ordered(self, alphas: Float[np.ndarray, " P"]) -> Float[np.ndarray, " P"]:
        """Restore the tree's order, which SLSQP keeps only up to rounding.

        A node that is not free takes its parent's α.
        """
        return np.where(self.lineage & self.free, np.clip(alphas, _FLOOR, 1), 1).min(1)

    def _curvature_at(self, alphas: Float[np.ndarray, " P"]) -> Float[np.ndarray, "P P"]:
        """Estimate the Hessian by differences, and make it positive definite.

        Each step lowers a whole subtree, which keeps the tree's order.
        """
        steps = -0.1 * self.unit * (self.lineage * alphas[:, None]).T
        changes = np.array([self._loss(alphas + step)[1] for step in steps]) - self._loss(alphas)[1]
        hessian = np.linalg.solve(steps, changes)
        curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        return axes * np.maximum(np.abs(curvature), 1) @ axes.T

    def _loss(self, alphas: Float[np.ndarray, " P"]) -> tuple[float, Float[np.ndarray, " P"]]:
        """Return the negative log-likelihood, and its gradient with respect to the nodes' α's."""
        heights = (alphas * _JUST_BELOW ** self.lineage.sum(1))[self._node_of_height]
        with jax.enable_x64(True):
            parts = [_by_heights(heights, self._order, *batch, self._algebra) for batch in self._batches]
        value, gradient = (np.sum(part, axis=0) for part in zip(*jax.device_get(parts), strict=True))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return np.inf, np.zeros_like(alphas)
        return float(value), np.bincount(self._node_of_height, gradient)


def _in_batches(
    rows: Observations, weights: Float[np.ndarray, " N"]
) -> list[tuple[Observations, np.ndarray]]:
    """Split the rows into batches of one size, filling up the last with rows of no weight."""
    size, count = rows.log_z.shape
    per_row = size**3 * (1 if rows.groups is None else size)
    batches = -(-count // max(8, _NUMBERS_IN_A_BATCH // per_row))
    places = np.arange(count + -count % batches).reshape(batches, -1)
    return [
        (jax.tree.map(lambda x, kept=kept: x[..., kept], rows), weights[kept] * (place < count))
        for place, kept in zip(places, places % count, strict=True)
    ]


@jax.jit(static_argnames="algebra")
def _by_heights(
    heights: Float[Array, " boundaries"],
    order: Int[Array, " D"],
    rows: Observations,
    weights: Float[Array, " N"],
    algebra: algebras.Algebra,
) -> tuple[Float[Array, ""], Float[Array, " boundaries"]]:
    return jax.value_and_grad(lambda heights: -weights @ rows_in(algebra, rows, order, heights))(heights)
