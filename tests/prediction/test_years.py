"""Answers per year: over a season, for rows that come in runs, for lists of events, and as event sets."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.stats import binom, binomtest

import tmjax
from tests.prediction.known import PAIRS, fit_with_tree, kinds_of, known_fit, law
from tests.report.made_up import nested_logistic
from tmjax import Event, InputError

pytestmark = pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
ALPHA, FIXED = 0.5, {"margin_uncertainty": False}
PAIR = ((0, 1), ALPHA, (1, 1))
DAYS = pd.date_range("1981", "2020-12-31")


def frechet_pair(seed, rows):
    return nested_logistic(np.random.default_rng(seed), rows, (0, 1), ALPHA, (ALPHA, ALPHA))


def series(z, index):
    return fit_with_tree(
        pd.DataFrame(z, index, ["A", "B"]), PAIR, draws=400, margins="frechet", threshold=0.9
    )


@pytest.fixture(scope="module")
def seasonal():
    months = pd.date_range("1981", periods=480, freq="MS")
    location = 20 - 10 * np.cos(2 * np.pi * (months.month.to_numpy() - 1) / 12)
    values = pd.DataFrame(location[:, None] + 2 * np.log(frechet_pair(0, 480)), months, ["A", "B"])
    return fit_with_tree(values, PAIR, block="month", location="season", scale="none")


def test_a_year_of_months_has_the_closed_form(seasonal):
    def z(a, b):
        return np.array([seasonal.margins.to_frechet([a, b], f"2020-{month:02}") for month in range(1, 13)])

    def both(a, b):
        rate = 1 / z(a, b)
        return 1 - np.exp(-rate).sum(axis=1) + np.exp(-((rate ** (1 / ALPHA)).sum(axis=1) ** ALPHA))

    a, b = (brentq(lambda x, i=i: np.sum(1 / z(x, x)[:, i]) + np.log(0.99), 30, 60) for i in (0, 1))
    asked = {"per": "year", **FIXED}
    assert seasonal.return_levels("A", periods=100, **asked).level[0] == pytest.approx(a)
    assert seasonal.return_levels(lambda x: x.A, periods=100, **asked).level[0] == pytest.approx(a, rel=2e-3)
    yearly = 1 - np.prod(1 - both(a, b))
    assert seasonal.exceedance({"A": a, "B": b}, **asked).probability == pytest.approx(yearly)
    assert seasonal.exceedance(periods={"A": 100, "B": 100}, **asked).probability == pytest.approx(
        yearly, 1e-4
    )
    share = both(a, b).sum() / -np.expm1(-1 / z(a, b)[:, 0]).sum()
    assert seasonal.exceedance({"B": b}, given={"A": a}, **asked).probability == pytest.approx(share)
    draws = seasonal.predict(5000, given=Event(periods={"A": 100}), **asked)
    assert binomtest((b < draws.B).sum(), 5000, share).pvalue > 1e-3
    design = seasonal.isoline(["A", "B"], 100, draws=2, **asked).attrs["design_point"]
    assert 1 - np.prod(1 - both(design["A"], design["B"])) == pytest.approx(0.01, rel=2e-3)


def test_the_hundred_year_level_is_found_and_a_period_in_blocks_warns(seasonal):
    table, warned = kinds_of(lambda: seasonal.return_levels("A", periods=100, per="year", date="2020"))
    assert table.lower[0] < 40.8 < table.upper[0] and not warned and table.attrs["per"] == "year"
    for ask in (
        lambda **per: seasonal.return_levels("A", periods=1200, **per),
        lambda **per: seasonal.exceedance(periods={"A": 1200}, **per),
        lambda **per: seasonal.isoline(["A", "B"], 1200, draws=4, **per),
    ):
        assert "every block is in December" in kinds_of(ask)[1]["seasonal_period"]
        assert "seasonal_period" not in kinds_of(lambda ask=ask: ask(per="block"))[1]


def test_a_year_has_its_own_trend_and_covariates():
    fit, months = known_fit([PAIRS], slope=12, per_degree=0.5), np.arange(60, 72)
    shifts = 1.2 * (months + 0.5 - 60) / 12 + 0.5 * months
    found = fit.exceedance({"A": 150}, per="year", date="2006")
    assert found.probability == pytest.approx(1 - law("A").cdf(150 - shifts).prod())
    held = fit.exceedance({"A": 150}, per="year", date="2006-07", covariates={"heat": 0}).probability
    assert held == pytest.approx(1 - law("A").cdf(150 - 0.6) ** 12, rel=0.01)
    with pytest.raises(InputError, match="depend on heat"):
        fit.exceedance({"A": 150}, per="year", date="2030")


@pytest.mark.parametrize(
    ("index", "rows"),
    [
        (DAYS, 365.25),
        (DAYS[np.random.default_rng(0).random(len(DAYS)) < 0.8], 365.25),
        (DAYS[DAYS.day_of_week < 5], 365.25 * 5 / 7),
        (DAYS[::7], 365.25 / 7),
        (DAYS[DAYS.month.isin([12, 1, 2])], 90.25),
        (DAYS[(DAYS.strftime("%m%d") >= "0516") & (DAYS.strftime("%m%d") <= "0915")], 123),
        (pd.date_range("2001", "2003-06", freq="h"), 365.25 * 24),
        (DAYS[DAYS.is_year_start].repeat(8), 8),
        (DAYS[np.sort(np.random.default_rng(0).choice(len(DAYS), 400, replace=False))], 10),
    ],
)
def test_a_year_has_the_rows_of_the_schedule(index, rows):
    baseline = series(frechet_pair(1, len(index)), index)._baseline("year", None, None, True, None, None)
    assert baseline.span.counts.sum() == pytest.approx(rows)


def extremal_indices(days, lasting, records):
    """Each storm is repeated on `lasting` days, so the extremal index is its inverse."""
    found = []
    for seed in range(records):
        storms = frechet_pair(seed, len(days) + lasting - 1) / lasting
        fit = series(np.max([storms[lag : lag + len(days)] for lag in range(lasting)], axis=0), days)
        daily, yearly = (fit.exceedance({"A": 1e4, "B": 1e4}, per=per) for per in (None, "year"))
        found.append(np.log1p(-yearly) / np.log1p(-daily.probability) / 365.25 * lasting)
    return pd.DataFrame(found)


@pytest.mark.parametrize("lasting", [1, 3])
def test_runs_lower_the_probability_of_a_year_by_the_extremal_index(lasting):
    found = extremal_indices(DAYS, lasting, 12).probability
    assert abs(found.mean() - 1) < 0.1 and found.std() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("years", [13, 40])
@pytest.mark.parametrize("lasting", [1, 3, 10])
def test_how_well_the_extremal_index_is_found(lasting, years):
    found = extremal_indices(DAYS[DAYS.year < 1981 + years], lasting, 200)
    covered = ((found.lower < 1 + 1e-6) & (found.upper > 1 - 1e-6)).mean()
    ratio = found.probability.agg(["mean", "std"]).round(2).to_dict()
    print(f"\n{years} years, runs of {lasting}: {ratio}, and {covered:.0%} of the intervals cover")
    assert abs(found.probability.mean() - 1) < 0.15
    assert covered >= binom.ppf(0.001, len(found), 0.95) / len(found)


def test_houstons_summers_with_heat_and_ozone(real_data):
    """Independent days would put the event in 0.8 of the summers."""
    days = pd.read_csv(
        real_data / "pollution/houston_clinton_daily_2008_2020.csv", index_col=0, parse_dates=True
    )
    event = pd.Series({"o3_8h_max_ppm": 0.06, "noaa_tmax_f": 98})
    days = days.loc[days.index.month.isin([6, 7, 8, 9]), event.index]
    fit = tmjax.fit(days, likelihood="censored", threshold=0.9, progress=False)
    seen = (days > event).all(axis=1).groupby(days.index.year).any()
    daily, yearly = (fit.exceedance(event, per=per) for per in (None, "year"))
    assert (seen.sum(), len(seen)) == (5, 13)
    assert yearly.lower < 5 / 13 < yearly.upper < 1 - (1 - daily.probability) ** 122


def test_undated_rows_need_the_length_of_a_year():
    fit = series(frechet_pair(0, 2000), None)
    with pytest.raises(InputError, match="per=365"):
        fit.exceedance({"A": 1000}, per="year")
    assert fit.exceedance({"A": 1000}, per=50).probability == pytest.approx(-np.expm1(-50 / 1000), rel=0.2)
    by_size = series(np.sort(frechet_pair(0, 2000), axis=0), None)
    assert by_size.exceedance({"A": 1000}, per=50).lower == pytest.approx(-np.expm1(-50 / 1000))


def test_an_event_set_of_months_has_the_yearly_probabilities(seasonal):
    table = seasonal.event_set(10_000)
    assert list(table) == ["year", "block", "draw", "A", "B"] and "one month" in table.attrs["row"]
    assert table.block.tolist() == list(range(1, 13)) * 10_000 and table.year.nunique() == 10_000
    assert (table.groupby("year").draw.nunique() == 1).all() and table.draw.nunique() == 1000
    hit = (table[["A", "B"]] > 38).all(axis=1).groupby(table.year).any().sum()
    assert (
        binomtest(hit, 10_000, seasonal.exceedance({"A": 38, "B": 38}, per="year").probability).pvalue > 1e-3
    )


def test_an_event_set_of_one_draw_has_that_draws_margins():
    fit = known_fit([PAIRS], location_se=5)
    means = fit.event_set(3000).groupby("draw").B.mean()
    for draw in (means.idxmin(), means.idxmax()):
        own = fit.event_set(200, draw=int(draw), seed=1)
        assert own.draw.unique().tolist() == [draw]
        assert own.B.mean() == pytest.approx(means[draw], abs=4 * law("B").std() / 6)
    assert np.ptp(means) > 25


@pytest.mark.parametrize("index", [DAYS, DAYS[DAYS.is_year_start].repeat(8)], ids=["days", "events"])
def test_an_event_set_of_a_series_has_its_extreme_rows(index):
    fit = series(frechet_pair(0, len(index) // 2 + 1).repeat(2, axis=0)[: len(index)], index)
    table = fit.event_set(2000)
    assert list(table) == ["year", "event", "draw", "A", "B"] and "a cluster of" in table.attrs["row"]
    assert (table[["A", "B"]] > -1 / np.log(0.9)).any(axis=1).all()
    level = fit.return_levels("A", periods=5, per="year").level[0]
    assert binomtest(table.year[level < table.A].nunique(), 2000, 0.2).pvalue > 1e-3


def test_levels_of_frechet_maxima_are_said_to_be_rescaled():
    days = pd.DataFrame(frechet_pair(0, len(DAYS)), DAYS, ["A", "B"])
    fit = tmjax.fit(days, block="month", margins="frechet", progress=False)
    with pytest.warns(tmjax.TmjaxWarning, match=r"a level x of the series is x / 3[01] here"):
        found = fit.exceedance({"A": 3000 / 30.4})
    assert found.probability == pytest.approx(-np.expm1(-30.4 / 3000), rel=1e-4)
    assert "rescaled_levels" not in kinds_of(lambda: fit.exceedance(periods={"A": 100}))[1]
