"""Draw the bootstrap's resamples, and fit the margins to each.

A margin keeps the terms and the threshold that were chosen on the whole record. Rows that occur twice would
make BIC too fond of terms.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int
from threadpoolctl import threadpool_limits

from tmjax.base.wording import counted, flag, listing
from tmjax.cautions import Caution
from tmjax.data.record import Record
from tmjax.margins.bayes.candidates import approximate
from tmjax.margins.bayes.density import Regression
from tmjax.margins.bayes.site_draws import COLLAPSED, SiteDraws
from tmjax.margins.detrend import fit_student
from tmjax.margins.margin import LOG_TAIL_SCALE, SHAPE, Margin
from tmjax.margins.margins import Margins
from tmjax.margins.options import MarginOptions, ShapePrior
from tmjax.margins.resamples import ResampledMargins, Resamples, RowRuns, residuals_under
from tmjax.margins.selection import Series
from tmjax.margins.site import lay_out_site
from tmjax.margins.terms import Model

# A variable is warned of if its margin cannot be fitted to more than this share of the resamples.
_MOST_FAILURES = 0.05
# A mode is found if the gradient there is below this, in units of the posterior's spread.
_LEVEL_ENOUGH = 0.2
_FEWEST_DISTINCT = 3

_Parameters = Float[np.ndarray, " P"]


def with_resamples(
    margins: Margins,
    record: Record,
    options: MarginOptions,
    count: int,
    seed: int,
    finished: Callable[[], None] = lambda: None,
) -> Margins:
    """Give the margins `count` resamples in place of their posterior. `finished` is called after each."""
    site, index = lay_out_site(record, options), margins.z.index
    runs, generator = RowRuns.of(index[margins.z.notna().any(axis=1)]), np.random.default_rng([seed, 6])
    size = len(runs.starts)
    resamples = Resamples(
        counts=generator.multinomial(size, np.full(size, 1 / size), count),
        run_of_row=runs.of_rows(index),
        refitted=np.zeros((count, len(margins.parts)), bool),
        regressors=margins.regressors_of_rows(record.covariates) * margins.regressors_used(),
        parameters=np.tile([part.parameters for part in margins.parts], (count, 1, 1)),
    )
    # Declustered rows are not those of the regression.
    run_of_value = [runs.of_rows(site.values[name].dropna().index) for name in record.variables]

    def refit(column: int, counts: Int[np.ndarray, " runs"], prior: ShapePrior) -> _Parameters | None:
        series, part = site.series[record.variables[column]], margins.parts[column]
        found = _regression(series, counts[run_of_value[column]], part, prior)
        if found is None or not part.empirical:
            return found
        residuals = residuals_under(part, found, resamples.regressors)
        return _with_tail(found, np.repeat(residuals, counts[resamples.run_of_row]), series, part, prior)

    prior = ShapePrior.read(options.shape_prior)
    with threadpool_limits(1, "blas"):
        for number, counts in enumerate(resamples.counts):
            for column in range(len(margins.parts)):
                # A mode that is pulled to a fixed prior mean would vary less than the posterior does.
                found = refit(column, counts, prior._replace(mean=generator.normal(*prior)))
                if found is not None:
                    resamples.parameters[number, column], resamples.refitted[number, column] = found, True
            finished()
        for_predictions = resamples.parameters.copy()
        for column, (part, refitted) in enumerate(zip(margins.parts, resamples.refitted.T, strict=True)):
            if refitted.any() and (of_record := refit(column, np.ones(size, int), prior)) is not None:
                for_predictions[refitted, column] = _corrected(
                    resamples.parameters[refitted, column], of_record, part
                )
    draws = SiteDraws(for_predictions, resamples.refitted.sum(0).astype(float))
    return _described(
        replace(margins, sampled=ResampledMargins(margins.parts, draws, seed, resamples)), resamples, runs
    )


def _corrected(
    refits: Float[np.ndarray, "resamples P"], of_record: _Parameters, part: Margin
) -> Float[np.ndarray, "resamples P"]:
    """Turn the refits into draws for predictions. As they are, their intervals for rare levels miss often.

    An estimated tail is too light on average, and a resample's is lighter again by as much. So the draws are
    centred as far on the other side of the record's estimate. A refit is also only the mode of a posterior
    that is as wide as the bootstrap. Stretching by √2 adds that width, and keeps close variables together.
    """
    mean = refits.mean(0)
    corrected = 2 * of_record - mean + np.sqrt(2) * (refits - mean)
    if part.empirical:  # a resample's ranks belong with its own location and scale
        corrected[:, :SHAPE] = refits[:, :SHAPE]
    return corrected


def _regression(
    series: Series, weights: Int[np.ndarray, " n"], part: Margin, prior: ShapePrior
) -> _Parameters | None:
    """Fit the location and the scale, and the shape of a GEV. Return None if that cannot be done."""
    if part.law != "gev" and part.model == Model():
        return part.parameters
    rows = np.repeat(np.arange(len(weights)), weights)
    resample = Series(series.values[rows], series.regressors[rows], series.choices)
    if len(np.unique(resample.values)) <= part.model.size or any(
        resample.basis(t) is None for t in part.model
    ):
        return None
    if part.law == "gev":
        mode = _mode(Regression(resample, part.model, "gev", prior))
        return None if mode is None else np.r_[mode, 0]
    if (estimate := fit_student([(resample, part.model)])[0]) is None:
        return None
    found = np.r_[estimate.parameters[:-1], part.parameters[SHAPE:]]
    scale, fitted = (
        m.location_and_scale(series.regressors)[1] for m in (replace(part, parameters=found), part)
    )
    return found if (scale > COLLAPSED * fitted).all() else None


def _with_tail(
    parameters: _Parameters,
    residuals: Float[np.ndarray, " n"],
    series: Series,
    part: Margin,
    prior: ShapePrior,
) -> _Parameters | None:
    """Check that a resample has enough values for an empirical law, and fit its Pareto tail if it has one."""
    residuals = residuals[~np.isnan(residuals)]
    if np.isnan(part.threshold):
        return parameters if len(residuals) else None
    excesses = residuals[residuals > part.threshold] - part.threshold
    if not 0 < len(excesses) < len(residuals):
        return None
    if part.law != "pareto":
        return parameters
    if len(np.unique(excesses)) < _FEWEST_DISTINCT:
        return None
    mode = _mode(
        Regression(Series(excesses, np.ones((len(excesses), 1)), series.choices), Model(), "pareto", prior)
    )
    if mode is None:
        return None
    parameters = parameters.copy()
    parameters[[LOG_TAIL_SCALE, SHAPE]] = mode[1:]
    return parameters


def _mode(regression: Regression) -> Float[np.ndarray, " parameters"] | None:
    found = approximate(regression)
    slope = regression.gradient(found.centre[None]) @ found.root
    return regression.parameters(found.centre[None])[0] if np.all(np.abs(slope) < _LEVEL_ENOUGH) else None


def _described(margins: Margins, resamples: Resamples, runs: RowRuns) -> Margins:
    """Add a note on the resamples, and say where refits failed."""
    count, size = resamples.counts.shape
    units = f"{size} years" if runs.are_years else f"{counted(size, 'run')} of consecutive rows"
    refitted = "" if margins.known else ", and the margins were fitted again to each"
    notes = [f"The bootstrap has {count:,} resamples of the record's {units}{refitted}."]
    # Whole runs are resampled, so runs of exceedances no longer make the answer look too sure.
    cautions = [caution for caution in margins.cautions if caution.kind != "runs_of_exceedances"]
    failures = dict(zip(margins.variables, (~resamples.refitted).sum(0).tolist(), strict=True))
    if failed := [f"{name} ({times})" for name, times in failures.items() if times]:
        text = (
            f"In some resamples a margin could not be fitted, and is that of the record: {listing(failed)}."
        )
        if often := [name for name, times in failures.items() if times > _MOST_FAILURES * count]:
            text += (
                " So the intervals are too narrow. The usual causes are a short record, ties or many "
                f"terms: give fewer with {flag('location')} and {flag('scale')}, or use "
                f"{flag('margins', 'rank')}."
            )
            cautions.append(Caution("margins_not_converged", text, often))
        else:
            notes.append(text)
    return replace(margins, notes=(*margins.notes, *notes), cautions=tuple(cautions))
