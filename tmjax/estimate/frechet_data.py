"""A user's unit Fréchet data, checked and named, for the estimators that run on the host."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.special import chdtri

from tmjax.base.labels import column_labels
from tmjax.base.validation import interval_ends
from tmjax.base.wording import listing
from tmjax.cautions import Caution
from tmjax.errors import InputError
from tmjax.model.likelihood import Observations, check_data, observe
from tmjax.model.likelihood.checks import in_order
from tmjax.model.likelihood.observations import Dataset

# An estimate of α below this counts as complete dependence.
SMALLEST_ALPHA = 1e-3
# A Kolmogorov distance below this draws no warning, however long the data.
_HARMLESS_DISTANCE = 0.1
# In unit Fréchet data, √n times Kolmogorov's distance passes these limits about once in 20,000 samples. The
# first is for all the values, and the second for those above a high threshold.
_BEYOND_CHANCE, _BEYOND_CHANCE_IN_A_TAIL = 2.3, 4.5


class FrechetData(NamedTuple):
    names: list[Hashable]
    dataset: Dataset

    @classmethod
    def read(cls, z: Any, times: Any = None, thresholds: Any = None, block_size: Any = None) -> "FrechetData":
        """Check a user's arguments. If `z` has labels, other labelled arguments are matched to it by them."""
        names = column_labels(z)
        z, times, thresholds, block_size = in_order(z, times, thresholds, block_size)
        z = _numbers(z, "z")
        if times is not None:
            codes = pd.factorize(np.asarray(times).ravel())[0].reshape(np.shape(times))
            times = np.where(codes < 0, np.nan, codes)
        thresholds = None if thresholds is None else _numbers(thresholds, "thresholds")
        block_size = None if block_size is None else _numbers(block_size, "block_size")
        check_data(z, times, thresholds, block_size)
        if z.shape[1] < 2 or not len(z):
            raise InputError(f"Dependence needs rows of at least two variables, but z has shape {z.shape}.")
        times = None if times is None else np.nan_to_num(times, nan=-1).astype(int)
        thresholds = None if thresholds is None else np.broadcast_to(thresholds, z.shape[1]).copy()
        block_size = None if block_size is None else np.broadcast_to(block_size, len(z)).copy()
        return cls(names or list(range(z.shape[1])), Dataset(z, times, thresholds, block_size))

    def warn_unless_frechet(self) -> None:
        """Warn of variables that are far from unit Fréchet, since such values look strongly dependent."""
        thresholds = np.zeros(len(self.names)) if self.dataset.thresholds is None else self.dataset.thresholds
        columns = zip(self.names, self.dataset.z.T, thresholds, strict=True)
        if wrong := [name for name, values, threshold in columns if not is_unit_frechet(values, threshold)]:
            text = (
                f"The values of {listing(wrong)} are far from unit Fréchet, so the dependence that is found "
                "means nothing. Transform the margins first: tmjax.fit(data).margins.z has them so."
            )
            Caution("poor_margin", text, wrong).warn(stacklevel=3)

    @property
    def observations(self) -> Observations:
        return observe(*self.dataset)  # type: ignore[arg-type]

    @property
    def shared_rows(self) -> Int[np.ndarray, "D D"]:
        present = (~np.isnan(self.dataset.z)).astype(float)
        return (present.T @ present).astype(int)


def is_unit_frechet(values: Float[np.ndarray, " N"], threshold: float) -> bool:
    """Test a margin by Kolmogorov's distance above the threshold, relative to the probability there."""
    ordered = np.sort(values[~np.isnan(values)])
    if not len(ordered):
        return True
    tail = -np.expm1(-1 / threshold) if threshold > 0 else 1.0
    levels = np.r_[threshold, ordered[ordered > threshold]]
    with np.errstate(divide="ignore"):
        expected = np.exp(-1 / levels)
    # Ties are compared at their middle, so that ranks always pass.
    below, at_most = np.searchsorted(ordered, levels), np.searchsorted(ordered, levels, side="right")
    found = np.where(levels > threshold, (below + at_most) / 2, at_most) / len(ordered)
    distance = np.abs(found - expected).max() / tail
    limit = _BEYOND_CHANCE_IN_A_TAIL if threshold > 0 else _BEYOND_CHANCE
    return bool(distance < max(_HARMLESS_DISTANCE, limit / np.sqrt(tail * len(ordered))))


def likelihood_drop(level: float) -> float:
    """Return how far the log-likelihood falls from its maximum to the ends of an interval of this level."""
    lower_tail, _ = interval_ends(level)
    return float(chdtri(1, 2 * lower_tail) / 2)


def _numbers(values: Any, what: str) -> Float[np.ndarray, "..."]:
    try:
        if isinstance(values, pd.DataFrame):
            values = values.astype(float)
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold only numbers, with NaN for missing values: {error}.") from None
