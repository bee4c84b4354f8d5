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
from tmjax.margins.bayes.sampler import DRAWS, Heights, RowNoise, VariableDraws, sample_variable
from tmjax.margins.margin import LOG_TAIL_SCALE, SHAPE, Margin, log_frechet
from tmjax.margins.options import MarginOptions, ShapePrior
from tmjax.margins.selection import Series
from tmjax.margins.site import lay_out_site
from tmjax.margins.terms import Model

# On tied values a regression for ranks can shrink its scale without end. The fitted residuals do not go with
# a scale that is anywhere under this share of their own.
COLLAPSED = 0.2
# A neighbour's share in a variable's heights rises with their correlation, through these values.
_CORRELATIONS, _SHARES = (0.2, 0.7, 0.96, 1), (0, 0.07, 0.07, 0.33)
_FEWEST_SHARED_ROWS = 10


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
                found = _regression(series, part, rows, prior, noise, generator, heights[column])
                parameters[:, column, :LOG_TAIL_SCALE], effective[column] = found
            if part.law == "pareto":
                tail = _tail(series, part, prior, tail_noise, generator, heights[column])
                parameters[:, column, [LOG_TAIL_SCALE, SHAPE]] = tail.parameters[:, 1:]
                effective[column] = min(effective[column], tail.effective)
    return SiteDraws(parameters, effective)


def _blended_heights(parts: Sequence[Margin]) -> list[Heights]:
    """Move each variable's heights some way towards those of the variables that go with it.

    A small share makes up for the correlation that the sampler's steps lose. Close gauges get a larger one.
    Their separate fits differ by more than the pair of records leaves open, since each ignores the other, and
    draws that differed by as much would pull their rare levels apart. No variable's own posterior changes.
    """
    heights = pd.DataFrame(np.transpose([_heights(part) for part in parts]))
    correlations = heights.corr(min_periods=_FEWEST_SHARED_ROWS).fillna(0).to_numpy() - np.eye(len(parts))
    blended = []
    for column, own in enumerate(correlations):
        shares, differences = np.interp(own, _CORRELATIONS, _SHARES), heights.sub(heights[column], axis=0)
        # Together the neighbours get no more than the closest would alone.
        shares *= shares.max() / (shares.sum() or 1)
        values = heights[column].to_numpy() + differences.fillna(0).to_numpy() @ shares
        blended.append(Heights(values, has_twin=bool(own.max() > _CORRELATIONS[-2])))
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
    heights: Heights,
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
    found = sample_variable(candidates, rows, noise, generator, heights)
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
    heights: Heights,
) -> VariableDraws:
    rows = np.flatnonzero(part.residuals > part.threshold)
    excesses = Series(part.residuals[rows] - part.threshold, np.ones((len(rows), 1)), series.choices)
    candidate = approximate(Regression(excesses, Model(), "pareto", prior))
    return sample_variable([candidate], rows, noise, generator, heights)
