"""Scores against quadrature, against the samplers' own totals, and against ArviZ."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

import tmjax
from tests.comparison.saved import SAVED, saved
from tests.report.made_up import deep_logistic, made_up_deep_fit, made_up_fit
from tmjax.comparison.folds import fold_of_points, held_out
from tmjax.comparison.leave_one_out import leave_one_out
from tmjax.comparison.ranking import standard_error_of_sum
from tmjax.mcmc.output.draws import Draws, Sample
from tmjax.posterior import pointwise
from tmjax.posterior.pointwise import pointwise_log_likelihood

pytestmark = pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
GRID = np.append((np.arange(2000) + 0.5) / 2000, 1)
DEEP = (0.9, [(0.6, [(0.3, [0, 1]), 2]), 3])


def bivariate_log_density(z, alpha):
    """The logistic law in closed form, by α and row. A row with one value has the unit Fréchet density."""
    alpha, log_z = alpha[:, None], np.log(z)
    log_sum = np.logaddexp(-log_z[:, 0] / alpha, -log_z[:, 1] / alpha)
    v = np.exp(alpha * log_sum)
    both = -v - (1 / alpha + 1) * log_z.sum(1) + (alpha - 2) * log_sum + np.log(v + 1 / alpha - 1)
    return np.where(np.isnan(z).any(1), np.nansum(-1 / z - 2 * log_z, axis=1), both)


def exact(z, atom):
    """The log posterior on the grid, and the rows' log densities there."""
    with np.errstate(invalid="ignore", divide="ignore"):
        densities = bivariate_log_density(z, GRID)
        joint = np.log(np.append(np.full(2000, (1 - atom) / 2000), atom)) + densities.sum(1)
    return joint - logsumexp(joint), densities


def exact_scores(z, atom, fold):
    """Each row's score without its fold, and the relative deviation of its density over the draws."""
    densities, scores, spread = exact(z, atom)[1], np.empty(len(z)), np.empty(len(z))
    for row in range(len(z)):
        posterior = exact(z[fold != fold[row]], atom)[0]
        scores[row] = logsumexp(posterior + densities[:, row])
        spread[row] = np.sqrt(np.exp(posterior) @ (np.exp(densities[:, row] - scores[row]) - 1) ** 2)
    return scores, spread


def exactly_sampled(z, atom):
    """A fit of 4,000 independent draws from the posterior on the grid."""
    fit, random = made_up_deep_fit([((0.5, [0, 1]), 1)], z=z), np.random.default_rng(0)
    posterior, densities = exact(z, atom)
    chosen = random.choice(len(GRID), (4, 1000), p=np.exp(posterior))
    trees = tmjax.Tree(np.broadcast_to(np.arange(2), (4, 1000, 2)), GRID[chosen][..., None])
    fit.sample = Sample.of(Draws(trees, densities.sum(1)[chosen]))
    return fit


def pair(alpha, rows):
    z = deep_logistic(np.random.default_rng(0), rows, (alpha, [0, 1]))
    z[3, 0] = np.nan
    return z


@pytest.mark.parametrize("alpha", [0.5, 1.0])
def test_leave_one_out_matches_quadrature(alpha):
    z, atoms = pair(alpha, 40), {"likely": 0.9, "never": 0.0}
    table = tmjax.compare({name: exactly_sampled(z, atom) for name, atom in atoms.items()})
    wanted = {name: exact_scores(z, atom, np.arange(40))[0] for name, atom in atoms.items()}
    for name, atom in atoms.items():
        posterior, densities = exact(z, atom)
        # The estimate is one over the mean weight, whose Monte Carlo error is known too.
        weights = np.exp(np.minimum(wanted[name] - densities, 300))
        error = np.sqrt(np.exp(posterior) @ (weights - 1) ** 2 / 4000)
        assert np.all(np.abs(table.attrs["pointwise"][name] - wanted[name]) < 4 * error + 1e-7)
        row, difference = table.loc[name], wanted[name] - wanted[table.index[0]]
        total = 4 * np.sqrt(np.exp(posterior) @ (weights - 1).sum(1) ** 2 / 4000 + error @ error)
        assert row.elpd == pytest.approx(wanted[name].sum(), abs=total)
        assert row.se == pytest.approx(np.sqrt(40 * wanted[name].var(ddof=1)), abs=total)
        assert row.se_diff == pytest.approx(np.sqrt(40 * difference.var(ddof=1)), abs=2 * total)
        fitted = logsumexp(posterior[:, None] + densities, axis=0)
        assert row.p_loo == pytest.approx((fitted - wanted[name]).sum(), abs=total)
    assert table.elpd.is_monotonic_decreasing
    np.testing.assert_allclose(table.elpd_diff, table.elpd - table.elpd.max(), atol=1e-9)


def test_a_block_that_rules_the_posterior_is_warned_of():
    z = deep_logistic(np.random.default_rng(0), 20, (0.1, [0, 1]))
    z[0] = 0.2, 500
    with pytest.warns(tmjax.TmjaxWarning) as caught:
        table = tmjax.compare({"a": exactly_sampled(z, 0.5), "b": exactly_sampled(z, 0.1)})
    assert table.unreliable.tolist() == [1, 1] and (table.pareto_k > 0.7).all()
    assert [one.message.kind for one in caught] == ["unreliable_weights"] * 2
    assert "1 of its 20 blocks" in str(caught[0].message) and "`folds=10`" in str(caught[0].message)
    assert table.attrs["pointwise"]["a"][0] > exact_scores(z, 0.5, np.arange(20))[0][0] + 1


def test_draws_at_independence_are_no_heavy_tail():
    fit = exactly_sampled(pair(1.0, 40), 0.9)
    assert np.mean(fit.sample.alpha0 == 1) > 0.9
    assert leave_one_out(fit).unreliable == 0
    certain = made_up_fit({(0, 1): 1}, alpha0=1, z=pair(1.0, 40))
    found = leave_one_out(certain)
    assert found.unreliable == 0
    np.testing.assert_allclose(found.scores, exact(pair(1.0, 40), 0.5)[1][-1])


@pytest.mark.parametrize(
    "options", [{"tree": [["V1"], ["V2"]]}, pytest.param({"depth": "any"}, marks=pytest.mark.slow)]
)
def test_refits_match_quadrature(options):
    """With a prior that is not the default, and more folds than are sampled at once."""
    z = pair(0.8, 24)
    fit = tmjax.fit(z, margins="frechet", atom=0.1, draws=1000, thin=4, **options)
    found = held_out(fit, 12)
    wanted, spread = exact_scores(z, 0.1, np.arange(24) % 12)
    error = spread / np.sqrt(min(4000, fit.diagnostics().ess["α0"])) + 1e-7
    assert np.all(np.abs(found.scores - wanted) < 4 * error) and not found.problems
    for atom, fold in (0.5, np.arange(24) % 12), (0.1, np.arange(24) // 2):
        assert np.any(np.abs(found.scores - exact_scores(z, atom, fold)[0]) > 8 * error)

    short = tmjax.fit(z, margins="frechet", draws=5, **options)
    with pytest.warns(tmjax.TmjaxWarning, match="2 of the 2 refits of 'short' did not converge"):
        table = tmjax.compare({"long": fit, "short": short}, folds=2)
    assert table.converged.to_dict() == {"long": True, "short": False} and "pareto_k" not in table


def test_the_error_of_a_series_allows_for_runs():
    """Each of 2,500 independent standard normal values comes four times, so the sum's deviation is 200."""
    values = 50 + np.repeat(np.random.default_rng(0).normal(size=2500), 4)
    assert standard_error_of_sum(values, series=True) == pytest.approx(200, rel=4 / np.sqrt(2 * 99))
    assert standard_error_of_sum(values) == pytest.approx(100, rel=4 / np.sqrt(2 * 2499))


def test_a_series_is_cut_into_stretches():
    assert fold_of_points(7, 3, series=True).tolist() == [0, 0, 0, 1, 1, 2, 2]


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[pytest.mark.slow] * (name in ("format 1", "format 2"))) for name in SAVED],
)
def test_the_points_sum_to_the_samplers_log_likelihood(name):
    fit = saved(name)
    scored = pointwise_log_likelihood(fit.sample, fit.inputs.dataset, 60)
    assert scored.values.shape == (2, 30, fit.n_blocks)
    np.testing.assert_allclose(scored.values.sum(2), fit.sample.log_likelihood[:, scored.draws], rtol=1e-9)


def test_a_long_series_is_scored_in_runs_of_rows(monkeypatch):
    fit = saved("format 1, censored")
    by_row = pointwise_log_likelihood(fit.sample, fit.inputs.dataset, 1000)
    monkeypatch.setattr(pointwise, "MOST_POINTS", -(-fit.n_blocks // 7))
    runs = pointwise_log_likelihood(fit.sample, fit.inputs.dataset, 1000)
    np.testing.assert_array_equal(runs.rows, by_row.rows[::7])
    np.testing.assert_allclose(runs.values, np.add.reduceat(by_row.values, np.arange(0, fit.n_blocks, 7), 2))


@pytest.mark.parametrize("name", ["two", "any", "independent"])
def test_arviz_scores_a_saved_fit(name, tmp_path):
    fit = exactly_sampled(pair(1.0, 40), 0.5) if name == "independent" else saved(name)
    fit.save(tmp_path / "fit.nc")
    with warnings.catch_warnings(action="ignore"):
        import arviz

        opened = arviz.from_netcdf(tmp_path / "fit.nc")
        converted = getattr(arviz, "from_datatree", lambda tree: tree)(fit.to_datatree())
        results = [arviz.loo(data, reff=1.0) for data in (opened, converted)] + [arviz.loo(opened)]
    group = opened["log_likelihood"]
    assert group["z"].shape[:2] == (fit.sample.chains, min(250, fit.sample.draws))
    totals = opened["sample_stats"]["total_log_likelihood"].sel(draw=group["draw"])
    np.testing.assert_allclose(group["z"].sum("block"), totals, rtol=0, atol=1e-5)
    scores = [result.elpd if hasattr(result, "elpd") else result.elpd_loo for result in results]
    # Of a fit with more draws than the file scores, the two differ by Monte Carlo error.
    tolerance = 4 * float(group["z"].std(("chain", "draw")).sum()) / np.sqrt(1000)
    wanted = leave_one_out(fit).scores.sum()
    assert scores[:2] == pytest.approx([wanted] * 2, abs=tolerance if name == "independent" else 1e-3)
    assert np.isfinite(scores[2])


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", ["full", "stephenson-tawn", "stephenson-tawn-corrected", "censored"])
def test_refits_and_weights_agree_under_every_likelihood(likelihood):
    random = np.random.default_rng(0)
    series = pd.DataFrame(deep_logistic(random, 3000, DEEP), columns=list("ABCD"))
    series.iloc[100:200, 1] = np.nan
    rows = {"threshold": 0.95} if likelihood == "censored" else {"block": 20}
    shapes = {"two": {}, "any": {"depth": "any"}, "fixed": {"tree": "(((A,B),C),D);"}}
    fits = {
        name: tmjax.fit(series, margins="rank", likelihood=likelihood, draws=1000, **rows, **shape)
        for name, shape in shapes.items()
    }
    for fit in fits.values():
        scored = pointwise_log_likelihood(fit.sample, fit.inputs.dataset, 100)
        np.testing.assert_allclose(
            scored.values.sum(2), fit.sample.log_likelihood[:, scored.draws], rtol=1e-9
        )
    weighted, refitted = tmjax.compare(fits), tmjax.compare(fits, folds=10)
    assert weighted.index[-1] == refitted.index[-1] == "two"
    # Leaving out a tenth, not one block, changes the score by far less than the cost of leaving out at all.
    # Not so for two levels, which can hold only one of the true clades, and may change it with the fold.
    assert np.all(((weighted.elpd - refitted.elpd).abs() / weighted.p_loo)[["any", "fixed"]] < 1)
