"""The longest record of the variables that a fit has, with time taken out of it, for checks of dependence."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import ndtri

from tmjax.data.record import Record
from tmjax.posterior.evidence import Evidence


def has_series(evidence: Evidence) -> bool:
    """Whether the fit knows the rows behind its extremes, and not only their maxima."""
    return evidence.record.series is not None or evidence.margins.thresholds is not None


def raw_values(evidence: Evidence) -> pd.DataFrame:
    """The series if there is one, or else the maxima on the unit Fréchet scale. High is extreme."""
    return evidence.record.upward(evidence.record.series) if has_series(evidence) else evidence.margins.z


def comparable_values(evidence: Evidence) -> Float[np.ndarray, "rows D"]:
    """`raw_values`, whose order within a column no longer depends on the date or the covariates.

    A series is not adjusted by the fitted margins, whose terms come from far fewer values: their errors would
    scramble its highest values most, and so pass for weakening.
    """
    values = raw_values(evidence)
    if not has_series(evidence):
        return values.to_numpy()
    regressors = _regressors(values.index, evidence.record)
    scores = ndtri((values.rank() / (values.count() + 1)).to_numpy())
    scores[np.isnan(regressors).any(axis=1)] = np.nan
    for column in scores.T:
        seen = ~np.isnan(column)
        if seen.sum() > 10 * regressors.shape[1]:
            residuals = column[seen] - _fitted(regressors[seen], column[seen])
            spread = _fitted(regressors[seen], np.abs(residuals))
            column[seen] = residuals / np.maximum(spread, spread.mean() / 4)
    return scores


def _fitted(regressors: Float[np.ndarray, "n K"], values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    return regressors @ np.linalg.lstsq(regressors, values)[0]


def _regressors(index: pd.Index, record: Record) -> Float[np.ndarray, "rows K"]:
    """A cubic trend, three harmonics of the year, and the covariates of each row's block."""
    columns = list(np.vander(np.linspace(-1, 1, len(index)), 4).T)
    if record.dated:
        angle = 2 * np.pi * index.day_of_year.to_numpy() / 365.25
        columns += [wave(cycles * angle) for cycles in (1, 2, 3) for wave in (np.cos, np.sin)]
    if record.covariates is not None:
        if record.series is not None and not record.dated:
            index = index // record.block
        block = record.covariates.index.searchsorted(index, side="right") - 1
        usable = record.covariates.loc[:, record.covariates.notna().mean() > 0.5]
        columns += list((usable - usable.mean()).to_numpy()[block].T)
    return np.column_stack(columns)
