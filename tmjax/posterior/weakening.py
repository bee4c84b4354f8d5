"""Does dependence fall as the level rises, by more than the fit allows? The logistic model allows no fall.

At a level u, a pair's extremal coefficient θ(u) is given by P(both below their u quantiles) = u^θ(u), and
χ(u) = 2 - θ(u). Under any max-stable law they are the same at every level. If the extremes are independent in
the limit, as those of correlated normal variables are, χ(u) falls towards 0.

The check reads the longest record that the fit has, after taking the date and the covariates out of it.
"""

from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.special import ndtri
from scipy.stats import rankdata
from threadpoolctl import threadpool_limits

from tmjax.base.wording import counted, flag, listing
from tmjax.cautions import Caution
from tmjax.data.record import Record
from tmjax.margins.design import Design
from tmjax.margins.detrend import fit_student, has_floor
from tmjax.margins.selection import Series
from tmjax.margins.terms import Choices, Model, Terms
from tmjax.model.families.copulas import Copulas
from tmjax.model.trees import Forest, extremal_coefficient, limiting_chi
from tmjax.posterior.inputs import Inputs

# A pair weakens if its fall in χ is significant at the level `_FALSE_ALARM`, shared among all pairs, and
# larger than `_LEAST_FALL`.
_FALSE_ALARM, _LEAST_FALL = 0.02, 0.04
# A smaller fall rounds to 0 in a sentence.
_NO_FALL = 0.005
# The levels compared leave 10% and 1% of the rows above them, or more where that would be too few.
_USUAL_TAILS, _FEWEST_ABOVE, _WIDEST_TAIL, _FEWEST_ROWS = (0.1, 0.01), 25, 0.5, 150
# The levels are chosen for the median pair. A pair with fewer rows needs this many above the higher level.
_FEWEST_ABOVE_IN_A_PAIR = 10
# A variable with this share of its values tied at the lower level has no quantile there.
_LARGEST_TIE = 0.1
# Storms are taken to be shorter than this many rows.
_BATCH = 30
_SIMULATIONS, _MOST_DRAWS = 1000, 2000
_ALPHA_GRID = np.linspace(0.05, 1, 20)
# The regression on the date and the covariates needs this many rows for each of its terms.
_ROWS_A_TERM = 20


class Weakening(NamedTuple):
    """Whether each pair's dependence falls with the level.

    Attributes:
        pairs: a row a pair: `first`, `second`, the `rows` that have both, χ(u) in the data at the `lower` and
            the `upper` of the `levels`, the standard `error` of their difference, the `model`'s χ, and
            whether it `weakens`. The data's figures are NaN for a pair that could not be judged. A fit
            with families has the model's χ at its threshold, and the `model_fall` between the levels.
        levels: the two quantiles that are compared.
        of_series: whether those are of the series behind the extremes, or of the maxima.
        values: that series or those maxima, with the effects of the date and the covariates taken out.
        remedy: what to do about pairs that weaken.
    """

    pairs: pd.DataFrame
    levels: tuple[float, float]
    of_series: bool
    values: Float[np.ndarray, "rows D"]
    remedy: str = ""

    @property
    def notes(self) -> list[str]:
        """A note on the pairs that have no warning only because they could not be judged."""
        if "model_fall" in self.pairs and self.pairs.model_fall.isna().any():
            return ["Whether the fit follows any weakening cannot be checked without your own family."]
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
        how, of_model = "at higher levels", "The model holds χ constant"
        if worst.get("model_fall", 0) >= _NO_FALL:
            how, of_model = "faster than in the fit", f"The model lets it fall by only {worst.model_fall:.2f}"
        text = (
            f"Dependence weakens {how} for {counted(len(found), 'pair')}: "
            f"{listing((f'{first} with {second}' for first, second in names), 8)}. For "
            f"{'the first' if len(found) > 1 else 'it'}, χ falls from {worst.lower:.2f} at the "
            f"{self.levels[0]:.3g} quantile of the {'series' if self.of_series else 'maxima'} to "
            f"{worst.upper:.2f} at the {self.levels[1]:.3g} quantile. {of_model}, so it "
            "overstates the probability that they are very extreme together, and more so the rarer the "
            "level, which its intervals do not show. Beyond the data, read such probabilities as upper "
            "bounds, except where the fit takes a pair as independent: there they are too low. "
            f"{self.remedy}"
        )
        return [Caution("weakening", text, names.ravel(), names)]


def judge_weakening(draws: Copulas | Forest, inputs: Inputs) -> Weakening:
    """Compare each pair's χ at two levels. The draws are bare trees if a user's family is missing."""
    values, names = _comparable_values(inputs), inputs.variables
    present = ~np.isnan(values)
    columns = list(combinations(range(len(names)), 2))
    rows = (present.T @ present.astype(float))[np.triu_indices(len(names), 1)]
    usual_rows = max(int(np.median(rows)), _FEWEST_ROWS)
    upper_tail = max(_USUAL_TAILS[1], _FEWEST_ABOVE / usual_rows)
    levels = 1 - np.array([min(upper_tail * _USUAL_TAILS[0] / _USUAL_TAILS[1], _WIDEST_TAIL), upper_tail])

    raw = _raw_values(inputs)
    at_lower_level = (raw == raw.quantile(levels[0], interpolation="lower")).sum()
    tied = (at_lower_level > _LARGEST_TIE * raw.count()).to_numpy()
    fewest_rows = max(_FEWEST_ROWS, _FEWEST_ABOVE_IN_A_PAIR / upper_tail)
    chi, from_runs = np.full((len(columns), 2), np.nan), np.ones(len(columns))
    for number, pair in enumerate(map(list, columns)):
        if rows[number] >= fewest_rows and not tied[pair].any():
            below = _below(values[:, pair], levels)
            chi[number], from_runs[number] = _chi(below), _variance_from_runs(below)

    draws = draws[:: -(-len(draws) // _MOST_DRAWS)]
    forest = draws if isinstance(draws, Forest) else draws.forest
    model = np.hstack(
        [limiting_chi(forest.pair_alpha(i, slice(i + 1, None))).mean(0) for i in range(len(names) - 1)]
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        grid = extremal_coefficient(_ALPHA_GRID), _errors_on_the_grid(tuple(levels), usual_rows)
        error = np.maximum(np.interp(2 - model, *grid), np.interp(2 - chi[:, 0], *grid))
        error *= np.sqrt(from_runs * usual_rows / rows)
    # A χ below 0 means negative dependence, whose extremes are independent, so it counts as 0.
    fall = chi[:, 0] - np.maximum(chi[:, 1], 0)
    table = pd.DataFrame([(names[i], names[j]) for i, j in columns], columns=["first", "second"])
    table = table.assign(rows=rows.astype(int), lower=chi[:, 0], upper=chi[:, 1], error=error, model=model)
    if "family" in inputs.settings:
        table["model_fall"] = np.nan
        if isinstance(draws, Copulas):
            model_chi = draws.pair_chi(levels)
            table["model_fall"] = [model_chi(*pair).mean(0) @ [1, -1] for pair in columns]
        fall -= table.model_fall.to_numpy()
    table["weakens"] = (fall > _LEAST_FALL) & (fall > -ndtri(_FALSE_ALARM / len(columns)) * error)
    return Weakening(
        table, (float(levels[0]), float(levels[1])), _has_series(inputs), values, _remedy(inputs)
    )


def _remedy(inputs: Inputs) -> str:
    settings, auto = inputs.settings, flag("family", "auto")
    if not all(settings.get("family_lasts", [True])):
        return (
            f"A whole group has one family, so fit those variables on their own with {flag('columns')}, or "
            f"raise {flag('threshold')}."
        )
    if "family" in settings:
        return f"To let it weaken, fit with {auto}."
    if not _has_series(inputs):
        return f"Maxima cannot show how it goes on. If you have the series behind them, fit that with {auto}."
    left_out = [flag("block")] * (settings.get("block") is not None)
    left_out += [flag("likelihood")] * (settings["likelihood"] != "full")
    has_terms = inputs.margins.regressors_used()[1:].any() and not settings.get("detrend")
    detrend = f" and {flag('detrend', True)}" * bool(has_terms)
    return f"To let it weaken, fit with {auto}{detrend} in place of {' and '.join(left_out)}."


def empirical_chi(
    pair: Float[np.ndarray, "rows 2"], levels: Float[np.ndarray, " L"]
) -> Float[np.ndarray, " L"]:
    """Estimate χ(u) at each level, from the rows that have both values."""
    return _chi(_below(pair, levels))


def simulate_chi(
    alpha: Float[np.ndarray, " samples"], levels: Float[np.ndarray, " L"], rows: int
) -> Float[np.ndarray, "samples L"]:
    """Simulate `empirical_chi` for a logistic sample with each α.

    Only the counts of rows between the levels matter, so those are drawn and not the rows.
    """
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


def simulate_pointwise_chi(
    chi: Float[np.ndarray, "samples L"], levels: Float[np.ndarray, " L"], rows: int
) -> Float[np.ndarray, "samples L"]:
    """Simulate `empirical_chi` for samples of any family with these true values, at each level by itself."""
    both = levels ** (2 - chi)
    cells = np.stack([both, levels - both, levels - both, 1 - 2 * levels + both], axis=-1)
    both, first, second, _ = np.moveaxis(np.random.default_rng(0).multinomial(rows, cells) / rows, -1, 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 - 2 * np.log(both) / np.log((both + first) * (both + second))


@cache
def _errors_on_the_grid(levels: tuple[float, ...], rows: int) -> Float[np.ndarray, " grid"]:
    """Return the standard deviation of the fall in χ(u) between the levels, where there is truly none."""
    simulated = simulate_chi(np.repeat(_ALPHA_GRID, _SIMULATIONS), np.array(levels), rows)
    return np.nanstd(np.diff(simulated).reshape(len(_ALPHA_GRID), -1), axis=1)


def _below(pair: Float[np.ndarray, "rows 2"], levels: Float[np.ndarray, " L"]) -> Bool[np.ndarray, "L 2 n"]:
    both = np.ascontiguousarray(pair[~np.isnan(pair).any(axis=1)].T)
    return both <= np.quantile(both, levels, axis=1, method="inverted_cdf")[..., None]


def _chi(below: Bool[np.ndarray, "L 2 n"]) -> Float[np.ndarray, " L"]:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 - np.log((below[:, 0] & below[:, 1]).mean(axis=1)) / np.log(below.mean(axis=2)).mean(axis=1)


def _variance_from_runs(below: Bool[np.ndarray, "2 2 n"]) -> float:
    """Estimate by batch means the factor by which serial dependence raises the variance of the fall."""
    both, each = below[:, 0] & below[:, 1], below.mean(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        share, coefficient = each.mean(axis=1, keepdims=True), 2 - _chi(below)[:, None]
        # These are each row's influence on the coefficient at the two levels, by the delta method.
        lower, upper = (both / both.mean(axis=1, keepdims=True) - coefficient * each / share) / np.log(share)
        influence = upper - lower
        influence -= influence.mean()
        batches = np.add.reduceat(influence, np.arange(0, len(influence), _BATCH))
        return float(np.fmax(np.sum(batches**2) / np.sum(influence**2), 1))


def _has_series(inputs: Inputs) -> bool:
    """Return whether the fit has the rows behind its extremes, and not only their maxima."""
    return inputs.record.series is not None or inputs.margins.thresholds is not None


def _raw_values(inputs: Inputs) -> pd.DataFrame:
    """Return the series if there is one, or else the unit Fréchet maxima. High values are extreme."""
    return inputs.record.upward(inputs.record.series) if _has_series(inputs) else inputs.margins.z


def _comparable_values(inputs: Inputs) -> Float[np.ndarray, "rows D"]:
    """Return `_raw_values` with the effects of the date and the covariates taken out.

    A series is not adjusted by the fitted margins, whose terms come from far fewer values: their errors would
    scramble its highest values most, and so pass for weakening.
    """
    values = _raw_values(inputs)
    if not _has_series(inputs):
        return values.to_numpy()
    rows = Record(values, _covariates_by_row(values.index, inputs.record))
    design = Design.of(rows)
    regressors = design.matrix(values.index, rows.covariates)
    with threadpool_limits(1, "blas"):
        return np.column_stack([_residuals(values[name].to_numpy(), regressors, design) for name in values])


def _residuals(
    values: Float[np.ndarray, " rows"], regressors: Float[np.ndarray, "rows K"], design: Design
) -> Float[np.ndarray, " rows"]:
    """Return the residuals of a robust regression of location and scale, with the terms the rows allow."""
    seen = ~np.isnan(values) & ~np.isnan(regressors).any(axis=1)
    series = Series(values[seen], regressors[seen], Choices(design, None, None))
    covariates = tuple(range(len(design.covariates)))
    for season, others in product((2, 1, 0) if design.months else (0,), (covariates, ())):
        model = Model(Terms(3, season, others), Terms(3, season, others))
        if (
            len(series.values) >= _ROWS_A_TERM * model.size
            and np.ptp(series.values)
            and series.supports(model)
        ):
            (estimate,) = [None] if has_floor(series.values) else fit_student([(series, model)])
            if estimate is None:
                return _residual_scores(values, regressors[:, model.location.columns], seen)
            location, log_scale = estimate.parameters[:-1].reshape(2, -1) @ regressors.T
            return (values - location) / np.exp(log_scale)
    return values


def _residual_scores(
    values: Float[np.ndarray, " rows"],
    regressors: Float[np.ndarray, "rows K"],
    seen: Bool[np.ndarray, " rows"],
) -> Float[np.ndarray, " rows"]:
    """Return least squares residuals of normal scores, which are cruder but not upset by ties."""

    def fitted(response: np.ndarray) -> np.ndarray:
        return regressors @ np.linalg.lstsq(regressors[seen], response[seen])[0]

    scores = ndtri(rankdata(values, nan_policy="omit") / (np.count_nonzero(~np.isnan(values)) + 1))
    residuals = scores - fitted(scores)
    spread = fitted(np.abs(residuals))
    return residuals / np.maximum(spread, spread[seen].mean() / 4)


def _covariates_by_row(index: pd.Index, record: Record) -> pd.DataFrame | None:
    """Give each row the covariates of its block, without any covariate that is mostly missing."""
    if record.covariates is None:
        return None
    usable = record.covariates.loc[:, record.covariates.notna().mean() > 0.5]
    if record.series is None:
        return usable
    keys = index if record.dated else index // record.block
    return usable.iloc[usable.index.searchsorted(keys, side="right") - 1].set_axis(index)
