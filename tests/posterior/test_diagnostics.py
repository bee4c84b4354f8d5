import numpy as np
import pytest
from numpyro.diagnostics import gelman_rubin

from tmjax.mcmc.output.counts import Counts
from tmjax.mcmc.output.diagnostics import diagnose
from tmjax.mcmc.output.draws import Draws, Sample
from tmjax.mcmc.state import State
from tmjax.posterior.within_tree import within_tree_r_hat

NAMES = list("abc")


def draws_where(together, alpha0=None):
    """a and b share a cluster where `together`, and the α's are independent draws."""
    random = np.random.default_rng(0)
    labels = np.where(together[..., None], [0, 0, 2], [0, 1, 2]).astype(np.uint8)
    alpha0 = random.uniform(0.7, 0.9, together.shape) if alpha0 is None else alpha0
    return Draws(
        State(labels, alpha0, random.uniform(0.3, 0.5, labels.shape)), random.normal(size=together.shape)
    )


def switching(seed, rate, shape=(4, 5000)):
    return (np.random.default_rng(seed).random(shape) < rate).cumsum(1) % 2 == 1


def test_errors_and_effective_sizes_match_a_two_state_chain():
    rate = 0.15
    effective = 4 * 5000 * rate / (1 - rate)
    samples = [Sample.of(draws_where(switching(seed, rate))) for seed in range(20)]
    for errors in ([s.trees.error[0] for s in samples], [s.coclustering_error[0, 1] for s in samples]):
        # Each estimate has 19 degrees of freedom, so their mean is good to 4%.
        assert np.mean(errors) == pytest.approx(0.5 / np.sqrt(effective), rel=0.15)
    found = diagnose(samples[0], NAMES)
    assert found.converged
    assert found.table.ess["a with b"] == pytest.approx(effective, rel=0.3)


def test_chains_stuck_apart_are_caught():
    draws = draws_where(np.arange(4)[:, None] < np.ones(500))
    counts = Counts()
    counts.add(draws)
    for found in (diagnose(Sample.of(draws), NAMES), counts.diagnose(NAMES)):
        assert (found.gap, found.converged) == (1, False)
    assert Sample.of(draws).trees.error[0] > 0.09


def test_one_chain_that_drifts_is_caught():
    assert diagnose(Sample.of(draws_where(np.arange(1000)[None] < 500)), NAMES).gap == 1


def test_a_parameter_at_one_is_not_poor_mixing():
    alpha0 = np.ones((4, 500))
    alpha0[0, :5] = 0.98
    found = diagnose(Sample.of(draws_where(np.ones((4, 500), bool), alpha0)), NAMES)
    assert found.converged
    assert found.table.note["α0"] == within_tree_r_hat(list(alpha0))[1] == "at 1"


def test_gelman_rubin_within_a_tree():
    noise = np.random.default_rng(0).normal(size=(2, 4000))
    assert within_tree_r_hat([noise[0], noise[1, :3000] + 2])[0] == pytest.approx(np.sqrt(3), rel=0.05)
    assert within_tree_r_hat([noise[0], noise[1, :0]])[0] is None


def test_tallies_stay_bounded_and_count_what_they_forget():
    counts, random = Counts(most=20), np.random.default_rng(0)
    for _ in range(5):
        drawn = random.integers(4, size=(2, 100, 8))
        drawn[:, :60] = 0
        labels = (drawn[..., None] == drawn[..., None, :]).argmax(-1).astype(np.uint8)
        counts.add(
            Draws(State(labels, np.full((2, 100), 0.5), np.full(labels.shape, 0.5)), np.zeros((2, 100)))
        )
    visits = counts.visits["partition"]
    assert len(visits) <= 20
    assert visits[bytes(8)] == 600
    assert visits.total() + counts.forgotten["partition"] == 1000


def test_slow_tallied_chains_that_agree_by_luck_have_not_converged():
    alpha0 = np.tile(0.5 + 0.1 * np.sin(np.arange(200) / 20), (4, 1))
    counts = Counts()
    for chunk in np.split(alpha0, 100, axis=1):
        counts.add(draws_where(np.ones(chunk.shape, bool), chunk))
    assert counts.diagnose(NAMES).table.ess["α0"] < 10


def test_a_tallys_r_hat_is_that_of_gelman_and_rubin():
    alpha0 = np.random.default_rng(0).uniform(0.5, 0.7, (4, 30)) + np.array([[0], [0], [0], [0.1]])
    counts = Counts()
    for chunk in np.split(alpha0, 3, axis=1):
        counts.add(draws_where(np.ones(chunk.shape, bool), chunk))
    assert counts.diagnose(NAMES).table.r_hat["α0"] == pytest.approx(gelman_rubin(alpha0))
