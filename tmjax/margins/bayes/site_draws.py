"""Sample the parameters of all the margins of one site together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from threadpoolctl import threadpool_limits

from tmjax.data.record import Record
from tmjax.margins.bayes.candidates import Approximation, approximate, plausible_terms
from tmjax.margins.bayes.density import Regression
from tmjax.margins.bayes.sampler import DRAWS, RowNoise, VariableDraws, sample_variable
from tmjax.margins.margin import LOG_TAIL_SCALE, SHAPE, Margin
from tmjax.margins.options import MarginOptions, ShapePrior
from tmjax.margins.selection import Series
from tmjax.margins.site import lay_out_site
from tmjax.margins.terms import Model

# On tied values a regression for ranks can shrink its scale without end. The fitted residuals do not go with
# a scale that is anywhere under this share of their own.
COLLAPSED = 0.2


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
    with threadpool_limits(1, "blas"):
        for column, (name, part) in enumerate(zip(record.variables, parts, strict=True)):
            series, rows = site.series[name], np.flatnonzero(site.values[name].notna())
            if part.law == "gev" or part.model != Model():
                found = _regression(series, part, rows, prior, noise, generator)
                parameters[:, column, :LOG_TAIL_SCALE], effective[column] = found
            if part.law == "pareto":
                tail = _tail(series, part, prior, tail_noise, generator)
                parameters[:, column, [LOG_TAIL_SCALE, SHAPE]] = tail.parameters[:, 1:]
                effective[column] = min(effective[column], tail.effective)
    return SiteDraws(parameters, effective)


def _regression(
    series: Series,
    part: Margin,
    rows: Int[np.ndarray, " n"],
    prior: ShapePrior,
    noise: RowNoise,
    generator: np.random.Generator,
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
    found = sample_variable(candidates, rows, noise, generator)
    if part.law != "gev":
        # The bootstrap of the residuals already moves their overall level and spread, so those are held.
        middle = series.regressors.mean(axis=0)
        drawn, fitted = (np.hsplit(x, 2) for x in (found.parameters[:, :-1], part.parameters[:SHAPE]))
        for coefficients, held in zip(drawn, fitted, strict=True):
            coefficients[:, 0] += (held - coefficients) @ middle
    return found


def _tail(
    series: Series, part: Margin, prior: ShapePrior, noise: RowNoise, generator: np.random.Generator
) -> VariableDraws:
    rows = np.flatnonzero(part.residuals > part.threshold)
    excesses = Series(part.residuals[rows] - part.threshold, np.ones((len(rows), 1)), series.choices)
    candidate = approximate(Regression(excesses, Model(), "pareto", prior))
    return sample_variable([candidate], rows, noise, generator)
