"""The optimisers behind every maximum likelihood fit and every posterior mode.

A loss written in JAX is minimised by `descend`, which is Optax's L-BFGS, and `polish` then finishes and
checks a batch of such fits. Compiling takes longer than fitting, so the loss is compiled once, inside
`descend`, and its Hessian comes from differences of the exact gradient through the same program. Positions
are in units of about one standard error, and in float64.

A small problem written in NumPy needs no compiling, and `newton_maximum` solves it from a rough start.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

DESCENT_STEPS = 300
NEWTON_STEPS = 20
# For a negative log-likelihood, g' H⁻¹ g is the squared distance to the optimum in standard errors.
TOLERANCE = 1e-5**2
DIFFERENCE = 1e-5


class Point(NamedTuple):
    position: Any
    value: Any
    gradient: Any


class Minima(NamedTuple):
    """The results of `polish` for B problems.

    `converged` means a positive definite Hessian, and less than 1e-5 standard errors left to go.
    """

    position: Float[np.ndarray, "B P"]
    value: Float[np.ndarray, " B"]
    hessian: Float[np.ndarray, "B P P"]
    converged: Bool[np.ndarray, " B"]


class Maximum(NamedTuple):
    """Where Newton's method stopped. `root @ root.T` is the inverse of the curvature there."""

    position: Float[np.ndarray, " P"]
    value: float
    root: Float[np.ndarray, "P P"]
    converged: bool


Evaluate = Callable[[Int[np.ndarray, " M"], Float[np.ndarray, "M P"]], Point]


def descend(loss: Callable[[Array], Array], start: Float[Array, " P"], steps: Int[Array, ""]) -> Point:
    """Go downhill for at most `steps` steps, under `jit` and `vmap`. With 0 steps, evaluate at `start`.

    The loss may be inf or NaN outside its domain. Each pass evaluates it once, then backtracks or moves
    on: under `vmap`, a line search with its own loop would make all problems wait for the worst at each step.
    """
    solver = optax.scale_by_lbfgs(memory_size=10)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, move, (point, state) = carry
        trial = Point(point.position + move, *jax.value_and_grad(loss)(point.position + move))
        better = trial.value < point.value + 1e-4 * point.gradient @ move
        better &= jnp.isfinite(trial.gradient).all()
        direction, trial_state = solver.update(trial.gradient, state, trial.position)
        # Where the loss is not convex, the direction can point uphill.
        downhill = -jnp.sign(direction @ trial.gradient) * direction
        kept = optax.tree.where(better, (trial, trial_state), (point, state))
        return count + 1, jnp.where(better, downhill, move / 4), kept

    def unfinished(carry: tuple[Any, ...]) -> Bool[Array, ""]:
        count, move, (point, _) = carry
        promising = (jnp.abs(point.gradient).max() > 1e-5) & (jnp.abs(move).max() > 1e-9)
        return (count == 0) | ((count <= steps) & promising)

    zero = jnp.zeros_like(start)
    unknown = Point(start, jnp.full((), jnp.inf, start.dtype), zero)
    return jax.lax.while_loop(unfinished, step, (0, zero, (unknown, solver.init(start))))[2][0]


def polish(evaluate: Evaluate, start: Float[np.ndarray, "B P"], free: Bool[np.ndarray, "B P"]) -> Minima:
    """Take Newton steps in the `free` coordinates of B problems that are near their minima.

    The problems step together, because one call of `evaluate` costs about the same for many as for one. It
    takes the problems' numbers and their positions.
    """
    count, size = start.shape
    best = Minima(start.copy(), np.full(count, np.inf), np.zeros((count, size, size)), np.zeros(count, bool))
    move, stuck = np.zeros_like(start), np.zeros(count, bool)
    for _ in range(NEWTON_STEPS):
        rows = np.flatnonzero(~best.converged & ~stuck)
        if not len(rows):
            break
        trial, hessian = _derivatives(evaluate, rows, best.position[rows] + move[rows], free[rows])
        # The last steps gain less than the rounding error of a long sum.
        better = np.isfinite(hessian).all(axis=(1, 2)) & np.isfinite(trial.value)
        better &= trial.value <= best.value[rows] + 1e-13 * np.abs(trial.value)
        move[rows] /= 4
        rows, gradient = rows[better], trial.gradient[better]
        best.position[rows], best.value[rows] = trial.position[better], trial.value[better]
        best.hessian[rows] = hessian[better]
        curvature, root = _inverse_root(hessian[better], least_curvature=1e-8)
        move[rows] = -np.einsum("bpq,brq,br->bp", root, root, gradient) * free[rows]
        best.converged[rows] = (curvature[:, 0] > 1e-8) & (-np.sum(gradient * move[rows], axis=1) < TOLERANCE)
        stuck = np.isinf(best.value)
    return best


def newton_maximum(
    objective: Callable[[Float[np.ndarray, "M P"]], Float[np.ndarray, " M"]],
    derivatives: Callable[
        [Float[np.ndarray, " P"]], tuple[Float[np.ndarray, " P"], Float[np.ndarray, "P P"]]
    ],
    start: Float[np.ndarray, " P"],
    *,
    steps: int,
    tolerance: float,
    least_curvature: float,
    step_lengths: Sequence[Float[np.ndarray, " M"]],
) -> Maximum:
    """Maximise by Newton's method, moving no coordinate by more than 1 in a step.

    Args:
        objective: gives the value at each of several positions. A NaN ends the search.
        derivatives: gives the gradient and the Hessian at one position.
        start: the first position.
        steps: the largest number of steps.
        tolerance: the search ends once g' H⁻¹ g is no more than this in size.
        least_curvature: flatter directions are taken to have this curvature.
        step_lengths: groups of fractions of a step. Each group is tried in turn, until its best is uphill.

    Returns:
        The last position. It has `converged` if it met the tolerance with a negative definite Hessian.
    """
    position, value = start, objective(start[None])[0]
    for _ in range(steps):
        gradient, hessian = derivatives(position)
        curvature, root = _inverse_root(hessian, least_curvature)
        move = root @ (gradient @ root)
        if not gradient @ move > tolerance:
            return Maximum(position, value, root, converged=bool(curvature[-1] < 0))
        target = position + move / max(1, np.abs(move).max())
        # The last steps gain less than the rounding error of a long sum.
        to_beat = value - 1e-13 * abs(value)
        for lengths in step_lengths:
            trials = position + lengths[:, None] * (target - position)
            values = objective(trials)
            best = values.argmax()
            if values[best] > to_beat or np.isnan(values[best]):
                break
        if not values[best] > to_beat:
            break
        position, value = trials[best], values[best]
    return Maximum(position, value, root, converged=False)


def _inverse_root(
    hessian: Float[np.ndarray, "*B P P"], least_curvature: float
) -> tuple[Float[np.ndarray, "*B P"], Float[np.ndarray, "*B P P"]]:
    """Return the eigenvalues in ascending order, and a square root of the inverse with all made positive.

    A Newton step with that inverse goes the right way even where the curvature has the wrong sign.
    """
    curvature, axes = np.linalg.eigh(hessian)
    return curvature, axes / np.sqrt(np.maximum(np.abs(curvature), least_curvature))[..., None, :]


def _derivatives(
    evaluate: Evaluate, rows: Int[np.ndarray, " B"], position: Float[np.ndarray, "B P"], free: np.ndarray
) -> tuple[Point, Float[np.ndarray, "B P P"]]:
    """Evaluate each position, and find its Hessian by central differences of the gradient.

    The Hessian is the identity in the coordinates that are not free.
    """
    count, size = position.shape
    owner, axis = np.nonzero(free)
    shift = DIFFERENCE * np.eye(size)[axis]
    around = np.vstack([position, position[owner] + shift, position[owner] - shift])
    _, value, gradient = evaluate(np.r_[rows, rows[owner], rows[owner]], around)
    ahead, behind = np.split(np.where(np.isfinite(value)[:, None], gradient, np.nan)[count:], 2)
    hessian = np.tile(np.eye(size), (count, 1, 1))
    hessian[owner, axis] = (ahead - behind) * free[owner] / (2 * DIFFERENCE)
    return Point(position, value[:count], gradient[:count] * free), (hessian + hessian.mT) / 2
