"""Maximum likelihood for the nested logistic model under a given tree."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int
from scipy.optimize import brentq

from tmjax.base.labels import by_name, column_labels
from tmjax.cautions import Caution
from tmjax.errors import InputError
from tmjax.estimate.frechet_data import SMALLEST_ALPHA, FrechetData, likelihood_drop
from tmjax.estimate.optimise import DESCENT_STEPS, Point, descend, polish
from tmjax.model.likelihood import Observations
from tmjax.model.likelihood.general import row_log_likelihood
from tmjax.model.partitions import labels_from_clusters

ON_BOUNDARY = 1 - 1e-7
NOTHING_HELD = -1


@dataclass(frozen=True, eq=False)
class MaximumLikelihood:
    """The result of `maximum_likelihood`. `NestedLogistic(labels, alpha0, alpha)` is the fitted model.

    Attributes:
        table: a row for α0 and for each cluster's α0·α_k, with `estimate`, its standard error `se`, the
            profile likelihood interval `lower` to `upper`, and `boundary`: whether α0, or the cluster's
            α_k, is 1. There `se` is NaN and the interval holds. What the data cannot identify is NaN.
        log_likelihood: at the estimates.
        converged: whether they are a maximum. If not, there are no errors or intervals.
        labels, alpha0, alpha: the arguments of the fitted `NestedLogistic`.
        clusters: those of two or more variables, in the order of the table's rows after the first.
    """

    table: pd.DataFrame
    log_likelihood: float
    converged: bool
    clusters: list[list[Hashable]]
    labels: Int[np.ndarray, " D"]
    alpha0: float
    alpha: Float[np.ndarray, " K"]

    def __repr__(self) -> str:
        state = "" if self.converged else " (not converged)"
        return f"{self.table}\nlog-likelihood {self.log_likelihood:.3f}{state}"


def maximum_likelihood(
    z: Any,
    tree: Any,
    *,
    times: Any = None,
    thresholds: Any = None,
    block_size: Any = None,
    level: float = 0.95,
) -> MaximumLikelihood:
    """Fit α0 and each cluster's α_k, with the tree and the margins taken as known.

    Args:
        z: a DataFrame or (N, D) array on the unit Fréchet scale, NaN where missing.
        tree: clusters of column names, such as [["CO", "NO"], ["O3"]], where a variable not listed stands
            alone; or an integer label for each column. One cluster of everything is the logistic model.
        times: occurrence times, for the Stephenson–Tawn likelihood.
        thresholds: on the unit Fréchet scale, for the censored likelihood.
        block_size: with `times`, the rows behind each maximum, to correct Stephenson–Tawn.
        level: of the intervals.

    Returns:
        The estimates, with standard errors and profile likelihood intervals in `table`.

    Examples:
        >>> import jax, tmjax
        >>> z = tmjax.NestedLogistic([0, 0, 1, 1, 1], 0.9, [0.3, 0.4]).sample(jax.random.key(0), (40,))
        >>> found = tmjax.maximum_likelihood(z, [[0, 1], [2, 3, 4]])
        >>> found.converged, list(found.table.index)
        (True, ['alpha0', 'alpha0*alpha[0, 1]', 'alpha0*alpha[2, 3, 4]'])
    """
    data, drop = FrechetData.read(z, times, thresholds, block_size), likelihood_drop(level)
    by_variable = isinstance(tree, pd.Series | Mapping) and all(
        isinstance(x, Integral) for x in dict(tree).values()
    )
    labels = _read_tree(by_name(tree, column_labels(z), "tree") if by_variable else tree, data.names)
    data.warn_unless_frechet()
    clusters = [[data.names[i] for i in np.flatnonzero(labels == k)] for k in range(labels.max() + 1)]
    clusters = [cluster for cluster in clusters if len(cluster) > 1]
    names = ["alpha0", *(f"alpha0*alpha[{', '.join(map(str, cluster))}]" for cluster in clusters)]
    surface = _Surface(data, labels)
    free = surface.free
    if not free.any():
        raise InputError("No row of z has two variables, so it says nothing of their dependence.")
    if unknown := [name for name, is_free in zip(names, free, strict=False) if not is_free]:
        message = (
            f"No row has a pair of variables that bears on {'; '.join(unknown)}, so the estimate is NaN."
        )
        Caution("little_overlap", message).warn(stacklevel=2)

    minima = polish(surface.evaluate, surface.run(surface.start, DESCENT_STEPS).position[None], free[None])
    position, hessian, log_likelihood = minima.position[0], minima.hessian[0], -float(minima.value[0])
    alphas = 1 / (1 + (surface.unit * position) ** 2)
    boundary = free & (alphas > ON_BOUNDARY)
    alphas[boundary] = 1
    estimates = np.r_[alphas[0], alphas[0] * alphas[1:]]
    converged = bool(minima.converged[0] and estimates.min() > SMALLEST_ALPHA)
    table = pd.DataFrame(np.nan, pd.Index(names, name="parameter"), ["estimate", "se", "lower", "upper"])
    table["estimate"] = np.where(free, estimates, np.nan)[: len(names)]
    table["boundary"] = boundary[: len(names)]
    if converged:
        # The delta method, with the parameters on the boundary held there.
        log_slopes, inner = -2 * surface.unit**2 * position * alphas, free & ~boundary
        jacobian = np.diag(log_slopes)
        jacobian[:, 0] = log_slopes[0]
        jacobian = (estimates[:, None] * jacobian)[:, inner]
        errors = np.sqrt(np.diag(jacobian @ np.linalg.solve(hessian[np.ix_(inner, inner)], jacobian.T)))
        table["se"] = np.where(inner, errors, np.nan)[: len(names)]
        table.loc[:, ["lower", "upper"]] = 0.0, 1.0
        for row in map(int, np.flatnonzero(free)):
            reach = 1.1 * np.sqrt(2 * drop) * (errors[row] if inner[row] else surface.unit)
            table.loc[names[row], ["lower", "upper"]] = [
                surface.interval_end(row, estimates, step, log_likelihood, drop) for step in (-reach, reach)
            ]
    else:
        Caution(
            "not_converged",
            "Maximum likelihood did not converge, so the estimates are only where it stopped. If one is "
            "near 0, its variables are copies of one another or share no exceedance: drop one of them.",
        ).warn(stacklevel=2)
    alpha = alphas[1 : labels.max() + 2]
    return MaximumLikelihood(table, log_likelihood, converged, clusters, labels, float(alphas[0]), alpha)


def _read_tree(tree: Any, names: list[Hashable]) -> Int[np.ndarray, " D"]:
    """Labels that count the clusters of two or more first, in order of their first columns."""
    if isinstance(tree, str) or not np.iterable(tree):
        raise InputError(f'The tree is a list of clusters such as [["CO", "NO"], ["O3"]], not {tree!r}.')
    tree = list(np.asarray(tree) if isinstance(tree, jax.Array) else tree)
    if not tree or not all(isinstance(label, Integral) for label in tree):
        tree = labels_from_clusters(tree, names)
    elif len(tree) != len(names):
        raise InputError(f"The tree has {len(tree)} labels for {len(names)} variables. Give one for each.")
    _, firsts, labels, sizes = np.unique(tree, return_index=True, return_inverse=True, return_counts=True)
    if len(sizes) == 1:
        return np.arange(len(names))
    return np.argsort(np.lexsort((firsts, sizes == 1)))[labels]


class _Surface:
    """The negative log-likelihood over positions x, with α = 1 / (1 + (unit x)²) for α0 and each α_k.

    That turns the boundary α = 1 into an ordinary minimum at x = 0, which is reached and checked like any.
    """

    def __init__(self, data: FrechetData, labels: Int[np.ndarray, " D"]) -> None:
        together = data.shared_rows * ~np.eye(len(labels), dtype=bool) > 0
        within = [together[np.ix_(labels == k, labels == k)].any() for k in range(len(labels))]
        self.free: Bool[np.ndarray, " D+1"] = np.array([together[labels != labels[:, None]].any(), *within])
        rows, weights = data.observations, np.ones(len(data.z))
        if data.thresholds is not None:
            # Rows censored in every variable are all alike.
            keys = np.vstack([rows.log_z, rows.present, rows.active]).T
            _, kept, counts = np.unique(keys, axis=0, return_index=True, return_counts=True)
            rows, weights = jax.tree.map(lambda array: array[..., kept], rows), counts.astype(float)
        self.unit = 1 / np.sqrt(len(weights))
        self.start = 0.7 / self.unit * self.free
        with jax.enable_x64(True):
            self.data = jax.device_put((rows, weights, labels, self.free))

    def run(self, start: np.ndarray, steps: int, held: int = NOTHING_HELD, value: float = 1.0) -> Point:
        with jax.enable_x64(True):
            return jax.device_get(_descend(*self.data, self.unit, start, steps, held, float(value)))

    def evaluate(self, _: np.ndarray, positions: Float[np.ndarray, "M P"]) -> Point:
        return Point(*map(np.array, zip(*(self.run(position, 0) for position in positions), strict=True)))

    def interval_end(self, row: int, estimates: np.ndarray, step: float, top: float, drop: float) -> float:
        """Where the profile log-likelihood of one row of the table is `drop` below `top`, or else 0 or 1."""
        slopes: dict[float, float] = {}

        @cache
        def beyond(value: float) -> float:
            """The root of the deviance is nearly linear, which makes the search short."""
            if value == estimates[row]:
                return -np.sqrt(drop)
            alpha0 = value if row == 0 else max(estimates[0], value)
            shares = estimates / alpha0
            shares[0] = 1 if row == 0 or value == 1 else (alpha0 - value) / (1 - value)
            # x = 0 is stationary, so start clear of it.
            start = np.sqrt(1 / np.clip(shares, 0.01, 0.99) - 1) / self.unit * self.free
            found = self.run(start, DESCENT_STEPS, row, value)
            slopes[value] = np.abs(found.gradient).max()
            return float(np.sqrt(np.clip(top + found.value, 0, 1e4)) - np.sqrt(drop))

        inside = estimates[row]
        while beyond(outside := float(np.clip(inside + step, SMALLEST_ALPHA, 1))) < 0:
            if outside in (SMALLEST_ALPHA, 1):
                return float(outside == 1)
            inside, step = outside, 2 * step
        end = brentq(beyond, inside, outside, xtol=1e-6)
        if slopes.get(end, 0) > 1e-2:
            message = f"The profile likelihood did not converge at {end:.3f}: that interval may be too short."
            Caution("not_converged", message).warn(stacklevel=3)
        return end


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
    """For a profile, `held` is the row of the table that is kept at `value`."""

    def loss(position: Float[Array, " P"]) -> Float[Array, ""]:
        alphas = jnp.where(free, 1 / (1 + (unit * position) ** 2), 1)
        # Holding α0·α_k at a value leaves α0 the room from there to 1.
        alpha0 = jnp.where(held < 0, alphas[0], value + (held > 0) * (1 - value) * alphas[0])
        alpha = jnp.where(jnp.arange(1, len(alphas)) == held, value / alpha0, alphas[1:])
        return -weights @ row_log_likelihood(rows, labels, alpha0, alpha)

    return descend(loss, start, steps)
