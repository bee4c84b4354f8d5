"""The bootstrap: its resamples, their margins, the pooled draws, and how those are judged."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import tmjax
from tests.support import reference, simulate
from tests.test_extend import assert_same, files_on_the_way  # noqa: F401
from tmjax import InputError
from tmjax.data.prepare import prepare
from tmjax.margins.fit import fit_margins
from tmjax.margins.refit import with_resamples
from tmjax.margins.resamples import RowRuns
from tmjax.mcmc import State
from tmjax.mcmc.output.bagged import PooledDraws
from tmjax.mcmc.output.draws import Draws
from tmjax.model.deep.tree import likelihood_parameters
from tmjax.settings import read_settings

pytestmark = pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
YEARS = pd.DataFrame(
    reference("exact_posterior")[1]["z"], pd.date_range("1981", periods=40, freq="YS"), list("ABCDE")
)
DAYS = pd.DataFrame(
    np.log(simulate(0, 1200, [0, 0, 2, 2, 2], 0.9, [0.4, 1, 0.6, 1, 1])),
    pd.date_range("2001", periods=1200),
    list("ABCDE"),
)
QUICK = {"bootstrap": 4, "draws": 12, "warmup": 20}


def weights_of(fit, number):
    return fit.margins.posterior.resamples.weights(number)


def as_refitted(fit, number):
    margins = fit.margins.posterior
    return replace(margins.margin(number, 0), parameters=margins.resamples.parameters[number, 0])


def test_years_are_resampled_whole_and_other_records_in_20_runs():
    days = pd.date_range("1990-03-01", "2009-06-30")
    np.testing.assert_array_equal(RowRuns.of(days).of_rows(days), days.year - 1990)
    for index in (days[:2000], pd.RangeIndex(100)):
        np.testing.assert_array_equal(
            RowRuns.of(index).of_rows(index), np.arange(len(index)) * 20 // len(index)
        )
    np.testing.assert_array_equal(RowRuns.of(pd.RangeIndex(7)).of_rows(pd.RangeIndex(7)), range(7))


@pytest.mark.parametrize(
    ("table", "options"),
    [
        (YEARS, {"margins": "rank"}),
        (YEARS, {"margins": "rank", "depth": "any", "engine": "batched"}),
        (YEARS, {"margins": "rank", "sampler": "paper"}),
        (YEARS, {"margins": "rank", "tree": "A, B | C, D, E"}),
        (DAYS, {"margins": "rank", "block": 30, "likelihood": "stephenson-tawn-corrected"}),
        (DAYS, {"margins": "rank", "likelihood": "censored"}),
    ],
)
def test_each_chain_samples_its_own_resample_under_that_resamples_ranks(table, options, x64):
    fit = tmjax.fit(table, **options, **QUICK)
    for number in range(4):
        rows = np.repeat(np.arange(len(fit.record.values)), weights_of(fit, number))
        values, given = fit.record.values.to_numpy()[rows], {}
        z = -1 / np.log(stats.rankdata(values, axis=0) / (len(rows) + 1))
        if "block" in options:
            given = {"times": fit.record.times[rows], "block_size": 30}
        elif "likelihood" in options:
            given = {"thresholds": -1 / np.log((values <= fit.margins.table().threshold.to_numpy()).mean(0))}
        tree = jax.tree.map(lambda x: x[0], likelihood_parameters(fit.sample.forest[number, -1:]))
        wanted = tmjax.log_likelihood(z, *tree, **given).sum()
        assert fit.sample.log_likelihood[number, -1] == pytest.approx(float(wanted), rel=1e-8)


def test_parametric_margins_are_scipys_fits_to_the_resamples():
    flat = {"shape_prior": (0, 100), "location": "none", "scale": "none"}
    maxima = tmjax.fit(DAYS, block=10, **flat, **QUICK)
    tails = tmjax.fit(DAYS, likelihood="censored", threshold=0.8, **flat, **QUICK)
    for number in range(4):
        values = np.repeat(maxima.record.values.A.to_numpy(), weights_of(maxima, number))
        margin = as_refitted(maxima, number)
        shape, location, scale = stats.genextreme.fit(values, 0)
        np.testing.assert_allclose([margin.shape, margin.parameters[0]], [-shape, location], atol=0.01)

        margin = as_refitted(tails, number)
        values = np.repeat(DAYS.A.to_numpy(), weights_of(tails, number)) - margin.threshold
        shape, _, scale = stats.genpareto.fit(values[values > 0], floc=0)
        np.testing.assert_allclose([margin.shape, np.exp(margin.parameters[-1])], [shape, scale], atol=0.01)
        assert margin.tail_probability == pytest.approx(np.mean(values > 0))


def test_the_margins_of_predictions_lose_the_bias_and_gain_the_posteriors_spread():
    settings, true = read_settings("full", {"location": "none", "scale": "none"}), stats.genextreme(0)
    records = prepare(true.rvs((40, 120), 0), settings.data, frechet=False, series=False)
    margins = with_resamples(fit_margins(records, settings.margins)[0], records[0], settings.margins, 40, 0)
    parameters = margins.posterior.draws.parameters
    location, log_scale = np.moveaxis(parameters[..., :-2].reshape(40, 120, 2, -1)[..., 0], -1, 0)
    for estimates in (log_scale.mean(0), parameters[..., -2].mean(0)):
        assert abs(estimates.mean()) < 2.5 * stats.sem(estimates)
    # The estimates' spread over data sets is what a posterior's should be, and the bootstrap adds as much.
    assert log_scale.std(0).mean() / log_scale.mean(0).std() == pytest.approx(np.sqrt(2), rel=0.2)
    levels = stats.genextreme.isf(0.01, -parameters[..., -2], location, np.exp(log_scale))
    misses = np.sum((levels.min(0) > true.isf(0.01)) | (levels.max(0) < true.isf(0.01)))
    assert misses <= stats.binom.ppf(0.99, 120, 2 / 41)


def test_a_trend_is_refitted_and_varies_by_its_standard_error():
    trend = np.log(simulate(1, 480, [0, 0], 0.5, [1, 1])) + np.linspace(0, 4, 480)[:, None]
    table = pd.DataFrame(trend, pd.date_range("1981", periods=480, freq="MS"), ["A", "B"])
    for options in ({}, {"margins": "rank"}):
        margins = tmjax.fit(
            table, location="trend", scale="none", **options, **QUICK | {"bootstrap": 100}
        ).margins
        slopes, fitted = margins.posterior.resamples.parameters[:, 0, 1], margins.parts[0]
        assert 0.6 < slopes.std() / fitted.standard_errors[1] < 1.5
        z, _ = margins.posterior.on_frechet_scale(int(slopes.argmax()))
        rows = np.repeat(np.arange(480), margins.posterior.resamples.weights(int(slopes.argmax())))
        assert abs(stats.spearmanr(rows, z[rows, 0]).statistic) < 0.06


def test_a_prediction_takes_each_draw_with_its_resamples_margins():
    fit = tmjax.fit(np.log(YEARS[["A", "B"]]), location="none", scale="none", **QUICK)
    by_draw = []
    for number, alpha in enumerate(fit.sample.alpha0):
        parameters = fit.margins.posterior.draws.parameters[number]
        location, log_scale = parameters[:, :-2].reshape(2, 2, -1)[..., 0].T
        a, b = -stats.genextreme.logcdf(3, -parameters[:, -2], location, np.exp(log_scale))
        by_draw += list(
            1 - np.exp(-a) - np.exp(-b) + np.exp(-((a ** (1 / alpha) + b ** (1 / alpha)) ** alpha))
        )
    assert fit.exceedance({"A": 3, "B": 3}).probability == pytest.approx(np.mean(by_draw), rel=1e-6)


def test_rows_that_repeat_make_the_posterior_too_sure_and_not_the_bootstrap():
    once = pd.DataFrame(simulate(2, 100, [0, 0], 0.6, [1, 1]))
    repeated = once.loc[once.index.repeat(10)].reset_index(drop=True)
    honest, sure = (
        tmjax.fit(table, margins="frechet", draws=1000).summary().sd.iloc[0] for table in (once, repeated)
    )
    bagged = tmjax.fit(repeated, margins="frechet", bootstrap=100).summary().sd.iloc[0]
    # The variance over 20 runs is itself known only to about a third.
    assert sure < 0.4 * honest and 0.6 < bagged / honest < 1.5


def test_a_margin_that_a_resample_cannot_fit_is_warned_of():
    fit = tmjax.fit(
        YEARS.assign(E=YEARS.E.iloc[:10]), margins="rank", location="E=trend2", **QUICK | {"bootstrap": 40}
    )
    (caution,) = [one for one in fit.cautions if one.kind == "margins_not_converged"]
    assert caution.variables == ("E",) and np.isfinite(fit.sample.log_likelihood).all()


class TestDiagnostics:
    RANDOM = np.random.default_rng(0)
    # Each resample has an α of its own, about which its chains scatter.
    ALPHA = np.resize(RANDOM.normal(0.6, 0.03, 40), 60)[:, None] + RANDOM.normal(0, 0.03, (60, 100))
    TOGETHER = np.broadcast_to(np.resize(RANDOM.random(40) < 0.5, 60)[:, None], (60, 100))

    def judged(self, alpha=ALPHA, together=TOGETHER):
        labels = np.where(together[..., None], [0, 0, 2], [0, 1, 2])
        return PooledDraws(Draws(State(labels, alpha, np.full(labels.shape, 0.5)), 0 * alpha), 40)

    def test_resamples_may_differ_and_set_the_monte_carlo_error(self):
        assert self.judged().diagnose().converged
        share = self.TOGETHER[:40, 0]
        assert self.judged().sample().trees.error[0] == pytest.approx(stats.sem(share))

    def test_twins_in_different_modes_fail(self):
        stuck = np.broadcast_to(self.RANDOM.random((60, 1)) < 0.5, (60, 100))
        assert "differ in a probability" in self.judged(together=stuck).diagnose().problems[0]

    def test_twins_with_different_alphas_fail(self):
        apart = self.ALPHA + 0.05 * (np.arange(60) >= 40)[:, None]
        assert "R-hat within resamples" in self.judged(apart).diagnose().problems[0]

    def test_a_drift_that_all_chains_share_fails(self):
        (problem,) = self.judged(self.ALPHA + np.linspace(0, 0.03, 100)).diagnose().problems
        assert "still drift in α0" in problem


@pytest.mark.parametrize("options", [{}, {"depth": "any", "rungs": 2}, {"by": "site"}])
def test_a_run_cut_anywhere_goes_on_to_the_unbroken_fit(files_on_the_way, options):  # noqa: F811
    table = (
        pd.concat([YEARS.assign(site="x"), YEARS.assign(site="y", E=np.nan)]) if "by" in options else YEARS
    )
    unbroken, files = files_on_the_way(tmjax.fit, table, margins="rank", chunk_size=8, **options, **QUICK)
    # The last two files are of the finished run, which would go on until it had converged.
    for file in [files[0], *files[-5:-2]]:
        assert_same(tmjax.load(file).extend(), unbroken)
    assert_same(tmjax.load(files[-1]), unbroken)
    longer = tmjax.fit(table, margins="rank", chunk_size=8, **options, **QUICK | {"draws": 20})
    assert_same(tmjax.load(files[-1]).extend(8), longer)


def test_ctrl_c_keeps_the_draws_and_extend_runs_until_the_twins_agree(monkeypatch):
    def interrupt(self, latest):
        self._latest = latest
        if latest()[0].length >= 20:
            raise KeyboardInterrupt

    options = {"margins": "rank", "bootstrap": 20, "chunk_size": 20}
    with monkeypatch.context() as patch:
        patch.setattr("tmjax.site_sampler.SiteSampler._after_chunk", interrupt)
        cut = tmjax.fit(YEARS, **options)
    assert (cut.run["stopped"], cut.run["draws"]) == ("interrupted", 20)
    whole = cut.extend()
    assert whole.run["stopped"] == "converged" and whole.converged
    assert_same(whole, tmjax.fit(YEARS, **options))


@pytest.mark.parametrize("depth", [2, "any"])
def test_every_figure_is_drawn(depth):
    fit = tmjax.fit(YEARS, depth=depth, **QUICK | {"draws": 40})
    of_others = {"return_levels", "site_clades", "site_map", "site_trees", "variable_map"}
    for name in set(tmjax.plot.__all__) - of_others:
        drawn = fit.isoline(fit.variables[:2], period=20) if name == "isolines" else fit
        getattr(tmjax.plot, name)(drawn, figure := Figure())
        assert any(ax.has_data() or ax.texts for ax in figure.axes), name
    assert fit.parameters().gelman_rubin.isna().all() and "few_resamples" in {
        one.kind for one in fit.cautions
    }
    with pytest.warns(tmjax.TmjaxWarning, match="has no effect on this table"):
        fit.summary(margin_uncertainty=False)


def test_a_comparison_scores_it_by_refits_alone():
    fits = {
        "bagged": tmjax.fit(YEARS, margins="frechet", bootstrap=20),
        "plain": tmjax.fit(YEARS, margins="frechet", draws=500),
    }
    with pytest.raises(InputError, match="Score the fits by refits, with `folds=5`"):
        tmjax.compare(fits)
    table = tmjax.compare(fits, folds=2)
    assert 0 < -table.elpd_diff.min() < 5


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (tmjax.fit, {"bootstrap": 1}, "number of resamples, must be a whole number from 2 up"),
        (tmjax.fit, {"bootstrap": True}, "not True"),
        (tmjax.fit, {"bootstrap": 20, "chains": 4}, "each resample has one chain"),
        (tmjax.fit, {"bootstrap": 10**12}, "GB of memory"),
        (tmjax.tally, {"bootstrap": 20}, "a tally keeps no draws"),
        (tmjax.tally, {"family": "auto"}, "a tally keeps no draws"),
    ],
)
def test_bad_options_are_refused(make, options, message):
    with pytest.raises(InputError, match=message):
        make(YEARS, margins="rank", **options)
