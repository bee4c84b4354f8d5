"""The posterior density of one variable's parameters under one choice of terms."""

import numpy as np
from jaxtyping import Float
from scipy.special import boxcox

from tmjax.margins.detrend import student_scores
from tmjax.margins.options import ShapePrior
from tmjax.margins.selection import Series
from tmjax.margins.terms import Model

# This is the prior standard deviation of the effect of a standardised regressor, both on the location (in
# standard deviations of the data) and on the log of the scale.
EFFECT_SD = 0.5
# Positions are evaluated in parts of about this many values, which stay in the processor's cache.
_VALUES_AT_ONCE = 2**14
# The formulas divide by the shape, so one that is nearer to 0 is replaced by this.
_SMALLEST_SHAPE = 1e-6
_DIFFERENCE = 1e-6

Positions = Float[np.ndarray, "draws p"]


def log_prior_of_terms(model: Model) -> float:
    """Each order of a trend or a season, and each covariate, halves the prior probability."""
    return -np.log(2) * sum(terms.trend + terms.season + len(terms.covariates) for terms in model)


def gev_scores(
    residual: Float[np.ndarray, "..."], shape: Float[np.ndarray, "..."], pareto: bool
) -> tuple[Float[np.ndarray, "..."], ...]:
    """Differentiate the log density by the location (in units of the scale), the log scale and the shape.

    The shape must not be 0.
    """
    log_z, stretch = np.log1p(shape * residual) / shape, 1 / (1 + shape * residual)
    slope = 1 + shape - (0 if pareto else np.exp(-log_z))
    by_location = slope * stretch
    return by_location, residual * by_location - 1, slope * (log_z - residual * stretch) / shape - log_z


class Regression:
    """The posterior of one variable's location, scale and shape, as a function of a position.

    A position holds the coefficients of the location, those of the log scale, and the shape.

    Coefficients are in `Series.basis`, for values in units of their own spread, so that no prior depends on
    the data's units. The two constants have flat priors.

    Args:
        law: "gev"; "pareto", whose location is 0; or "student", which has no shape and detrends for ranks.
    """

    def __init__(self, series: Series, model: Model, law: str, shape_prior: ShapePrior) -> None:
        location, scale = (series.basis(terms) for terms in model)
        assert location is not None and scale is not None
        self.law = law
        self._bases = location[:, :0] if law == "pareto" else location, scale
        self._for_location, self._for_scale = (series.regressors @ basis for basis in self._bases)
        self._centre = 0.0 if law == "pareto" else float(np.median(series.values))
        # The values are clipped, so that one wild value cannot take over their standard deviation.
        reach = 10 * series.centre_and_spread(self._centre)[1]
        self._spread = float(np.clip(series.values - self._centre, -reach, reach).std() or reach)
        self.values = (series.values - self._centre) / self._spread

        locations, scales = (basis.shape[1] for basis in self._bases)
        self._splits = [locations, locations + scales]
        self.size = locations + scales + (law != "student")
        self._prior_mean, self.prior_precision = np.zeros(self.size), np.full(self.size, EFFECT_SD**-2)
        self.prior_precision[[0, locations]] = 0
        if law != "student":
            self._prior_mean[-1], self.prior_precision[-1] = shape_prior.mean, shape_prior.sd**-2
        proper = self.prior_precision[self.prior_precision > 0]
        self._log_constant = log_prior_of_terms(model) + np.log(proper / (2 * np.pi)).sum() / 2

    def start(self) -> Float[np.ndarray, " p"]:
        """Return a rough position from least squares. Its shape is 0, at which every value is possible."""
        position, first_scale = np.zeros(self.size), self._splits[0]
        if self.law == "pareto":
            position[0] = np.log(np.median(self.values) / np.log(2))
            return position
        tame = np.clip(self.values, -5, 5)
        position[:first_scale] = tame @ self._for_location / len(tame)
        fitted = self._for_location @ position[:first_scale]
        scale = max(0.78 * np.std(tame - fitted), 1e-6)
        if self.law == "gev":
            scale = max(scale, np.max(fitted - self.values) / 4)
            position[0] -= np.euler_gamma * scale
        position[first_scale] = np.log(scale)
        return position

    def log_density(self, positions: Positions) -> Float[np.ndarray, " draws"]:
        """Return the log posterior, up to a constant that all choices of terms share.

        It is -inf where a value is impossible.
        """
        totals = [self._log_likelihoods(part).sum(axis=1) for part in self._parts(positions)]
        prior = self._log_constant - (positions - self._prior_mean) ** 2 @ self.prior_precision / 2
        return np.nan_to_num(np.concatenate(totals) + prior, nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    def gradient(self, positions: Positions) -> Positions:
        """Return the gradient of `log_density`, or NaN where that is -inf."""
        sums = []
        for part in self._parts(positions):
            location, scale, *shape = self._scores(part)
            with np.errstate(all="ignore"):
                by_shape = [scores.sum(axis=1, keepdims=True) for scores in shape]
                sums.append(np.hstack([location @ self._for_location, scale @ self._for_scale, *by_shape]))
        return np.vstack(sums) - (positions - self._prior_mean) * self.prior_precision

    def gradient_and_hessian(
        self, position: Float[np.ndarray, " p"]
    ) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, "p p"]]:
        """Differentiate `log_density` at one position. The Hessian comes from differences of the gradient."""
        gradients = np.nan_to_num(
            self.gradient(position + _DIFFERENCE * np.eye(self.size + 1, self.size, -1))
        )
        hessian = (gradients[1:] - gradients[0]) / _DIFFERENCE
        return gradients[0], (hessian + hessian.T) / 2

    def row_scores(
        self, position: Float[np.ndarray, " p"], heights: Float[np.ndarray, " n"] | None = None
    ) -> Float[np.ndarray, "n p"]:
        """Return each row's part of the log-likelihood's gradient, or what it would be at these `heights`.

        A height is a value on the Gumbel scale, or for a Pareto tail on the exponential scale.
        """
        location, scale, *shape = (scores.T for scores in self._scores(position[None], heights))
        return np.hstack([location * self._for_location, scale * self._for_scale, *shape])

    def high_level(self, positions: Positions) -> Float[np.ndarray, " draws"]:
        """Return the level that is exceeded about once in the record, with all terms at their means."""
        location, scale, shape = np.split(positions, self._splits, axis=1)
        return location[:, :1].sum(axis=1) + np.exp(scale[:, 0]) * boxcox(len(self.values), shape[:, 0])

    def parameters(self, positions: Positions) -> Float[np.ndarray, "draws P"]:
        """Convert positions to parameters in the data's units.

        Those are K coefficients of the location, K of the log scale, and the shape, which is 0 for "student".
        """
        location, scale, shape = np.split(positions, self._splits, axis=1)
        location, scale = self._spread * location @ self._bases[0].T, scale @ self._bases[1].T
        location[:, 0] += self._centre
        scale[:, 0] += np.log(self._spread)
        return np.hstack([location, scale, shape.sum(axis=1, keepdims=True)])

    def _parts(self, positions: Positions) -> list[Positions]:
        step = max(_VALUES_AT_ONCE // len(self.values), 1)
        return [positions[first : first + step] for first in range(0, len(positions), step)]

    def _standardise(self, positions: Positions) -> tuple[Float[np.ndarray, "draws _"], ...]:
        """Return the rows' residuals, log scales and inverse scales, and the shape, at each position."""
        location, scale, shape = np.split(positions, self._splits, axis=1)
        log_scale = scale @ self._for_scale.T
        inverse_scale = np.exp(-log_scale)
        residual = (self.values - location @ self._for_location.T) * inverse_scale
        # Below a shape of -1 the likelihood has no upper bound.
        shape = np.where(shape > -1, np.where(abs(shape) < _SMALLEST_SHAPE, _SMALLEST_SHAPE, shape), np.nan)
        return residual, log_scale, inverse_scale, shape

    @np.errstate(all="ignore")
    def _log_likelihoods(self, positions: Positions) -> Float[np.ndarray, "draws n"]:
        residual, log_scale, _, shape = self._standardise(positions)
        if self.law == "student":
            return -log_scale - 2 * np.log1p(residual**2 / 3)
        log_z = np.log1p(shape * residual) / shape
        return -log_scale - (1 + shape) * log_z - (np.exp(-log_z) if self.law == "gev" else 0)

    @np.errstate(all="ignore")
    def _scores(
        self, positions: Positions, heights: Float[np.ndarray, " n"] | None = None
    ) -> tuple[Float[np.ndarray, "draws n"], ...]:
        """Differentiate each row's log-likelihood by its location, by its log scale and by the shape."""
        residual, _, inverse_scale, shape = self._standardise(positions)
        if self.law == "student":
            by_location, by_scale = student_scores(residual)
            return by_location * inverse_scale, by_scale
        if heights is not None:
            residual = np.expm1(shape * heights) / shape
        by_location, by_scale, by_shape = gev_scores(residual, shape, pareto=self.law == "pareto")
        return by_location * inverse_scale, by_scale, by_shape
