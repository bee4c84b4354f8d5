"""Which regressors a location or a scale has, and which choices are compared."""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

from tmjax.base.wording import flag
from tmjax.errors import InputError
from tmjax.margins.design import FIRST_COVARIATE, HARMONIC_COLUMNS, MONTH_COLUMNS, TREND_COLUMNS, Design
from tmjax.margins.options import AUTO, NONE

TRENDS = {"trend": 1, "trend2": 2, "trend3": 3}
SEASONS = {"season": 1, "season2": 2, "month": 3}
# These orders of (location, scale) are compared. The scale never has more than the location.
TREND_ORDERS = ((0, 0), (1, 0), (1, 1), (2, 0), (2, 1), (3, 1), (3, 2))
SEASON_ORDERS = ((0, 0), (1, 0), (1, 1), (2, 0), (2, 1))
MONTHLY_ORDERS = (*SEASON_ORDERS, (3, 0), (3, 1))


class Terms(NamedTuple):
    """The regressors of a location or a scale, besides the constant.

    `trend` and `season` are orders from `TRENDS` and `SEASONS`, or 0 for none. `covariates` are positions in
    `Design.covariates`.
    """

    trend: int = 0
    season: int = 0
    covariates: tuple[int, ...] = ()

    @property
    def columns(self) -> list[int]:
        others = [FIRST_COVARIATE + position for position in self.covariates]
        season = MONTH_COLUMNS if self.season == SEASONS["month"] else HARMONIC_COLUMNS[: 2 * self.season]
        return [0, *TREND_COLUMNS[: self.trend], *season, *others]

    def describe(self, design: Design) -> str:
        """Return the text that would set these terms by hand."""
        words = [word for word, order in TRENDS.items() if order == self.trend]
        words += [word for word, order in SEASONS.items() if order == self.season]
        return ",".join(words + [design.covariates[position] for position in self.covariates]) or "none"

    def within(self, other: "Terms") -> "Terms":
        shared = tuple(position for position in self.covariates if position in other.covariates)
        return Terms(min(self.trend, other.trend), min(self.season, other.season), shared)

    def switch(self, position: int, on: bool) -> "Terms":
        kept = set(self.covariates) - {position}
        return self._replace(covariates=tuple(sorted(kept | {position} if on else kept)))


class Model(NamedTuple):
    """The terms of one variable's location and of its log scale."""

    location: Terms = Terms()
    scale: Terms = Terms()

    @property
    def size(self) -> int:
        return len(self.location.columns) + len(self.scale.columns)


def read_terms(words: tuple[str, ...], design: Design, option: str) -> Terms | None:
    """Return the terms that the user's words name, or None for auto.

    A covariate's name wins over a built-in one.
    """
    if words in (AUTO, NONE):
        return None if words == AUTO else Terms()
    terms = Terms()
    for word in words:
        if word in design.covariates:
            terms = terms.switch(design.covariates.index(word), True)
        elif word in TRENDS:
            terms = terms._replace(trend=max(terms.trend, TRENDS[word]))
        elif word in SEASONS and design.months:
            terms = terms._replace(season=max(terms.season, SEASONS[word]))
        elif word in SEASONS:
            raise InputError(
                f"{flag(option)} asks for a season, which needs several dated rows a year. "
                f"Leave out {word}, or take monthly maxima with {flag('block', 'month')}."
            )
        else:
            raise InputError(
                f"{flag(option)} has the unknown term {word!r}. Choose from "
                f"{', '.join([*TRENDS, *SEASONS, *design.covariates])}, with commas between them; "
                f"a column becomes a term through {flag('covariates')}."
            )
    return terms


@dataclass(frozen=True)
class Choices:
    """The models open to one variable. `location` and `scale` are set by hand, or None if free.

    Undated rows may be in any order, so they get a trend only if they are said to be `in_order`.
    """

    design: Design
    location: Terms | None
    scale: Terms | None
    in_order: bool = False

    @property
    def simplest(self) -> Model:
        return self._obey(Model())

    def around(self, best: Model | None) -> list[Model]:
        """List the models to compare with `best`, or with the model of all covariates if that is None.

        They are every trend and season with the same covariates, and `best` with one covariate changed.
        """
        positions = tuple(range(len(self.design.covariates)))
        location, scale = best = best or Model(Terms(covariates=positions))
        trends = TREND_ORDERS if self.design.step != "row" or self.in_order else ((0, 0),)
        seasons = MONTHLY_ORDERS if self.design.step == "month" else SEASON_ORDERS
        models = [Model()]
        for trend, season in product(trends, seasons if self.design.months else ((0, 0),)):
            models.append(
                Model(
                    Terms(trend[0], season[0], location.covariates),
                    Terms(trend[1], season[1], scale.covariates),
                )
            )
        for position, count in product(positions, range(3)):
            models.append(Model(location.switch(position, count > 0), scale.switch(position, count > 1)))
        return list(dict.fromkeys(map(self._obey, models)))

    def _obey(self, model: Model) -> Model:
        """Impose the terms that were set by hand. A free scale keeps only terms that the location has."""
        location = model.location if self.location is None else self.location
        return Model(location, model.scale.within(location) if self.scale is None else self.scale)
