"""`Event`: what a probability is of, what a draw is conditional on, and what is checked against the data."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from tmjax.base.validation import check_choice, whole_number
from tmjax.base.wording import flag
from tmjax.errors import InputError

LONGEST_PERIOD = 1e12
_LEVELS = flag("exceeds", in_python="levels=")


@dataclass(frozen=True, init=False)
class Event:
    """Something that may happen in one block, or for a fit to a series in one row.

    Give it to `Fit.exceedance`, or as the `given=` of that or of `Fit.predict`. For a variable that was
    fitted by its minima, to exceed a level is to fall below it, and `below` keeps it above.

    Args:
        levels: to be exceeded, by variable, in the data's units.
        periods: more levels to be exceeded, each given by its variable's return period. That is counted in
            the question's `per=`. Each posterior draw has its own level for it.
        at_least: how many of all those must be exceeded; by default all.
        below: levels of which none is exceeded, in the data's units.

    Examples:
        >>> import tmjax
        >>> print(tmjax.Event({"a": 9}, periods={"b": 100, "c": 100}, at_least=2, below={"d": 2.5}))
        at least 2 of (a > 9, b > its level of period 100, c > its level of period 100), and d ≤ 2.5
    """

    levels: dict[str, float]
    periods: dict[str, float]
    at_least: int
    below: dict[str, float]

    def __init__(
        self,
        levels: Mapping[str, float] | None = None,
        *,
        periods: Mapping[str, float] | None = None,
        at_least: int | None = None,
        below: Mapping[str, float] | None = None,
    ) -> None:
        for name, given in (("levels", levels), ("periods", periods), ("below", below)):
            subject = _LEVELS if name == "levels" else flag(name)
            object.__setattr__(self, name, {} if given is None else read_levels(given, subject))
        if not self.variables:
            raise InputError(f"{_LEVELS} must give a level by variable, such as {{'A': 10}}.")
        if twice := [name for name in self.periods if name in self.levels]:
            raise InputError(f"{twice[0]} has both a level and a return period. Leave out one of them.")
        for name, period in self.periods.items():
            if not 1 < period <= LONGEST_PERIOD:
                raise InputError(
                    f"The return period of {name} must be above 1 and up to 1e12, not {period:g}."
                )
        count = len(self.levels) + len(self.periods)
        if at_least is not None and not count:
            raise InputError(f"{flag('at_least')} counts levels that are exceeded. Give those in {_LEVELS}.")
        wanted = count if at_least is None else whole_number(at_least, flag("at_least"), most=count)
        object.__setattr__(self, "at_least", wanted)

    @property
    def variables(self) -> list[str]:
        """The names of all the variables that it reads."""
        return list({**self.levels, **self.periods, **self.below})

    @property
    def needs_all(self) -> bool:
        """Whether every level and every period must be exceeded."""
        return self.at_least == len(self.levels) + len(self.periods)

    def describe(self, minima: Collection[str] = ()) -> str:
        """Put the event into words.

        Args:
            minima: the variables whose extremes are low.

        Returns:
            A phrase such as "a > 9 or b > 4".
        """
        levels = {name: f"{level:g}" for name, level in self.levels.items()}
        levels |= {name: f"its level of period {period:g}" for name, period in self.periods.items()}
        parts = [f"{name} {'<' if name in minima else '>'} {level}" for name, level in levels.items()]
        mild = [f"{name} {'≥' if name in minima else '≤'} {level:g}" for name, level in self.below.items()]
        if self.needs_all:
            return " and ".join(parts + mild)
        some = (
            " or ".join(parts) if self.at_least == 1 else f"at least {self.at_least} of ({', '.join(parts)})"
        )
        return ", and ".join([some, *mild])

    def __str__(self) -> str:
        return self.describe()


def read_levels(levels: Any, subject: str) -> dict[str, float]:
    """Check one number for each of some variables. `subject` names the option in a message."""
    if not isinstance(levels, Mapping | pd.Series):
        raise InputError(f"{subject} must give a level by variable, such as {{'A': 10}}, not {levels!r}.")
    for name, value in levels.items():
        if isinstance(value, bool) or not isinstance(value, Real) or np.isnan(float(value)):
            raise InputError(f"{subject} must give {name} one number, not {value!r}.")
    return {str(name): float(value) for name, value in levels.items()}


def read_condition(given: Any) -> Event | None:
    """Read `given=`, which is an event, or levels that are all exceeded."""
    if given is None or isinstance(given, Event):
        return given
    levels = read_levels(given, flag("given"))
    return Event(levels) if levels else None


def read_events(levels: Any, periods: Any, how: str, at_least: Any, below: Any) -> Event | pd.Series:
    """Read the keywords of `Fit.exceedance` as one event, or as a series of them if it has many sets."""
    check_choice(how, flag("how"), ("all", "any"))
    if how == "any" and at_least is not None:
        raise InputError(f"{flag('how', 'any')} means {flag('at_least', 1)}. Give only one of the two.")
    least = 1 if how == "any" else at_least

    def event(own: Any, own_periods: Any, own_below: Any) -> Event:
        if not isinstance(own, Event):
            return Event(own, periods=own_periods, at_least=least, below=own_below)
        if any(option is not None for option in (own_periods, least, own_below)):
            raise InputError("An Event is complete as it is. Give periods, at_least and below to the Event.")
        return own

    options = levels, periods, below
    sets = [_sets(option) for option in options]
    if not (many := [one for one in sets if one is not None]):
        return event(*options)
    if len(lengths := sorted({len(one) for one in many})) > 1 or not lengths[0]:
        raise InputError(
            f"Give the same number of sets of levels everywhere, and at least one, not {lengths}."
        )
    columns = [[x] * lengths[0] if one is None else list(one) for x, one in zip(options, sets, strict=True)]
    return pd.Series([event(*row) for row in zip(*columns, strict=True)], many[0].index, object)


def _sets(option: Any) -> pd.Series | None:
    """Split a table, a list of dicts or a dict of lists into its sets of levels. One set gives None."""
    if isinstance(option, Mapping) and any(np.ndim(value) for value in option.values()):
        try:
            option = pd.DataFrame(dict(option))
        except ValueError:
            raise InputError("Give each variable one level, or a flat list as long as the others'.") from None
    if isinstance(option, pd.DataFrame):
        return pd.Series(option.to_dict("records"), option.index, object)
    if isinstance(option, Sequence) and all(isinstance(one, Mapping | pd.Series | Event) for one in option):
        return pd.Series([dict(one) if isinstance(one, pd.Series) else one for one in option], dtype=object)
    return None
