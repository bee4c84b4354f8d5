"""The posterior probability that variables exceed levels in one block."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from tmjax.base.validation import check_choice, interval_ends, whole_number
from tmjax.base.wording import flag, listing
from tmjax.cautions import Caution
from tmjax.errors import InputError
from tmjax.model.families.copulas import Copulas
from tmjax.model.trees import Forest
from tmjax.predict.baseline import Baseline, Law
from tmjax.predict.cautioning import check_month, repeat_warnings, warn, warn_of_ranks
from tmjax.predict.joint_draws import has_independent_pair, joint_draws

# Below this a condition is too rare for the ratio of two probabilities to keep its digits.
_RAREST_CONDITION = 1e-24
# An event of many variables gets fewer draws, so that it still takes a few seconds.
_VARIABLES_IN_ALL_DRAWS = 15_000


def exceedance(
    models: Copulas,
    baseline: Baseline,
    levels: Any,
    how: str,
    given: Any,
    level: float,
    draws: int | None,
    seed: int,
) -> pd.Series:
    """Compute `Fit.exceedance`: the probability under each joint draw, then its mean and interval."""
    ends = interval_ends(level, flag("level"))
    if draws is not None:
        whole_number(draws, flag("draws"), least=2)
    whole_number(seed, flag("seed"), least=0)
    check_choice(how, flag("how"), ("all", "any"))
    event = _read_levels(levels, flag("exceeds", in_python="levels="), baseline)
    unconditional = given is None or (isinstance(given, Mapping | pd.Series) and not len(given))
    condition = {} if unconditional else _read_levels(given, flag("given"), baseline)
    _warn_of_range([*event.items(), *condition.items()], baseline)
    columns = sorted({*event, *condition})
    check_month(baseline, columns, by_name=True)
    repeat_warnings(baseline, columns)
    if draws is None:
        draws = int(np.clip(_VARIABLES_IN_ALL_DRAWS / len(columns), 200, 1000)) if baseline.uncertain else 400
    trees, weights, margins = joint_draws(models, baseline, columns, draws, seed)
    values, condition_probabilities = np.full(len(weights), np.nan), np.zeros(len(weights))
    for number, laws in enumerate(margins):
        tree = trees[number]
        required = _frechet(condition, columns, laws, 0)
        if (probability := tree.probability(required, None)) < _RAREST_CONDITION:
            continue
        if how == "all":
            both = np.maximum(required, _frechet(event, columns, laws, 0))
            joint = tree.probability(both, None)
        else:
            joint = tree.probability(required, _frechet(event, columns, laws, np.inf))
        values[number], condition_probabilities[number] = min(joint / probability, 1), probability
    # Draws that expect the condition count for more, as they do among predictions that meet it.
    given_condition = (weights * condition_probabilities)[~np.isnan(values)]
    structure = _kind_of_tree(trees.forest)[~np.isnan(values)]
    values, weights = _where_defined(values, weights)
    lower, upper = baseline.interval(values, weights, structure, ends)
    result = pd.Series(
        {"probability": np.average(values, weights=given_condition), "lower": lower, "upper": upper}
    )
    result.attrs = baseline.attrs
    return result


def _kind_of_tree(trees: Forest) -> Int[np.ndarray, " trees"]:
    """Number each tree by whether a pair is independent and whether there is a cluster.

    A joint probability depends most on those two things.
    """
    ordered = np.sort(trees.clusters, axis=1)
    has_cluster = (np.diff(ordered) == 0).any(axis=1) & (ordered[:, 0] < ordered[:, -1])
    return 2 * has_independent_pair(trees) + has_cluster


def _read_levels(levels: Any, what: str, baseline: Baseline) -> dict[int, float]:
    if not isinstance(levels, Mapping | pd.Series) or not len(levels):
        example = {baseline.inputs.variables[0]: 10}
        raise InputError(f"{what} must give a level by variable, such as {example}, not {levels!r}.")
    for name, value in levels.items():
        if isinstance(value, bool) or not isinstance(value, Real) or np.isnan(float(value)):
            raise InputError(f"{what} must give {name} one number, in the data's units, not {value!r}.")
    return {baseline.column(name): float(value) for name, value in levels.items()}


def _frechet(
    levels: dict[int, float], columns: list[int], laws: list[Law], unused: float
) -> Float[np.ndarray, " D"]:
    by_column = zip(columns, laws, strict=True)
    return np.array([law.to_frechet(levels[i]) if i in levels else unused for i, law in by_column], float)


def _warn_of_range(levels: list[tuple[int, float]], baseline: Baseline) -> None:
    names, thresholds = baseline.inputs.variables, baseline.inputs.margins.thresholds
    z = [(column, float(baseline.fitted[column].to_frechet(value))) for column, value in levels]
    beyond = [column for column, value in z if value == np.inf]
    warn_of_ranks(baseline, beyond, 0)
    if ended := [names[i] for i in beyond if baseline.fitted[i].margin.law != "rank"]:
        effect = (
            "so its probability rests on the margin's uncertainty"
            if baseline.uncertain
            else "which gives it probability 0"
        )
        text = (
            f"The level of {listing(ended)} lies beyond the end of its fitted distribution, {effect}. "
            "Such an end is poorly known."
        )
        warn(Caution("beyond_endpoint", text, ended))
    several = len({column for column, _ in z}) > 1
    if several and thresholds is not None and (low := [names[i] for i, x in z if x < thresholds[i]]):
        text = (
            f"The level of {listing(low)} is short of its threshold. A censored fit learns dependence only "
            f"beyond the thresholds, so choose a more extreme level or a lower {flag('threshold')}."
        )
        warn(Caution("below_threshold", text, low))


def _where_defined(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    defined = ~np.isnan(values)
    if not defined.any():
        raise InputError(
            f"The condition in {flag('given')} has a probability of 0 or under {_RAREST_CONDITION:g} at "
            "this baseline. Choose less extreme levels."
        )
    if not defined.all():
        text = (
            f"The condition has a probability of 0 or under {_RAREST_CONDITION:g} in "
            f"{weights[~defined].sum() / weights.sum():.1%} of the posterior, which is left out."
        )
        warn(Caution("rare_condition", text))
    return values[defined], weights[defined]
