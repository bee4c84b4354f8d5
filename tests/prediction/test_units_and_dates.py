"""Predictions from made-up series: which block a date means, minima, ties, and what a row stands for."""

import warnings

import numpy as np
import pandas as pd
import pytest

import tmjax
from tests.prediction.known import with_states
from tests.report.made_up import made_up_fit
from tmjax.data.options import DataOptions
from tmjax.data.prepare import prepare
from tmjax.margins.fit import fit_margins
from tmjax.margins.options import MarginOptions
from tmjax.posterior.margin_error import log_likelihood_changes

pytestmark = pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
DAYS = pd.date_range("1990-01-01", "2019-12-31")
WAVE = np.cos(2 * np.pi * (DAYS.day_of_year.to_numpy() - 0.5) / 365.25)
FIXED = {"margin_uncertainty": False}


def noise(columns="ab", index=DAYS):
    return pd.DataFrame(
        np.random.default_rng(0).gumbel(size=(len(index), len(columns))), index, list(columns)
    )


def independent_fit(data, margins=(), **options):
    """Fitted margins under a posterior that is sure of independence."""
    margin_options = MarginOptions(**dict(margins))
    series = margin_options.threshold is not None
    (record,) = prepare(data, DataOptions(**options), series=series)
    size = len(record.variables)
    fit = with_states(
        [(tuple(range(size)), 1.0, (1,) * size)], record, fit_margins([record], margin_options)[0]
    )
    template = made_up_fit({(0, 0, 2): 1}, draws=20)
    settings = template.settings | {"likelihood": "censored" if series else "full"} | dict(margins)
    return tmjax.Fit(fit.sample, record, fit.margins, settings, template.run)


def kinds_raised(ask):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ask()
    return {warning.message.kind for warning in caught}


@pytest.fixture(scope="module")
def winters():
    index = pd.Series(np.random.default_rng(1).normal(size=32), range(1989, 2021))
    index[2009], index[2010] = 2.0, -2.0
    nao = index[DAYS.year - (DAYS.month < 7)].to_numpy()
    data = noise().add(nao, axis=0).assign(nao=nao)
    return independent_fit(
        data, {"location": "nao,trend", "scale": "none"}, block="year", months="Dec-Feb", covariates="nao"
    )


@pytest.mark.parametrize("date", [2009, "2009-12", "2010-01", "2010-02-10", pd.Timestamp("2010-02-28 23:00")])
def test_any_date_of_a_winter_means_that_winter(winters, date):
    found = winters.exceedance({"a": 8.0}, date=date)
    assert found.attrs["baseline"] == {"date": "2009", "covariates": {"nao": 2.0}}
    assert found.lower < 1 - np.exp(-90 * np.exp(2 - 8)) < found.upper
    row = winters.record.values.loc["2009-12-01"]
    np.testing.assert_allclose(
        winters.margins.to_frechet(row, date, {"nao": 2}), winters.margins.z.loc[row.name]
    )


@pytest.mark.parametrize("block", ["month", "year", 30])
def test_a_month_that_was_never_fitted_is_refused(block):
    fit = independent_fit(noise(), {"margins": "rank"}, block=block, months="6,7")
    for ask in (lambda date: fit.predict(1, date=date), lambda date: fit.margins.from_frechet([1, 1], date)):
        with pytest.raises(tmjax.InputError, match=r"no January.*Jun, Jul"):
            ask("2010-01")
        for date in ("2010-07", 2010, fit.record.values.index[3]):
            assert np.isfinite(ask(date)).all(axis=None)


@pytest.mark.parametrize(("step", "size"), [("D", 30), ("h", 6)])
def test_any_date_in_a_block_of_rows_means_that_block(step, size):
    index = pd.date_range("2000-01-01", periods=150 * size, freq=step)
    data = noise(index=index).assign(x=np.repeat(np.arange(150) % 7, size))
    fit = independent_fit(data, {"location": "trend,x", "scale": "none"}, block=size, covariates="x")
    last = fit.exceedance({"a": 5.0}, **FIXED)
    assert last.attrs["baseline"]["covariates"] == {"x": 149 % 7}
    for block in (100, 149):
        dates = index[block * size + np.array([0, size // 2, size - 1])]
        found = [fit.exceedance({"a": 5.0}, date=date, **FIXED) for date in dates]
        assert len({one.probability for one in found}) == 1
        assert pd.Timestamp(found[2].attrs["baseline"]["date"]) == dates[0]
        assert found[2].attrs["baseline"]["covariates"] == {"x": block % 7}
    assert found[0].probability == last.probability


@pytest.mark.parametrize(("block", "label"), [("year", "0030"), ("month", "0030-12")])
def test_the_first_years_of_a_models_run_are_dates(block, label):
    index = pd.DatetimeIndex(np.arange("0001-01", "0031-01", dtype="datetime64[M]").astype("datetime64[us]"))
    fit = independent_fit(noise(index=index), {"location": "trend", "scale": "none"}, block=block)
    last, named = (fit.exceedance({"a": 3.0}, date=date, **FIXED) for date in (None, label))
    assert (last.attrs["baseline"]["date"], last.probability) == (label, named.probability)


def test_minima_are_in_the_units_of_the_data():
    data = noise().assign(b=lambda table: 20 - table.b)
    fit = independent_fit(data, {"location": "none"}, block="year", minima="b")
    np.testing.assert_array_equal(fit.record.values.b, data.b.resample("YS").min())
    np.testing.assert_array_equal(fit.record.series, data)
    assert "For b it was the minimum." in fit.notes
    level, z = fit.return_levels("b", periods=100, **FIXED).level[0], -1 / np.log(0.99)
    assert level < fit.record.values.b.median()
    assert fit.margins.from_frechet([z, z])[1] == pytest.approx(level)
    np.testing.assert_allclose(fit.margins.to_frechet(fit.record.values), fit.margins.z)


@pytest.mark.parametrize("kind", ["gev", "rank"])
@pytest.mark.parametrize("uncertain", [False, True])
def test_dry_days_are_an_atom(kind, uncertain):
    random, shape = np.random.default_rng(6), (len(DAYS), 2)
    rain = pd.DataFrame((random.random(shape) < 0.3) * random.gamma(0.7, 8, shape), DAYS, list("ab")).round(1)
    fit = independent_fit(rain, {"margins": kind, "threshold": 0.95})
    asked = {"margin_uncertainty": uncertain}
    for level in (-1, 0, 0.1, 2):
        found = fit.exceedance({"a": level}, draws=200, **asked)
        assert found.probability == pytest.approx((rain.a > level).mean(), abs=0.002)
    dry = (rain.a == 0).mean()
    assert (fit.predict(20_000, **asked).a == 0).mean() == pytest.approx(dry, abs=4 * 0.5 / np.sqrt(20_000))
    assert fit.return_levels("a", periods=2, **asked).level[0] == 0
    assert tmjax.madogram(rain + 1).a.b == pytest.approx(2, abs=4 * 1.5 / np.sqrt(len(rain)))
    assert tmjax.madogram(rain[["a"]].assign(twin=2 * rain.a) + 1).a.twin == 1


@pytest.mark.parametrize("variables", [2, 10, 30])
def test_a_declustered_row_stands_for_its_span(variables):
    data = noise([f"v{chr(65 + number)}x" for number in range(variables)])
    fit = independent_fit(data, {"margins": "rank", "threshold": 0.95, "decluster": 2})
    assert len(fit.margins.z) == pytest.approx(len(data) / 5, rel=0.005)
    found = np.mean([fit.exceedance({name: 5.0}, **FIXED).probability for name in data])
    assert found == pytest.approx((data.rolling(5).max().dropna() > 5).mean(axis=None), rel=0.03)


@pytest.mark.parametrize(("amplitude", "threshold"), [(1.0, 0.95), (1.0, 0.99), (1.5, 0.99)])
def test_a_season_is_seen_under_a_high_threshold_and_predictions_repeat_it(amplitude, threshold):
    values = np.random.default_rng(0).normal(size=(len(DAYS), 3)) + amplitude * np.outer(WAVE, [1, 1, 0])
    fit = independent_fit(
        pd.DataFrame(values, DAYS, list("abc")), {"margins": "rank", "threshold": threshold}
    )
    (caution,) = [one for one in fit.cautions if one.kind == "season_left"]
    assert caution.variables == ("a", "b")
    assert "season_left" in kinds_raised(lambda: fit.return_levels("a", periods=1000, draws=5))
    assert "season_left" not in kinds_raised(lambda: fit.return_levels("c", periods=1000, draws=5))


def test_a_prediction_repeats_a_misfit_of_its_own_pairs():
    z = made_up_fit({(0, 0, 2, 2): 1}, rows=400, alpha0=1).margins.z.to_numpy()
    fit = made_up_fit({(0, 1, 2, 3): 1}, z=z, alpha0=1)
    assert "misfit" in kinds_raised(lambda: fit.exceedance({"V1": 9, "V2": 9}, draws=2))
    assert "misfit" in kinds_raised(lambda: fit.predict(1))
    assert "misfit" not in kinds_raised(lambda: fit.exceedance({"V1": 9, "V3": 9}, draws=2))


def test_fixed_margins_and_idle_options_say_so(winters):
    default = winters.return_levels("a", periods=100).iloc[0]
    assert default.lower < default.level < default.upper
    assert kinds_raised(lambda: winters.return_levels("a")) == set()
    assert kinds_raised(lambda: winters.return_levels("a", **FIXED)) == {"fixed_margins"}
    assert kinds_raised(lambda: winters.return_levels("a", simulations=1024)) == {"unused_option"}
    assert kinds_raised(lambda: winters.return_levels("a", columns=["b"])) == {"unused_option"}
    assert "outside_record" in kinds_raised(lambda: winters.predict(1, date=2100, covariates={"nao": 0}))


@pytest.mark.parametrize(("wet", "swing"), [(0.3, 0.1), (0.55, 0.35)])
def test_dry_days_are_not_detrended_into_nonsense(wet, swing):
    random, shape = np.random.default_rng(0), (len(DAYS), 2)
    rain = random.exponential(5, shape) * (random.random(shape) < wet + swing * WAVE[:, None])
    fit = independent_fit(pd.DataFrame(rain, DAYS, list("ab")), {"threshold": 0.95, "detrend": True})
    assert any("was not detrended" in text for text in fit.warnings)
    level = fit.return_levels("a", periods=100, date="2002-04-01").iloc[0]
    assert level.level == pytest.approx(5 * np.log(100 * wet), rel=0.06)


def test_a_month_that_one_variable_lacks_is_refused_or_warned_of():
    data = noise()
    data.loc[~DAYS.month.isin([5, 6, 7, 8]), "a"] = np.nan
    fit = independent_fit(data, {"margins": "rank"}, block="month")
    with pytest.raises(tmjax.InputError, match="no January for a"):
        fit.return_levels("a", date="2010-01")
    assert "outside_record" in kinds_raised(lambda: fit.predict(1, date="2010-01"))
    assert "outside_record" not in kinds_raised(lambda: fit.return_levels("b", date="2010-01"))
    summers = noise()[(DAYS.day_of_year > 147) & (DAYS.day_of_year < 248)]
    with pytest.raises(tmjax.InputError, match=r"no May.*months Jun, Jul, Aug\."):
        independent_fit(summers, {"margins": "rank"}, block="month").predict(1, date="2010-05")


@pytest.mark.parametrize(
    ("step", "block", "date", "start"),
    [
        ("MS", 3, "2020-07", "2020-07-01"),
        ("MS", 12, "2021-06", "2021-01-01"),
        ("QS", None, "2010-02-15", "2010-01-01"),
    ],
)
def test_blocks_of_months_keep_to_the_calendar(step, block, date, start):
    fit = independent_fit(
        noise(index=pd.date_range("1990", "2019-12", freq=step)), {"margins": "rank"}, block=block
    )
    assert fit.predict(1, date=date).attrs["baseline"]["date"] == start


def test_declustered_rows_may_share_their_dates():
    data = noise("abx", DAYS[:1000].repeat(2))
    margins = {"margins": "rank", "threshold": 0.95, "location": "x", "decluster": 1}
    fit = independent_fit(data, margins, duplicates="keep", covariates="x")
    assert np.isfinite(log_likelihood_changes(fit.inputs, fit.sample.forest.ravel())).all()
