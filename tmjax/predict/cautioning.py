"""What every kind of prediction warns of, for the variables that it reads."""

import calendar

from tmjax.base.wording import flag, listing
from tmjax.cautions import Caution
from tmjax.errors import InputError
from tmjax.predict.baseline import Baseline

# A prediction repeats these warnings of the fit whenever it reads their variables.
_OF_ONE_VARIABLE = {
    *("trend_left", "season_left", "poor_margin", "bounded_tail", "shape_prior", "margins_not_converged"),
    *("runs_of_exceedances", "tied_maxima", "not_maxima", "short_runs", "few_blocks", "ranks_stand_in"),
    "few_resamples",
}
# It repeats these only if it reads several variables.
_OF_DEPENDENCE = {
    *("not_converged", "misfit", "weakening", "short_blocks", "tied_times"),
    *("near_copies", "little_overlap"),
}


def warn(caution: Caution) -> None:
    """Give a warning from a helper of a prediction, so that it points at the user's call."""
    caution.warn(stacklevel=5)


def check_month(baseline: Baseline, columns: list[int], by_name: bool) -> None:
    """Warn of variables that were never measured in the baseline's month.

    It is an error if the user gave both the date and the variables' names.
    """
    z = baseline.inputs.margins.z.iloc[:, columns]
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


def repeat_warnings(baseline: Baseline, columns: list[int]) -> None:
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
