"""What every kind of prediction warns of, for the variables that it reads."""

import calendar
from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from tmjax.base.wording import flag, listing
from tmjax.cautions import Caution, warn
from tmjax.errors import InputError
from tmjax.margins.design import SEASON_COLUMNS
from tmjax.predict.baseline import Baseline

# A prediction repeats these warnings of the fit whenever it reads their variables.
_OF_ONE_VARIABLE = {
    *("trend_left", "season_left", "poor_margin", "bounded_tail", "shape_prior", "margins_not_converged"),
    *("runs_of_exceedances", "tied_maxima", "not_maxima", "short_runs", "few_blocks", "ranks_stand_in"),
    *("few_resamples", "unordered_rows", "many_short_blocks", "extreme_in_short_block", "merged_peaks"),
    *("gross_value", "removed_extremes", "doubtful_code", "merged_sites", "no_magnitude"),
}
# It repeats these only if it reads several variables.
_OF_DEPENDENCE = {
    *("not_converged", "misfit", "weakening", "short_blocks", "tied_times"),
    *("near_copies", "little_overlap", "scattered_gaps", "mixed_clocks"),
}


def check_variables(baseline: Baseline, columns: list[int], by_name: bool, in_units: bool = True) -> None:
    """Give the warnings that depend only on which variables a question reads.

    Args:
        by_name: whether the user named them.
        in_units: whether the question or its answer has values in the data's units.
    """
    _check_month(baseline, columns, by_name)
    _repeat_warnings(baseline, columns)
    record = baseline.inputs.record
    if in_units and baseline.inputs.margins.known and record.block is not None and record.times is not None:
        size = np.median(record.times.max() + 1 if record.block_rows is None else record.block_rows)
        text = (
            f"With {flag('margins', 'frechet')}, each maximum was divided by the number of values in its "
            f"block, which is about {size:.0f}. Levels and draws are on that scale: a level x of the series "
            f"is x / {size:.0f} here. To work in the series' own units, fit with {flag('margins', 'gev')}."
        )
        warn(Caution("rescaled_levels", text))


def _check_month(baseline: Baseline, columns: list[int], by_name: bool) -> None:
    """Warn of variables that were never measured in the baseline's month.

    It is an error if the user gave both the date and the variables' names.
    """
    z = baseline.inputs.margins.z.iloc[:, columns]
    if baseline.span.name == "year" and baseline.inputs.margins.design.months:
        if len(absent := z.columns[(z.groupby(z.index.month).count() == 0).any()]):
            text = (
                f"The data hold some months of the year without any value of {listing(absent)}, so the fit "
                f"guesses at those. Fit the season that all variables share, with {flag('months')}."
            )
            warn(Caution("outside_record", text, absent))
        return
    if baseline.month is None or baseline.month not in baseline.inputs.margins.design.months:
        return
    if len(absent := z.columns[z[z.index.month == baseline.month].count() == 0]):
        text = (
            f"The data hold no {calendar.month_name[baseline.month]} for {listing(absent)}, so the fit says "
            f"nothing of it then. Give {flag('date')} in a month in which it was measured."
        )
        if by_name and baseline.date_given:
            raise InputError(text)
        warn(Caution("outside_record", text, absent))


def _repeat_warnings(baseline: Baseline, columns: list[int]) -> None:
    """Repeat the fit's warnings that concern these variables. A loaded fit has not given them yet."""
    names = [baseline.inputs.variables[column] for column in columns]
    kinds = _OF_ONE_VARIABLE | _OF_DEPENDENCE if len(columns) > 1 else _OF_ONE_VARIABLE
    if baseline.inputs.margins.thresholds is None or baseline.inputs.margins.regressors_used()[1:].any():
        kinds = kinds | {"mostly_zero"}  # Under a threshold zeros do no harm, unless terms move them.
    for caution in baseline.cautions:
        if caution.kind in kinds and caution.concerns(names):
            warn(caution)


def warn_of_ranks(baseline: Baseline, columns: list[int], survival: float) -> None:
    """Warn of variables whose margins are ranks, if their data do not reach values as rare as `survival`."""
    short = [
        baseline.inputs.variables[column]
        for column in columns
        if (margin := baseline.fitted[column].margin).law == "rank"
        and survival * (margin.observed.sum() + 1) < 1
    ]
    if short:
        text = (
            f"The margins of {listing(short)} are ranks, which never go beyond the data, so the rarest "
            f"results are understated. Fit with {flag('margins', 'gev')} to reach further."
        )
        warn(Caution("beyond_ranks", text, short))


def warn_of_season(baseline: Baseline, columns: Iterable[int]) -> None:
    """Warn that a return period in blocks is no period in years, if these variables have a season."""
    margins = baseline.inputs.margins
    seasonal = [
        margins.variables[column]
        for column in columns
        if any(set(terms.columns) & set(SEASON_COLUMNS) for terms in margins.parts[column].model)
    ]
    if seasonal and baseline.per is None and baseline.month is not None:
        month = calendar.month_name[baseline.month]
        text = (
            f"The margins of {listing(seasonal)} have a season, and a period in blocks supposes that every "
            f"block is in {month}. So it is no period in years. For those give {flag('per', 'year')}, or "
            f"{flag('per', 'block')} if you mean {month} alone."
        )
        warn(Caution("seasonal_period", text, seasonal))


def warn_of_range(baseline: Baseline, levels: Iterable[tuple[int, float]]) -> None:
    """Warn of levels that lie beyond the end of their variables' fitted laws, in every slot."""
    beyond = list(dict.fromkeys(i for i, x in levels if (baseline.fitted[i].to_frechet(x) == np.inf).all()))
    warn_of_ranks(baseline, beyond, 0)
    if ended := [baseline.inputs.variables[i] for i in beyond if baseline.fitted[i].margin.law != "rank"]:
        effect = (
            "so its probability rests on the margin's uncertainty"
            if baseline.uncertain
            else "which gives it probability 0"
        )
        text = (
            f"The level of {listing(ended)} lies beyond the end of its fitted distribution, {effect}. "
            "Such an end is poorly known."
        )
        warn(Caution("beyond_endpoint", text, ended))


def warn_of_thresholds(baseline: Baseline, columns: list[int], z: Float[np.ndarray, " columns"]) -> None:
    """Warn of a joint question whose unit Fréchet levels are short of their thresholds. NaN is no level."""
    names, thresholds = baseline.inputs.variables, baseline.inputs.margins.thresholds
    if thresholds is None or len(columns) == 1:
        return
    if low := [names[column] for column, level in zip(columns, z, strict=True) if level < thresholds[column]]:
        text = (
            f"The level of {listing(low)} is short of its threshold. A censored fit learns dependence only "
            f"beyond the thresholds, so choose a more extreme level or a lower {flag('threshold')}."
        )
        warn(Caution("below_threshold", text, low))
