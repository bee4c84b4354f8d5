"""The posterior probability of events, in one block or at least once in a year."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from tmjax.base.validation import interval_ends
from tmjax.base.wording import flag
from tmjax.cautions import Caution, warn
from tmjax.errors import InputError
from tmjax.model.families.copulas import Copulas
from tmjax.predict.baseline import Baseline
from tmjax.predict.cautioning import check_variables, warn_of_range, warn_of_season, warn_of_thresholds
from tmjax.predict.event import Event
from tmjax.predict.joint_check import Check, check_event, report
from tmjax.predict.joint_draws import JointDraws, check_draws_and_seed, joint_draws, kind_of_tree, usual_draws
from tmjax.predict.levels import DrawnLevels, runs_of_event, typical

# Below this a condition is too rare for the ratio of two probabilities to keep its digits.
RAREST_CONDITION = 1e-24
# Staying below is found as a difference, whose digits end at about this share of the whole.
_SMALLEST_DIFFERENCE = 1e-7
# A few draws make the mean if this share of the posterior gives half of it, or if it is this many medians.
_FEW_DRAWS, _MANY_MEDIANS = 0.02, 100


class Probability(pd.Series):
    """The `probability` of an event, with its interval from `lower` to `upper`.

    It unpacks into those three. Its `median`, and the `expected` and `observed` counts of its check, are
    printed with it and can be looked up by name as well.
    """

    def _further(self) -> dict[str, Any]:
        check = self.attrs.get("check") or {}
        found = {"median": self.attrs.get("median"), **{x: check.get(x) for x in ("expected", "observed")}}
        return {name: value for name, value in found.items() if value is not None}

    def __getitem__(self, key: Any) -> Any:
        is_further = isinstance(key, str) and key in self._further()
        return self._further()[key] if is_further else super().__getitem__(key)

    def as_table(self) -> pd.DataFrame:
        """Return all the figures as a table of one row."""
        table = pd.DataFrame([{**self.to_dict(), **self._further()}])
        table.attrs = self.attrs
        return table

    def __repr__(self) -> str:
        values = {**self.to_dict(), **self._further()}
        return "\n".join(f"{name:<12} {value:.4g}" for name, value in values.items())


class _Answer(NamedTuple):
    """One event's posterior. `carrying` is the least share of the posterior that gives half of the mean."""

    probability: float
    lower: float
    upper: float
    median: float
    carrying: float
    check: Check | None


def exceedance(
    models: Copulas,
    baseline: Baseline,
    asked: Event | pd.Series,
    condition: Event | None,
    level: float,
    draws: int | None,
    seed: int,
) -> pd.Series | pd.DataFrame:
    """Compute `Fit.exceedance`: each event's probability in each joint draw, then its mean and interval."""
    ends = interval_ends(level, flag("level"))
    check_draws_and_seed(draws, seed)
    events = [asked] if isinstance(asked, Event) else list(asked)
    everything = events if condition is None else [*events, condition]
    columns = sorted({baseline.column(name) for event in everything for name in event.variables})
    warn_of_levels(baseline, everything)
    in_units = any(event.levels or event.below for event in everything)
    check_variables(baseline, columns, by_name=True, in_units=in_units)
    counted = max(1 if event.needs_all else event.at_least for event in everything)
    drawn = joint_draws(
        models, baseline, columns, draws or usual_draws(baseline, len(columns), counted), seed
    )
    question = _Question(models, baseline, columns, drawn, everything, seed)
    answers = [question.answer(event, condition, ends) for event in events]
    question.warn_once()
    _warn_of_few_draws(answers)
    check = report(baseline, columns, [answer.check for answer in answers], "to have this event")
    if not isinstance(asked, Event):
        return _table(asked, answers, baseline)
    result = Probability({name: getattr(answers[0], name) for name in ("probability", "lower", "upper")})
    levels = {name: level for (name, _), level in question.levels.of_periods.items()}
    result.attrs = baseline.attrs | {"median": answers[0].median, "check": check, "levels_of_periods": levels}
    return result


def warn_of_levels(baseline: Baseline, events: list[Event]) -> None:
    """Give the warnings that follow from some events' levels alone."""
    warn_of_range(baseline, [(baseline.column(name), x) for e in events for name, x in e.levels.items()])
    warn_of_season(baseline, dict.fromkeys(baseline.column(name) for e in events for name in e.periods))


class _Question:
    """Events that share their draws of the posterior. It gathers what is to be warned of."""

    def __init__(
        self,
        models: Copulas,
        baseline: Baseline,
        columns: list[int],
        drawn: JointDraws,
        events: list[Event],
        seed: int,
    ) -> None:
        self.models, self.baseline, self.columns = models, baseline, columns
        self.drawn, self.seed = drawn, seed
        self.levels = DrawnLevels(baseline, columns, drawn.laws, events, seed)
        self._lowest = np.full(len(columns), np.inf)
        self._undefined, self._lost_digits = 0.0, False

    def answer(self, event: Event, condition: Event | None, ends: tuple[float, float]) -> _Answer:
        baseline, span, weights = self.baseline, self.baseline.span, self.drawn.weights
        columns = sorted(
            map(baseline.column, {*event.variables, *(condition.variables if condition else ())})
        )
        names = [baseline.inputs.variables[i] for i in columns]
        places = list(map(self.columns.index, columns))
        trees, region = self.drawn.trees.of_variables(places), self.levels.region(event, names)
        if condition is not None:
            known = self.levels.region(condition, names)
            region = region.and_also(known)
        in_a_block, usual = trees.probabilities(region), typical(region)
        # The event is judged in the slot in which it is most at home.
        at_home = usual.at(np.argmax(weights @ in_a_block * span.counts))
        if len(columns) > 1:
            self._lowest[places] = np.minimum(self._lowest[places], at_home.lowest_levels())
        if (region.below < np.inf).any():
            whole = trees[:8].probabilities(region._replace(below=region.below + np.inf).at(slice(8)))
            self._lost_digits |= in_a_block.mean() < _SMALLEST_DIFFERENCE * whole.mean()
        structure = kind_of_tree(trees.forest)
        if condition is None:
            values = span.probability(
                in_a_block, runs_of_event(baseline, columns, usual, len(weights), self.seed)
            )
            in_the_mean = weights
        else:
            of_condition = trees.probabilities(known) @ span.counts / span.counts.sum()
            defined = self._where_defined(of_condition)
            joint = in_a_block[defined] @ span.counts / span.counts.sum()
            values = np.minimum(joint / of_condition[defined], 1)
            weights, structure = weights[defined], structure[defined]
            # Draws that expect the condition count for more, as they do among predictions that meet it.
            in_the_mean = weights * of_condition[defined]
        lower, upper = baseline.interval(values, weights, structure, ends).tolist()
        return _Answer(
            probability=float(np.average(values, weights=in_the_mean)),
            median=float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf")),
            lower=lower,
            upper=upper,
            carrying=share_with_half(values * in_the_mean, weights),
            check=check_event(self.models, baseline, columns, at_home),
        )

    def _where_defined(self, of_condition: Float[np.ndarray, " draws"]) -> np.ndarray:
        defined, weights = of_condition >= RAREST_CONDITION, self.drawn.weights
        if not defined.any():
            raise InputError(
                f"The condition in {flag('given')} has a probability of 0 or under {RAREST_CONDITION:g} at "
                "this baseline. Choose less extreme levels."
            )
        self._undefined = weights[~defined].sum() / weights.sum()
        return defined

    def warn_once(self) -> None:
        warn_of_thresholds(self.baseline, self.columns, self._lowest)
        if self._undefined:
            text = (
                f"The condition has a probability of 0 or under {RAREST_CONDITION:g} in "
                f"{self._undefined:.1%} of the posterior, which is left out."
            )
            warn(Caution("rare_condition", text))
        if self._lost_digits:
            text = (
                f"The event has under {_SMALLEST_DIFFERENCE:g} of the probability that it would have without "
                f"{flag('below')}, which is too little to compute. Read the answer as all but impossible."
            )
            warn(Caution("lost_digits", text))


def share_with_half(terms: Float[np.ndarray, " draws"], weights: Float[np.ndarray, " draws"]) -> float:
    """Find the least share of the posterior whose `terms` make half of their sum. One draw counts in part."""
    if not terms.any():
        return 0.5
    order = np.argsort(-terms / weights)
    reached, shares = (np.r_[0, np.cumsum(x[order])] / x.sum() for x in (terms, weights))
    return float(np.interp(0.5, reached, shares))


def _warn_of_few_draws(answers: list[_Answer]) -> None:
    found = [x for x in answers if x.carrying < _FEW_DRAWS or x.probability > _MANY_MEDIANS * x.median]
    if found:
        which = f"For {len(found)} of the {len(answers)} sets of levels, a" if len(answers) > 1 else "A"
        text = (
            f"{which} few draws make the mean: half of it comes from {100 * found[0].carrying:.2g}% of the "
            f"posterior. It is {found[0].probability:.2g}, and the median is {found[0].median:.2g}. The data "
            "hardly fix this probability, so quote its median and interval, or ask about milder levels."
        )
        warn(Caution("few_draws", text))


def _table(events: pd.Series, answers: list[_Answer], baseline: Baseline) -> pd.DataFrame:
    table = pd.DataFrame(answers, events.index).drop(columns=["carrying", "check"])
    table.insert(0, "event", [event.describe(baseline.inputs.record.minima) for event in events])
    if any(answer.check for answer in answers):
        for name in ("expected", "observed", "agrees"):
            table[name] = [getattr(answer.check, name, np.nan) for answer in answers]
    table.attrs = dict(baseline.attrs)
    return table
