"""Maximum likelihood for many GEV regressions, or generalised Pareto tails, all in one vmapped program."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from tmjax.base.host import float64_on_host
from tmjax.estimate.optimise import Minima, Point, descend, polish
from tmjax.margins.selection import Estimate, Series, bic
from tmjax.margins.terms import Model

# Problems under one vmap all wait for the slowest. So they go in small batches, and in rounds of more
# and more steps that only the unfinished enter.
BATCH, _ROWS_AT_ONCE = 4, 512
ROUNDS = (24, 70, 200)
# Only this many of a series' best candidates are finished and checked.
FINALISTS = 3


class _Problems(NamedTuple):
    """A batch of regressions, each with the number of its series.

    The parameters are `offset + basis @ position`, for values in units of their own spread.
    """

    series: Any
    offset: Any
    basis: Any


def fit_gev(problems: Sequence[tuple[Series, Model]], pareto: bool = False) -> list[Estimate | None]:
    """Fit each model to its series.

    A result is None if there is no maximum with a shape above -1, or if its BIC is far from the best. With
    `pareto` the values are excesses over a threshold, and the location is held at 0.
    """
    batch = _Batch(problems, pareto)
    found = batch.run(np.arange(len(problems)), np.zeros_like(batch.problems.offset), ROUNDS[0])
    for steps in ROUNDS[1:]:
        # A shape pressed against -1 has no maximum ahead of it.
        shape = batch.problems.offset[:, -1] + batch.problems.basis[:, -1, -1] * found.position[:, -1]
        if len(rows := np.flatnonzero((np.abs(found.gradient).max(axis=1) > 1e-3) & (shape > -0.995))):
            for array, better in zip(found, batch.run(rows, found.position[rows], steps), strict=True):
                array[rows] = better
    stationary = np.flatnonzero(np.isfinite(found.value) & (np.abs(found.gradient).max(axis=1) < 0.1))
    by_series: dict[Series, list[int]] = {}
    for row in sorted(
        stationary.tolist(), key=lambda row: bic(problems[row][0], problems[row][1], -found.value[row])
    ):
        by_series.setdefault(problems[row][0], []).append(row)
    finalists = np.array([row for rows in by_series.values() for row in rows[:FINALISTS]], int)
    free = batch.problems.basis[finalists].any(axis=1)
    minima = polish(lambda rows, at: batch.run(finalists[rows], at, 0), found.position[finalists], free)
    estimates: list[Estimate | None] = [None] * len(problems)
    for number in np.flatnonzero(minima.converged):
        row = finalists[number]
        estimates[row] = batch.estimate(row, problems[row], Minima(*(array[number] for array in minima)))
    return estimates


class _Batch:
    """Problems padded to one of few shapes, so that similar data reuse the compiled program."""

    def __init__(self, problems: Sequence[tuple[Series, Model]], pareto: bool) -> None:
        series = list(dict.fromkeys(one for one, _ in problems))
        self.pareto = pareto
        self.width = _padded(max(one.regressors.shape[1] for one in series), 24)
        length = _padded(max(len(one.values) for one in series), 64)
        values = np.full((_padded(len(series), 16), length), np.nan)
        regressors = np.zeros((len(values), self.width, length))
        self.units = {}
        for number, one in enumerate(series):
            centre, spread = one.centre_and_spread(0.0 if pareto else None)
            self.units[one] = number, centre, spread
            values[number, : len(one.values)] = (one.values - centre) / spread
            regressors[number, : one.regressors.shape[1], : len(one.values)] = one.regressors.T
        numbers = [self.units[one][0] for one, _ in problems]
        starts = [self._start(*problem, values[n]) for problem, n in zip(problems, numbers, strict=True)]
        self.problems = _Problems(np.array(numbers), *map(np.array, zip(*starts, strict=True)))
        with float64_on_host():
            self.data = jax.device_put((values, regressors))

    def run(self, rows: Int[np.ndarray, " M"], position: Float[np.ndarray, "M P"], steps: int) -> Point:
        def fold(array: np.ndarray) -> np.ndarray:
            full = np.zeros((_ROWS_AT_ONCE, *array.shape[1:]), array.dtype)
            full[: len(array)] = array
            return full.reshape(-1, BATCH, *array.shape[1:])

        parts = []
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            part = slice(first, first + _ROWS_AT_ONCE)
            problems = _Problems(*(fold(array[rows[part]]) for array in self.problems))
            with float64_on_host():
                found = _descend(*self.data, problems, fold(position[part]), steps, float(not self.pareto))
                parts.append([np.asarray(array).reshape(-1, *array.shape[2:]) for array in found])
        return Point(*(np.concatenate(arrays)[: len(rows)] for arrays in zip(*parts, strict=True)))

    def estimate(self, row: int, problem: tuple[Series, Model], minimum: Minima) -> Estimate:
        """Convert the minimum of one problem to an estimate in the data's units."""
        series, model = problem
        _, centre, spread = self.units[series]
        offset, basis = self.problems.offset[row], self.problems.basis[row]
        columns = np.arange(series.regressors.shape[1])
        kept, free = np.r_[columns, self.width + columns, 2 * self.width], basis.any(axis=0)
        stretch = np.where(kept < self.width, spread, 1)
        parameters = stretch * (offset + basis @ minimum.position)[kept]
        parameters[[0, len(columns)]] += centre, np.log(spread)
        curvature, axes = np.linalg.eigh(minimum.hessian[np.ix_(free, free)])
        root = stretch[:, None] * basis[np.ix_(kept, free)] @ axes / np.sqrt(curvature)
        errors = np.linalg.norm(root, axis=1)
        return Estimate(
            model, parameters, errors, float(-minimum.value - len(series.values) * np.log(spread))
        )

    def _start(self, series: Series, model: Model, padded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a start at which every value is possible, and a basis in units of about a standard error."""
        location, scale = (series.basis(terms) for terms in model)
        assert location is not None and scale is not None
        values, width = padded[: len(series.values)], self.width
        offset, basis = np.zeros(2 * width + 1), np.zeros((2 * width + 1, 2 * width + 1))
        if not self.pareto:
            # The location starts from least squares, on values whose heavy tails are cut off.
            tame = np.clip(values, -10, 10)
            offset[: len(location)] = location @ (tame @ series.regressors @ location) / len(values)
            fitted = series.regressors @ offset[: len(location)]
            spread = max(0.78 * np.std(tame - fitted), np.max(fitted - values) / 4, 1e-8)
            offset[0] -= np.euler_gamma * spread
            offset[width] = np.log(spread)
            basis[: len(location), : location.shape[1]] = spread * location
        basis[width : width + len(scale), width : width + scale.shape[1]] = 0.75 * scale
        offset[-1], basis[-1, -1] = 0.1, 0.6
        return offset, basis / np.sqrt(len(values))


def _padded(size: int, least: int) -> int:
    """Round `size` up to 1, 2, 3, 4, 6, 8, 12, ... times `least`."""
    multiple = -(-size // least)
    step = 2 ** max(multiple.bit_length() - 2, 0)
    return least * step * -(-multiple // step)


def negative_log_density(
    residual: Float[Array, "*N"], shape: Float[Array, ""], gev: float
) -> Float[Array, "*N"]:
    """Return minus the log density of the standard GEV (`gev` = 1) or generalised Pareto law (`gev` = 0).

    A series expansion keeps the gradient right at shape 0.
    """
    product = shape * residual
    small = jnp.abs(product) < 1e-3
    series = 1 - product * (1 / 2 - product * (1 / 3 - product * (1 / 4 - product * (1 / 5 - product / 6))))
    log_z = jnp.where(small, residual * series, jnp.log1p(product) / jnp.where(small, 1, shape))
    return (1 + shape) * log_z + gev * jnp.exp(-log_z)


@jax.jit
def _descend(
    values: Float[Array, "S N"],
    regressors: Float[Array, "S K N"],
    problems: _Problems,
    starts: Float[Array, "batches BATCH P"],
    steps: Int[Array, ""],
    gev: float,
) -> Point:
    def solve(problem: _Problems, start: Float[Array, " P"]) -> Point:
        y, x = values[problem.series], regressors[problem.series]

        def loss(position: Float[Array, " P"]) -> Float[Array, ""]:
            parameters = problem.offset + problem.basis @ position
            location, log_scale = parameters[:-1].reshape(2, -1) @ x
            residual = (jnp.where(jnp.isnan(y), 0, y) - location) * jnp.exp(-log_scale)
            terms = log_scale + negative_log_density(residual, parameters[-1], gev)
            # Below shape -1 the likelihood has no upper bound.
            return jnp.where(parameters[-1] > -1, jnp.where(jnp.isnan(y), 0, terms).sum(), jnp.inf)

        return descend(loss, start, steps)

    def solve_unless_padding(batch: tuple[_Problems, Array]) -> Point:
        def skip(_: _Problems, start: Array) -> Point:
            return Point(start, start[:, 0], start)

        return jax.lax.cond(batch[0].basis[0, -1, -1] > 0, jax.vmap(solve), skip, *batch)

    return jax.lax.map(solve_unless_padding, (problems, starts))
