"""A robust regression of location and scale, which removes trend, season and covariates before ranking."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from tmjax.estimate.optimise import newton_maximum
from tmjax.margins.selection import Estimate, Series
from tmjax.margins.terms import Model

# A Newton step is halved until it goes uphill. One length is tried at a time, since a series may be long.
_STEP_LENGTHS = tuple(0.5 ** np.arange(40)[:, None])
# A series has a floor if more than this share of its values tie at one end.
_LARGEST_FLOOR = 0.15


def has_floor(values: Float[np.ndarray, " n"]) -> bool:
    """Whether many values tie at one end, as dry days do. The scale of a regression collapses onto them."""
    return bool(max(np.mean(values == values.min()), np.mean(values == values.max())) > _LARGEST_FLOOR)


def fit_student(problems: Sequence[tuple[Series, Model]]) -> list[Estimate | None]:
    """Fit by the likelihood of Student's t with 3 degrees of freedom, which bounds an outlier's pull."""
    return [_fit(series, model) for series, model in problems]


def student_scores(residual: Float[np.ndarray, "..."]) -> tuple[Float[np.ndarray, "..."], ...]:
    """Differentiate the log density by the location (in units of the scale) and by the log scale."""
    pull = 4 * residual / (3 + residual**2)
    return pull, residual * pull - 1


def _fit(series: Series, model: Model) -> Estimate | None:
    bases = [basis for terms in model if (basis := series.basis(terms)) is not None]
    for_location, for_scale = (series.regressors @ basis for basis in bases)
    count, split = for_location.shape
    centre, spread = series.centre_and_spread()
    values = (series.values - centre) / spread
    start = np.r_[np.clip(values, -10, 10) @ for_location / count, np.zeros(for_scale.shape[1])]
    start[split] = np.log(np.median(np.abs(values - for_location @ start[:split])) + 1e-3)

    def log_likelihood(positions: Float[np.ndarray, "M p"]) -> Float[np.ndarray, " M"]:
        log_scale = positions[:, split:] @ for_scale.T
        if np.abs(log_scale).max() > 25:
            return np.full(len(positions), np.nan)  # The scale is collapsing on tied values.
        residual = (values - positions[:, :split] @ for_location.T) / np.exp(log_scale)
        return -(log_scale + 2 * np.log1p(residual**2 / 3)).sum(axis=1)

    def derivatives(
        position: Float[np.ndarray, " p"],
    ) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, "p p"]]:
        scale = np.exp(for_scale @ position[split:])
        residual = (values - for_location @ position[:split]) / scale
        by_location, by_scale = student_scores(residual)
        square = residual**2
        bend = 4 * (3 - square) / (3 + square) ** 2
        mixed = by_location + residual * bend
        information = np.empty((len(position), len(position)))
        information[:split, :split] = for_location.T * (bend / scale**2) @ for_location
        information[:split, split:] = for_location.T * (mixed / scale) @ for_scale
        information[split:, :split] = information[:split, split:].T
        information[split:, split:] = for_scale.T * (residual * mixed) @ for_scale
        return np.concatenate([by_location / scale @ for_location, by_scale @ for_scale]), -information

    found = newton_maximum(
        log_likelihood,
        derivatives,
        start,
        steps=100,
        tolerance=1e-10,
        least_curvature=1e-12,
        step_lengths=_STEP_LENGTHS,
    )
    if not found.converged:
        return None
    width = series.regressors.shape[1]
    basis = np.zeros((2 * width + 1, len(start)))
    basis[:width, :split], basis[width:-1, split:] = spread * bases[0], bases[1]
    parameters = basis @ found.position
    parameters[[0, width]] += centre, np.log(spread)
    errors = np.linalg.norm(basis @ found.root, axis=1)
    return Estimate(model, parameters, errors, found.value - count * np.log(spread))
