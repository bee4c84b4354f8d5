"""Shapes, tracing and reproducibility."""

import inspect
import re
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AbstractMesh, AxisType

from tests.support import assert_matches, first_states, reference, run, simulate
from tmjax import InputError, Move, Prior, Tree, log_likelihood
from tmjax.mcmc import (
    DeepTrees,
    Kernel,
    Partitions,
    Proposal,
    State,
    auto_kernel,
    make_target,
    moves,
    paper_kernel,
    sample,
)
from tmjax.mcmc.iteration import adapt
from tmjax.mcmc.output.draws import Draws
from tmjax.mcmc.run import ladder
from tmjax.mcmc.run.executor import stack
from tmjax.mcmc.run.hosts import Hosts
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.run.runner import Ensemble, stream
from tmjax.mcmc.run.shards import Members, Shards, run_sharded
from tmjax.mcmc.run.threads import Threads
from tmjax.mcmc.state import Info, Tuning

Z = np.array(reference("exact_posterior")[1]["z"])
pytestmark = pytest.mark.usefixtures("x64")


def target(z=Z, **options):
    return make_target(z, incremental=True, **options)


def assert_same(first, second, draws=None):
    for name in ("partition", "sampler_alpha0", "alpha", "log_likelihood"):
        np.testing.assert_array_equal(getattr(first, name)[:, :draws], getattr(second, name)[:, :draws])


@pytest.mark.parametrize(
    "plan", [{"sampler": "paper"}, {"sampler": "auto", "rungs": 3}], ids=["paper", "auto"]
)
def test_draws_depend_on_the_seed_and_not_on_the_chunks(plan):
    kernel = paper_kernel() if plan["sampler"] == "paper" else auto_kernel(5)
    first, second, other = (
        run(kernel, target(), warmup=230, draws=150, seed=seed, chunk_size=size, **plan)[0]
        for seed, size in ((1, 500), (1, 7), (2, 500))
    )
    assert_same(first, second)
    assert not np.array_equal(first.alpha, other.alpha)
    assert len(np.unique(first.alpha[:, -1], axis=0)) == first.chains


def test_a_chain_does_not_depend_on_its_company_or_on_thinning():
    alone = run(paper_kernel(), target(), sampler="paper", chains=1, warmup=100, draws=20, thin=3)[0]
    options = {"sampler": "paper", "chains": 3, "warmup": 100, "draws": 60, "warn": False}
    runs = sample(paper_kernel(), [target(Z[::-1] * 2), target()], streams=[5, 0], **options)
    np.testing.assert_array_equal(alone.alpha[0], runs[1].sample.alpha[0, 2::3])


def test_recorded_likelihoods_are_those_of_the_draws():
    draws, _ = run(auto_kernel(5), target(), rungs=3, warmup=50, draws=100)
    states = draws.partition[0].astype(int), draws.sampler_alpha0[0], draws.alpha[0]
    assert_matches(draws.log_likelihood[0], jax.vmap(lambda *state: log_likelihood(Z, *state).sum())(*states))


def test_new_trees_seeds_data_and_priors_trace_nothing():
    traces = []

    class Scatter:
        """Cannot be hashed, reads the data, and uses an operation that the native loop lacks."""

        __hash__ = None

        def __call__(self, key, state, context):
            traces.append(context.z.shape)
            old = state.alpha[0]
            new = old + context.step_size * jax.random.normal(key)
            return Proposal(
                state._replace(alpha=state.alpha.at[0].set(new)), jnp.where(old < 1, 0, -jnp.inf), old < 1
            )

    kernel = paper_kernel().with_moves(Move(Scatter(), weight=1))
    _, outcome = run(kernel, target(), sampler="paper", warmup=10, draws=50)
    assert outcome.totals.accepted[-1] > 0
    traced = len(traces)
    gappy = simulate(1, len(Z), [0, 0, 0, 1, 1], 0.9, [0.3, 0.5])
    gappy[::3, 1] = np.nan
    run(
        kernel,
        target(gappy, prior=Prior(0.1, 2.0)),
        np.arange(5),
        sampler="paper",
        seed=7,
        chains=3,
        warmup=5,
        draws=9,
    )
    assert len(traces) == traced > 0


@pytest.mark.parametrize("lockstep", [False, True], ids=["own pace", "lockstep"])
def test_vmapped_chains_rungs_and_data_sets_match_those_run_in_turn(lockstep):
    """The route of an accelerator against that of a CPU."""
    data, found = [Z, simulate(1, len(Z), [0, 0, 0, 1, 1], 0.9, [0.3, 0.5])], []
    kernel, start = (
        auto_kernel(5, lockstep=lockstep),
        first_states(target(), 2),
    )
    chain = kernel.chain_from(start, np.array([1, 0.5]), 20, adapt_every=10)
    # In lockstep only the serial engine has a refreshing turn, so there both routes take the batched one.
    in_turn = [make_target(z, incremental=not lockstep) for z in data]
    for executor, capacity in (
        (Shards(kernel, [make_target(z) for z in data], jax.devices()[:1]), 2),
        (Threads(kernel, in_turn, jax.devices()[0]), 2 if lockstep else ladder.MAX_RUNGS),
    ):
        chains = [[ladder.with_powers(chain, chain.powers, capacity)] * 2 for _ in data]
        streams = [[stream(0, dataset, number) for number in range(2)] for dataset in range(2)]
        made = []
        Ensemble(executor, chains, streams, chunk_size=30).run(
            "", np.full(2, 30), lambda _, x, to=made: to.append(x.states)
        )
        found.append(stack(made))
    np.testing.assert_array_equal(found[0].labels, found[1].labels)
    np.testing.assert_allclose(found[0].alpha, found[1].alpha, rtol=1e-9)
    assert len(np.unique(found[0].alpha[..., -1, :].reshape(4, -1), axis=0)) == 4


def test_in_lockstep_every_move_has_its_turns_and_the_likelihoods_are_right(engine):
    kernel = auto_kernel(5, lockstep=True).with_moves(Move(moves.swap, weight=0.2))
    data = make_target(Z, incremental=engine == "serial")
    draws, outcome = run(kernel, data, engine=engine, rungs=1, warmup=1, draws=100)
    assert (outcome.totals.proposed / 400).tolist() == [1, 1, 2, 2, 3, 1]
    states = draws.partition[0].astype(int), draws.sampler_alpha0[0], draws.alpha[0]
    assert_matches(draws.log_likelihood[0], jax.vmap(lambda *state: log_likelihood(Z, *state).sum())(*states))


def test_a_nan_ratio_is_a_counted_rejection():
    def broken(key, state, context):
        return Proposal(state._replace(alpha0=state.alpha0 / 2), jnp.nan)

    kernel, flat = Kernel([broken]), make_target(Z, likelihood=False)
    chain = kernel.init(jax.random.key(0), flat, start=State(np.arange(5), 0.5, np.ones(5)))
    chain, info = jax.jit(kernel.step)(jax.random.key(1), chain, flat)
    assert (chain.state.alpha0, info.proposed[0], info.accepted[0], info.invalid[0]) == (0.5, 1, 0, 1)


def test_steps_adapt_to_between_20_and_50_percent():
    z = simulate(2, len(Z), [0, 0, 0, 1, 1], 0.08, [0.2, 0.3])
    kernel, labels = paper_kernel(fixed_tree=True), np.array([0, 0, 0, 3, 3])
    rates = []
    for warmup in (0, 2000):
        totals = run(kernel, target(z), labels, sampler="paper", warmup=warmup, draws=3000)[1].totals
        rates.append(totals.accepted[:2] / totals.proposed[:2])
    assert rates[0][0] < 0.2  # so they stay frozen without warm-up
    assert np.all((rates[1] > 0.2) & (rates[1] < 0.5))


def test_adaptation_waits_for_enough_tries():
    tuning = Tuning(np.full((1, 4), 0.5), np.array([[100, 100, 100, 3]]), np.array([[5, 30, 95, 0]]))
    tuning = adapt(Kernel(paper_kernel().moves[:1]).schedule, tuning, np.int32(1))
    np.testing.assert_allclose(tuning.step_size, [[0.15, 0.5, 1, 0.5]])
    assert tuning.tried.tolist() == [[0, 0, 0, 3]]


def test_rungs_gather_where_swaps_fail():
    powers = ladder.respaced(np.array([1, 0.5, 0.25, 0.125]), np.array([0.95, 0.9, 0.05, 0]))
    assert len(powers) == 5
    assert (powers[0], powers[-1]) == pytest.approx((1, 0.125))
    assert np.all(powers[:-1] > 0.25)


def two_partitions(mode):
    halves = np.full((len(mode), 5), 0.5)
    return State(np.where(mode[:, None], [0, 0, 2, 3, 4], [0, 1, 1, 3, 4]), halves[:, 0], halves)


def two_trees_with_the_same_clusters(mode):
    heights = np.where(mode[:, None], [0.3, 0.5, 0.9, 0.9], [0.5, 0.3, 0.9, 0.9])
    return Tree(np.tile(np.arange(5), (len(mode), 1)), heights)


@pytest.mark.parametrize(
    ("states", "space"),
    [(two_partitions, Partitions()), (two_trees_with_the_same_clusters, DeepTrees())],
)
def test_scouts_heat_each_data_set_until_its_chains_agree(states, space):
    barriers = [1.0, 0.3, 0.0]

    def run_chunks(work):
        """Above its data set's barrier, a chain stays in one of two modes."""
        for count in work.lengths:
            results = []
            for place, (dataset, chain) in enumerate(zip(work.datasets, work.chains, strict=True)):
                mode = np.full(count, place) if chain.powers[0] > barriers[dataset] else np.arange(count)
                results.append((Draws(states(mode % 2), np.zeros(count)), Info(0, 0, 0, 0)))
            work.receive(count, *stack(results), work.chains.copy)

    executor = SimpleNamespace(run=run_chunks, width=1, hosts=Hosts(jax.devices()))
    chain = auto_kernel(5).chain_from(first_states(target(), 1), np.ones(1), 0)
    scouts = Ensemble(executor, [[chain] * 2 for _ in barriers], [[stream(0)] * 2] * 3, chunk_size=100)
    search = ladder.Search(scouts, space, powers=np.ones(3), stuck=np.ones(3, bool))
    assert search.hottest_powers().tolist() == [1, 0.25, 2**-7]


def test_easy_data_gets_no_ladder():
    assert run(auto_kernel(5), target(), draws=1)[1].powers == [1]


def test_a_kernel_keeps_its_moves_as_a_pytree():
    kernel = auto_kernel(5).with_moves(Move(moves.swap, weight=0.3, step_size=0.2, name="mine"))
    assert jax.tree.map(lambda leaf: leaf, kernel).moves == kernel.moves
    assert kernel.moves[-1] == Move(moves.swap, weight=0.3, step_size=0.2, name="mine")
    # These two share a compiled program, which must not hand the first one's weights to the second.
    passed = jax.jit(lambda kernel: kernel)
    for one in (auto_kernel(5), auto_kernel(8)):
        assert passed(one).with_moves(moves.swap).moves == one.with_moves(moves.swap).moves
    assert jax.jit(lambda kernel: kernel.moves[-1].weight)(auto_kernel(8)) == 4


def test_the_papers_moves_need_only_exported_names():
    imports = re.findall(r"^(?:from|import) (tmjax\S*)", inspect.getsource(moves.paper), re.MULTILINE)
    assert imports == ["tmjax.mcmc"]


def test_the_whole_chunk_lowers_for_cuda_without_host_callbacks():
    kernel, general = auto_kernel(5, lockstep=True), make_target(Z)
    start = State(np.zeros((3, 5), np.int32), np.full(3, 0.5), np.full((3, 5), 0.5))
    chains = stack([kernel.chain_from(start, np.array([1, 0.5, 0.2]), 10)] * 4)
    batch = Members(np.zeros(4, np.int32), np.zeros((4, 2), np.uint32), chains)
    leaves, structure = jax.tree.flatten((kernel, stack([general]), np.int32(1), np.int32(1), batch))
    mesh = AbstractMesh((2,), ("chains",), (AxisType.Auto,))
    chunk = jax.jit(lambda *leaves: jax.tree.leaves(run_sharded(mesh, *structure.unflatten(leaves))))
    exported = jax.export.export(chunk, platforms=["cuda"])(*leaves)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",)
    assert "manual_computation" in text
    assert "stablehlo.while" in text
    # Export itself refuses the callbacks that it knows of. A custom call is the only other way out.
    assert set(re.findall(r"custom_call @([\w.]+)", text)) <= {"Sharding", "cu_threefry2x32_ffi"}
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    # A GPU adds into a scatter atomically, in an order that changes from run to run.
    assert not re.search(r'stablehlo.scatter"[^\n]*\n[^\n]*\n[^\n]*stablehlo.add', text)


@pytest.mark.parametrize(
    "options",
    [
        {"chains": 0},
        {"draws": 2.5},
        {"seed": -1},
        {"sampler": "nuts"},
        {"sampler": "paper", "rungs": 3},
        {"engine": "gpu"},
    ],
)
def test_bad_plans_are_refused(options):
    with pytest.raises(InputError, match=list(options)[-1]):
        Plan(**options)
