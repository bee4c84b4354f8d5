import json

import mpmath
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tmjax.errors import InputError, TmjaxWarning
from tmjax.margins.margin import Margin
from tmjax.margins.margins import Margins
from tmjax.margins.terms import Model


def standard(law, shape):
    """For "pareto", a tenth of the data lie above the threshold 0, and the tail has scale 1."""
    residuals = np.arange(-8.5, 1)
    return Margin(law, Model(), np.array([0, 0, shape, 0.0]), np.zeros(4), residuals, threshold=0.0)


@given(st.floats(-0.02, 2) | st.sampled_from([0, 1e-300, 1e-17, -1e-9]), st.floats(1, 100))
def test_tails_keep_their_relative_accuracy(shape, decades):
    z = 10.0 ** (decades if shape >= 0 else min(decades, 14)) + 1
    with mpmath.workdps(400):
        for law, depth in {
            "gev": mpmath.log(z),
            "pareto": -mpmath.log(-10 * mpmath.expm1(-1 / mpmath.mpf(z))),
        }.items():
            level = float(mpmath.expm1(shape * depth) / shape if shape else depth)
            assert standard(law, shape).from_frechet(np.array(z)) == pytest.approx(level, rel=1e-12)
            assert standard(law, shape).to_frechet(np.array(level)) == pytest.approx(z, rel=1e-12)


@pytest.mark.parametrize(
    ("law", "shape", "ends"),
    [
        ("gev", 0.5, [-2, np.inf]),
        ("gev", 0, [-np.inf, np.inf]),
        ("gev", -0.25, [-np.inf, 4]),
        ("pareto", -0.25, [-8.5, 4]),
        ("frechet", 0, [0, np.inf]),
    ],
)
@pytest.mark.filterwarnings("error")
def test_endpoints(law, shape, ends):
    margin = standard(law, shape)
    np.testing.assert_array_equal(margin.from_frechet(np.array([0, np.inf, np.nan])), [*ends, np.nan])
    beyond = np.array([ends[0] - 1, ends[1], ends[1] + 1, np.nan])
    np.testing.assert_array_equal(margin.to_frechet(beyond), [0, np.inf, np.inf, np.nan])


def test_any_date_of_a_block_reproduces_its_row(fitted, monthly):
    for date in (
        "2006-08",
        "2006-08-31",
        np.datetime64("2006-08-15"),
        pd.Timestamp("2006-08-01", tz="Asia/Tokyo"),
    ):
        np.testing.assert_allclose(fitted.to_frechet(monthly.loc["2006-08"], date), fitted.z.loc["2006-08"])
    z = np.exp(np.random.default_rng(0).normal(size=(2, 3, 5)))
    np.testing.assert_allclose(fitted.to_frechet(fitted.from_frechet(z, "2010-01-15"), "2010-01"), z)
    assert (fitted.z.isna() == monthly.isna()).all(axis=None)


def test_baselines_that_cannot_be_used(fit_one, fitted, monthly):
    for date, message in [(None, "need a baseline"), ("01/02/2010", "such as"), (pd.NaT, "such as")]:
        with pytest.raises(InputError, match=message):
            fitted.from_frechet(np.ones(5), date)
    with pytest.raises(InputError, match="a year is not enough"):
        fitted.from_frechet(np.ones(5), 2010)
    with pytest.raises(InputError, match="each of the 5"):
        fitted.to_frechet(np.ones(4), "2010-01")
    with pytest.raises(InputError, match="negative"):
        fitted.from_frechet(-np.ones(5), "2010-01")
    summer = fit_one(monthly[monthly.index.month.isin([5, 6, 7, 8])], margins="rank", location="season")
    with pytest.raises(InputError, match="no January"):
        summer.from_frechet(np.ones(5), "2010-01")


def test_a_cubic_trend_goes_on_as_a_line(fit_one, monthly):
    margins = fit_one(monthly[["trend"]], location="trend3", scale="none")
    with pytest.warns(TmjaxWarning, match="outside the data"):
        levels = [margins.from_frechet([1.0], year)[0] for year in (2020, 2040, 2060)]
    assert levels[2] - levels[1] == pytest.approx(levels[1] - levels[0])


def test_covariates_at_a_baseline(fit_one, monthly):
    heat = pd.DataFrame({"heat": np.random.default_rng(1).normal(size=180)}, monthly.index)
    heat.iloc[[3, 4]] = np.nan
    values = monthly[["flat"]].fillna(10) + heat.fillna(0).to_numpy()
    margins = fit_one(values, heat, location="heat")
    assert "2 of 180 rows lack a covariate" in margins.warnings[0]
    assert np.flatnonzero(margins.z.isna()).tolist() == [3, 4]
    np.testing.assert_allclose(margins.to_frechet(values.iloc[9], covariates=heat.iloc[9]), margins.z.iloc[9])
    for given_, message in [
        (None, "depend on heat"),
        ({"hat": 1}, "no covariate"),
        ({"heat": "x"}, "finite"),
    ]:
        with pytest.raises(InputError, match=message):
            margins.to_frechet([1.0], covariates=given_)
    assert "do not use heat" in fit_one(values, heat, margins="rank").warnings[0]


def test_ranks_average_ties_and_stay_within_the_data(fit_one):
    margins = fit_one({"a": [3, 1, np.nan, 3, 7]}, margins="rank")
    np.testing.assert_allclose(np.exp(-1 / margins.z["a"]), np.array([2.5, 1, np.nan, 2.5, 4]) / 5)
    np.testing.assert_allclose(margins.from_frechet([[0], [-1 / np.log(0.7)], [1e9]]), [[1], [5], [7]])
    with pytest.warns(TmjaxWarning, match="above all its data"):
        np.testing.assert_array_equal(margins.to_frechet([[0.5], [8]]), [[0], [np.inf]])


def test_frechet_values_pass_unchanged(fit_one):
    values = 1 / np.random.default_rng(2).exponential(size=(50, 2))
    np.testing.assert_array_equal(fit_one(values, margins="frechet").z, values)


@pytest.mark.parametrize(
    ("options", "dated"),
    [
        ({}, True),
        ({"margins": "frechet"}, False),
        ({"margins": "rank", "location": "trend", "threshold": 0.8, "decluster": 1}, True),
    ],
)
def test_netcdf_round_trip_with_any_names(fit_one, monthly, tmp_path, options, dated):
    values = monthly.iloc[:, :4].abs().set_axis(["a/b", " µ\0", "", "variable"], axis=1)
    margins = fit_one(values if dated else values.reset_index(drop=True), **options)
    for original in (margins, margins.resample(0, 1)[0]):
        original.to_dataset().to_netcdf(tmp_path / "m.nc", engine="h5netcdf")
        loaded = Margins.from_dataset(xr.load_dataset(tmp_path / "m.nc", engine="h5netcdf"))
        pd.testing.assert_frame_equal(loaded.z, original.z, check_freq=False, check_exact=True)
        for name in ("kind", "design", "notes", "warnings", "thresholds"):
            np.testing.assert_equal(getattr(loaded, name), getattr(original, name))
        for one, other in [(loaded, original), (loaded.resample(1, 1)[0], original.resample(1, 1)[0])]:
            levels = [m.from_frechet(np.full(4, 9.0), "2005-03" if dated else None) for m in (one, other)]
            np.testing.assert_array_equal(*levels)
    pd.testing.assert_frame_equal(loaded.table(), original.table())
    assert json.loads(margins.to_dataset().attrs["margins"])["variables"] == list(values)
