"""What passes between the host and the devices, and when."""

import jax
import numpy as np
import pytest

from tests.support import first_states, reference, run
from tmjax.mcmc import make_target, paper_kernel
from tmjax.mcmc.run import shards
from tmjax.mcmc.run.runner import Ensemble, stream

Z = np.array(reference("exact_posterior")[1]["z"])
pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def ensemble():
    """Four chains in chunks of 10."""
    kernel, target = paper_kernel(), make_target(Z)
    chains = [kernel.chain_from(first_states(target, 1, seed), np.ones(1), 0) for seed in range(4)]
    streams = [stream(0, number) for number in range(4)]
    return Ensemble(shards.Shards(kernel, [target], jax.devices()), [chains], [streams], chunk_size=10)


def test_the_host_works_on_a_chunk_only_once_the_next_is_under_way(ensemble, monkeypatch):
    program, order = ensemble.executor.program, []
    monkeypatch.setattr(
        ensemble.executor, "program", lambda *given: order.append("launch") or program(*given)
    )
    ensemble.run("", np.array([30]), lambda dataset, draws: order.append("work"))
    assert order == ["launch", "launch", "work", "launch", "work", "work"]


def test_the_host_gets_only_the_draws_that_were_made(ensemble):
    shapes = []
    ensemble.run("", np.array([25]), lambda dataset, draws: shapes.append(draws.states.alpha.shape))
    assert shapes == [(4, 10, 5), (4, 10, 5), (4, 5, 5)]
    assert [chain.iteration for chain in ensemble.chains[0]] == [25] * 4


def test_chains_that_do_not_fit_at_once_give_the_same_draws(monkeypatch):
    def draws(chunk_size):
        options, progress = {"sampler": "paper", "chains": 7, "warmup": 50, "draws": 60}, []
        found, outcome = run(
            paper_kernel(),
            make_target(Z),
            **options,
            engine="batched",
            chunk_size=chunk_size,
            progress=lambda phase, done, total: progress.append(done),
        )
        assert sum(progress) == 7 * 110
        assert outcome.totals.proposed[0] == 7 * 60
        return found.alpha

    at_once = draws(500)
    monkeypatch.setattr(shards, "_CPU_BYTES", 2 * 5 * shards.bytes_per_chain(make_target(Z), 1))
    assert shards.chains_that_fit(jax.devices(), make_target(Z), 1) == 5
    np.testing.assert_array_equal(draws(16), at_once)
