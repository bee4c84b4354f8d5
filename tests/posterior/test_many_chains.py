"""Many short chains: their starts, their diagnostics, and where they stop."""

import json

import numpy as np
import pytest

import tmjax
from tests.mcmc.test_deep_posterior import shapes
from tests.posterior.test_diagnostics import NAMES, draws_where
from tests.support import reference, run, total_variation
from tmjax.mcmc import Kernel, Proposal, make_target
from tmjax.mcmc.output.counts import Counts
from tmjax.mcmc.output.diagnostics import diagnose
from tmjax.mcmc.output.draws import Sample
from tmjax.mcmc.output.superchains import LONG_CHAIN, nested_r_hat, start_of_each, superchain_count, unsettled
from tmjax.posterior.within_tree import within_tree_r_hat
from tmjax.report.console import plain_console
from tmjax.report.terminal import print_summary

CHAINS, SUPERCHAINS = 512, 32
pytestmark = pytest.mark.filterwarnings("ignore::tmjax.errors.TmjaxWarning")


def switching(seed, rate, draws=100, chains=CHAINS):
    """Two-state chains in equilibrium, whose autocorrelation time is (1 - rate) / rate."""
    random = np.random.default_rng(seed)
    return (random.integers(2, size=(chains, 1)) + (random.random((chains, draws)) < rate).cumsum(1)) % 2 == 1


def verdicts(together, alpha0=None):
    """Of a fit and of a tally."""
    draws, counts = draws_where(together, alpha0), Counts()
    counts.add(draws)
    return diagnose(Sample.of(draws, superchain_count(len(together))), NAMES), counts.diagnose(NAMES)


@pytest.mark.parametrize(("chains", "starts"), [(4, 4), (63, 63), (64, 16), (300, 18), (1024, 64)])
def test_superchains_are_as_equal_as_can_be(chains, starts):
    sizes = np.bincount(start_of_each(chains, superchain_count(chains)))
    assert (len(sizes), sizes.sum()) == (starts, chains)
    assert np.ptp(sizes) <= 1


def test_a_superchain_shares_its_start(x64):
    def stay(key, state, context):
        return Proposal(state, 0.0)

    target = make_target(reference("exact_posterior")[1]["z"], likelihood=False)
    draws, _ = run(Kernel([stay]), target, chains=70, warmup=0, draws=1, rungs=1)
    assert draws.superchains == 16
    starts = draws.sampler_alpha0[:, 0]
    assert len(set(starts)) == 16
    np.testing.assert_array_equal(np.diff(starts) != 0, np.diff(start_of_each(70, 16)))


def test_the_nested_r_hat_is_that_of_arviz():
    """The value is from `rhat_nested` of arviz-stats 1.3.3, with `method="identity"`."""
    values = np.sin(np.arange(120.0) ** 2).reshape(12, 10) + np.repeat([0, 0.2, 0.9], 4)[:, None]
    assert nested_r_hat(values.mean(1), values.var(1, ddof=1), 3) == pytest.approx(1.20245081, abs=1e-8)


def test_short_chains_that_mix_pass_although_they_differ_by_chance():
    together = switching(0, rate=0.25)
    of_fit, of_tally = verdicts(together)
    assert (of_fit.converged, of_fit.gap > 0.4) == (True, True)
    assert not of_tally.converged
    assert not diagnose(Sample.of(draws_where(together)), NAMES).converged


def test_chains_that_remember_their_start_fail_on_the_nested_r_hat():
    random = np.random.default_rng(0)
    memory = np.repeat(0.2 * np.resize([-1, 1], SUPERCHAINS), CHAINS // SUPERCHAINS)[:, None]
    alpha0 = 0.8 + 0.02 * (random.normal(size=(CHAINS, 100)) + memory)
    for found in verdicts(np.ones(alpha0.shape, bool), alpha0):
        assert "nested R-hat" in found.problems[0]
        assert found.table.nested_r_hat["α0"] == pytest.approx(np.sqrt(1 + 0.2**2), abs=0.003)


@pytest.mark.parametrize(("draws", "every", "free"), [(50, 4, 0.3), (1000, 7, 0.5), (200, 16, 0.5)])
def test_a_trapped_minority_fails_although_the_wider_limits_hold(draws, every, free):
    together = np.random.default_rng(0).random((CHAINS, draws)) < free
    together[::every] = False
    of_fit, of_tally = verdicts(together)
    assert of_fit.problems[0].startswith("they keep their differences")
    assert not of_tally.converged


def test_a_drift_that_all_chains_share_fails():
    together = np.random.default_rng(0).random((CHAINS, 50)) < np.linspace(0.45, 0.55, 50)
    (problem,) = verdicts(together)[0].problems
    assert "still drift" in problem


@pytest.mark.parametrize("chains", [64, CHAINS])
def test_thirds_of_chains_in_equilibrium_raise_no_alarm(chains):
    assert [seed for seed in range(200) if unsettled(switching(seed, 0.15, chains=chains))] == []


def test_within_a_tree_the_shortest_stay_of_many_does_not_decide():
    random = np.random.default_rng(0)
    stays = [np.repeat(random.normal(size=length // 4), 4) for length in (12, *[200] * 99)]
    # Each value is repeated four times, so R-hat is √(1 + 4 / 200).
    assert within_tree_r_hat(stays)[0] == pytest.approx(1.01, abs=0.006)


@pytest.mark.parametrize("trapped", [CHAINS // 2, 1])
def test_chains_that_are_trapped_by_their_own_luck_fail_although_the_superchains_agree(trapped):
    together = np.zeros((CHAINS, 100), bool)
    together[:: CHAINS // trapped] = True
    for found in verdicts(together):
        assert not found.converged
        assert found.table.nested_r_hat.max() < 1.01


def test_long_chains_are_held_to_the_usual_limits():
    together = np.random.default_rng(0).random((256, LONG_CHAIN)) < 0.3
    together[0] |= np.arange(LONG_CHAIN) % 2 == 0
    assert verdicts(together[:, :100])[0].converged
    assert "differ by up to 0.3" in verdicts(together)[0].problems[0]


def test_the_error_allows_for_what_a_superchain_has_in_common():
    """With copies of one chain in each superchain, the error is that of 32 chains."""
    rate, copies = 0.25, CHAINS // SUPERCHAINS
    chains = (switching(seed, rate, chains=SUPERCHAINS).repeat(copies, 0) for seed in range(10))
    samples = [Sample.of(draws_where(together), SUPERCHAINS) for together in chains]
    wanted = 0.5 / np.sqrt(SUPERCHAINS * 100 * rate / (1 - rate))
    for errors in ([s.trees.error[0] for s in samples], [s.coclustering_error[0, 1] for s in samples]):
        # Each estimate has 31 degrees of freedom, so their mean is good to 4%.
        assert np.mean(errors) == pytest.approx(wanted, rel=0.15)


def test_few_superchains_are_cut_into_batches_without_losing_a_draw():
    together = switching(0, 0.25, draws=53, chains=70)
    sample = Sample.of(draws_where(together), 16)
    np.testing.assert_allclose(sample.coclustering_by_chain[:, 0, 1], together.mean(1))
    assert sample.coclustering_error[0, 1] == pytest.approx(sample.trees.error[0])


@pytest.mark.parametrize("engine", ["serial", pytest.param("batched", marks=pytest.mark.slow)])
@pytest.mark.parametrize("exact", reference("exact_posterior"), ids=["D=4", "D=5"])
def test_512_chains_meet_the_exact_posterior_in_200_draws(exact, engine, capsys):
    fit = tmjax.fit(np.array(exact["z"]), margins="frechet", chains=CHAINS, engine=engine)
    assert (fit.run["stopped"], fit.converged) == ("converged", True)
    assert fit.sample.draws <= 200
    assert total_variation(fit.sample.trees, exact["trees"]) < 0.02
    print_summary(fit.to_dict(), plain_console())
    printed = capsys.readouterr().out
    assert "The chains agree: nested R-hat" in printed
    assert "differ by chance" in printed


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["serial", "batched"])
@pytest.mark.parametrize("exact", reference("deep_exact_posterior"), ids=["weight 1", "weight ½"])
def test_512_chains_meet_the_exact_posterior_at_any_depth(exact, engine):
    options = {"depth": "any", "node_weight": exact["node_weight"], "chains": CHAINS, "engine": engine}
    fit = tmjax.fit(np.array(exact["z"]), margins="frechet", **options)
    assert (fit.run["stopped"], fit.converged) == ("converged", True)
    assert fit.sample.draws <= 200
    found = dict(zip(shapes(fit.sample), fit.sample.trees.probability, strict=True))
    wanted = {frozenset(map(tuple, tree["clades"])): tree["probability"] for tree in exact["trees"]}
    assert sum(abs(found.get(tree, 0) - probability) for tree, probability in wanted.items()) / 2 < 0.02


def test_a_tally_of_many_chains_needs_less_than_1000_draws_too():
    exact = reference("exact_posterior")[1]
    counted = tmjax.tally(np.array(exact["z"]), margins="frechet", chains=CHAINS)
    assert (counted.converged, counted.run["draws"] < 1000) == (True, True)
    assert counted.summary().p_at_1["α0"] == pytest.approx(exact["p_alpha0_is_1"], abs=0.02)


def test_a_saved_fit_is_judged_by_how_its_own_chains_started(tmp_path):
    fit = tmjax.fit(np.array(reference("exact_posterior")[1]["z"]), margins="frechet", chains=64, draws=100)
    fit.save(tmp_path / "nested.nc")
    assert tmjax.load(tmp_path / "nested.nc").diagnostics().equals(fit.diagnostics())
    assert "nested_r_hat" in fit.diagnostics()
    del fit.run["superchains"]
    fit.save(tmp_path / "independent.nc")
    assert "nested_r_hat" not in tmjax.load(tmp_path / "independent.nc").diagnostics()


@pytest.mark.slow
def test_the_papers_sampler_on_the_danube_fails_with_many_chains_too(real_data):
    z = np.array(json.loads((real_data / "extremes" / "danube_coclustering.json").read_text())["z"])
    fit = tmjax.fit(z, margins="frechet", sampler="paper", chains=CHAINS, draws=200)
    assert (fit.converged, fit.gap) == (False, 1)
