"""Trend, season and covariates for margins with no parametric law: a robust location and scale regression."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from tmjax.margins.selection import Estimate, Series
from tmjax.margins.terms import Model

MAX_STEPS = 100
_LARGEST_FLOOR = 0.15


def has_floor(values: Float[np.ndarray, " n"]) -> bool:
    """Whether many values tie at one end, as dry days do. The scale of a regression collapses onto them."""
    return bool(max(np.mean(values == values.min()), np.mean(values == values.max())) > _LARGEST_FLOOR)


def fit_student(problems: Sequence[tuple[Series, Model]]) -> list[Estimate | None]:
    """Fit by the likelihood of Student's t with 3 degrees of freedom, which bounds an outlier's pull."""
    return [_fit(series, model) for series, model in problems]


def student_scores(residual: Float[np.ndarray, "..."]) -> Float[np.ndarray, "2 ..."]:
    """Derivatives of the log density by the location (in units of the scale) and by the log scale."""
    pull = 4 * residual / (3 + residual**2)
    return np.stack([pull, residual * pull - 1])


def _fit(series: Series, model: Model) -> Estimate | None:
    bases = [basis for terms in model if (basis := series.basis(terms)) is not None]
    for_location, for_scale = (series.regressors @ basis for basis in bases)
    count, split = for_location.shape
    centre, spread = series.centre_and_spread()
    values = (series.values - centre) / spread
    position = np.r_[np.clip(values, -10, 10) @ for_location / count, np.zeros(for_scale.shape[1])]
    position[split] = np.log(np.median(np.abs(values - for_location @ position[:split])) + 1e-3)
    move, best = np.zeros_like(position), -np.inf
    for _ in range(MAX_STEPS):
        trial = position + move
        log_scale = for_scale @ trial[split:]
        if np.abs(log_scale).max() > 25:
            return None  # The scale is collapsing on tied values.
        residual = (values - for_location @ trial[:split]) / np.exp(log_scale)
        value = -np.sum(log_scale + 2 * np.log1p(residual**2 / 3))
        if value < best - 1e-13 * abs(best):
            move /= 2
            continue
        position, best = trial, value
        weighted, scores = for_location / np.exp(log_scale)[:, None], student_scores(residual)
        gradient = np.r_[scores[0] @ weighted, scores[1] @ for_scale]
        bend = 4 * (3 - residual**2) / (3 + residual**2) ** 2
        mixed = scores[0] + residual * bend
        corner = weighted.T * mixed @ for_scale
        information = np.block(
            [[weighted.T * bend @ weighted, corner], [corner.T, for_scale.T * (residual * mixed) @ for_scale]]
        )
        curvature, axes = np.linalg.eigh(information)
        root = axes / np.sqrt(np.maximum(np.abs(curvature), 1e-12))
        move = root @ (gradient @ root)
        if curvature[0] > 0 and gradient @ move < 1e-10:
            basis = np.vstack([block_diag(spread * bases[0], bases[1]), np.zeros(len(position))])
            parameters = basis @ position
            parameters[[0, series.regressors.shape[1]]] += centre, np.log(spread)
            return Estimate(model, parameters, basis @ root, best - count * np.log(spread))
        move /= max(1, np.abs(move).max())
    return None
