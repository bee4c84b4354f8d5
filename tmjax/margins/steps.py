"""Tell a step in a series, as a new instrument makes, from the smooth trends that the margins can follow."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.linalg import orth

from tmjax.margins.design import FIRST_COVARIATE, HARMONIC_COLUMNS, TREND_COLUMNS
from tmjax.margins.margin import Margin

# Each side of a step needs this share of the rows, and at least this many.
_SHORTEST_SHARE, _SHORTEST = 0.02, 5
# A step on a straight line must lower the residuals' variance by this share of what a cubic trend leaves,
# and by enough to be no accident of a short record.
_LEAST_GAIN, _LEAST_EVIDENCE = 0.05, 12


class Step(NamedTuple):
    """The label of the first row after a step, and its size in the units of the margin."""

    first: Any
    size: float


def find_step(
    values: pd.Series, regressors: Float[np.ndarray, "N K"], margin: Margin, has_season: bool
) -> Step | None:
    """Return the step that explains a variable's values clearly better than any trend, if there is one."""
    seen = values.notna().to_numpy()
    regressors, values = regressors[seen], values[seen]
    shortest = max(int(_SHORTEST_SHARE * len(values)), _SHORTEST)
    if len(values) < 4 * shortest:
        return None
    # Clipping keeps a few large extremes from deciding.
    clipped = values.clip(*values.quantile([0.01, 0.99])).to_numpy()
    covariates = [column for column in margin.model.location.columns if column >= FIRST_COVARIATE]
    shared = [0, TREND_COLUMNS[0], *HARMONIC_COLUMNS * has_season, *covariates]
    line, cubic = (orth(regressors[:, columns]) for columns in (shared, [*shared, *TREND_COLUMNS[1:]]))
    residuals = clipped - line @ (line.T @ clipped)
    # A step's regressor is 1 up to some row, so its products with the others are running sums.
    rows, kept = np.arange(1, len(values) + 1), slice(shortest - 1, -shortest)
    sums, norms = np.cumsum(residuals)[kept], (rows - (np.cumsum(line, axis=0) ** 2).sum(axis=1))[kept]
    gains = sums**2 / np.maximum(norms, 1e-6)
    best = int(gains.argmax())
    with_step = residuals @ residuals - gains[best]
    with_trend = np.sum((clipped - cubic @ (cubic.T @ clipped)) ** 2)
    if with_step >= with_trend * min(1 - _LEAST_GAIN, np.exp(-_LEAST_EVIDENCE / len(values))):
        return None
    return Step(values.index[shortest + best], float(-sums[best] / norms[best]))
