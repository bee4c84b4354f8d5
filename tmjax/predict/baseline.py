"""The date and covariates that a prediction is for, and the margins there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from tmjax.base.wording import flag, listing
from tmjax.cautions import Caution
from tmjax.errors import InputError
from tmjax.margins.design import FIRST_COVARIATE, iso_timestamp
from tmjax.margins.margin import Margin
from tmjax.margins.uncertainty import draw
from tmjax.posterior.evidence import Evidence

_DATE_FORMATS = {"year": "%Y", "month": "%Y-%m", "instant": "%Y-%m-%d"}


@dataclass(frozen=True)
class Law:
    """One variable at the baseline. `sign` is -1 for minima, whose margin is of the negated values."""

    margin: Margin
    location: float
    scale: float
    sign: int

    def to_frechet(self, values: Float[np.ndarray, "..."] | float) -> Float[np.ndarray, "..."]:
        return self.margin.to_frechet(np.asarray((self.sign * values - self.location) / self.scale))

    def from_frechet(self, z: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        return self.sign * (self.location + self.scale * self.margin.from_frechet(z))


class Baseline:
    """By default the last block. Covariates that are not given take their values in the baseline's block."""

    def __init__(
        self,
        evidence: Evidence,
        cautions: Sequence[Caution],
        date: Any,
        covariates: Any,
        margin_uncertainty: bool,
    ) -> None:
        self.evidence, self.cautions, self.uncertain = evidence, cautions, bool(margin_uncertainty)
        margins, design = evidence.margins, evidence.margins.design
        used = np.zeros(len(design.labels), bool)
        used[[column for part in margins.parts for terms in part.model for column in terms.columns]] = True
        needed = [
            name for name, is_used in zip(design.covariates, used[FIRST_COVARIATE:], strict=True) if is_used
        ]
        index = margins.z.index
        labels = index.strftime(_DATE_FORMATS[design.step]) if design.step in _DATE_FORMATS else index
        given = dict(covariates) if isinstance(covariates, Mapping | pd.Series) else {}
        absent = [name for name in needed if name not in given]
        if date is None and (margins.needs_date or absent):
            date = labels[margins.z.notna().any(axis=1)].tolist()[-1]
        if absent and (given or covariates is None) and evidence.record.covariates is not None:
            rows = index[labels.astype(str) == _label(date, design.step)]
            covariates = evidence.record.covariates.reindex(rows)[absent].mean().dropna().to_dict() | given
        self.regressors = design.baseline(date, covariates, used)
        self.attrs = {
            "baseline": {
                "date": None if date is None else _label(date, design.step),
                "covariates": {name: float(covariates[name]) for name in needed},
            },
            "per": _span(evidence),
            "margin_uncertainty": self.uncertain,
        }
        self.fitted = self._laws(margins.parts)

    def laws(self, count: int, seed: int) -> list[list[Law]]:
        """`count` sets of margins: all the fitted ones, or each drawn from their uncertainty."""
        if not self.uncertain:
            return [self.fitted] * count
        generator = np.random.default_rng([seed, 1])
        return [self._laws(draw(self.evidence.margins.parts, generator)) for _ in range(count)]

    def _laws(self, parts: tuple[Margin, ...]) -> list[Law]:
        signs = [-1 if name in self.evidence.record.minima else 1 for name in self.evidence.variables]
        places = [part.location_and_scale(self.regressors) for part in parts]
        return [Law(p, float(a), float(b), s) for p, (a, b), s in zip(parts, places, signs, strict=True)]

    def column(self, name: Any) -> int:
        names = self.evidence.variables
        if str(name) not in names:
            raise InputError(f"The fit has no variable {name!r}. Choose from: {listing(names, 40)}.")
        return names.index(str(name))

    def warn_of_chains(self, columns: list[int]) -> None:
        """A loaded fit has not warned of them yet. One variable's law does not depend on them."""
        for caution in self.cautions:
            if caution.kind == "not_converged" and len(columns) > 1:
                warn(caution)

    def warn_of_ranks(self, columns: list[int], survival: float) -> None:
        """For a prediction that asks for values as rare as `survival`."""
        short = [
            self.evidence.variables[column]
            for column in columns
            if (margin := self.fitted[column].margin).law == "rank"
            and survival * (margin.observed.sum() + 1) < 1
        ]
        if short:
            text = (
                f"The margins of {listing(short)} are ranks, which never go beyond the data, so the rarest "
                f"results are understated. Fit with {flag('margins', 'gev')} to reach further."
            )
            warn(Caution("beyond_ranks", text, short))


def warn(caution: Caution) -> None:
    """From a helper of a prediction, at the line that asked the fit for it."""
    caution.warn(stacklevel=5)


def _label(date: Any, step: str) -> str:
    """The block that a date stands for. The margins refuse what is not a date."""
    if step == "row":
        return str(date)
    stamp = iso_timestamp(str(date))
    return str(date) if pd.isna(stamp) else stamp.strftime(_DATE_FORMATS[step])


def _span(evidence: Evidence) -> str:
    """What one draw, one probability and one unit of a return period stand for."""
    if evidence.margins.thresholds is not None:
        reach = evidence.settings.get("decluster")
        return f"run of {2 * reach + 1} rows" if reach else "row of the series"
    block = evidence.record.block
    return block if isinstance(block, str) else "block" if block is None else f"block of {block} rows"
