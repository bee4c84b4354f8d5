"""The user's choices about the margins."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from math import isfinite
from numbers import Real
from typing import Any, NamedTuple

from tmjax.base.validation import check_choice, whole_number
from tmjax.base.wording import flag
from tmjax.errors import InputError

KINDS = ("gev", "rank", "frechet")
AUTO, NONE = ("auto",), ("none",)

TermsOption = str | Sequence[str] | Mapping[str, str | Sequence[str]]


class ShapePrior(NamedTuple):
    """A normal prior on the shape of a GEV or Pareto margin. Environmental shapes are seldom beyond ±0.5."""

    mean: float = 0.0
    sd: float = 0.25

    @classmethod
    def read(cls, option: str | Sequence[float] | None) -> "ShapePrior":
        """Read a prior from two numbers, or from text such as "0.1,0.2". None gives the default."""
        if option is None:
            return cls()
        try:
            mean, sd = map(float, option.split(",") if isinstance(option, str) else option)
        except (TypeError, ValueError):
            mean = sd = 0.0
        if not (-1 < mean < 10 and isfinite(sd) and sd >= 0.001):
            raise InputError(
                f"{flag('shape_prior')} is a mean between -1 and 10 and a standard deviation of 0.001 or "
                f"more, such as 0.1,0.25, not {option!r}."
            )
        return cls(mean, sd)


@dataclass(frozen=True)
class MarginOptions:
    """How each variable is brought to the unit Fréchet scale.

    Attributes:
        margins: gev (a fitted distribution), rank (the empirical one) or frechet (on that scale already).
        threshold: Treat the rows as a raw series, censored below this quantile of each variable, e.g. 0.95.
        decluster: With a threshold, merge the rows within this many time steps of a peak into one event.
        location: Terms of the location: auto (by BIC), none, or e.g. 'trend,season' or 'O3=season;NO=trend2'.
        scale: Terms of the log scale, written like those of the location.
        detrend: Remove trend, season and covariates before taking ranks or thresholds.
        shape_prior: The mean and standard deviation of the normal prior on the shape; 0,0.25 if not given.
    """

    margins: str = "gev"
    threshold: float | None = None
    decluster: int = 0
    location: TermsOption = "auto"
    scale: TermsOption = "auto"
    detrend: bool = False
    shape_prior: str | Sequence[float] | None = None

    def __post_init__(self) -> None:
        check_choice(self.margins, flag("margins"), KINDS)
        if self.detrend not in (True, False):
            raise InputError(f"{flag('detrend')} must be True or False, not {self.detrend!r}.")
        object.__setattr__(self, "detrend", bool(self.detrend))
        self._check_threshold()
        if self.shape_prior is not None:
            object.__setattr__(self, "shape_prior", tuple(ShapePrior.read(self.shape_prior)))
            if self.margins != "gev":
                raise InputError(
                    f"{flag('margins', self.margins)} has no shape, so {flag('shape_prior')} does not apply. "
                    "Leave out one of the two."
                )
        by_hand = False
        for name in ("location", "scale"):
            parsed = parse_terms(getattr(self, name), name)
            by_hand |= any(words not in (AUTO, NONE) for words in parsed.values())
            object.__setattr__(self, name, _plain(getattr(self, name)))
        if self.margins == "frechet" and (by_hand or self.detrend):
            raise InputError(
                f"{flag('margins', 'frechet')} takes the values as they are, so {flag('location')}, "
                f"{flag('scale')} and {flag('detrend')} do not apply. Leave them out, or use gev or rank."
            )

    @classmethod
    def among(cls, settings: Mapping[str, Any]) -> "MarginOptions":
        """Pick these options out of a fit's `settings`. Any that an old fit lacks has its default."""
        return cls(**{field.name: settings[field.name] for field in fields(cls) if field.name in settings})

    def _check_threshold(self) -> None:
        if self.threshold is not None:
            if not isinstance(self.threshold, Real) or not 0 < self.threshold < 1:
                raise InputError(
                    f"{flag('threshold')} is a probability between 0 and 1, such as 0.95, "
                    f"not {self.threshold!r}."
                )
            object.__setattr__(self, "threshold", float(self.threshold))
        object.__setattr__(self, "decluster", whole_number(self.decluster, flag("decluster"), least=0))
        if self.decluster and self.threshold is None:
            raise InputError(f"{flag('decluster')} merges exceedances. Add {flag('threshold', 0.95)}.")


def parse_terms(option: TermsOption, name: str) -> dict[str | None, tuple[str, ...]]:
    """Split a `location` or `scale` option into words by variable. The key None is for all others."""
    entries: list[tuple[str | None, object]]
    if isinstance(option, Mapping):
        entries = [(str(variable), words) for variable, words in option.items()]
    elif isinstance(option, str):
        parts = [part.rpartition("=") for part in option.strip().removesuffix(";").split(";")]
        entries = [(variable.strip() if equals else None, words) for variable, equals, words in parts]
    else:
        entries = [(None, option)]
    parsed = {variable: _words(words, name) for variable, words in entries}
    if len(parsed) < len(entries):
        raise InputError(
            f"{flag(name)} sets the same variables twice in {option!r}. "
            "Put commas between terms and semicolons between variables: 'O3=trend,season;NO=trend'."
        )
    return {None: AUTO, **parsed}


def _words(terms: object, name: str) -> tuple[str, ...]:
    if isinstance(terms, str):
        terms = [word.strip() for word in terms.split(",")]
    if not isinstance(terms, Sequence) or not all(isinstance(word, str) and word for word in terms):
        raise InputError(
            f"{flag(name)} cannot use {terms!r}. Give auto, none, terms such as 'trend,season', "
            "or terms by variable such as 'O3=season;NO=trend'."
        )
    words = tuple(terms) or NONE
    if len(words) > 1 and {*AUTO, *NONE} & set(words):
        raise InputError(f"{flag(name)}: auto and none stand alone, not in {','.join(words)!r}.")
    return words


def _plain(option: TermsOption) -> TermsOption:
    """Return a copy that JSON can hold and the caller cannot change."""
    if isinstance(option, Mapping):
        return {str(key): words if isinstance(words, str) else tuple(words) for key, words in option.items()}
    return option if isinstance(option, str) else tuple(option)
