"""The fitted margins of one site."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from tmjax.base.labels import by_name
from tmjax.base.validation import interval_ends
from tmjax.base.wording import flag
from tmjax.cautions import Caution
from tmjax.errors import InputError
from tmjax.margins.bayes.posterior import MarginPosterior
from tmjax.margins.block_dates import BlockDates
from tmjax.margins.checks import check_margin
from tmjax.margins.design import FIRST_COVARIATE, SEASON_COLUMNS, TREND_COLUMNS, Design
from tmjax.margins.margin import LOG_TAIL_SCALE, SHAPE, Margin

if TYPE_CHECKING:
    import xarray as xr

_COLUMNS = [
    *("law", "n", "location_terms", "scale_terms"),
    *("location", "location_se", "scale", "scale_se", "shape", "shape_se"),
    *("threshold", "exceedances", "anderson_darling", "p_fit", "p_trend", "p_season"),
]


@dataclass(frozen=True, eq=False)
class Margins:
    """The maps between each variable's own units and the unit Fréchet scale.

    Attributes:
        kind: "gev", "rank" or "frechet", as asked for. `laws` tells what each variable got.
        z: the data on the unit Fréchet scale, NaN where missing.
        thresholds: each variable's threshold on the unit Fréchet scale, if the rows are a raw series.
        design: how a date and covariates become the regressors of location and scale.
        parts: the distribution of each variable.
        notes: what was fitted, in sentences.
        cautions: what could mislead, each with its variables and a remedy.
        minima: the variables whose extremes are low. A high z stands for a low value of these.
        dates: how a date finds its block; None if the rows are undated.
        sampled: the `posterior`, or with the bootstrap the margins of each resample.
    """

    kind: str
    z: pd.DataFrame = field(repr=False)
    thresholds: Float[np.ndarray, " D"] | None
    design: Design = field(repr=False)
    parts: tuple[Margin, ...] = field(repr=False)
    notes: tuple[str, ...] = ()
    cautions: tuple[Caution, ...] = ()
    minima: tuple[str, ...] = ()
    dates: BlockDates | None = field(default=None, repr=False)
    sampled: MarginPosterior | None = field(default=None, repr=False)

    @property
    def posterior(self) -> MarginPosterior:
        """What predictions average over. It is sampled when first used, and saved with a fit."""
        return MarginPosterior.certain(self.parts) if self.sampled is None else self.sampled

    @cached_property
    def signs(self) -> Int[np.ndarray, " D"]:
        """-1 for the variables in `minima`, and 1 for the others."""
        return np.where(self.z.columns.isin(self.minima), -1, 1)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The sentences of `cautions`."""
        return tuple(caution.text for caution in self.cautions)

    @property
    def variables(self) -> list[str]:
        """The names of the columns of `z`."""
        return list(self.z.columns)

    @property
    def laws(self) -> list[str]:
        """By variable: "gev", "rank", "pareto" (ranks with a generalised Pareto tail) or "frechet"."""
        return [part.law for part in self.parts]

    @property
    def known(self) -> bool:
        """Whether the data came on the unit Fréchet scale, so that no margin was estimated."""
        return set(self.laws) == {"frechet"}

    @property
    def needs_date(self) -> bool:
        """Whether any margin has a trend or a season."""
        return any(terms.trend or terms.season for part in self.parts for terms in part.model)

    def regressors_used(self) -> Bool[np.ndarray, " K"]:
        """Find what the fitted terms read.

        Returns:
            For each of `design.labels`, whether any variable's location or scale has it.
        """
        used = np.zeros(len(self.design.labels), bool)
        used[[column for part in self.parts for terms in part.model for column in terms.columns]] = True
        return used

    def regressors_of_rows(self, covariates: pd.DataFrame | None) -> Float[np.ndarray, "N K"]:
        """Work out the regressors of each row of `z`.

        Args:
            covariates: those of the record.

        Returns:
            A column for each of `design.labels`, with 0 where a covariate is missing.
        """
        if covariates is not None and len(covariates) > len(self.z):
            # A declustered row has the date of its peak, which other rows may share.
            covariates = covariates.groupby(level=0).mean().reindex(self.z.index)
        return np.nan_to_num(self.design.matrix(self.z.index, covariates), posinf=0, neginf=0)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Describe the posterior of the margins, which predictions average over.

        Args:
            level: the probability of the equal-tailed interval.

        Returns:
            A row a variable: `shape_median`, `shape_lower` and `shape_upper`; the probabilities of a trend,
            of a season and of each covariate; and the `effective_draws`.
        """
        posterior = self.posterior
        lower, upper, median = np.quantile(posterior.shapes(), [*interval_ends(level), 0.5], axis=0)
        table = pd.DataFrame({"shape_median": median, "shape_lower": lower, "shape_upper": upper})
        present = posterior.has_terms()
        table["trend_probability"] = present[..., list(TREND_COLUMNS)].any(axis=-1).mean(axis=0)
        table["season_probability"] = present[..., list(SEASON_COLUMNS)].any(axis=-1).mean(axis=0)
        for column, name in enumerate(self.design.covariates, FIRST_COVARIATE):
            table[f"probability[{name}]"] = present[..., column].mean(axis=0)
        table["effective_draws"] = posterior.draws.effective.round()
        return table.set_axis(pd.Index(self.variables, name="variable"))

    def table(self) -> pd.DataFrame:
        """Describe the margins as fitted by maximum likelihood, which give `z`.

        Returns:
            A row a variable. `law` is "gev", "rank", "pareto" or "frechet", and `n` counts the values.
            `location_terms` and `scale_terms` are written as those options take them. `location`, `scale`,
            `shape` and `threshold` hold where all terms are 0, and under "pareto" the scale and shape are
            those of the tail, which has `exceedances` values. Columns such as `location[t]` and
            `log_scale[cos1]` are the terms' coefficients, and those ending in `_se` are standard errors.
            `anderson_darling`, `p_fit`, `p_trend` and `p_season` check the fit, and any trend or season left.
        """
        rows = [_table_row(part, self.z.index, self.design) for part in self.parts]
        return pd.DataFrame(rows, index=pd.Index(self.variables, name="variable"))

    def to_frechet(self, values: Any, date: Any = None, covariates: Any = None) -> Float[np.ndarray, "... D"]:
        """Bring values at one baseline to the unit Fréchet scale.

        Args:
            values: in the data's units, with the variables on the last axis. A DataFrame, a Series or a dict
                is matched to them by name.
            date: the baseline, such as "2014-08"; needed if there is a trend or a season.
            covariates: the baseline's covariates by name; needed if the margins use any.

        Returns:
            An array in the order of `variables`: 0 short of a law's range, and inf beyond; NaN stays. The
            range of ranks is that of the data, and a finite value beyond it is warned of.
        """
        values = self._columns(values, "values") * self.signs
        location, scale = self._baseline(date, covariates)
        residuals = (values - location) / scale
        z = np.empty_like(residuals)
        for column, (name, part) in enumerate(zip(self.variables, self.parts, strict=True)):
            z[..., column] = part.to_frechet(residuals[..., column])
            if part.law == "rank" and np.any(np.isinf(z[..., column]) & np.isfinite(values[..., column])):
                Caution(
                    "beyond_ranks",
                    f"A level of {name} lies above all its data, where ranks give a probability of 0. "
                    f"Fit with {flag('margins', 'gev')} to reach beyond the data.",
                    [name],
                ).warn(stacklevel=2)
        return z

    def from_frechet(self, z: Any, date: Any = None, covariates: Any = None) -> Float[np.ndarray, "... D"]:
        """The inverse of `to_frechet`.

        Args:
            z: unit Fréchet values, with the variables on the last axis or matched by name.
            date: the baseline, such as "2014-08"; needed if there is a trend or a season.
            covariates: the baseline's covariates by name; needed if the margins use any.

        Returns:
            An array in the data's units and the order of `variables`. 0 and inf give the endpoints; ranks
            never leave the data's range.
        """
        z = self._columns(z, "z")
        if np.any(z < 0):
            raise InputError("Values on the unit Fréchet scale cannot be negative.")
        location, scale = self._baseline(date, covariates)
        residuals = [part.from_frechet(np.abs(z[..., column])) for column, part in enumerate(self.parts)]
        return self.signs * (location + scale * np.stack(residuals, axis=-1))

    def resample(self, seed: int, count: int) -> list["Margins"]:
        """Draw margins from their posterior, jointly over the variables.

        Args:
            seed: the same seed gives the same margins.
            count: how many. There are 1,000 draws, or one for each resample, which repeat beyond that.

        Returns:
            That many `Margins`. Their `z` stays as fitted.
        """
        posterior, columns = self.posterior, range(len(self.parts))
        numbers = posterior.choose(count, np.random.default_rng(seed)).tolist()
        return [replace(self, parts=tuple(posterior.margin(m, i) for i in columns)) for m in numbers]

    def to_dataset(self) -> "xr.Dataset":
        """Convert the margins for saving.

        Returns:
            Numbers as arrays, and all text as JSON in attributes, so that any name is safe.
        """
        from tmjax.margins.storage import margins_to_dataset

        return margins_to_dataset(self)

    @classmethod
    def from_dataset(cls, dataset: "xr.Dataset") -> "Margins":
        """The inverse of `to_dataset`.

        Args:
            dataset: the group `margins` of a saved fit.

        Returns:
            The margins.
        """
        from tmjax.margins.storage import margins_fields

        return cls(**margins_fields(dataset))

    def _columns(self, values: Any, subject: str) -> Float[np.ndarray, "... D"]:
        values = np.asarray(by_name(values, self.variables, subject), float)
        if values.shape[-1:] != (len(self.parts),):
            raise InputError(
                f"Give one value for each of the {len(self.parts)} variables along the last axis, "
                f"not an array of shape {values.shape}."
            )
        return values

    def _baseline(self, date: Any, covariates: Any) -> Float[np.ndarray, "2 D"]:
        regressors = self.design.baseline(date, covariates, self.regressors_used(), self.dates)
        return np.transpose([part.location_and_scale(regressors) for part in self.parts])


def _table_row(margin: Margin, index: pd.Index, design: Design) -> dict[str, object]:
    """Return the values of `_COLUMNS`, NaN where one does not apply, and the coefficients of the terms."""
    values, errors = margin.parameters, margin.standard_errors
    width = len(design.labels)
    check = check_margin(margin, index, design)
    row: dict[str, object] = dict.fromkeys(_COLUMNS, np.nan)
    row.update(law=margin.law, n=int(margin.observed.sum()))
    row.update(anderson_darling=check.anderson_darling, p_fit=check.p_fit)
    row.update(p_trend=check.trend.p, p_season=check.season.p)
    row.update(location_terms=margin.model.location.describe(design))
    row.update(scale_terms=margin.model.scale.describe(design))
    if margin.law == "gev":
        row.update(location=values[0], location_se=errors[0])
        row.update(scale=np.exp(values[width]), scale_se=np.exp(values[width]) * errors[width])
    if margin.law == "pareto":
        scale = np.exp(values[width] + values[LOG_TAIL_SCALE])
        row.update(scale=scale, scale_se=scale * errors[LOG_TAIL_SCALE])
    if margin.law in ("gev", "pareto"):
        row.update(shape=values[SHAPE], shape_se=errors[SHAPE])
    if not np.isnan(margin.threshold):
        row.update(threshold=values[0] + np.exp(values[width]) * margin.threshold)
        row.update(exceedances=int(np.sum(margin.residuals > margin.threshold)))
    for name, first, terms in zip(("location", "log_scale"), (0, width), margin.model, strict=True):
        for column in terms.columns[1:]:
            label = f"{name}[{design.labels[column]}]"
            row.update({label: values[first + column], f"{label}_se": errors[first + column]})
    return row
