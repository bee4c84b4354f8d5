"""The longest record of the variables that a fit has, with time taken out of it, for checks of dependence."""

from itertools import product

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import ndtri
from scipy.stats import rankdata
from threadpoolctl import threadpool_limits

from tmjax.data.record import Record
from tmjax.margins.design import Design
from tmjax.margins.detrend import fit_student, has_floor
from tmjax.margins.selection import Series
from tmjax.margins.terms import Choices, Model, Terms
from tmjax.posterior.inputs import Inputs

_ROWS_A_TERM = 20


def has_series(inputs: Inputs) -> bool:
    """Whether the fit knows the rows behind its extremes, and not only their maxima."""
    return inputs.record.series is not None or inputs.margins.thresholds is not None


def raw_values(inputs: Inputs) -> pd.DataFrame:
    """The series if there is one, or else the maxima on the unit Fréchet scale. High is extreme."""
    return inputs.record.upward(inputs.record.series) if has_series(inputs) else inputs.margins.z


def comparable_values(inputs: Inputs) -> Float[np.ndarray, "rows D"]:
    """`raw_values`, whose order within a column no longer depends on the date or the covariates.

    A series is not adjusted by the fitted margins, whose terms come from far fewer values: their errors would
    scramble its highest values most, and so pass for weakening.
    """
    values = raw_values(inputs)
    if not has_series(inputs):
        return values.to_numpy()
    rows = Record(values, _covariates_by_row(values.index, inputs.record))
    design = Design.of(rows)
    regressors = design.matrix(values.index, rows.covariates)
    with threadpool_limits(1, "blas"):
        return np.column_stack([_residuals(values[name].to_numpy(), regressors, design) for name in values])


def _residuals(
    values: Float[np.ndarray, " rows"], regressors: Float[np.ndarray, "rows K"], design: Design
) -> Float[np.ndarray, " rows"]:
    """Of a robust regression of location and scale, with as many terms as the rows can tell apart."""
    seen = ~np.isnan(values) & ~np.isnan(regressors).any(axis=1)
    series = Series(values[seen], regressors[seen], Choices(design, None, None))
    covariates = tuple(range(len(design.covariates)))
    for season, others in product((2, 1, 0) if design.months else (0,), (covariates, ())):
        model = Model(Terms(3, season, others), Terms(3, season, others))
        if (
            len(series.values) >= _ROWS_A_TERM * model.size
            and np.ptp(series.values)
            and series.supports(model)
        ):
            (estimate,) = [None] if has_floor(series.values) else fit_student([(series, model)])
            if estimate is None:
                return _residual_scores(values, regressors[:, model.location.columns], seen)
            location, log_scale = estimate.parameters[:-1].reshape(2, -1) @ regressors.T
            return (values - location) / np.exp(log_scale)
    return values


def _residual_scores(
    values: Float[np.ndarray, " rows"],
    regressors: Float[np.ndarray, "rows K"],
    seen: Bool[np.ndarray, " rows"],
) -> Float[np.ndarray, " rows"]:
    """By least squares on normal scores, which is cruder, but which ties do not upset."""

    def fitted(response: np.ndarray) -> np.ndarray:
        return regressors @ np.linalg.lstsq(regressors[seen], response[seen])[0]

    scores = ndtri(rankdata(values, nan_policy="omit") / (np.count_nonzero(~np.isnan(values)) + 1))
    residuals = scores - fitted(scores)
    spread = fitted(np.abs(residuals))
    return residuals / np.maximum(spread, spread[seen].mean() / 4)


def _covariates_by_row(index: pd.Index, record: Record) -> pd.DataFrame | None:
    """Each row has those of its block. One that is mostly missing is left out."""
    if record.covariates is None:
        return None
    usable = record.covariates.loc[:, record.covariates.notna().mean() > 0.5]
    if record.series is None:
        return usable
    keys = index if record.dated else index // record.block
    return usable.iloc[usable.index.searchsorted(keys, side="right") - 1].set_axis(index)
