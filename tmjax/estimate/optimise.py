"""One minimiser for every likelihood: Optax's L-BFGS, checked and finished by Newton steps.

Compiling takes longer than fitting, so a loss is compiled once, inside `descend`. The Hessian comes from
differences of its exact gradient, through the same program. Positions are in units of about one standard
error, and in float64.
"""

from collections.abc import Callable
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
    """`converged` means a positive definite Hessian, and less than 1e-5 standard errors left to go."""

    position: Float[np.ndarray, "B P"]
    value: Float[np.ndarray, " B"]
    hessian: Float[np.ndarray, "B P P"]
    converged: Bool[np.ndarray, " B"]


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
        better = (trial.value < point.value + 1e-4 * point.gradient @ move) & jnp.isfinite(
            trial.gradient
        ).all()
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
    """Newton steps in the `free` coordinates of B problems. `evaluate` takes their numbers and positions."""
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
        curvature, axes = np.linalg.eigh(hessian[better])
        along = np.einsum("bp,bpq->bq", gradient, axes) / np.maximum(np.abs(curvature), 1e-8)
        move[rows] = -np.einsum("bpq,bq->bp", axes, along) * free[rows]
        best.converged[rows] = (curvature[:, 0] > 1e-8) & (-np.sum(gradient * move[rows], axis=1) < TOLERANCE)
        stuck = np.isinf(best.value)
    return best


def _derivatives(
    evaluate: Evaluate, rows: Int[np.ndarray, " B"], position: Float[np.ndarray, "B P"], free: np.ndarray
) -> tuple[Point, Float[np.ndarray, "B P P"]]:
    """The Hessian is the identity in the coordinates that are not free."""
    count, size = position.shape
    owner, axis = np.nonzero(free)
    shift = DIFFERENCE * np.eye(size)[axis]
    around = np.vstack([position, position[owner] + shift, position[owner] - shift])
    _, value, gradient = evaluate(np.r_[rows, rows[owner], rows[owner]], around)
    ahead, behind = np.split(np.where(np.isfinite(value)[:, None], gradient, np.nan)[count:], 2)
    hessian = np.tile(np.eye(size), (count, 1, 1))
    hessian[owner, axis] = (ahead - behind) * free[owner] / (2 * DIFFERENCE)
    return Point(position, value[:count], gradient[:count] * free), (hessian + hessian.mT) / 2
