"""The fitted margins of one site."""

import json
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from tmjax.base.wording import flag
from tmjax.cautions import Caution, restored_cautions, saved_kinds
from tmjax.errors import InputError
from tmjax.margins.checks import check_margin
from tmjax.margins.design import Design
from tmjax.margins.margin import Margin
from tmjax.margins.table import table_row
from tmjax.margins.terms import Model, Terms
from tmjax.margins.uncertainty import draw

if TYPE_CHECKING:
    import xarray as xr

# The fields of a Margin that are saved as arrays, with their dimensions after "variable".
_SAVED = {
    "parameters": ("parameter",),
    "uncertainty": ("factor", "parameter"),
    "residuals": ("row",),
    "threshold": (),
}


@dataclass(frozen=True, eq=False)
class Margins:
    """The maps between each variable's own units and the unit Fréchet scale.

    Attributes:
        kind: "gev", "rank" or "frechet", as asked for. `laws` tells what each variable got.
        z: the data on the unit Fréchet scale, NaN where missing.
        thresholds: on the unit Fréchet scale, if the rows are a raw series.
        design: how a date and covariates become the regressors of location and scale.
        parts: the distribution of each variable.
        notes: what was fitted, in sentences.
        cautions: what could mislead, each with its variables and a remedy.
    """

    kind: str
    z: pd.DataFrame = field(repr=False)
    thresholds: Float[np.ndarray, " D"] | None
    design: Design = field(repr=False)
    parts: tuple[Margin, ...] = field(repr=False)
    notes: tuple[str, ...] = ()
    cautions: tuple[Caution, ...] = ()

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
    def needs_date(self) -> bool:
        """Whether any margin has a trend or a season."""
        return any(terms.trend or terms.season for part in self.parts for terms in part.model)

    def table(self) -> pd.DataFrame:
        """Describe the fitted margins.

        Returns:
            A row a variable: the terms, the estimates with standard errors, and the checks' p-values.
        """
        rows = [
            table_row(part, self.design, check_margin(part, self.z.index, self.design)) for part in self.parts
        ]
        return pd.DataFrame(rows, index=pd.Index(self.variables, name="variable"))

    def to_frechet(
        self, values: Float[np.ndarray, "... D"], date: Any = None, covariates: Any = None
    ) -> Float[np.ndarray, "... D"]:
        """Bring values at one baseline to the unit Fréchet scale.

        Args:
            values: with the variables on the last axis, on the scale of `record.values`.
            date: the baseline, such as "2014-08"; needed if there is a trend or a season.
            covariates: the baseline's covariates by name; needed if the margins use any.

        Returns:
            The same shape: 0 below a law's range, and inf above; NaN stays. The range of ranks is that of
            the data, and a finite value above it is warned of.
        """
        values = self._columns(values)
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

    def from_frechet(
        self, z: Float[np.ndarray, "... D"], date: Any = None, covariates: Any = None
    ) -> Float[np.ndarray, "... D"]:
        """The inverse of `to_frechet`.

        Args:
            z: unit Fréchet values, with the variables on the last axis.
            date: the baseline, such as "2014-08"; needed if there is a trend or a season.
            covariates: the baseline's covariates by name; needed if the margins use any.

        Returns:
            The same shape. 0 and inf give the endpoints; ranks never leave the data's range.
        """
        z = self._columns(z)
        if np.any(z < 0):
            raise InputError("Values on the unit Fréchet scale cannot be negative.")
        location, scale = self._baseline(date, covariates)
        residuals = [part.from_frechet(np.abs(z[..., column])) for column, part in enumerate(self.parts)]
        return location + scale * np.stack(residuals, axis=-1)

    def resample(self, seed: int, count: int) -> list["Margins"]:
        """Draw margins from their sampling uncertainty, jointly over the variables.

        Args:
            seed: the same seed gives the same margins.
            count: how many.

        Returns:
            That many `Margins`. Their `z` stays as fitted.
        """
        generator = np.random.default_rng(seed)
        return [replace(self, parts=draw(self.parts, generator)) for _ in range(count)]

    def to_dataset(self) -> "xr.Dataset":
        """Convert the margins for saving.

        Returns:
            Numbers as arrays, and all text as JSON in attributes, so that any name is safe.
        """
        import xarray as xr

        index = self.z.index
        arrays = {
            name: (("variable", *dims), np.array([getattr(part, name) for part in self.parts]))
            for name, dims in _SAVED.items()
        }
        arrays["z"] = (("row", "variable"), self.z.to_numpy())
        arrays["index"] = (("row",), index.asi8 if isinstance(index, pd.DatetimeIndex) else index.to_numpy())
        if self.thresholds is not None:
            arrays["frechet_threshold"] = (("variable",), self.thresholds)
        if self.parts[0].weights is not None:
            arrays["weights"] = (("row",), self.parts[0].weights)
        text = {name: getattr(self, name) for name in ("kind", "variables", "laws", "notes", "warnings")}
        text["terms"] = [part.model for part in self.parts]
        text["design"] = asdict(self.design)
        text["index"] = {"dtype": str(index.dtype), "name": index.name}
        return xr.Dataset(arrays, attrs={"margins": json.dumps(text), "cautions": saved_kinds(self.cautions)})

    @classmethod
    def from_dataset(cls, dataset: "xr.Dataset") -> "Margins":
        """The inverse of `to_dataset`.

        Args:
            dataset: the group `margins` of a saved fit.

        Returns:
            The margins.
        """
        text = json.loads(dataset.attrs["margins"])
        arrays = {name: array.to_numpy() for name, array in dataset.data_vars.items()}
        index = pd.Index(arrays["index"].astype(text["index"]["dtype"]), name=text["index"]["name"])
        parts = tuple(
            Margin(
                law,
                Model(*(Terms(trend, season, tuple(others)) for trend, season, others in terms)),
                **{name: arrays[name][column] for name in _SAVED},
                weights=arrays.get("weights"),
            )
            for column, (law, terms) in enumerate(zip(text["laws"], text["terms"], strict=True))
        )
        design = text["design"] | {name: tuple(text["design"][name]) for name in ("months", "covariates")}
        return cls(
            kind=text["kind"],
            z=pd.DataFrame(arrays["z"], index=index, columns=text["variables"]),
            thresholds=arrays.get("frechet_threshold"),
            design=Design(**design),
            parts=parts,
            notes=tuple(text["notes"]),
            cautions=restored_cautions(text["warnings"], dataset.attrs.get("cautions")),
        )

    def _columns(self, values: Any) -> Float[np.ndarray, "... D"]:
        values = np.asarray(values, float)
        if values.shape[-1:] != (len(self.parts),):
            raise InputError(
                f"Give one value for each of the {len(self.parts)} variables along the last axis, "
                f"not an array of shape {values.shape}."
            )
        return values

    def _baseline(self, date: Any, covariates: Any) -> Float[np.ndarray, "2 D"]:
        used = np.zeros(len(self.design.labels), bool)
        used[[column for part in self.parts for terms in part.model for column in terms.columns]] = True
        regressors = self.design.baseline(date, covariates, used)
        return np.transpose([part.location_and_scale(regressors) for part in self.parts])
