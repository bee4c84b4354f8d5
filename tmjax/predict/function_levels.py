"""Return levels of any function of the variables, by simulation."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from tmjax.base.wording import flag
from tmjax.cautions import Caution, warn
from tmjax.errors import InputError
from tmjax.model.families.copulas import Copulas
from tmjax.model.families.regions import survival_of
from tmjax.predict import joint_check
from tmjax.predict.baseline import Baseline
from tmjax.predict.joint_draws import has_independent_pair, joint_draws, representatives
from tmjax.predict.law import Law, Values, in_own_units
from tmjax.predict.levels import least_level
from tmjax.predict.runs import extremal_index, has_runs
from tmjax.predict.scenarios import REPLICATES, Scenarios
from tmjax.predict.span import Span

_SIMULATIONS = (2**10, 2**11, 2**12, 2**13, 2**14, 2**15)
# Fixed margins leave so narrow a band that fewer simulations are never enough.
_FEWEST_WITH_FIXED_MARGINS = 2**13
# By default uncertain margins take at most about this many simulated values, which is a few seconds.
_MOST_VALUES = 2.4e7
_TRIAL_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 12, 200, 500

Levels = Float[np.ndarray, " levels"]
Function = Callable[[pd.DataFrame], Any]


class _Tolerance(NamedTuple):
    """How much simulation error is tolerated in a probability.

    It is `of_spread` times the posterior standard deviation, but kept between the shares `least` and `most`
    of the probability itself.
    """

    of_spread: float
    least: float
    most: float


_AIM, _LIMIT = _Tolerance(0.25, 0.02, 0.1), _Tolerance(0.5, 0.05, 0.25)


class Estimate(NamedTuple):
    """The return levels of the prediction and of each draw.

    `noise` is the simulation error of the probability of exceeding a level, and `spread` is its posterior
    standard deviation. Both are shares of that probability.
    """

    predictive: Levels
    by_draw: Float[np.ndarray, "draws levels"]
    weights: Float[np.ndarray, " draws"]
    independent: Bool[np.ndarray, " draws"]
    noise: Levels
    spread: Levels

    def noisy(self, tolerance: _Tolerance) -> np.ndarray:
        return self.noise > np.clip(tolerance.of_spread * self.spread, tolerance.least, tolerance.most)


class _Curve(NamedTuple):
    """A simulated law: its values in rising order, and the probability of exceeding the j smallest."""

    values: Float[np.ndarray, " n"]
    above: Float[np.ndarray, " n+1"]

    @classmethod
    def of(cls, values: Float[np.ndarray, " n"], mass: Float[np.ndarray, " n"]) -> "_Curve":
        order = np.argsort(values)
        return cls(values[order], np.r_[np.cumsum(mass[order[::-1]])[::-1], 0])

    def exceeding(self, levels: Values) -> Values:
        return self.above[np.searchsorted(self.values, levels, side="right")]

    def place_of(self, survival: Values) -> np.ndarray:
        """Find the least values that are exceeded with at most these probabilities."""
        return np.searchsorted(-self.above[1:], -survival)


def function_levels(
    models: Copulas,
    baseline: Baseline,
    function: Function,
    used: list[int],
    survival: Levels,
    draws: int | None,
    simulations: int | None,
    seed: int,
) -> Estimate:
    """Find a function's return levels from enough simulations, and warn if their noise still shows."""
    simulate = partial(_simulated, models, baseline, function, used, survival, seed=seed)
    # A slot costs less than a variable, since all slots share the simulated points.
    cost = len(used) + 2 * (len(baseline.span.counts) - 1) // 3
    size = simulations or _enough_simulations(simulate, cost, baseline.uncertain)
    estimate = simulate(draws or _usual_draws(size * cost, baseline.uncertain), size)
    if (noisy := estimate.noisy(_LIMIT)).any():
        text = (
            f"Simulation noise of up to {estimate.noise[noisy].max():.0%} in the probability shows from "
            f"period {1 / survival[noisy].max():g}. Raise {flag('simulations')} above {size}."
        )
        warn(Caution("simulation_noise", text, [baseline.inputs.variables[column] for column in used]))
    return estimate


def _usual_draws(values_a_draw: int, uncertain: bool) -> int:
    return (
        int(np.clip(_MOST_VALUES / values_a_draw, _FEWEST_DRAWS, _MOST_DRAWS)) if uncertain else _FEWEST_DRAWS
    )


def _enough_simulations(simulate: Callable[[int, int], Estimate], variables: int, uncertain: bool) -> int:
    """Choose the number of simulations by short trials.

    More simulations take the place of draws only where their noise would be warned of.
    """
    sizes = [size for size in _SIMULATIONS if size >= _FEWEST_WITH_FIXED_MARGINS]
    if uncertain:
        affordable = [size for size in _SIMULATIONS if _FEWEST_DRAWS * size * variables <= _MOST_VALUES]
        sizes = affordable or [_SIMULATIONS[0]]
    for size, larger in pairwise(sizes):
        costs_draws = uncertain and _usual_draws(larger * variables, uncertain) < _MOST_DRAWS
        if not simulate(_TRIAL_DRAWS, size).noisy(_LIMIT if costs_draws else _AIM).any():
            return size
    return sizes[-1]


def _simulated(
    models: Copulas,
    baseline: Baseline,
    function: Function,
    used: list[int],
    survival: Levels,
    draws: int,
    size: int,
    seed: int,
) -> Estimate:
    """Find a function's return levels from `size` simulated points under each of about `draws` draws."""
    trees, weights, margins = joint_draws(models, baseline, used, draws, seed)
    span, runs = baseline.span, _runs(baseline, function, used, len(weights), seed)
    scenarios = Scenarios(trees.forest, size, float(span.in_a_block(survival.min())), seed)
    names, mass = [baseline.inputs.variables[i] for i in used], scenarios.weights.ravel() / REPLICATES
    curves, by_draw, noise = [], [], []
    for number, laws in enumerate(margins):
        residuals = scenarios.residuals(trees[number], laws).reshape(len(used), -1)
        values = _in_every_slot(function, names, laws, residuals)
        curve = _over_the_span([_Curve.of(of_slot, mass) for of_slot in values], span, runs[number])
        at = curve.place_of(survival)
        by_draw.append(curve.values[at])
        beyond = values[:, None] > by_draw[-1][:, None]
        shares = np.einsum(
            "slrn,rn->rls", beyond.reshape(*beyond.shape[:2], REPLICATES, -1), scenarios.weights
        )
        by_replicate = span.probability(shares, runs[number])
        # Replicates agree falsely if none gets beyond the level, so the last point's own weight counts too.
        noise.append(by_replicate.var(axis=0, ddof=1) / REPLICATES + np.diff(curve.above)[at] ** 2)
        curves.append(curve._replace(above=curve.above.astype(np.float32)))

    def exceeding(levels: Values) -> Values:
        return np.array([curve.exceeding(levels) for curve in curves])

    def mean(x: Any) -> Values:
        return np.average(x, axis=0, weights=weights)

    ends = np.min(by_draw, axis=0), np.max(by_draw, axis=0)
    predictive = least_level(lambda levels: mean(exceeding(levels)), survival, *ends, cuts=39, rounds=7)
    # Land on a value that the function took, so that an index in whole numbers stays whole.
    predictive = np.max([_largest_at_most(curve.values, predictive) for curve in curves], axis=0)
    probabilities = exceeding(predictive)
    spread = np.sqrt(mean((probabilities - mean(probabilities)) ** 2))
    return Estimate(
        predictive,
        np.array(by_draw),
        weights,
        has_independent_pair(trees.forest),
        np.sqrt(mean(noise)) / survival,
        spread / survival,
    )


def _in_every_slot(
    function: Function, names: list[str], laws: Sequence[Law], residuals: Float[np.ndarray, "D points"]
) -> Float[np.ndarray, "slots points"]:
    columns = [law.of_residuals(own[:, None]).T.ravel() for law, own in zip(laws, residuals, strict=True)]
    return _apply(function, pd.DataFrame(np.array(columns).T, columns=names)).reshape(-1, residuals.shape[1])


def _over_the_span(curves: list[_Curve], span: Span, runs: float) -> _Curve:
    """Turn the laws of one block in each slot into the law of the largest value in the whole span."""
    if span.is_one_block:
        return curves[0]
    values = np.sort(np.concatenate([curve.values for curve in curves]))
    # As many values are kept as one slot has, ever more densely towards the top.
    from_the_top = np.unique(np.geomspace(1, len(values), len(curves[0].values)).round().astype(int))
    values = values[-from_the_top[::-1]] if len(curves) > 1 else values
    above = span.probability(np.transpose([curve.exceeding(values) for curve in curves]), runs)
    return _Curve(values, np.r_[1, above])


def _of_the_record(
    baseline: Baseline, function: Function, used: list[int], z: Float[np.ndarray, "rows D"], slots: Any
) -> Float[np.ndarray, " rows"]:
    """Apply the function to the record's rows, as they would be in these slots of the baseline."""
    values = in_own_units([baseline.fitted[column] for column in used], z.T, slots)
    return _apply(function, pd.DataFrame(values.T, columns=[baseline.inputs.variables[i] for i in used]))


def _runs(baseline: Baseline, function: Function, used: list[int], draws: int, seed: int) -> Values:
    index, z = baseline.rows(used)
    if not has_runs(baseline) or not len(z):
        return np.ones(draws)
    values = _of_the_record(baseline, function, used, z, baseline.span.slot_of_rows(index))
    return extremal_index(baseline, index, values, 0, draws, seed)


def check_function(
    models: Copulas, baseline: Baseline, function: Function, used: list[int], seed: int
) -> joint_check.Check | None:
    """Count the record's rows in which the function passes the level that a few dozen should."""
    if (z := joint_check.checkable_rows(baseline, used)) is None:
        return None
    thresholds = baseline.inputs.margins.thresholds
    tail = min(joint_check.CASES / len(z), 0.5 if thresholds is None else survival_of(thresholds[used]).min())
    rows, weights = representatives(models.of_variables(used), joint_check.DRAWS)
    trees, laws = models[rows].of_variables(used), [baseline.fitted[i].in_slots([0]) for i in used]
    scenarios = Scenarios(trees.forest, _SIMULATIONS[1], float(tail), seed)
    names, mass = [baseline.inputs.variables[i] for i in used], scenarios.weights.ravel() / REPLICATES
    residuals = (
        scenarios.residuals(trees[number], laws).reshape(len(used), -1) for number in range(len(rows))
    )
    curves = [_Curve.of(_in_every_slot(function, names, laws, own)[0], mass) for own in residuals]
    level = np.asarray(np.median([curve.values[curve.place_of(np.asarray(tail))] for curve in curves]))
    # Ranks take the margins' own errors out, so that only the dependence is on trial.
    ranked = -1 / np.log(pd.DataFrame(z).rank().to_numpy() / (len(z) + 1))
    happened = _of_the_record(baseline, function, used, ranked, [0]) > level
    probabilities = np.clip([curve.exceeding(level) for curve in curves], 0, 1)
    return joint_check.compare_counts(happened, probabilities, weights, float(tail), (z > 1 / tail).T)


def _largest_at_most(ordered: Float[np.ndarray, " n"], levels: Levels) -> Levels:
    count = np.searchsorted(ordered, levels, side="right")
    return np.where(count > 0, ordered[count - 1], -np.inf)


def _apply(function: Function, table: pd.DataFrame) -> np.ndarray:
    result = function(table)
    try:
        values = np.asarray(result, float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape != (len(table),):
        raise InputError(
            "The function must return one number for each row of the DataFrame that it is given, "
            "as lambda draws: draws.max(axis=1) does."
        )
    if not np.isfinite(values).all():
        row = table[~np.isfinite(values)].iloc[0].to_dict()
        raise InputError(
            f"The function gave NaN or infinity for {row}. It must give a number for any draw, also far "
            "beyond the data or below 0: clip the draws where it is undefined."
        )
    return values
