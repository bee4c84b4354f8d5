"""Return levels of a variable or of any function of the variables, with credible bands."""

from typing import Any

import numpy as np
import pandas as pd

from tmjax.base.validation import interval_ends, whole_number
from tmjax.base.wording import flag
from tmjax.cautions import Caution, warn
from tmjax.errors import InputError
from tmjax.margins.bayes.sampler import DRAWS
from tmjax.model.families.copulas import Copulas
from tmjax.model.families.regions import survival_of
from tmjax.predict.baseline import Baseline
from tmjax.predict.bounds import warn_of_signs
from tmjax.predict.cautioning import check_variables, warn_of_ranks, warn_of_season
from tmjax.predict.event import LONGEST_PERIOD
from tmjax.predict.function_levels import Estimate, Levels, check_function, function_levels
from tmjax.predict.joint_check import report
from tmjax.predict.joint_draws import check_draws_and_seed
from tmjax.predict.law import Values
from tmjax.predict.levels import least_level, levels_of_periods, runs_of_variable
from tmjax.predict.runs import has_runs

_PERIODS = (2, 5, 10, 20, 50, 100, 200, 500)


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
    check_draws_and_seed(draws, seed)
    if simulations is not None:
        whole_number(simulations, flag("simulations"), least=256)
    if callable(function):
        names = baseline.inputs.variables if columns is None else np.atleast_1d(columns).tolist()
        if not (used := list(dict.fromkeys(baseline.column(name) for name in names))):
            raise InputError(
                "columns= is empty. Name the variables that the function reads, or leave it out."
            )
        estimate = function_levels(models, baseline, function, used, survival, draws, simulations, seed)
        check = check_function(models, baseline, function, used, seed)
    else:
        used, check = [baseline.column(function)], None
        _warn_of_unused(baseline, function, columns, draws, simulations)
        estimate = _exact(baseline, used[0], survival, draws, seed)
    check_variables(baseline, used, by_name=columns is not None or not callable(function))
    warn_of_season(baseline, used)
    warn_of_ranks(baseline, used, float(baseline.span.in_a_block(survival.min())))
    _warn_of_thresholds(baseline, used, survival)
    lower, upper = baseline.interval(estimate.by_draw, estimate.weights, estimate.independent, ends)
    median = np.quantile(estimate.by_draw, 0.5, 0, weights=estimate.weights, method="inverted_cdf")
    table = pd.DataFrame({"probability": 1 - survival, "period": 1 / survival})
    table = table.assign(level=estimate.predictive, lower=lower, upper=upper)
    if not callable(function):
        warn_of_signs({str(function): table[["level", "lower", "upper"]]}, baseline.inputs)
    table.attrs = baseline.attrs | {
        "simulation_error": estimate.noise.tolist(),
        "median": median.tolist(),
        "check": report(baseline, used, [check], "to have a high value of the function"),
    }
    return table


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
    if survival.ndim == 1 and len(survival) and np.all((survival < 1) & (survival > 0.99 / LONGEST_PERIOD)):
        return survival
    if probabilities is None:
        raise InputError(f"{flag('periods')} must be above 1 and up to 1e12, unlike {asked!r}.")
    raise InputError(f"{flag('probabilities')} must be above 0 and up to 1 - 1e-12, unlike {asked!r}.")


def _exact(baseline: Baseline, column: int, survival: Levels, draws: int | None, seed: int) -> Estimate:
    """Find one variable's return levels from its law in each draw, with no simulation."""
    count = draws or baseline.inputs.settings.get("bootstrap") or DRAWS
    runs = runs_of_variable(baseline, column, count, seed)
    if baseline.uncertain:
        laws = [law for (law,) in baseline.drawn(baseline.choose_draws(count, seed), [column])]
    else:
        runs = runs if np.ptp(runs) else runs[:1]
        laws = [baseline.fitted[column]] * len(runs)
    sign, by_draw = laws[0].sign, levels_of_periods(baseline, laws, survival, runs)

    def exceeding(upward: Values) -> Values:
        in_a_block = (survival_of(law.to_frechet(sign * upward[..., None])) for law in laws)
        return np.mean(list(map(baseline.span.probability, in_a_block, runs)), axis=0)

    ends = np.min(sign * by_draw, axis=0), np.max(sign * by_draw, axis=0)
    predictive = sign * least_level(exceeding, survival, *ends, cuts=39, rounds=7)
    return Estimate(
        predictive, by_draw, np.ones(len(laws)), np.zeros(len(laws), bool), 0 * survival, 0 * survival
    )


def _warn_of_unused(
    baseline: Baseline, name: Any, columns: Any, draws: int | None, simulations: int | None
) -> None:
    if simulations is not None:
        text = f"One variable's levels are not simulated, so {flag('simulations')} changes nothing."
        warn(Caution("unused_option", text))
    if draws is not None and not baseline.uncertain and not has_runs(baseline):
        text = f"One variable under a fixed margin has one law, so {flag('draws')} changes nothing."
        warn(Caution("unused_option", text))
    if columns is not None and np.atleast_1d(columns).tolist() != [name]:
        warn(Caution("unused_option", f"columns= is for a function. These levels are of {name} alone."))


def _warn_of_thresholds(baseline: Baseline, used: list[int], survival: Levels) -> None:
    thresholds = baseline.inputs.margins.thresholds
    if thresholds is None or len(used) == 1:
        return
    of_slots = np.full(len(baseline.span.counts), survival_of(thresholds[used]).min())
    if survival.max() > (reached := baseline.span.probability(of_slots)):
        text = (
            "A censored fit learns dependence only beyond the thresholds, so do not trust the levels at "
            f"periods under {1 / reached:.0f}. Choose longer {flag('periods')}."
        )
        warn(Caution("below_threshold", text, [baseline.inputs.variables[column] for column in used]))
