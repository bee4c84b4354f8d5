"""Tell a step in a series, as a new instrument makes, from the smooth trends that the margins can follow."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import orth

from tmjax.base.wording import flag
from tmjax.data.record import Record
from tmjax.margins.block_dates import BlockDates
from tmjax.margins.design import FIRST_COVARIATE, HARMONIC_COLUMNS, TREND_COLUMNS, Design
from tmjax.margins.margin import Margin

# Each side of a step needs this share of the rows, and at least this many.
_SHORTEST_SHARE, _SHORTEST = 0.02, 5
# A step on a straight line must lower the residuals' variance by this share of what a cubic trend leaves,
# and by enough to be no accident of a short record.
_LEAST_GAIN, _LEAST_EVIDENCE = 0.05, 12
# With the step taken out, this many periods may explain this share of the variance, beyond chance.
_PERIODS, _LARGEST_REST = 8, 0.02


class Step(NamedTuple):
    """The label of the first row after a step, and its size in the data's units."""

    first: Any
    size: float


def find_step(record: Record, name: str, design: Design, margin: Margin) -> Step | None:
    """Return the step that explains a variable's values clearly better than any trend, if there is one."""
    values = record.values[name].dropna()
    regressors = np.nan_to_num(design.matrix(record.values.index, record.covariates))[
        record.values[name].notna()
    ]
    shortest = max(int(_SHORTEST_SHARE * len(values)), _SHORTEST)
    if len(values) < 4 * shortest:
        return None
    # Clipping keeps a few large extremes from deciding.
    clipped = values.clip(*values.quantile([0.01, 0.99])).to_numpy()
    covariates = [column for column in margin.model.location.columns if column >= FIRST_COVARIATE]
    shared = [0, TREND_COLUMNS[0], *HARMONIC_COLUMNS * bool(design.months), *covariates]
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
    # A wave is fitted better by a step too, but much of it is then left.
    terms = orth(np.column_stack([cubic, rows > shortest + best]))
    left = clipped - terms @ (terms.T @ clipped)
    between = sum(len(period) * period.mean() ** 2 for period in np.array_split(left, _PERIODS))
    if between > left.var() * (2 * _PERIODS + _LARGEST_REST * len(left)):
        return None
    return Step(values.index[shortest + best], float(-sums[best] / norms[best]))


def step_remedy(name: str, step: Step, design: Design, margin: Margin, detrended: bool) -> str:
    """Date a step, and say how to take it out."""
    if design.step == "row":
        when, later = f"row {step.first + 1}", "only the later rows"
    else:
        when = BlockDates(design.step).label(step.first)
        later = f"only the later part, with {flag('start', when)}"
    found = f"{name} steps by about {step.size:+.3g} at {when}, which no trend can follow."
    if margin.law == "frechet":
        return f"{found} Fit {later}."
    chosen = "" if detrended or margin.law == "gev" else f" with {flag('detrend', True)}"
    return (
        f"{found} Add a column that is 0 before then and 1 from then on, and give it in "
        f"{flag('covariates')}{chosen}. Or fit {later}."
    )
