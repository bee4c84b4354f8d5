"""What passes between the host and the devices, and when."""

import jax
import numpy as np
import pytest

from tests.support import reference
from tmjax.mcmc import make_target, paper_kernel
from tmjax.mcmc.output.collect import KeepDraws
from tmjax.mcmc.run import shards
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.runner import Ensemble, stream
from tmjax.mcmc.run.sampling import sample
from tmjax.mcmc.run.starts import start_states

Z = np.array(reference("exact_posterior")[1]["z"])
pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def watched(monkeypatch):
    """Four chains in chunks of 10, with a log of launches and of the bytes that go each way."""
    kernel, log = paper_kernel(), []
    executor = shards.Shards(kernel, [make_target(Z)], jax.devices())

    def watch(owner, name, entry):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: (log.append(entry(*given)), original(*given))[1])

    def size(tree):
        return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))

    watch(executor, "program", lambda *given: ("launch", 0))
    watch(executor, "_place", lambda tree, spec: ("up", size(tree)))
    watch(jax, "device_get", lambda tree: ("down", size(tree)))
    streams = [stream(0, number) for number in range(4)]
    chains = [kernel.chain_from(start_states(s, 1, 5, np.float64), np.ones(1), 0) for s in streams]
    return Ensemble(executor, [chains], [streams], chunk_size=10), log


def test_the_host_works_on_a_chunk_only_once_the_next_is_under_way(watched):
    ensemble, log = watched
    ensemble.run("", np.array([30]), lambda dataset, draws: log.append(("work", 0)))
    order = [what for what, _ in log if what in ("launch", "work")]
    assert order == ["launch", "launch", "work", "launch", "work", "work"]


@pytest.mark.parametrize("sink", [None, lambda dataset, draws: None], ids=["warm-up", "sampling"])
def test_between_chunks_only_a_count_goes_up_and_only_the_draws_made_come_down(watched, sink):
    ensemble, log = watched
    ensemble.run("", np.array([25]), sink)
    during = log[log.index(("launch", 0)) : -1]
    draw, totals = 5 * (1 + 8) + 2 * 8, 3 * 4 * 4 + 8
    assert [size for what, size in during if what == "up"] == [4, 4]
    assert [size for what, size in during if what == "down"] == [
        4 * (totals + count * draw * bool(sink)) for count in (10, 10, 5)
    ]
    assert [chain.iteration for chain in ensemble.chains[0]] == [25] * 4


def test_chains_that_do_not_fit_at_once_give_the_same_draws(monkeypatch):
    def draws(chunk_size):
        collector, plan = KeepDraws(), Plan("paper", 7, 50, 60, chunk_size=chunk_size, engine="batched")
        progress = []
        (outcome,) = sample(
            paper_kernel(),
            [make_target(Z)],
            plan,
            [collector],
            progress=lambda _, done, __: progress.append(done),
        )
        assert sum(progress) == 7 * 110
        assert outcome.totals.proposed[0] == 7 * 60
        return collector.sample().alpha

    at_once = draws(500)
    monkeypatch.setattr(shards, "_CPU_BYTES", 2 * 5 * shards.bytes_per_chain(make_target(Z), 1))
    assert shards.chains_that_fit(jax.devices(), make_target(Z), 1) == 5
    np.testing.assert_array_equal(draws(16), at_once)
