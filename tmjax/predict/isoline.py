"""The pairs of levels that share one joint return period, with a band and the most likely of them.

Each variable's levels are placed on the Gumbel scale of its predictive law. There the isoline of any draw
crosses every diagonal once, so the curves are found by bisection along a set of diagonals.
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from tmjax.base.validation import check_choice, interval_ends
from tmjax.base.wording import flag
from tmjax.cautions import Caution, warn
from tmjax.errors import InputError
from tmjax.model.families.copulas import Copulas
from tmjax.model.families.regions import Quota, Region, frechet_of, survival_of
from tmjax.predict.baseline import Baseline
from tmjax.predict.bounds import warn_of_signs
from tmjax.predict.cautioning import check_variables, warn_of_ranks, warn_of_season
from tmjax.predict.event import LONGEST_PERIOD
from tmjax.predict.joint_check import check_event, report
from tmjax.predict.joint_draws import JointDraws, check_draws_and_seed, joint_draws, kind_of_tree
from tmjax.predict.law import Law, Values
from tmjax.predict.levels import least_level, runs_of_event, typical
from tmjax.predict.runs import has_runs

_POINTS, _BISECTIONS, _DRAWS, _DRAWS_WITH_SLOTS = 61, 14, 500, 200
# These are on the Gumbel scale: where a variable's axis begins, how far it goes on beyond the return level,
# how far the arms of an "any" curve reach, and half the side of the box in which a density is taken.
_LOWEST, _BEYOND, _ARM, _BOX = -1.5, 14.0, 4.0, 0.1
_HOW = {"all": "all", "and": "all", "any": "any", "or": "any"}


class _Axis:
    """A smooth rising map from the Gumbel scale to one variable's upward levels, which every draw fits on."""

    def __init__(self, laws: Sequence[Law], weights: Values, counts: Values, top: float) -> None:
        self.sign = laws[0].sign
        z = np.exp(np.linspace(_LOWEST - 1, top + _BEYOND, 60))[:, None]
        pooled = np.concatenate([self.sign * law.from_frechet(z).ravel() for law in laws])
        levels = np.unique(np.quantile(pooled, np.linspace(0, 1, 600)))
        by_draw = [survival_of(law.to_frechet(self.sign * levels[:, None])) @ counts for law in laws]
        survival = np.clip(np.average(by_draw, axis=0, weights=weights) / counts.sum(), 1e-300, 1 - 1e-12)
        self._knots = np.log(frechet_of(survival)), levels

    def level(self, gumbel: Values) -> Values:
        """Return levels in the data's units."""
        return self.sign * np.interp(gumbel, *self._knots)


class _Pair:
    """The probability that two variables exceed levels, under each draw."""

    def __init__(self, baseline: Baseline, drawn: JointDraws, how: str, top: float) -> None:
        self.span, self.drawn, self.how = baseline.span, drawn, how
        by_variable = zip(*drawn.laws, strict=True)
        self.axes = [_Axis(laws, drawn.weights, self.span.counts, top) for laws in by_variable]

    def levels(self, gumbel: Float[np.ndarray, "2 ..."]) -> Float[np.ndarray, "2 ..."]:
        return np.array([axis.level(own) for axis, own in zip(self.axes, gumbel, strict=True)])

    def region(self, gumbel: Float[np.ndarray, "2 #draws points"], how: str) -> Region:
        """Return the event at each point, for each draw and slot."""
        levels = np.broadcast_to(self.levels(gumbel), (2, len(self.drawn.laws), gumbel.shape[-1]))
        by_draw = zip(self.drawn.laws, levels.swapaxes(0, 1), strict=True)
        z = np.array([[law.to_frechet(x[:, None]) for law, x in zip(*own, strict=True)] for own in by_draw])
        z = np.moveaxis(z, 1, -1)
        return (
            Region.all_above(z)
            if how == "all"
            else Region.all_above(np.zeros_like(z))._replace(quotas=(Quota(z, 1),))
        )

    def probability(
        self, gumbel: Float[np.ndarray, "2 #draws points"], runs: Values
    ) -> Float[np.ndarray, "draws points"]:
        return self.span.probability(self.drawn.trees.probabilities(self.region(gumbel, self.how)), runs)

    def density(self, gumbel: Float[np.ndarray, "2 points"]) -> Float[np.ndarray, " points"]:
        """Find the predictive density in the data's units, up to a factor, as that of a small box."""
        mass = np.zeros(gumbel.shape[1])
        for signs in ([1, 1], [1, -1], [-1, 1], [-1, -1]):
            corner = self.region((gumbel + _BOX * np.array(signs)[:, None])[:, None], "all")
            mass += (
                np.prod(signs)
                * self.drawn.weights
                @ (self.drawn.trees.probabilities(corner) @ self.span.counts)
            )
        area = np.abs(self.levels(gumbel + _BOX) - self.levels(gumbel - _BOX)).prod(axis=0)
        return np.divide(np.maximum(mass, 0), area, out=np.zeros_like(mass), where=area > 0)


def isoline(
    models: Copulas,
    baseline: Baseline,
    variables: Any,
    period: Any,
    how: str,
    level: float,
    draws: int | None,
    seed: int,
) -> pd.DataFrame:
    """Compute `Fit.isoline`."""
    ends, columns = interval_ends(level, flag("level")), _read_pair(baseline, variables, period)
    check_choice(how, flag("how"), tuple(_HOW))
    check_draws_and_seed(draws, seed)
    span, how, survival = baseline.span, _HOW[how], np.array(1 / period)
    check_variables(baseline, columns, by_name=True)
    warn_of_season(baseline, columns)
    warn_of_ranks(baseline, columns, float(span.in_a_block(survival)))
    usual = _DRAWS if len(span.counts) == 1 else _DRAWS_WITH_SLOTS
    drawn = joint_draws(models, baseline, columns, draws or usual, seed)
    top = float(np.log(frechet_of(span.in_a_block(survival))))
    pair = _Pair(baseline, drawn, how, top)
    # Strong dependence bends the curve sharply in its middle, so the diagonals are densest there.
    offsets = (
        np.sinh(np.linspace(3, -3, _POINTS)) / np.sinh(3) * (max(top - _LOWEST, 1) if how == "all" else _ARM)
    )
    shifts = np.array([np.maximum(offsets, 0), np.maximum(-offsets, 0)])[:, None]
    shifts = shifts - np.abs(offsets) if how == "all" else shifts

    def solve(runs: Values, by_draw: bool, points: Any = slice(None)) -> Values:
        """Find where the diagonals meet the predictive curve, or the curve of each draw."""

        def exceeding(places: Values) -> Values:
            found = pair.probability(places + shifts[..., points], runs)
            return found[None] if by_draw else np.average(found, axis=0, weights=drawn.weights)[None, None]

        low = np.full((len(drawn.weights) if by_draw else 1, len(offsets[points])), _LOWEST - 1)
        return least_level(
            exceeding, survival, low, np.full_like(low, top + _BEYOND), 1, _BISECTIONS + 2 * (not by_draw)
        )

    # Runs are measured at the middle and at both ends, and change smoothly between them.
    anchors, runs = [_POINTS - 1, _POINTS // 2, 0], np.ones((len(drawn.weights), 1))
    if has_runs(baseline):
        at_anchors = typical(pair.region(solve(runs, False, anchors) + shifts[..., anchors], how))
        found = [
            runs_of_event(baseline, columns, at_anchors.at(place), len(runs), seed) for place in range(3)
        ]
        runs = np.array([np.interp(offsets, offsets[anchors], own) for own in np.transpose(found)])
    curve = (solve(runs, by_draw=False) + shifts)[:, 0]
    band = baseline.interval(solve(runs, by_draw=True), drawn.weights, kind_of_tree(drawn.trees.forest), ends)
    regions = typical(pair.region(curve[:, None], how))
    modelled = _beyond_thresholds(baseline, columns, regions)
    density = pair.density(curve)
    best = int(np.argmax(np.where(modelled | ~modelled.any(), density, -1)))

    names = [baseline.inputs.variables[column] for column in columns]
    # Where a level is so low that it hardly matters, the band's edges need not follow it further down.
    lower, upper = np.maximum(
        band[:, None] + shifts[:, 0], curve.min(axis=1, keepdims=True) if how == "all" else -np.inf
    )
    suffixes = {"": curve, "_lower": lower, "_upper": upper}
    values = {
        f"{name}{end}": x
        for end, gumbel in suffixes.items()
        for name, x in zip(names, pair.levels(gumbel), strict=True)
    }
    table = pd.DataFrame(values | {"density": density / (density[best] or 1), "modelled": modelled})
    warn_of_signs({name: table.loc[best, [name]] for name in names}, baseline.inputs)
    at_best = regions.at(best)
    at_home = at_best.at(np.argmin(at_best.lowest_levels().prod(axis=-1)))
    checks = [check_event(models, baseline, columns, at_home)]
    table.attrs = baseline.attrs | {
        "variables": names,
        "period": float(period),
        "how": how,
        "design_point": {name: float(table[name][best]) for name in values},
        "check": report(baseline, columns, checks, "to have the event of the design point"),
    }
    return table


def _read_pair(baseline: Baseline, variables: Any, period: Any) -> list[int]:
    names = [variables] if isinstance(variables, str) or not np.iterable(variables) else list(variables)
    columns = [baseline.column(name) for name in names]
    if len(columns) != 2 or columns[0] == columns[1]:
        raise InputError(
            f"{flag('isoline', in_python='variables=')} must name two variables, not {variables!r}."
        )
    if isinstance(period, bool) or not isinstance(period, Real) or not 1 < float(period) <= LONGEST_PERIOD:
        raise InputError(f"{flag('period')} must be one number above 1 and up to 1e12, not {period!r}.")
    taken = [f"{name}{end}" for name in names for end in ("", "_lower", "_upper")]
    if len({*taken, "density", "modelled"}) < len(taken) + 2:
        raise InputError(
            f"The names {names} clash with an isoline's own columns. Rename them, and fit again."
        )
    return columns


def _beyond_thresholds(
    baseline: Baseline, columns: list[int], regions: Region
) -> Bool[np.ndarray, " points"]:
    """Mark the points at which both levels are beyond their thresholds, in the slot that is most extreme."""
    levels, thresholds = regions.lowest_levels(), baseline.inputs.margins.thresholds
    if thresholds is None:
        return np.ones(len(levels), bool)
    modelled = (levels.min(axis=1) >= thresholds[columns]).all(axis=1)
    if not modelled.any():
        text = (
            "The whole isoline is short of the thresholds. A censored fit learns dependence only beyond "
            f"them, so choose a longer {flag('period')} or a lower {flag('threshold')}."
        )
        warn(Caution("below_threshold", text, [baseline.inputs.variables[column] for column in columns]))
    return modelled
