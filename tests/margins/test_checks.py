import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, kruskal

from tmjax.data.record import Record
from tmjax.margins.checks import anderson_darling_p
from tmjax.margins.fit import fit_margins
from tmjax.margins.options import MarginOptions


def test_known_parameters_give_the_classical_critical_values():
    # Anderson and Darling (1954).
    assert anderson_darling_p(2.492, "frechet", 0) == pytest.approx(0.05, rel=0.1)
    assert anderson_darling_p(3.857, "frechet", 0) == pytest.approx(0.01, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "threshold"), [(180, None), (3000, 0.95)])
def test_p_values_are_calibrated_after_fitting(rows, threshold):
    rng, runs = np.random.default_rng(0), 1000
    index = pd.date_range("1900", periods=rows, freq="MS")
    records = [Record(pd.DataFrame({"a": rng.exponential(size=rows) ** -0.1}, index)) for _ in range(runs)]
    fits = fit_margins(records, MarginOptions(location="none", threshold=threshold))
    rejected = (pd.concat([one.table() for one in fits])[["p_fit", "p_trend", "p_season"]] < 0.05).sum()
    warned = sum(bool(one.warnings) for one in fits)
    print(rejected.to_dict(), warned)
    assert rejected.between(*binom.ppf([0.001, 0.999], runs, 0.05)).all()
    assert warned <= binom.ppf(0.999, runs, 0.01)


def test_a_wrong_law_is_named(fit_one):
    rng = np.random.default_rng(1)
    values = {"fine": rng.gumbel(size=180), "two humps": rng.normal(size=180) + 7 * (rng.random(180) < 0.3)}
    (warning,) = fit_one(values).warnings
    assert "poor fit to two humps (" in warning
    z = 1 / rng.exponential(size=(2, 100))
    (warning,) = fit_one({"fine": z[0], "tripled": 3 * z[1]}, margins="frechet").warnings
    assert "Fréchet distribution is a poor fit to tripled (" in warning


@pytest.mark.parametrize("options", [{"location": "none"}, {"margins": "rank"}])
def test_a_leftover_trend_or_season_is_named(fit_one, monthly, options):
    margins = fit_one(monthly[["flat", "trend", "season"]], **options)
    trend, season = (warning.split("variance: ")[1].split(".")[0] for warning in margins.warnings[-2:])
    assert (trend.split()[:-1], season.split()[:-1]) == (["trend"], ["season"])
    flat = monthly["flat"].dropna()
    months = [group for _, group in flat.groupby(flat.index.month)]
    assert margins.table().loc["flat", "p_season"] == pytest.approx(kruskal(*months).pvalue)


def test_detrended_ranks_are_those_of_the_noise(fit_one, monthly, fitted):
    margins = fit_one(monthly, margins="rank", detrend=True)
    assert margins.warnings == ()
    assert (margins.z.rank().corrwith(fitted.z.rank()) > 0.95).all()
    assert monthly["both"].rank().corr(fitted.z["both"].rank()) < 0.6
    np.testing.assert_allclose(np.exp(-1 / margins.z), margins.z.rank() / (monthly.count() + 1))
    np.testing.assert_allclose(fit_one(1e6 * monthly, margins="rank", detrend=True).z, margins.z)


def test_heavy_tails_are_not_mistaken_for_a_trend(fit_one, monthly):
    values = pd.DataFrame(1 / np.random.default_rng(2).exponential(size=(180, 16)), monthly.index)
    chosen = fit_one(values, margins="rank", detrend=True).table()["location_terms"] != "none"
    assert chosen.sum() <= binom.ppf(0.999, 16, 0.2)


@pytest.mark.parametrize("options", [{}, {"location": "trend3,season2", "scale": "trend3,season2"}])
def test_a_step_is_dated_and_both_its_remedies_clear_it(fit_one, options):
    months = pd.date_range("1981", periods=480, freq="MS")
    step = pd.DataFrame({"step": 1.0 * (months.year >= 1995)}, months)
    values = pd.DataFrame(np.random.default_rng(0).gumbel(size=(480, 2)), months, ["a", "b"])
    values["a"] += 5 * step.step
    (text,) = [
        caution.text for caution in fit_one(values, **options).cautions if caution.kind == "trend_left"
    ]
    assert re.search(r"a steps by about \+(4\.[6-9]|5\.[0-3])\d* at 1995-01.*`start='1995-01'`", text)
    assert "more terms" not in text
    assert not fit_one(values, step).cautions and not fit_one(values.loc["1995-01":]).cautions


def test_a_wave_is_no_step_and_no_terms_are_advised_once_all_are_used(fit_one):
    months = pd.date_range("1981", periods=480, freq="MS")
    values = 2 * np.sin(np.arange(480) / 25) + np.random.default_rng(0).gumbel(size=480)
    margins = fit_one(pd.DataFrame({"a": values}, months), location="trend3", scale="trend3")
    (text,) = [caution.text for caution in margins.cautions if caution.kind == "trend_left"]
    assert "No further terms are left" in text
