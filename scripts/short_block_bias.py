"""Measure how each rule for blocks with too few values biases the 100-year level, and dependence.

Records of daily values get gaps, at random or because a storm breaks the instrument. A GEV distribution is
fitted to the yearly maxima that a rule keeps, and its 100-year level is compared with that of the same record
without gaps. So is the α that it has with a second variable, which has no gaps and a true α of 1/2.
"""

import argparse
from functools import cache

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.optimize import minimize
from scipy.stats import genextreme, kendalltau

from tmjax.data.blocks.short import among_the_largest

YEARS, DAYS, COVERAGE = 40, 365, 0.75
LOCATION, SCALE, SHAPE = 50, 10, 0.1
YEARLY = genextreme(-SHAPE, LOCATION, SCALE)
# The probability of an outage in a year, that of one after a day above the 10-year level, and the trend.
GAPS = {
    "at random, 1 year in 10": (0.1, 0.0, 0),
    "at random, 3 years in 10": (0.3, 0.0, 0),
    "3 years in 10, with a trend": (0.3, 0.0, 6 * SCALE),
    "after 1 storm in 4": (0.0, 0.25, 0),
    "after 1 storm in 2": (0.0, 0.5, 0),
    "1 storm in 2, with a trend": (0.0, 0.5, 6 * SCALE),
}
TOP_SHARES = 0.05, 0.1, 0.25, 0.5


def dependent_days(rng: np.random.Generator) -> Float[np.ndarray, "2 days"]:
    """Simulate two variables of the logistic model. At α = 1/2 its stable mixing variable is Lévy's."""
    stable = 1 / (2 * rng.normal(size=YEARS * DAYS) ** 2)
    frechet = np.sqrt(stable / rng.exponential(size=(2, YEARS * DAYS)))
    return LOCATION + SCALE * ((frechet / DAYS) ** SHAPE - 1) / SHAPE


def with_gaps(
    days: Float[np.ndarray, " days"], at_random: float, after_storm: float, rng: np.random.Generator
) -> Float[np.ndarray, " days"]:
    """An outage lasts from 3 to 11 months. The storm that begins one is still recorded."""
    storms = (days > YEARLY.isf(0.1)) & (rng.random(len(days)) < after_storm)
    seen = days.copy()
    for day in np.flatnonzero(storms | (rng.random(len(days)) < at_random / DAYS)):
        if not np.isnan(seen[day]):
            seen[day + 1 : day + 1 + rng.integers(90, 335)] = np.nan
    return seen


def _deviance(parameters: Float[np.ndarray, " 3"], maxima: Float[np.ndarray, " years"]) -> float:
    """This is written out, since SciPy's own fit is far slower."""
    shape, reduced = -parameters[0], (maxima - parameters[1]) / parameters[2]
    if parameters[2] <= 0 or (shape * reduced <= -1).any():
        return np.inf
    gumbel = np.log1p(shape * reduced) / shape
    return np.sum(np.log(parameters[2]) + (1 + shape) * gumbel + np.exp(-gumbel))


@cache
def hundred_year_level(maxima: tuple[float, ...]) -> float:
    return genextreme.isf(
        0.01, *minimize(_deviance, (-SHAPE, LOCATION, SCALE), (np.array(maxima),), "Nelder-Mead").x
    )


def maxima_by_rule(days: Float[np.ndarray, " days"], trend: float) -> dict[str, Float[np.ndarray, " years"]]:
    """Give NaN for a year that the rule leaves out. The rule sees the trend, and the fit is without it."""
    years = days.reshape(YEARS, DAYS, 1)
    maxima, covered = np.fmax.reduce(years, axis=1), np.mean(~np.isnan(years), axis=1) >= COVERAGE
    kept, seen = {"drop": covered}, maxima + np.linspace(0, trend, YEARS)[:, None]
    kept |= {f"top {share:.0%}": covered | among_the_largest(seen, covered, share) for share in TOP_SHARES}
    kept |= {"keep all": np.ones_like(covered)}
    return {rule: np.where(used, maxima, np.nan)[:, 0] for rule, used in kept.items()}


def level_error(maxima: Float[np.ndarray, " years"], whole: Float[np.ndarray, " years"]) -> float:
    """The result is 100 times a log ratio, which is about a percentage."""
    levels = [hundred_year_level(tuple(x[~np.isnan(x)])) for x in (maxima, whole)]
    return 100 * np.log(levels[0] / levels[1])


def pair_alpha(first: Float[np.ndarray, " years"], second: Float[np.ndarray, " years"]) -> float:
    """Under the logistic model, Kendall's τ is 1 - α."""
    both = ~np.isnan(first)
    return 1 - kendalltau(first[both], second[both]).statistic


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--records", type=int, default=1000)
    rng, level_errors, alpha_errors = np.random.default_rng(0), [], []
    for _ in range(parser.parse_args().records):
        days, partner = dependent_days(rng)
        whole, partner = days.reshape(YEARS, DAYS).max(axis=1), partner.reshape(YEARS, DAYS).max(axis=1)
        for gaps, (at_random, after_storm, trend) in GAPS.items():
            by_rule = maxima_by_rule(with_gaps(days, at_random, after_storm, rng), trend).items()
            level_errors.append({"gaps": gaps} | {rule: level_error(x, whole) for rule, x in by_rule})
            alphas = {rule: pair_alpha(x, partner) - pair_alpha(whole, partner) for rule, x in by_rule}
            alpha_errors.append({"gaps": gaps} | alphas)
    for title, errors, digits in (("the level, in log per cent", level_errors, 1), ("α", alpha_errors, 3)):
        by_gaps = pd.DataFrame(errors).groupby("gaps", sort=False)
        print(f"Mean change of {title}\n{by_gaps.mean().round(digits).to_string()}")
        print(f"The largest standard error is {by_gaps.sem().max(axis=None):.{digits}f}.\n")


if __name__ == "__main__":
    main()
