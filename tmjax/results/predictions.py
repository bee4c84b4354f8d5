"""The questions that a fit can be asked. Each method reads its options, and `tmjax.predict` does the work."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from tmjax.base.wording import flag
from tmjax.model.families.copulas import Copulas
from tmjax.posterior.inputs import Inputs
from tmjax.posterior.margin_error import AlphaShifts
from tmjax.predict.baseline import Baseline
from tmjax.predict.event import Event, read_condition, read_events, read_levels
from tmjax.results.result import Result

ByVariable = Mapping[str, float]
Bound = float | ByVariable | None
Per = str | float | None


class Predicting(Result):
    """The part of `Fit` that predicts. Each method imports its work, which is slow to load."""

    @property
    @abstractmethod
    def inputs(self) -> Inputs: ...

    @property
    @abstractmethod
    def _copulas(self) -> Copulas: ...

    @abstractmethod
    def _alpha_shifts(self) -> AlphaShifts: ...

    def _baseline(
        self, per: Per, date: Any, covariates: Any, margin_uncertainty: bool, *bounds: Bound
    ) -> Baseline:
        return Baseline(
            self.inputs,
            self.cautions,
            self._alpha_shifts,
            date=date,
            covariates=covariates,
            margin_uncertainty=margin_uncertainty,
            per=per,
            bounds=bounds,
        )

    def exceedance(
        self,
        levels: Any = None,
        *,
        periods: Any = None,
        how: str = "all",
        at_least: int | None = None,
        below: Any = None,
        given: ByVariable | Event | None = None,
        per: Per = None,
        level: float = 0.95,
        date: Any = None,
        covariates: ByVariable | None = None,
        margin_uncertainty: bool = True,
        lower_bound: Bound = None,
        upper_bound: Bound = None,
        draws: int | None = None,
        seed: int = 0,
    ) -> pd.Series | pd.DataFrame:
        """The probability of exceeding levels in one block, or for a censored fit in one row of the series.

        Args:
            levels: by variable, in the data's units, or a whole `Event`. For a variable fitted by its minima,
                to exceed is to fall below. Many sets of levels go in a DataFrame, a dict of lists, or a list
                of dicts or events. Maxima that were taken with `margins="frechet"` are divided by the number
                of values in their block, and so must their levels be.
            periods: more levels, each given as its variable's return period, in units of `per`.
            how: whether "all" of the levels must be exceeded, or "any".
            at_least: or how many of them.
            below: levels of which none is exceeded in that block.
            given: levels that are all known to be exceeded in the same block, or an `Event`. With `per` the
                answer is the share of the blocks that meet it, over that whole time.
            per: "year" asks about at least once in a year, over the whole season and allowing for runs of
                extreme rows. A number asks about that many blocks. By default, or with "block", it is one.
            level: the probability of the credible interval.
            date: the baseline, such as "2014-08", of a trend or season; by default the last block.
            covariates: the baseline's covariates by name; by default those of the record at `date`.
            margin_uncertainty: False holds the margins at their maximum likelihood fit, as the paper does.
                That leaves out most of the uncertainty, and warns that it does.
            lower_bound, upper_bound: what the variables cannot pass, as one number or by name. Any
                probability that a fitted law has beyond a bound is moved onto it.
            draws: how many posterior draws to use; by default 1,000, or fewer for many variables.
            seed: the same seed gives the same result.

        Returns:
            The predictive `probability`, which is the posterior mean, with its interval from `lower` to
            `upper`. It also prints, and gives by name, the posterior `median`, and the `expected` and
            `observed` cases at levels that the record reaches. `.attrs` has the `baseline`, the time that it
            is `per`, that whole `check`, and the median `levels_of_periods`. Many sets give a table, with a
            row for each `event` and whether its check `agrees`.
        """
        from tmjax.predict.exceedance import exceedance

        events, condition = read_events(levels, periods, how, at_least, below), read_condition(given)
        baseline = self._baseline(per, date, covariates, margin_uncertainty, lower_bound, upper_bound)
        return exceedance(self._copulas, baseline, events, condition, level, draws, seed)

    def return_levels(
        self,
        function: str | Callable[[pd.DataFrame], Any],
        *,
        probabilities: Any = None,
        periods: Any = None,
        per: Per = None,
        level: float = 0.95,
        date: Any = None,
        covariates: ByVariable | None = None,
        margin_uncertainty: bool = True,
        lower_bound: Bound = None,
        upper_bound: Bound = None,
        columns: Sequence[str] | None = None,
        draws: int | None = None,
        simulations: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Quantiles of the model-averaged prediction, of a variable or of any function of the variables.

        Args:
            function: a variable's name, or a function from a DataFrame of draws to one number a row. Levels
                are high ones, except for the name of a variable fitted by its minima.
            probabilities: of not exceeding the level in the time of `per`.
            periods: or else 1 / (1 - probability).
            per: "year" counts periods in years. By default they are in blocks, or in rows of the series for a
                censored fit, each of which is like the baseline.
            level: the probability of the credible band.
            date, covariates, margin_uncertainty, lower_bound, upper_bound, seed: as in `exceedance`.
            columns: the variables that the function reads, to simulate no others.
            draws: how many posterior draws to use; by default 1,000 for a variable, and 200 to 500 for a
                function.
            simulations: for each draw. By default 1,024 to 32,768, as the band needs.

        Returns:
            A row for each `probability` and `period`, with its `level` and the band from `lower` to `upper`.
            `.attrs` is as in `exceedance`, with each level's posterior `median`.
        """
        from tmjax.predict.return_levels import read_survival, return_level_table

        baseline = self._baseline(per, date, covariates, margin_uncertainty, lower_bound, upper_bound)
        survival = read_survival(probabilities, periods)
        return return_level_table(
            self._copulas, baseline, function, survival, level, columns, draws, simulations, seed
        )

    def isoline(
        self,
        variables: Sequence[str],
        period: float = 100,
        *,
        how: str = "all",
        per: Per = None,
        level: float = 0.95,
        date: Any = None,
        covariates: ByVariable | None = None,
        margin_uncertainty: bool = True,
        lower_bound: Bound = None,
        upper_bound: Bound = None,
        draws: int | None = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The levels of two variables that have one joint return period. `tmjax.plot.isolines` draws them.

        Args:
            variables: the two names.
            period: in units of `per`.
            how: "all" or "and" if both levels are exceeded in one block; "any" or "or" if either is.
            per, level, date, covariates, margin_uncertainty, lower_bound, upper_bound, seed: as in
                `exceedance`.
            draws: how many posterior draws to use; by default 500, or 200 over a season.

        Returns:
            Points along the curve. For variables a and b the columns are `a` and `b`; the milder edge of the
            band, `a_lower` and `b_lower`; its other edge, `a_upper` and `b_upper`; the predictive `density`
            as a share of the design point's; and whether the point is `modelled`, which for a censored fit
            means beyond both thresholds. `.attrs` is as in `exceedance`, and has the `design_point`: the
            modelled point of the highest density, with its band.
        """
        from tmjax.predict.isoline import isoline

        baseline = self._baseline(per, date, covariates, margin_uncertainty, lower_bound, upper_bound)
        return isoline(self._copulas, baseline, variables, period, how, level, draws, seed)

    def predict(
        self,
        size: int = 1000,
        *,
        given: ByVariable | Event | None = None,
        at: ByVariable | None = None,
        per: Per = None,
        date: Any = None,
        covariates: ByVariable | None = None,
        seed: int = 0,
        margin_uncertainty: bool = True,
        lower_bound: Bound = None,
        upper_bound: Bound = None,
    ) -> pd.DataFrame:
        """Draw one block's maxima, each time from a tree and parameters of their own.

        The draws of a censored fit are rows of the series, whose dependence holds only beyond the thresholds.

        Args:
            size: the number of draws.
            given: levels that are all exceeded in that block, or an `Event`.
            at: values that some variables take in it.
            per: with a condition, "year" lets the block lie anywhere in the year, and counts the periods of
                an `Event` in years.
            date, covariates, margin_uncertainty, lower_bound, upper_bound, seed: as in `exceedance`.

        Returns:
            A row a draw and a column a variable, in the data's units. `.attrs` has the `baseline` used, under
            `per` what a draw stands for, and the `check` of how often all variables are extreme at once.
        """
        from tmjax.predict.predictive import draw_maxima

        condition, values = read_condition(given), {} if at is None else read_levels(at, flag("at"))
        baseline = self._baseline(per, date, covariates, margin_uncertainty, lower_bound, upper_bound)
        return draw_maxima(self._copulas, baseline, condition, values, size, seed)

    def event_set(
        self,
        years: int = 10_000,
        *,
        draw: int | None = None,
        per: str | float = "year",
        date: Any = None,
        covariates: ByVariable | None = None,
        margin_uncertainty: bool = True,
        lower_bound: Bound = None,
        upper_bound: Bound = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Simulate many years, each like the baseline's year, as a catalogue for a model of losses.

        Args:
            years: how many.
            draw: a number from 0 to 999, to take all years from that one draw of the trees, α's and margins.
                By default each year has its own, so that the set holds the whole uncertainty.
            per: for undated data, the number of rows in a year.
            date, covariates, margin_uncertainty, lower_bound, upper_bound, seed: as in `exceedance`.

        Returns:
            The `year` from 1, the `block`, the `draw`, and the variables. A monthly block has its calendar
            month. A fit to a series has a row for each `event` in which a threshold is passed, with its
            `month` if there is a season. `.attrs` is as in `predict`, and says under `row` what a row is.
        """
        from tmjax.predict.event_set import event_set

        baseline = self._baseline(per, date, covariates, margin_uncertainty, lower_bound, upper_bound)
        return event_set(self._copulas, baseline, years, draw, seed)
