"""Sample the parameters of all the margins of one site together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from threadpoolctl import threadpool_limits

from tmjax.data.record import Record
from tmjax.margins.bayes.candidates import Approximation, approximate, plausible_terms
from tmjax.margins.bayes.density import Regression
from tmjax.margins.bayes.sampler import DRAWS, RowNoise, VariableDraws, sample_variable
from tmjax.margins.margin import LOG_TAIL_SCALE, SHAPE, Margin, log_frechet
from tmjax.margins.options import MarginOptions, ShapePrior
from tmjax.margins.selection import Series
from tmjax.margins.site import lay_out_site
from tmjax.margins.terms import Model

# On tied values a regression for ranks can shrink its scale without end. The fitted residuals do not go with
# a scale that is anywhere under this share of their own.
COLLAPSED = 0.2
# Variables are close from this correlation of their heights on, if it rests on enough rows. A neighbour that
# is all but identical gets this share in a variable's heights.
_CLOSE, _FEWEST_SHARED_ROWS, _SHARE_OF_NEIGHBOURS = 0.96, 10, 0.33


class SiteDraws(NamedTuple):
    """Each draw of each variable's `Margin.parameters`, and each variable's effective number of draws."""

    parameters: Float[np.ndarray, "draws D P"]
    effective: Float[np.ndarray, " D"]


def sample_site(record: Record, options: MarginOptions, parts: Sequence[Margin], seed: int) -> SiteDraws:
    """Sample the posterior of `parts`, which are the margins fitted to this record under these options."""
    site, generator = lay_out_site(record, options), np.random.default_rng([seed, 4])
    prior = ShapePrior.read(options.shape_prior)
    # Declustered rows are not those of the regression, so tails have noise of their own.
    noise, tail_noise = RowNoise(len(site.values), generator), RowNoise(len(parts[0].residuals), generator)
    parameters = np.tile([part.parameters for part in parts], (DRAWS, 1, 1))
    effective = np.full(len(parts), float(DRAWS))
    heights = _blended_heights(parts)
    with threadpool_limits(1, "blas"):
        for column, (name, part) in enumerate(zip(record.variables, parts, strict=True)):
            series, rows = site.series[name], np.flatnonzero(site.values[name].notna())
            if part.law == "gev" or part.model != Model():
                found = _regression(series, part, rows, prior, noise, generator, heights.get(column))
                parameters[:, column, :LOG_TAIL_SCALE], effective[column] = found
            if part.law == "pareto":
                tail = _tail(series, part, prior, tail_noise, generator, heights.get(column))
                parameters[:, column, [LOG_TAIL_SCALE, SHAPE]] = tail.parameters[:, 1:]
                effective[column] = min(effective[column], tail.effective)
    return SiteDraws(parameters, effective)


def _blended_heights(parts: Sequence[Margin]) -> dict[int, Float[np.ndarray, " N"]]:
    """Move the heights of each variable that has close neighbours some way towards theirs.

    Separate fits of two close gauges differ by more than the pair of records leaves open, since each ignores
    the other. Draws that differed by as much would pull the gauges' rare levels apart. Blending brings the
    draws closer, and leaves each variable's own posterior as it is.
    """
    heights = pd.DataFrame(np.transpose([_heights(part) for part in parts]))
    correlation = heights.corr(min_periods=_FEWEST_SHARED_ROWS).fillna(0).to_numpy()
    closeness = np.maximum(correlation - _CLOSE, 0) / (1 - _CLOSE) * (1 - np.eye(len(parts)))
    blended = {}
    for column in np.flatnonzero(closeness.any(axis=1)).tolist():
        differences, weights = heights.sub(heights[column], axis=0).fillna(0), closeness[column]
        pull = differences.to_numpy() @ weights / max(weights.sum(), 1)
        blended[column] = heights[column].to_numpy() + _SHARE_OF_NEIGHBOURS * pull
    return blended


def _heights(part: Margin) -> Float[np.ndarray, " N"]:
    """Bring GEV values to the Gumbel scale, and a tail's to the exponential scale. All others are NaN."""
    if part.law == "gev":
        return log_frechet(part.residuals, part.shape)
    in_tail = (part.residuals > part.threshold) & (part.law == "pareto")
    excess = np.where(in_tail, part.residuals - part.threshold, np.nan)
    return log_frechet(excess / np.exp(part.parameters[LOG_TAIL_SCALE]), part.shape)


def _regression(
    series: Series,
    part: Margin,
    rows: Int[np.ndarray, " n"],
    prior: ShapePrior,
    noise: RowNoise,
    generator: np.random.Generator,
    heights: Float[np.ndarray, " N"] | None,
) -> VariableDraws:
    fitted_scale = part.location_and_scale(series.regressors)[1]

    def approximation(model: Model) -> Approximation | None:
        one = approximate(Regression(series, model, "gev" if part.law == "gev" else "student", prior))
        if part.law == "gev":
            return one
        log_scale = np.split(one.regression.parameters(one.centre[None])[0, :-1], 2)[1]
        collapsed = np.min(series.regressors @ log_scale - np.log(fitted_scale)) < np.log(COLLAPSED)
        return None if collapsed else one

    if not (candidates := plausible_terms(series, part.model, approximation)):
        return VariableDraws(np.tile(part.parameters[:LOG_TAIL_SCALE], (DRAWS, 1)), effective=0.0)
    of_rows = heights[rows] if heights is not None and part.law == "gev" else None
    found = sample_variable(candidates, rows, noise, generator, of_rows)
    if part.law != "gev":
        # The bootstrap of the residuals already moves their overall level and spread, so those are held.
        middle = series.regressors.mean(axis=0)
        drawn, fitted = (np.hsplit(x, 2) for x in (found.parameters[:, :-1], part.parameters[:SHAPE]))
        for coefficients, held in zip(drawn, fitted, strict=True):
            coefficients[:, 0] += (held - coefficients) @ middle
    return found


def _tail(
    series: Series,
    part: Margin,
    prior: ShapePrior,
    noise: RowNoise,
    generator: np.random.Generator,
    heights: Float[np.ndarray, " N"] | None,
) -> VariableDraws:
    rows = np.flatnonzero(part.residuals > part.threshold)
    excesses = Series(part.residuals[rows] - part.threshold, np.ones((len(rows), 1)), series.choices)
    candidate = approximate(Regression(excesses, Model(), "pareto", prior))
    return sample_variable([candidate], rows, noise, generator, None if heights is None else heights[rows])
