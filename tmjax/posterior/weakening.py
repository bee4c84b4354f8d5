"""Does dependence fall as the level rises? The model says that it does not.

At a level u, a pair's extremal coefficient θ(u) is given by P(both below their u quantiles) = u^θ(u), and
χ(u) = 2 - θ(u). Under any max-stable law they are the same at every level. If the extremes are independent in
the limit, as those of correlated normal variables are, χ(u) falls towards 0.
"""

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import ndtri

from tmjax.base.wording import counted, listing
from tmjax.cautions import Caution
from tmjax.model.trees import Forest
from tmjax.posterior.inputs import Inputs
from tmjax.posterior.series_scores import comparable_values, has_series, raw_values

# A pair weakens if chance explains the fall this rarely over all pairs, and it is enough to matter.
_FALSE_ALARM, _LEAST_FALL = 0.02, 0.04
# The levels compared leave 10% and 1% of the rows above them, or more where that would be too few.
_USUAL_TAILS, _FEWEST_ABOVE, _WIDEST_TAIL, _FEWEST_ROWS = (0.1, 0.01), 25, 0.5, 150
# The levels suit the usual pair. One with fewer rows is judged if it has this many above the higher.
_FEWEST_ABOVE_IN_A_PAIR = 10
# A variable with this share of its values tied at the lower level has no quantile there.
_LARGEST_TIE = 0.1
# Storms are taken to be shorter than this many rows.
_BATCH = 30
_SIMULATIONS, _MOST_DRAWS = 1000, 2000
_ALPHA_GRID = np.linspace(0.05, 1, 20)


class Weakening(NamedTuple):
    """Whether each pair's dependence falls with the level.

    Attributes:
        pairs: a row a pair: `first`, `second`, the `rows` that have both, χ(u) in the data at the `lower` and
            the `upper` of the `levels`, the standard `error` of their difference, the `model`'s χ, and
            whether it `weakens`. The data's figures are NaN for a pair that could not be judged.
        levels: the two quantiles that are compared.
        of_series: whether those are of the series behind the extremes, or of the maxima.
    """

    pairs: pd.DataFrame
    levels: tuple[float, float]
    of_series: bool

    @property
    def notes(self) -> list[str]:
        """Of pairs that have no warning only because they could not be judged."""
        unjudged = int(self.pairs.lower.isna().sum())
        which = "any pair" if unjudged == len(self.pairs) else counted(unjudged, "pair")
        return [
            f"There are too few rows or too many ties to check if dependence weakens for {which}."
        ] * bool(unjudged)

    @property
    def cautions(self) -> list[Caution]:
        found = self.pairs[self.pairs.weakens]
        if found.empty:
            return []
        found = found.iloc[np.argsort((found.upper - found.lower).to_numpy(), kind="stable")]
        names, worst = found[["first", "second"]].to_numpy(), found.iloc[0]
        text = (
            f"Dependence weakens at higher levels for {counted(len(found), 'pair')}: "
            f"{listing((f'{first} with {second}' for first, second in names), 8)}. For "
            f"{'the first' if len(found) > 1 else 'it'}, χ falls from {worst.lower:.2f} at the "
            f"{self.levels[0]:.3g} quantile of the {'series' if self.of_series else 'maxima'} to "
            f"{worst.upper:.2f} at the {self.levels[1]:.3g} quantile. The model holds χ constant, so it "
            "overstates the chance that they are very extreme together, and more so the rarer the level, "
            "which its intervals do not show. Beyond the data, read such chances as upper bounds, except "
            "where the fit takes a pair as independent: there they are too low."
        )
        return [Caution("weakening", text, names.ravel(), names)]


def judge_weakening(forest: Forest, inputs: Inputs) -> Weakening:
    """For all draws of the trees, in one row."""
    values, names = comparable_values(inputs), inputs.variables
    present = ~np.isnan(values)
    columns = list(combinations(range(len(names)), 2))
    rows = (present.T @ present.astype(float))[np.triu_indices(len(names), 1)]
    usual_rows = max(int(np.median(rows)), _FEWEST_ROWS)
    upper_tail = max(_USUAL_TAILS[1], _FEWEST_ABOVE / usual_rows)
    levels = 1 - np.array([min(upper_tail * _USUAL_TAILS[0] / _USUAL_TAILS[1], _WIDEST_TAIL), upper_tail])

    raw = raw_values(inputs)
    at_lower_level = (raw == raw.quantile(levels[0], interpolation="lower")).sum()
    tied = (at_lower_level > _LARGEST_TIE * raw.count()).to_numpy()
    fewest_rows = max(_FEWEST_ROWS, _FEWEST_ABOVE_IN_A_PAIR / upper_tail)
    chi, from_runs = np.full((len(columns), 2), np.nan), np.ones(len(columns))
    for number, pair in enumerate(map(list, columns)):
        if rows[number] >= fewest_rows and not tied[pair].any():
            below = _below(values[:, pair], levels)
            chi[number], from_runs[number] = _chi(below), _variance_from_runs(below)

    forest = forest[:: -(-len(forest) // _MOST_DRAWS)]
    model = np.hstack(
        [(2 - 2 ** forest.pair_alpha(i, slice(i + 1, None))).mean(0) for i in range(len(names) - 1)]
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        error = _error_of_fall(np.array([model, chi[:, 0]]), levels, usual_rows).max(axis=0)
        error *= np.sqrt(from_runs * usual_rows / rows)
    # Below 0 is negative dependence, whose extremes are independent as the model can have them.
    fall = chi[:, 0] - np.maximum(chi[:, 1], 0)
    table = pd.DataFrame([(names[i], names[j]) for i, j in columns], columns=["first", "second"])
    table = table.assign(rows=rows.astype(int), lower=chi[:, 0], upper=chi[:, 1], error=error, model=model)
    table["weakens"] = (fall > _LEAST_FALL) & (fall > -ndtri(_FALSE_ALARM / len(columns)) * error)
    return Weakening(table, (float(levels[0]), float(levels[1])), has_series(inputs))


def empirical_chi(
    pair: Float[np.ndarray, "rows 2"], levels: Float[np.ndarray, " L"]
) -> Float[np.ndarray, " L"]:
    """χ(u) at each level, on the rows that have both values."""
    return _chi(_below(pair, levels))


def simulate_chi(
    alpha: Float[np.ndarray, " samples"], levels: Float[np.ndarray, " L"], rows: int
) -> Float[np.ndarray, "samples L"]:
    """`empirical_chi` of logistic samples. Only their counts between levels matter, so those are drawn."""
    with np.errstate(divide="ignore"):
        log_exponent = np.log(-np.log(np.r_[levels, 1])) / alpha[:, None]
    both = np.logaddexp(log_exponent[:, :, None], log_exponent[:, None])
    below = np.exp(-np.exp(alpha[:, None, None] * both))
    cells = np.diff(np.diff(below, axis=1, prepend=0), axis=2, prepend=0)
    cells = np.maximum(cells, 0).reshape(len(alpha), -1)
    counts = np.random.default_rng(0).multinomial(rows, cells / cells.sum(axis=1, keepdims=True))
    shares = counts.reshape(below.shape).cumsum(axis=1).cumsum(axis=2) / rows
    each = np.sqrt(shares[:, :-1, -1] * shares[:, -1, :-1])
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 - np.log(np.diagonal(shares, axis1=1, axis2=2)[:, :-1]) / np.log(each)


def _error_of_fall(
    chi: Float[np.ndarray, "*pairs"], levels: Float[np.ndarray, " 2"], rows: int
) -> np.ndarray:
    """The standard deviation of the fall in χ(u) between the levels, where there is truly none."""
    return np.interp(2 - chi, 2**_ALPHA_GRID, _errors_on_the_grid(tuple(levels), rows))


@cache
def _errors_on_the_grid(levels: tuple[float, ...], rows: int) -> Float[np.ndarray, " grid"]:
    simulated = simulate_chi(np.repeat(_ALPHA_GRID, _SIMULATIONS), np.array(levels), rows)
    return np.nanstd(np.diff(simulated).reshape(len(_ALPHA_GRID), -1), axis=1)


def _below(pair: Float[np.ndarray, "rows 2"], levels: Float[np.ndarray, " L"]) -> Bool[np.ndarray, "L 2 n"]:
    both = np.ascontiguousarray(pair[~np.isnan(pair).any(axis=1)].T)
    return both <= np.quantile(both, levels, axis=1, method="inverted_cdf")[..., None]


def _chi(below: Bool[np.ndarray, "L 2 n"]) -> Float[np.ndarray, " L"]:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 - np.log((below[:, 0] & below[:, 1]).mean(axis=1)) / np.log(below.mean(axis=2)).mean(axis=1)


def _variance_from_runs(below: Bool[np.ndarray, "2 2 n"]) -> float:
    """How many times the variance of the fall is that for independent rows, by batch means."""
    both, each = below[:, 0] & below[:, 1], below.mean(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        share, coefficient = each.mean(axis=1, keepdims=True), 2 - _chi(below)[:, None]
        # Each row's pull on the coefficient at the two levels, by the delta method.
        lower, upper = (both / both.mean(axis=1, keepdims=True) - coefficient * each / share) / np.log(share)
        pulls = upper - lower
        pulls -= pulls.mean()
        batches = np.add.reduceat(pulls, np.arange(0, len(pulls), _BATCH))
        return float(np.fmax(np.sum(batches**2) / np.sum(pulls**2), 1))
