"""Daily series of three exchangeable variables, and their joint tails. None of this uses tmjax's families."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import stats
from scipy.signal import lfilter
from scipy.special import comb, log_ndtr, ndtr, ndtri

VARIABLES = 3
# In a series with runs, about two in five exceedances of the threshold are followed by another.
_AUTOCORRELATION, _CARRIED_OVER = 0.7, 0.4
_BURN_IN = 100
_NORMAL_POINTS = np.linspace(-12, 12, 2401)

Days = Float[np.ndarray, "days 3"]


class Truth(ABC):
    """A copula. A day has the same one whether or not the series has runs."""

    @abstractmethod
    def log_uniform(self, random: np.random.Generator, days: int, runs: bool) -> Days:
        """Simulate the logs of uniform values, which keep their digits near 1."""

    @abstractmethod
    def all_exceed(self, survival: float, count: int) -> float:
        """Compute the probability that `count` variables all pass the level that each passes so often."""


@dataclass(frozen=True)
class Gaussian(Truth):
    correlation: float

    def log_uniform(self, random: np.random.Generator, days: int, runs: bool) -> Days:
        return log_ndtr(_normal_days(random, days, runs, self.correlation))

    def all_exceed(self, survival: float, count: int) -> float:
        return float(_normal_tail(-ndtri(survival), self.correlation, count))


@dataclass(frozen=True)
class Student(Truth):
    correlation: float
    freedom: int

    def log_uniform(self, random: np.random.Generator, days: int, runs: bool) -> Days:
        squares = (_autoregression(random, days, self.freedom, runs) ** 2).mean(1, keepdims=True)
        return stats.t.logcdf(
            _normal_days(random, days, runs, self.correlation) / np.sqrt(squares), self.freedom
        )

    def all_exceed(self, survival: float, count: int) -> float:
        log_scale = np.linspace(-12, 2, 701)
        scale = np.exp(log_scale)
        density = stats.chi.pdf(scale, self.freedom, scale=self.freedom**-0.5) * scale
        given = _normal_tail(stats.t.isf(survival, self.freedom) * scale[:, None], self.correlation, count)
        return float(np.trapezoid(given * density, log_scale))


@dataclass(frozen=True)
class Logistic(Truth):
    alpha: float

    def log_uniform(self, random: np.random.Generator, days: int, runs: bool) -> Days:
        # Kanter's positive stable variable is shared by the three.
        angle, a = np.pi * random.random((days + _BURN_IN, 1)), self.alpha
        wait = random.exponential(size=angle.shape)
        shared = np.sin(a * angle) ** a / np.sin(angle) * (np.sin((1 - a) * angle) / wait) ** (1 - a)
        z = new = shared / random.exponential(size=(len(angle), VARIABLES)) ** a
        if runs:
            # A weighted maximum of days of one max-stable law has that law.
            lags = range(_BURN_IN // 2)
            z = (1 - _CARRIED_OVER) * np.max([_CARRIED_OVER**lag * np.roll(new, lag, 0) for lag in lags], 0)
        return -1 / z[_BURN_IN:]

    def all_exceed(self, survival: float, count: int) -> float:
        sizes = np.arange(1, count + 1)
        return float(comb(count, sizes) * (-1.0) ** sizes @ np.expm1(sizes**self.alpha * np.log1p(-survival)))


@dataclass(frozen=True)
class InvertedLogistic(Truth):
    alpha: float

    def log_uniform(self, random: np.random.Generator, days: int, runs: bool) -> Days:
        # Runs of high values here are runs of low ones before the inversion, so they are the shorter.
        return np.log(-np.expm1(Logistic(self.alpha).log_uniform(random, days, runs)))

    def all_exceed(self, survival: float, count: int) -> float:
        return float(survival**count**self.alpha)


def _autoregression(
    random: np.random.Generator, days: int, count: int, runs: bool
) -> Float[np.ndarray, "days count"]:
    """Simulate independent series whose values are standard normal."""
    memory = _AUTOCORRELATION * runs
    noise = random.standard_normal((days + _BURN_IN, count))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)[_BURN_IN:]


def _normal_days(random: np.random.Generator, days: int, runs: bool, correlation: float) -> Days:
    series = _autoregression(random, days, VARIABLES + 1, runs)
    return np.sqrt(correlation) * series[:, :1] + np.sqrt(1 - correlation) * series[:, 1:]


def _normal_tail(level: float | np.ndarray, correlation: float, count: int) -> np.ndarray:
    given = ndtr((np.sqrt(correlation) * _NORMAL_POINTS - level) / np.sqrt(1 - correlation)) ** count
    return np.asarray(np.trapezoid(given * stats.norm.pdf(_NORMAL_POINTS), _NORMAL_POINTS))


TRUTHS: dict[str, Truth] = {
    "gaussian-0.6": Gaussian(0.6),
    "gaussian-0.85": Gaussian(0.85),
    "logistic-0.7": Logistic(0.7),
    "logistic-0.93": Logistic(0.93),
    "gaussian-0.3": Gaussian(0.3),
    "inverted-logistic-0.5": InvertedLogistic(0.5),
    "student-0.6": Student(0.6, 4),
}
