"""Goodness of fit: does a margin have the right law, and is a trend or a season left in it?"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import chdtrc

from tmjax.base.wording import flag, listing
from tmjax.cautions import Caution, Kind
from tmjax.data.record import Record
from tmjax.estimate.frechet_data import is_unit_frechet
from tmjax.margins.design import Design
from tmjax.margins.margin import LOG_TAIL_SCALE, SHAPE, Margin, log_frechet
from tmjax.margins.options import ShapePrior
from tmjax.margins.steps import find_step, step_remedy
from tmjax.margins.terms import SEASONS, TRENDS

# This probability of any false warning on a site is shared between its variables and the three checks.
_FALSE_ALARM = 0.01
# In a long series any pattern is significant; below this share of the ranks' variance it is harmless.
LEAST_SHARE = 0.02
# Above a threshold, a pattern matters once it would make joint exceedances this much more frequent.
LEAST_CROWDING = 0.2
# An estimated shape conflicts with its prior if they are more than this many standard deviations apart.
_PRIOR_CONFLICT = 3
PERIODS, CELLS, _LONGEST_RUN = 8, 100, 10


class Pattern(NamedTuple):
    """How much more the values differ between groups of rows than they would by chance.

    Attributes:
        p: the p-value of the Kruskal–Wallis test.
        share: how much of the ranks' variance the groups explain. Under a high threshold it is small however
            strong the pattern is.
        crowding: the squared coefficient of variation of the groups' rates of exceedance. Independent
            variables that share the pattern exceed together 1 + `crowding` times as often as without it.
    """

    p: float = np.nan
    share: float = np.nan
    crowding: float = np.nan

    @property
    def matters(self) -> bool:
        return self.share > LEAST_SHARE or self.crowding > LEAST_CROWDING

    def describe(self) -> str:
        if np.isnan(self.crowding):
            return f"{self.share:.0%}"
        return f"{np.sqrt(self.crowding):.0%}"


class Check(NamedTuple):
    anderson_darling: float
    p_fit: float
    trend: Pattern
    season: Pattern


def check_margin(margin: Margin, index: pd.Index, design: Design) -> Check:
    # Below a threshold, values count only as being below it.
    values = np.fmax(margin.residuals[margin.observed], margin.threshold)
    periods = np.arange(len(values)) * min(PERIODS, len(values) // 8) // len(values)
    trend, season = _pattern(values, periods, margin.threshold), Pattern()
    if design.months:
        season = _pattern(values, np.asarray(index.month)[margin.observed], margin.threshold)
    return Check(*_anderson_darling(margin), trend, season)


def margin_cautions(
    record: Record, design: Design, margins: Sequence[Margin], checks: Sequence[Check], detrended: bool
) -> Iterator[Caution]:
    """Warn of margins that fit poorly, have a bounded tail, or leave a trend or a season.

    `detrended` says what was tried already, so that each remedy is one that works.
    """
    names = record.variables
    level = _FALSE_ALARM / (3 * len(names))
    rows = list(zip(names, margins, checks, strict=True))
    for law, (problem, remedy) in _POOR_FIT.items():
        if poor := [name for name, margin, one in rows if margin.law == law and one.p_fit < level]:
            text = f"{problem} {', '.join(poor)} (Anderson–Darling test). {remedy}"
            yield Caution("poor_margin", text, poor)
    censored = [(name, x) for name, x, _ in rows if x.law == "frechet" and not np.isnan(x.threshold)]
    if poor := [name for name, margin in censored if not is_unit_frechet(margin.residuals, margin.threshold)]:
        problem, remedy = _POOR_FIT["frechet"]
        yield Caution("poor_margin", f"{problem} {', '.join(poor)} above the threshold. {remedy}", poor)
    if bounded := [name for name, margin, _ in rows if margin.shape < -0.5]:
        text = (
            f"The fitted shape of {', '.join(bounded)} is below -0.5, where the upper endpoint is close to "
            f"the largest value and standard errors do not hold. Compare with {flag('margins', 'rank')}."
        )
        yield Caution("bounded_tail", text, bounded)
    for what, kind in _PATTERNS.items():
        patterns = [(name, margin, getattr(one, what)) for name, margin, one in rows]
        left = [row for row in patterns if row[2].p < level and row[2].matters]
        if left:
            listed = ", ".join(f"{name} {pattern.describe()}" for name, _, pattern in left)
            remedies, smooth = [], []
            for name, margin, _ in left:
                if what == "trend" and (step := find_step(record, name, design, margin)):
                    remedies.append(step_remedy(name, step, design, margin, detrended))
                else:
                    smooth.append(margin)
            if smooth:
                general = _remedy(what, smooth, detrended, record.dated)
                remedies.append(f"For the others, {general[0].lower()}{general[1:]}" if remedies else general)
            remedy = " ".join(remedies)
            in_tail = not np.isnan(left[0][1].threshold)
            size = (
                "The rate of exceedance varies with it by" if in_tail else "Its share of the ranks' variance"
            )
            text = f"A {what} is left in the margins, and a shared {what} looks like dependence."
            yield Caution(kind, f"{text} {size}: {listed}. {remedy}", [name for name, _, _ in left])


def prior_cautions(names: Sequence[str], margins: Sequence[Margin], prior: ShapePrior) -> list[Caution]:
    """Warn of shapes that the prior would pull well away from what the data say."""
    shapes = {
        name: margin.shape
        for name, margin in zip(names, margins, strict=True)
        if margin.law in ("gev", "pareto")
        and abs(margin.shape - prior.mean)
        > _PRIOR_CONFLICT * np.hypot(prior.sd, margin.standard_errors[SHAPE])
    }
    text = (
        f"The estimated shape of {listing(f'{name} ({shape:.2f})' for name, shape in shapes.items())} is far "
        f"from its prior, of mean {prior.mean:g} and standard deviation {prior.sd:g}, which pulls "
        f"predictions. If such a tail is plausible, widen the prior, as with {flag('shape_prior', '0,1')}."
    )
    return [Caution("shape_prior", text, shapes)] if shapes else []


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


def _remedy(what: str, margins: Sequence[Margin], detrended: bool, dated: bool) -> str:
    narrow = f"fewer months with {flag('months')}"
    if what == "trend":
        narrow = f"a shorter period with {flag('start')} and {flag('end')}" if dated else "fewer rows"
    if margins[0].law == "frechet":
        return f"Use {flag('margins', 'gev')}, or {narrow}."
    untried = not detrended and (not dated or all(margin.law != "gev" for margin in margins))
    if untried and not any(getattr(margin.model.location, what) for margin in margins):
        return f"Remove it with {flag('detrend', True)} or {flag('location', what)}, or fit {narrow}."
    highest = max((TRENDS if what == "trend" else SEASONS).values())
    if all(getattr(terms, what) >= highest for margin in margins for terms in margin.model):
        return f"No further terms are left. Give its cause in {flag('covariates')}, or fit {narrow}."
    return f"Set more terms with {flag('location')} and {flag('scale')}, or fit {narrow}."


def _pattern(values: Float[np.ndarray, " n"], groups: Int[np.ndarray, " n"], threshold: float) -> Pattern:
    """Run the Kruskal–Wallis test between the groups, and measure the size of what it finds."""
    _, groups, counts = np.unique(groups, return_inverse=True, return_counts=True)
    ranks = pd.Series(values).rank().to_numpy() - (len(values) + 1) / 2
    if not 1 < len(counts) < len(values) or not ranks.any():
        return Pattern()
    statistic = np.sum(np.bincount(groups, ranks) ** 2 / counts) / ranks.var(ddof=1)
    rate = np.mean(values > threshold)
    if 0 < rate < 1:
        # Exceedances that come in runs differ more between groups by chance alone.
        pulls = (values > threshold) - rate
        batches = np.add.reduceat(pulls, np.arange(0, len(pulls), _LONGEST_RUN))
        statistic /= max(np.sum(batches**2) / np.sum(pulls**2), 1)
    share = max(statistic - len(counts) + 1, 0) / (len(values) - len(counts))
    crowding = share * (1 - rate) / rate if rate else np.nan
    return Pattern(float(chdtrc(len(counts) - 1, statistic)), float(share), float(crowding))


def _spread_ties(values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """Sort the values, and spread ties over the interval they were rounded from.

    Rounding alone should not count as a poor fit.
    """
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
    """Return the large-sample p-value, allowing for the parameters that were estimated.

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
