"""`tmjax.fit` as a user calls it. Most data are 40 rows of 5 variables, so that one compilation serves."""

import json
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import tmjax
from tests.support import reference, simulate
from tmjax.mcmc.datasets import float32_holds
from tmjax.model.likelihood.observations import Dataset

NAMES = list("abcde")
DATA = pd.DataFrame(reference("exact_posterior")[1]["z"], columns=NAMES)
TRUE = [["a", "c"], ["b", "d", "e"]]
QUICK = {"margins": "frechet", "warmup": 200, "draws": 600}
pytestmark = pytest.mark.filterwarnings("ignore::tmjax.errors.TmjaxWarning")


def series(rows):
    return pd.DataFrame(simulate(0, rows, [0, 1, 0, 1, 1], 0.9, [0.35, 0.5]), columns=NAMES)


def test_a_fit_is_labelled_and_matches_the_exact_posterior():
    fit = tmjax.fit(DATA, margins="frechet")
    assert not jax.config.jax_enable_x64
    assert (fit.converged, fit.run["stopped"], fit.run["precision"], fit.warnings) == (
        True,
        "converged",
        "float64",
        [],
    )
    exact = reference("exact_posterior")[1]["trees"]
    best = fit.trees().iloc[0]
    assert (best.tree, best.clusters) == ("a | b, e | c | d", [["a"], ["b", "e"], ["c"], ["d"]])
    assert abs(best.probability - exact["0|1,4|2|3"]) < 4.5 * best.mc_error < 0.03
    together = sum(
        p for key, p in exact.items() if any({"0", "2"} <= set(part.split(",")) for part in key.split("|"))
    )
    assert fit.coclustering().loc["a", "c"] == pytest.approx(together, abs=0.02)
    assert (
        fit.trees().probability.sum() == pytest.approx(fit.partitions().probability.sum()) == pytest.approx(1)
    )
    assert fit.parameters(1).cluster.tolist() == [[], ["b", "e"]]
    assert fit.summary().loc["α0·α_k of b", "upper"] < fit.summary().loc["α0", "upper"]
    assert fit.acceptance().rate.between(0.01, 1).all()


def test_draws_are_obeyed_and_too_few_are_not_called_converged():
    with pytest.warns(tmjax.TmjaxWarning, match="not converged.*too few"):
        fit = tmjax.fit(DATA, margins="frechet", chains=2, warmup=0, draws=3)
    assert fit.sample.alpha0.shape == (2, 3)
    assert json.loads(json.dumps(fit.to_dict(), allow_nan=False))["converged"] is False


def test_the_cap_is_reported():
    fit = tmjax.fit(DATA, margins="frechet", max_draws=15)
    assert (fit.run["stopped"], fit.run["draws"]) == ("cap", 15)
    assert "within the cap of 15 draws" in fit.warnings[0]


def test_independence_is_reported_as_at_one():
    # Ranks in opposite orders are as far from dependent as data can be.
    ranks = np.arange(40)
    data = np.column_stack(
        [ranks, ranks[::-1], (ranks * 7 + 20) % 40, (ranks * 33 + 19) % 40, (ranks * 19 + 12) % 40]
    )
    fit = tmjax.fit(data, **QUICK | {"margins": "rank"}, prior=tmjax.Prior(atom=0.99))
    assert fit.converged
    assert (fit.summary().note == "at 1").all()


def test_a_fixed_tree_and_a_cap_on_clusters():
    fixed = tmjax.fit(DATA, tree=[["e", "b"]], **QUICK)
    assert fixed.partitions().partition.tolist() == ["a | b, e | c | d"]
    capped = tmjax.fit(DATA, prior=tmjax.Prior(max_clusters=2), **QUICK)
    assert capped.partitions().clusters.map(len).max() == 2


@pytest.mark.parametrize("sampler", ["paper", pytest.param("auto", marks=pytest.mark.slow)])
def test_stephenson_tawn_recovers_the_tree(sampler):
    fit = tmjax.fit(series(4000), 100, likelihood="stephenson-tawn", sampler=sampler, **QUICK)
    assert fit.trees().clusters[1] == TRUE
    assert np.isfinite(fit.sample.log_likelihood).all()
    assert (fit.sample.sampler_alpha0 < 1).all()
    assert not fit.acceptance().invalid.any()


@pytest.mark.parametrize("sampler", ["paper", pytest.param("auto", marks=pytest.mark.slow)])
def test_the_censored_likelihood_recovers_the_tree(sampler):
    fit = tmjax.fit(series(1500), likelihood="censored", sampler=sampler, **QUICK | {"margins": "rank"})
    assert fit.trees().clusters[1] == TRUE
    cluster = fit.parameters(1).iloc[1]
    assert abs(cluster["mean"] - 0.9 * 0.35) < 4 * cluster.sd < 0.2


def test_sites_of_different_lengths_share_one_batch(tmp_path):
    long = pd.concat([DATA.assign(site="x/1"), series(30).assign(site="y")])
    fits = tmjax.fit(long, by="site", **QUICK)
    assert {site: fit.n_blocks for site, fit in fits.items()} == {"x/1": 40, "y": 30}
    np.testing.assert_array_equal(fits["x/1"].sample.alpha, tmjax.fit(DATA, **QUICK).sample.alpha)
    assert fits.trees().loc[("y", 1)].clusters == TRUE
    fits.save(tmp_path / "sites.nc")
    assert tmjax.load(tmp_path / "sites.nc").to_dict() == fits.to_dict()


def test_tallies_equal_the_counts_of_the_draws():
    fit, tally = tmjax.fit(DATA, **QUICK), tmjax.tally(DATA, chunk_size=70, **QUICK)
    pd.testing.assert_frame_equal(tally.trees(), fit.trees().drop(columns="mc_error"))
    pd.testing.assert_frame_equal(tally.coclustering(), fit.coclustering())
    columns = ["mean", "sd", "p_at_1"]
    pd.testing.assert_frame_equal(tally.summary()[columns], fit.summary()[columns])
    assert tally.gap == pytest.approx(fit.gap)


def test_float32_holds_only_in_its_range():
    z = DATA.to_numpy()
    assert float32_holds(Dataset(z))
    assert not any(float32_holds(Dataset(x)) for x in (z * 1e8, np.tile(z, 8), np.tile(z, (101, 1))))
    far = DATA.copy()
    far.iloc[0] *= 1e6
    fit = tmjax.fit(far, precision="float32", **QUICK)
    assert fit.run["precision"] == "float64"
    assert any("float64 was used" in warning for warning in fit.warnings)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chain": 2}, "Did you mean 'chains'"),
        ({"likelihood": "composite"}, "one of full"),
        ({"likelihood": "stephenson-tawn"}, "when each maximum occurred"),
        ({"threshold": 0.9}, "needs `likelihood='censored'`"),
        ({"tree": [["a", "z"]]}, "'z', which is not a variable"),
        ({"prior": "crp"}, "tmjax.Prior"),
        ({"moves": [3]}, "needs a function"),
        ({"chains": 10_000, "draws": 10**8}, "GB of memory.*`tmjax.tally`"),
    ],
)
def test_bad_requests_are_refused_at_the_start(options, message):
    with pytest.raises(tmjax.InputError, match=message):
        tmjax.fit(DATA, margins="frechet", **options)


def test_importing_changes_no_jax_setting():
    code = (
        "import os, jax; before = dict(jax.config.values), dict(os.environ); from tmjax import *; "
        "assert before == (dict(jax.config.values), dict(os.environ))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_leeds_puts_the_traffic_pollutants_together(real_data):
    path = real_data / "pollution" / "leeds_centre_daily_1993_2024.csv"
    together = tmjax.fit(path, "month", columns="O3,NO,CO,NO2,SO2,PM10").coclustering()
    assert together.loc["NO", ["CO", "NO2"]].min() > 0.9 > 0.1 > together.loc["NO", ["O3", "SO2"]].max()


@pytest.mark.parametrize("first_year", [1660, 2240])
def test_years_that_nanoseconds_cannot_hold_are_read_and_predicted_for(first_year):
    def probability(first):
        dates = np.arange(first, first + 40) * 10_000 + 101
        table = np.log(DATA) + np.linspace(0, 5, 40)[:, None]
        fit = tmjax.fit(table.assign(date=dates), draws=20, rungs=1)
        assert fit.record.values.index[-1].year == first + 39
        return fit.exceedance({"a": 5}, date=f"{first + 39}-01-01").probability

    assert probability(first_year) == pytest.approx(probability(1960), rel=1e-6)
