"""Goodness of fit: does a margin have the right law, and is a trend or a season left in it?"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import chdtrc

from tmjax.base.wording import flag
from tmjax.cautions import Caution, Kind
from tmjax.margins.design import Design
from tmjax.margins.margin import LOG_TAIL_SCALE, Margin, log_frechet

# The chance of any false warning on a site, shared between its variables and the three checks.
_FALSE_ALARM = 0.01
# In a long series any pattern is significant; below this share of the ranks' variance it is harmless.
LEAST_SHARE = 0.02
PERIODS, CELLS = 8, 100


class Pattern(NamedTuple):
    p: float = np.nan
    share: float = np.nan


class Check(NamedTuple):
    anderson_darling: float
    p_fit: float
    trend: Pattern
    season: Pattern


def check_margin(margin: Margin, index: pd.Index, design: Design) -> Check:
    # Below a threshold, values count only as being below it.
    values = np.fmax(margin.residuals[margin.observed], margin.threshold)
    periods = np.arange(len(values)) * min(PERIODS, len(values) // 8) // len(values)
    season = _pattern(values, np.asarray(index.month)[margin.observed]) if design.months else Pattern()
    return Check(*_anderson_darling(margin), _pattern(values, periods), season)


def margin_cautions(
    names: Sequence[str], margins: Sequence[Margin], checks: Sequence[Check]
) -> list[Caution]:
    level = _FALSE_ALARM / (3 * len(names))
    rows = list(zip(names, margins, checks, strict=True))
    found = []
    for law, (problem, remedy) in _POOR_FIT.items():
        if poor := [name for name, margin, one in rows if margin.law == law and one.p_fit < level]:
            found.append(
                Caution("poor_margin", f"{problem} {', '.join(poor)} (Anderson–Darling test). {remedy}", poor)
            )
    if bounded := [name for name, margin, _ in rows if margin.shape < -0.5]:
        found.append(
            Caution(
                "bounded_tail",
                f"The fitted shape of {', '.join(bounded)} is below -0.5, where the upper endpoint is close "
                "to the largest value and standard errors do not hold. Compare with "
                f"{flag('margins', 'rank')}.",
                bounded,
            )
        )
    for what, kind in _PATTERNS.items():
        patterns = [(name, margin, getattr(one, what)) for name, margin, one in rows]
        left = [row for row in patterns if row[2].p < level and row[2].share > LEAST_SHARE]
        if left:
            listed = ", ".join(f"{name} {pattern.share:.0%}" for name, _, pattern in left)
            found.append(
                Caution(
                    kind,
                    f"A {what} is left in the margins, and a shared {what} looks like dependence. Its share "
                    f"of the ranks' variance: {listed}. {_remedy(what, [margin for _, margin, _ in left])}",
                    [name for name, _, _ in left],
                )
            )
    return found


_PATTERNS: dict[str, Kind] = {"trend": "trend_left", "season": "season_left"}
_POOR_FIT = {
    "gev": (
        "The GEV distribution is a poor fit to",
        f"Compare with {flag('margins', 'rank')} and {flag('detrend', True)}.",
    ),
    "pareto": ("The generalised Pareto tail is a poor fit to", f"Try a higher {flag('threshold')}."),
    "frechet": (
        "The unit Fréchet distribution is a poor fit to",
        f"If the values are not on that scale, use {flag('margins', 'gev')} or rank.",
    ),
}


def _remedy(what: str, margins: Sequence[Margin]) -> str:
    narrow = f"fewer months with {flag('months')}"
    if what == "trend":
        narrow = f"a shorter period with {flag('start')} and {flag('end')}"
    if margins[0].law == "frechet":
        return f"Use {flag('margins', 'gev')}, or {narrow}."
    if all(margin.law != "gev" and not getattr(margin.model.location, what) for margin in margins):
        return f"Remove it with {flag('detrend', True)} or {flag('location', what)}, or fit {narrow}."
    return f"Set more terms with {flag('location')} and {flag('scale')}, or fit {narrow}."


def _pattern(values: Float[np.ndarray, " n"], groups: Int[np.ndarray, " n"]) -> Pattern:
    """The Kruskal–Wallis test, and the share of the ranks' variance between groups beyond chance."""
    _, groups, counts = np.unique(groups, return_inverse=True, return_counts=True)
    ranks = pd.Series(values).rank().to_numpy() - (len(values) + 1) / 2
    if not 1 < len(counts) < len(values) or not ranks.any():
        return Pattern()
    statistic = np.sum(np.bincount(groups, ranks) ** 2 / counts) / ranks.var(ddof=1)
    share = max(statistic - len(counts) + 1, 0) / (len(values) - len(counts))
    return Pattern(float(chdtrc(len(counts) - 1, statistic)), float(share))


def _spread_ties(values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Sorted, with ties spread over the interval they were rounded from: rounding alone is no poor fit."""
    levels, counts = np.unique(values, return_counts=True)
    edges = np.r_[levels[0], (levels[1:] + levels[:-1]) / 2, levels[-1]]
    spread = np.interp(np.arange(len(values)) + 0.5, np.r_[0, np.cumsum(counts)], edges)
    return np.where(np.repeat(counts, counts) > 1, spread, np.sort(values))


def _anderson_darling(margin: Margin) -> tuple[float, float]:
    residuals = _spread_ties(margin.residuals[margin.observed])
    if margin.law == "rank" or (margin.law == "frechet" and not np.isnan(margin.threshold)):
        return np.nan, np.nan
    if margin.law == "pareto":
        excess = residuals[residuals > margin.threshold] - margin.threshold
        log_above = -log_frechet(excess / np.exp(margin.parameters[LOG_TAIL_SCALE]), margin.shape)
        log_below = np.log(-np.expm1(log_above))
    else:
        log_below = -1 / margin.to_frechet(residuals)
        log_above = np.log(-np.expm1(log_below))
    count = len(log_below)
    statistic = float(-count - np.mean((2 * np.arange(count) + 1) * (log_below + log_above[::-1])))
    return statistic, anderson_darling_p(statistic, margin.law, margin.shape)


def anderson_darling_p(statistic: float, law: str, shape: float) -> float:
    """The large-sample p-value, allowing for the parameters that were estimated.

    The statistic is a weighted sum of squares of a Brownian bridge from which the directions of the
    parameters are projected out. Its tail is that of the chi-square with the same three moments.
    """
    grid = np.sin(np.pi / 2 * np.arange(1, CELLS) / CELLS) ** 2
    widths = np.diff(grid, prepend=0, append=1)
    covariance = np.minimum.outer(grid, grid) - np.outer(grid, grid)
    if law != "frechet":
        # These functions span the derivatives of the distribution function by the parameters.
        shape = shape if abs(shape) > 0.01 else 0.01
        depth = -np.log(-np.log(grid)) if law == "gev" else -np.log1p(-grid)
        spans = np.stack([depth, np.expm1(-shape * depth), np.ones_like(grid)])
        slopes = -grid * np.log(grid) * spans if law == "gev" else (1 - grid) * spans[:2]
        cells = np.diff(slopes, prepend=0, append=0)
        covariance -= slopes.T @ np.linalg.solve(cells / widths @ cells.T, slopes)
    kernel = covariance * (widths[1:] + widths[:-1]) / (2 * grid * (1 - grid))
    square = np.einsum("ij,jk->ik", kernel, kernel)
    first, second, third = np.trace(kernel), np.trace(square), np.sum(square * kernel.T)
    freedom = second**3 / third**2
    return float(chdtrc(freedom, max((statistic - first) * second / third + freedom, 0)))
