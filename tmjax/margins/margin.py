"""One variable's distribution: a location and a scale that may vary, and a law for what is left."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float

from tmjax.margins.ranks import Ranks, SortedRows
from tmjax.margins.terms import Model

# These index the last two entries of `Margin.parameters`.
SHAPE, LOG_TAIL_SCALE = -2, -1


def log_frechet(residual: Float[np.ndarray, "..."], shape: float) -> Float[np.ndarray, "..."]:
    """Return log z = log(1 + shape * residual) / shape for a standard GEV variable.

    That is the residual itself at shape 0, and ±inf at and beyond the endpoint.
    """
    if abs(shape) < 1e-100:
        return residual
    with np.errstate(divide="ignore", over="ignore"):
        return np.log1p(np.maximum(shape * residual, -1)) / shape


def residual_at(log_z: Float[np.ndarray, "..."], shape: float) -> Float[np.ndarray, "..."]:
    """The inverse of `log_frechet`."""
    if abs(shape) < 1e-100:
        return log_z
    with np.errstate(over="ignore"):
        return np.expm1(shape * log_z) / shape


@dataclass(frozen=True, eq=False)
class Margin:
    """The distribution of `location + scale * residual`.

    Attributes:
        law: the residual's distribution: "gev", "rank" (empirical), "pareto" (empirical with a generalised
            Pareto tail) or "frechet".
        model: the terms of the location and the scale.
        parameters: K coefficients of the location, K of the log scale, the shape, the log scale of the tail.
        standard_errors: one for each parameter, as maximum likelihood gives them.
        residuals: one for each row of the data, NaN where missing.
        threshold: the residual below which values are censored, or NaN if there is none.
        weights: the rows' weights in the empirical law, or None if all are 1.
        known_ranks: the empirical law, if it was worked out beforehand.
    """

    law: str
    model: Model
    parameters: Float[np.ndarray, " P"]
    standard_errors: Float[np.ndarray, " P"]
    residuals: Float[np.ndarray, " N"]
    threshold: float = np.nan
    weights: Float[np.ndarray, " N"] | None = None
    known_ranks: Ranks | None = None

    @property
    def shape(self) -> float:
        return float(self.parameters[SHAPE])

    @property
    def observed(self) -> Bool[np.ndarray, " N"]:
        return ~np.isnan(self.residuals)

    @property
    def empirical(self) -> bool:
        return self.law in ("rank", "pareto")

    @cached_property
    def ranks(self) -> Ranks:
        """The empirical law of the residuals. Under a Pareto tail it ends at the threshold."""
        ranks = self.known_ranks or SortedRows.of(self.residuals, self.threshold).ranks(self.weights)
        return ranks.up_to(self.threshold) if self.law == "pareto" else ranks

    @property
    def tail_probability(self) -> float:
        return (self.known_ranks or self.ranks).beyond_threshold

    @property
    def frechet_threshold(self) -> float:
        return self.threshold if self.law == "frechet" else -1 / np.log1p(-self.tail_probability)

    def location_and_scale(self, regressors: Float[np.ndarray, "... K"]) -> tuple[np.ndarray, np.ndarray]:
        location, log_scale = self.parameters[:SHAPE].reshape(2, -1)
        return regressors @ location, np.exp(regressors @ log_scale)

    def to_frechet(self, residual: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """Bring data to the unit Fréchet scale. Tied values get the middle of their ranks."""
        return self._frechet(residual, Ranks.mid_rank)

    def level_to_frechet(self, residual: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """Find the z that is exceeded as often as this level. Values that tie with it do not exceed it."""
        return self._frechet(residual, Ranks.at_most)

    def from_frechet(self, z: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        with np.errstate(divide="ignore", over="ignore"):
            if self.law == "frechet":
                return z
            if self.law == "gev":
                return residual_at(np.log(z), self.shape)
            residual = self.ranks.quantile(np.exp(-1 / z))
            if self.law == "rank":
                return residual
            depth = np.log(self.tail_probability) - np.log(-np.expm1(-1 / z))
            excess = np.exp(self.parameters[LOG_TAIL_SCALE]) * residual_at(depth, self.shape)
            return np.where(depth > 0, self.threshold + excess, residual)

    def _frechet(
        self, residual: Float[np.ndarray, "..."], probability: Callable[[Ranks, np.ndarray], np.ndarray]
    ) -> Float[np.ndarray, "..."]:
        with np.errstate(divide="ignore", over="ignore"):
            if self.law == "frechet":
                return np.maximum(residual, 0)
            if self.law == "gev":
                return np.exp(log_frechet(residual, self.shape))
            in_the_tail = self.law == "pareto" and np.all(residual > self.threshold)
            z = residual if in_the_tail else 1 / np.abs(np.log(probability(self.ranks, residual)))
            if self.law == "rank":
                return z
            excess = np.maximum(residual - self.threshold, 0) / np.exp(self.parameters[LOG_TAIL_SCALE])
            survival = self.tail_probability * np.exp(-log_frechet(excess, self.shape))
            return np.where(residual > self.threshold, 1 / np.abs(np.log1p(-survival)), z)
