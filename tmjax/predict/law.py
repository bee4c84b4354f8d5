"""One variable's distribution where a prediction is made."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Float

from tmjax.margins.margin import Margin
from tmjax.model.families.regions import survival_of

Values = Float[np.ndarray, "..."]
# A density is a difference over this range of log z. An empirical law is rough, and needs a wide one.
_SMOOTH_STEP, _ROUGH_STEP = 1e-5, 0.5


@dataclass(frozen=True, eq=False)
class Law:
    """One variable in each slot of a `Span`. Values broadcast against the slots, which are their last axis.

    Attributes:
        sign: -1 for minima, whose margin is of the negated values.
        bounds: what the user says that it cannot pass, in its own units. A value beyond is moved onto them.
    """

    margin: Margin
    location: Values
    scale: Values
    sign: int
    bounds: tuple[float, float] = (-np.inf, np.inf)

    def in_slots(self, slots: Any) -> "Law":
        """Pick slots, such as that of each of some rows."""
        return replace(self, location=self.location[slots, ...], scale=self.scale[slots, ...])

    def to_frechet(self, levels: Values | float) -> Values:
        """Find the z that is exceeded as often as each level."""
        upward = self.sign * np.asarray(levels)
        z = self.margin.level_to_frechet(np.asarray((upward - self.location) / self.scale))
        if np.isinf(self.bounds).all():
            return z
        low, high = sorted(self.sign * bound for bound in self.bounds)
        return np.where(upward < low, 0, np.where(upward >= high, np.inf, z))

    def from_frechet(self, z: Values) -> Values:
        return self.of_residuals(self.margin.from_frechet(z))

    def of_residuals(self, residuals: Values) -> Values:
        values = np.asarray(self.sign * (self.location + self.scale * residuals))
        return values if np.isinf(self.bounds).all() else np.clip(values, *self.bounds)

    def at_value(self, value: float) -> tuple[Values, Values]:
        """Return the z of a value in each slot, and the density there. That is 0 outside the law's range."""
        residual = (self.sign * value - self.location) / self.scale
        z = self.margin.to_frechet(residual)
        possible = (z > 1 / 50) & (z < 1e250)
        z = np.where(possible, z, 1)
        rough = self.margin.empirical & ~((self.margin.law == "pareto") & (residual > self.margin.threshold))
        ends = z * np.exp(np.outer([-1, 1], np.where(rough, _ROUGH_STEP, _SMOOTH_STEP)))
        mass = -np.diff(survival_of(ends), axis=0)[0]
        width = np.diff(self.margin.from_frechet(ends), axis=0)[0]
        if rough.any():  # Tied values would give it no width.
            width = np.maximum(width, 0.02 * rough * np.ptp(self.margin.from_frechet(np.array([1.0, 20.0]))))
        with np.errstate(divide="ignore", invalid="ignore"):
            return z, np.where(possible & (width > 0), mass / (width * self.scale), 0)


def in_own_units(
    laws: Sequence[Law], z: Float[np.ndarray, "D rows"], slots: Any
) -> Float[np.ndarray, "D rows"]:
    """Take unit Fréchet values to the data's units. `slots` has that of each row, or one for all."""
    return np.array([law.in_slots(slots).from_frechet(own) for law, own in zip(laws, z, strict=True)])
