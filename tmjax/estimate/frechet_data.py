"""A user's unit Fréchet data, checked and named, for the estimators that run on the host."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import chdtri

from tmjax.base.validation import interval_ends
from tmjax.errors import InputError
from tmjax.model.likelihood import Observations, check_data, observe

# An estimate of α below this counts as complete dependence.
SMALLEST_ALPHA = 1e-3


class FrechetData(NamedTuple):
    names: list[Hashable]
    z: Float[np.ndarray, "N D"]
    times: Int[np.ndarray, "N D"] | None
    thresholds: Float[np.ndarray, " D"] | None

    @classmethod
    def read(cls, z: Any, times: Any, thresholds: Any) -> "FrechetData":
        """Labelled `times` and `thresholds` are matched to the columns of a labelled `z` by name."""
        names = list(z.columns) if isinstance(z, pd.DataFrame) else None
        if names is not None and len(set(names)) < len(names):
            raise InputError("Two columns of z have the same name. Rename or drop one.")
        z, times = _numbers(z, "z"), _by_name(times, names, "times")
        if times is not None:
            codes = pd.factorize(np.asarray(times).ravel())[0].reshape(np.shape(times))
            times = np.where(codes < 0, np.nan, codes)
        if thresholds is not None:
            thresholds = _numbers(_by_name(thresholds, names, "thresholds"), "thresholds")
        check_data(z, times, thresholds)
        if z.shape[1] < 2 or not len(z):
            raise InputError(f"Dependence needs rows of at least two variables, but z has shape {z.shape}.")
        times = None if times is None else np.nan_to_num(times, nan=-1).astype(int)
        return cls(names or list(range(z.shape[1])), z, times, thresholds)

    @property
    def observations(self) -> Observations:
        return observe(self.z, self.times, self.thresholds)  # type: ignore[arg-type]

    @property
    def shared_rows(self) -> Int[np.ndarray, "D D"]:
        present = (~np.isnan(self.z)).astype(float)
        return (present.T @ present).astype(int)


def likelihood_drop(level: float) -> float:
    """How far the log-likelihood falls at the ends of an interval."""
    lower_tail, _ = interval_ends(level)
    return float(chdtri(1, 2 * lower_tail) / 2)


def _by_name(values: Any, names: list[Hashable] | None, what: str) -> Any:
    if names is None or not isinstance(values, pd.DataFrame | pd.Series | dict):
        return values
    if absent := [name for name in names if name not in values]:
        raise InputError(f"{what} has no entry for {absent[0]!r}. Label it like z, or give a plain array.")
    return values[names] if isinstance(values, pd.DataFrame) else [values[name] for name in names]


def _numbers(values: Any, what: str) -> Float[np.ndarray, "..."]:
    try:
        if isinstance(values, pd.DataFrame):
            values = values.astype(float)
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold only numbers, with NaN for missing values: {error}.") from None
