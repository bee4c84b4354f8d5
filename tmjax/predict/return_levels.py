"""Return levels of a variable or of any function of the variables, with credible bands."""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from tmjax.base.validation import interval_ends, whole_number
from tmjax.base.wording import flag
from tmjax.cautions import Caution
from tmjax.errors import InputError
from tmjax.margins.bayes.sampler import DRAWS
from tmjax.model.families.copulas import Copulas
from tmjax.predict.baseline import Baseline, Law
from tmjax.predict.cautioning import check_month, repeat_warnings, warn, warn_of_ranks
from tmjax.predict.joint_draws import has_independent_pair, joint_draws
from tmjax.predict.scenarios import REPLICATES, Scenarios

_PERIODS = (2, 5, 10, 20, 50, 100, 200, 500)
_LONGEST_PERIOD = 1e12
_SIMULATIONS = (2**10, 2**11, 2**12, 2**13, 2**14, 2**15)
# Fixed margins leave so narrow a band that fewer simulations are never enough.
_FEWEST_WITH_FIXED_MARGINS = 2**13
# By default uncertain margins take at most about this many simulated values, which is a few seconds.
_MOST_VALUES = 2.4e7
_TRIAL_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 12, 200, 500

Levels = Float[np.ndarray, " levels"]


class _Tolerance(NamedTuple):
    """How much simulation error is tolerated in a probability.

    It is `of_spread` times the posterior standard deviation, but kept between the shares `least` and `most`
    of the probability itself.
    """

    of_spread: float
    least: float
    most: float


_AIM, _LIMIT = _Tolerance(0.25, 0.02, 0.1), _Tolerance(0.5, 0.05, 0.25)


class _Estimate(NamedTuple):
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


def return_level_table(
    models: Copulas,
    baseline: Baseline,
    function: Any,
    survival: Levels,
    level: float,
    columns: Any,
    draws: int | None,
    simulations: int | None,
    seed: int,
) -> pd.DataFrame:
    """Compute `Fit.return_levels`: exactly for one variable, and by simulation for a function."""
    ends = interval_ends(level, flag("level"))
    if draws is not None:
        whole_number(draws, flag("draws"), least=2)
    whole_number(seed, flag("seed"), least=0)
    if simulations is not None:
        whole_number(simulations, flag("simulations"), least=256)
    if callable(function):
        names = baseline.inputs.variables if columns is None else np.atleast_1d(columns).tolist()
        if not (used := list(dict.fromkeys(baseline.column(name) for name in names))):
            raise InputError(
                "columns= is empty. Name the variables that the function reads, or leave it out."
            )
        simulate = partial(_simulated, models, baseline, function, used, survival, seed=seed)
        size = simulations or _enough_simulations(simulate, len(used), baseline.uncertain)
        estimate = simulate(draws or _usual_draws(size * len(used), baseline.uncertain), size)
        if (noisy := estimate.noisy(_LIMIT)).any():
            text = (
                f"Simulation noise of up to {estimate.noise[noisy].max():.0%} in the probability shows from "
                f"period {1 / survival[noisy].max():g}. Raise {flag('simulations')} above {size}."
            )
            Caution("simulation_noise", text, names).warn(stacklevel=3)
    else:
        used = [baseline.column(function)]
        if simulations is not None:
            text = f"One variable's levels are not simulated, so {flag('simulations')} changes nothing."
            Caution("unused_option", text).warn(stacklevel=3)
        if draws is not None and not baseline.uncertain:
            text = f"One variable under a fixed margin has one law, so {flag('draws')} changes nothing."
            Caution("unused_option", text).warn(stacklevel=3)
        if columns is not None and np.atleast_1d(columns).tolist() != [function]:
            text = f"columns= is for a function. These levels are of {function} alone."
            Caution("unused_option", text).warn(stacklevel=3)
        laws = [baseline.fitted[used[0]]]
        if baseline.uncertain:
            count = draws or baseline.inputs.settings.get("bootstrap") or DRAWS
            laws = [law for (law,) in baseline.drawn(baseline.choose_draws(count, seed), used)]
        estimate = _exact(laws, survival)
    check_month(baseline, used, by_name=columns is not None or not callable(function))
    repeat_warnings(baseline, used)
    warn_of_ranks(baseline, used, survival.min())
    _warn_of_thresholds(baseline, used, survival)
    lower, upper = baseline.interval(estimate.by_draw, estimate.weights, estimate.independent, ends)
    table = pd.DataFrame({"probability": 1 - survival, "period": 1 / survival})
    table = table.assign(level=estimate.predictive, lower=lower, upper=upper)
    table.attrs = baseline.attrs | {"simulation_error": estimate.noise.tolist()}
    return table


def _usual_draws(values_a_draw: int, uncertain: bool) -> int:
    return (
        int(np.clip(_MOST_VALUES / values_a_draw, _FEWEST_DRAWS, _MOST_DRAWS)) if uncertain else _FEWEST_DRAWS
    )


def _enough_simulations(simulate: Callable[[int, int], _Estimate], variables: int, uncertain: bool) -> int:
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


def read_survival(probabilities: Any, periods: Any) -> Levels:
    """Return the probability of exceeding each level that is asked for."""
    if probabilities is not None and periods is not None:
        raise InputError(f"Give {flag('probabilities')} or {flag('periods')}, not both.")
    asked = probabilities if probabilities is not None else _PERIODS if periods is None else periods
    try:
        numbers = np.atleast_1d(np.asarray(asked, float))
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    with np.errstate(divide="ignore"):
        survival = 1 / numbers if probabilities is None else 1 - numbers
    if survival.ndim == 1 and len(survival) and np.all((survival < 1) & (survival > 0.99 / _LONGEST_PERIOD)):
        return survival
    if probabilities is None:
        raise InputError(f"{flag('periods')} count blocks, above 1 and up to 1e12, unlike {asked!r}.")
    raise InputError(f"{flag('probabilities')} must be above 0 and up to 1 - 1e-12, unlike {asked!r}.")


def _exact(laws: list[Law], survival: Levels) -> _Estimate:
    """Find one variable's return levels from its law in each draw, with no simulation."""
    sign = laws[0].sign
    by_draw = np.array([law.from_frechet(-1 / np.log1p(-survival)) for law in laws])

    def exceeding(values: Float[np.ndarray, "... levels"]) -> Float[np.ndarray, "... levels"]:
        with np.errstate(divide="ignore"):
            return np.mean([-np.expm1(-1 / law.to_frechet(sign * values)) for law in laws], axis=0)

    predictive = sign * _mixture_quantiles(exceeding, survival, sign * by_draw)
    return _Estimate(
        predictive, by_draw, np.ones(len(laws)), np.zeros(len(laws), bool), 0 * survival, 0 * survival
    )


def _simulated(
    models: Copulas,
    baseline: Baseline,
    function: Callable[[pd.DataFrame], Any],
    used: list[int],
    survival: Levels,
    draws: int,
    size: int,
    seed: int,
) -> _Estimate:
    """Find a function's return levels from `size` simulated points under each of about `draws` draws."""
    trees, weights, margins = joint_draws(models, baseline, used, draws, seed)
    scenarios = Scenarios(trees.forest, size, survival.min(), seed)
    names, mass = [baseline.inputs.variables[i] for i in used], scenarios.weights.ravel() / REPLICATES
    curves, by_draw, noise = [], [], []
    for number, laws in enumerate(margins):
        points = scenarios.values(trees[number], laws).reshape(len(used), -1)
        values = _apply(function, pd.DataFrame(points.T, columns=names))
        order = np.argsort(values)
        # above[j] is the probability of exceeding the j smallest values.
        ordered, above = values[order], np.r_[np.cumsum(mass[order[::-1]])[::-1], 0]
        at = np.searchsorted(-above[1:], -survival)
        by_draw.append(ordered[at])
        beyond = values.reshape(REPLICATES, 1, -1) > by_draw[-1][:, None]
        by_replicate = np.einsum("rln,rn->rl", beyond, scenarios.weights)
        # Replicates agree falsely if none gets beyond the level, so the last point's own weight counts too.
        noise.append(by_replicate.var(axis=0, ddof=1) / REPLICATES + mass[order[at]] ** 2)
        curves.append((ordered, above.astype(np.float32)))

    def exceeding(levels: Float[np.ndarray, "... levels"]) -> Float[np.ndarray, "draws ... levels"]:
        return np.array([above[np.searchsorted(values, levels, side="right")] for values, above in curves])

    def mean(x: Any) -> Float[np.ndarray, "... levels"]:
        return np.average(x, axis=0, weights=weights)

    predictive = _mixture_quantiles(lambda levels: mean(exceeding(levels)), survival, np.array(by_draw))
    # Land on a value that the function took, so that an index in whole numbers stays whole.
    predictive = np.max([_largest_at_most(values, predictive) for values, _ in curves], axis=0)
    probabilities = exceeding(predictive)
    spread = np.sqrt(mean((probabilities - mean(probabilities)) ** 2))
    return _Estimate(
        predictive,
        np.array(by_draw),
        weights,
        has_independent_pair(trees.forest),
        np.sqrt(mean(noise)) / survival,
        spread / survival,
    )


def _mixture_quantiles(
    exceeding: Callable[[Float[np.ndarray, "grid levels"]], Float[np.ndarray, "grid levels"]],
    survival: Levels,
    by_draw: Float[np.ndarray, "draws levels"],
) -> Levels:
    """Find the least levels that a mixture of draws exceeds with probability at most `survival`.

    They lie between the draws' own levels. Each call of `exceeding` loops over the draws, so a few ever finer
    grids are quicker than bisection.
    """
    low, high = by_draw.min(axis=0), by_draw.max(axis=0)
    for _ in range(7):
        grid = np.linspace(low, high, 41)
        first = np.minimum((exceeding(grid) > survival).sum(axis=0), len(grid) - 1)
        low, high = np.take_along_axis(grid, np.array([np.maximum(first - 1, 0), first]), axis=0)
    return high


def _largest_at_most(ordered: Float[np.ndarray, " n"], levels: Levels) -> Levels:
    count = np.searchsorted(ordered, levels, side="right")
    return np.where(count > 0, ordered[count - 1], -np.inf)


def _apply(function: Callable[[pd.DataFrame], Any], table: pd.DataFrame) -> np.ndarray:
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


def _warn_of_thresholds(baseline: Baseline, used: list[int], survival: Levels) -> None:
    thresholds = baseline.inputs.margins.thresholds
    if thresholds is None or len(used) == 1:
        return
    if survival.max() > (reached := -np.expm1(-1 / thresholds[used].max())):
        text = (
            "A censored fit learns dependence only beyond the thresholds, so do not trust the levels at "
            f"periods under {1 / reached:.0f}. Choose longer {flag('periods')}."
        )
        warn(Caution("below_threshold", text, [baseline.inputs.variables[column] for column in used]))
