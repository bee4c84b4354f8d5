"""`tmjax.mcmc.sample`: many targets, going on from a state, Ctrl-C, warnings and bad input."""

import copy
import os
import signal
import zlib

import jax
import numpy as np
import pytest

import tmjax
from tests.support import reference
from tmjax import InputError, TmjaxWarning
from tmjax.mcmc import Proposal, auto_kernel, deep_kernel, make_target, paper_kernel, sample
from tmjax.mcmc.output.collect import KeepDraws

Z = np.array(reference("exact_posterior")[1]["z"])
SHORT = {"warmup": 40, "warn": False}


def target(z=Z, **options):
    return make_target(z, dtype=np.float64, **{"incremental": True} | options)


def joined(*runs):
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *(run.draws for run in runs))


def assert_same(first, second):
    for one, other in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize(
    ("kernel", "kind", "options"),
    [
        (auto_kernel(5), {}, {"rungs": 3, "thin": 2}),
        (auto_kernel(5), {}, {"chains": 64, "rungs": 1}),
        (paper_kernel(), {}, {"sampler": "paper"}),
        (paper_kernel(), {"incremental": False}, {"sampler": "paper", "engine": "batched", "chains": 2}),
        (deep_kernel(5), {"depth": "any"}, {"rungs": 2}),
    ],
    ids=["on a ladder", "in superchains", "paper", "batched", "any depth"],
)
def test_a_run_goes_on_from_its_state_exactly(kernel, kind, options):
    data = target(**kind)
    whole, first = (sample(kernel, data, draws=draws, seed=2, **SHORT, **options) for draws in (30, 10))
    go_on = {"engine": options.get("engine"), "warn": False}
    second = sample(kernel, data, draws=13, state=first.state, **go_on)
    third = sample(kernel, data, draws=7, state=second.state, **go_on)
    assert_same(joined(first, second, third), whole.draws)
    # Going on does not use a state up.
    assert_same(sample(kernel, data, draws=13, state=first.state, **go_on).draws, second.draws)


def test_it_makes_the_draws_of_fit():
    fit = tmjax.fit(Z, margins="frechet", draws=600, seed=4)
    assert_same(
        sample(auto_kernel(5), target(fit.inputs.dataset.z), draws=600, seed=4).draws.states,
        fit.sample.states,
    )


def test_targets_come_as_a_list_of_any_shapes_or_as_a_stack():
    targets = [target(), target(Z[:, :4]), target(Z[::-1])]

    def kernel(one):
        return auto_kernel(one.z.shape[1])

    runs = sample(kernel, targets, draws=10, **SHORT)
    more = sample(kernel, targets, draws=5, state=runs.state, warn=False)
    for position, one in enumerate(targets):
        alone = sample(kernel, one, draws=15, streams=[position], **SHORT)
        assert_same(joined(runs[position], more[position]), alone.draws)
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), targets[0], targets[2])
    assert_same(sample(kernel, stacked, draws=10, streams=[0, 2], **SHORT).draws, runs.draws[::2])


def test_each_target_gets_the_kernel_that_was_made_for_it():
    def kernel(one):
        return auto_kernel(5, fixed_tree=one.z[0, 0] != Z[0, 0])

    runs = sample(kernel, [target(), target(Z[::-1])], draws=10, start=np.zeros(5, int), **SHORT)
    assert [run.moves[-1]["proposed"] > 0 for run in runs] == [True, False]


@pytest.mark.parametrize(
    ("z", "options", "kind"),
    [
        (Z, {"prior": tmjax.Prior(node_weight=2)}, "unused_option"),
        (Z, {"prior": tmjax.Prior(concentration=2), "depth": "any"}, "unused_option"),
        (np.tile(Z, (101, 1)), {"dtype": np.float32}, "precision"),
        (np.tile(Z, (1, 7)), {"dtype": np.float32}, "precision"),
    ],
    ids=["node_weight", "concentration", "too many values", "too many variables"],
)
def test_a_target_warns_of_what_it_cannot_honour(z, options, kind):
    with pytest.warns(TmjaxWarning) as caught:
        make_target(z, **options)
    assert kind in [warning.message.kind for warning in caught]


def interrupt_after(iterations):
    seen = []

    def progress(phase, done, total):
        seen.append(done * (phase == "sampling"))
        if sum(seen) > iterations:
            raise KeyboardInterrupt

    return progress


def test_ctrl_c_keeps_the_draws_so_far_with_their_state(engine):
    data = target(incremental=engine == "serial")
    options = {"sampler": "paper", "chains": 2, "engine": engine, **SHORT}
    cut = sample(paper_kernel(), data, draws=1000, chunk_size=50, progress=interrupt_after(250), **options)
    assert (cut.stopped, cut.length) == ("interrupted", 100)
    rest = sample(paper_kernel(), data, draws=20, state=cut.state, **options)
    assert_same(joined(cut, rest), sample(paper_kernel(), data, draws=120, **options).draws)


def test_ctrl_c_while_draws_are_handed_over_leaves_all_targets_in_step(monkeypatch, request):
    # A shell makes its background jobs ignore Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    add = KeepDraws.add

    def add_and_interrupt(self, draws):
        add(self, draws)
        os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(KeepDraws, "add", add_and_interrupt)
    runs = sample(paper_kernel(), [target(), target(Z[::-1])], sampler="paper", chunk_size=50, **SHORT)
    assert [(run.length, run.state.chains.iteration[0]) for run in runs] == [(50, 90)] * 2


def test_a_target_that_ctrl_c_came_before_begins_when_the_run_goes_on():
    kernel, targets = auto_kernel(5), [target(), target(Z[:, :4])]
    options = {"draws": 20, "chunk_size": 10, **SHORT}
    runs = sample(kernel, targets, progress=interrupt_after(50), **options)
    assert [(run.stopped, run.length) for run in runs] == [("interrupted", 10), ("interrupted", 0)]
    with pytest.raises(InputError, match="before its first draw"):
        _ = runs[1].draws
    more = sample(kernel, targets, state=runs.state, **options)
    assert_same(more[1].draws, sample(kernel, targets, **options)[1].draws)


def cuts_of(kernel, targets, **options):
    """A whole run, and what it would have left if it had been stopped after each of its chunks."""
    cuts = []
    whole = sample(kernel, targets, after_chunk=lambda runs: cuts.append(copy.deepcopy(runs())), **options)
    return whole, cuts


def rungs_in_use(run):
    return run.powers, jax.tree.map(lambda values: values[:, : len(run.powers)], run.state.chains.by_rung)


def stage_of(run):
    stage = run.state.preparation
    if run.length or stage.scouts is not None:
        return "sampling" if run.length else f"scouting at {stage.hottest}"
    return f"tuning {stage.respacings}"


@pytest.mark.parametrize("depth", [2, "any"])
def test_a_run_that_is_cut_anywhere_ends_as_the_whole_one(depth, monkeypatch):
    data, looks = target(depth=depth), []
    kernel = auto_kernel(5) if depth == 2 else deep_kernel(5)

    def always_apart(space, states):
        looks.append(zlib.crc32(b"".join(np.asarray(x).tobytes() for x in jax.tree.leaves(states))))
        return 1.0

    monkeypatch.setattr(type(data.space), "disagreement", always_apart)
    monkeypatch.setattr("tmjax.mcmc.run.ladder._HOTTEST", 0.25)
    monkeypatch.setattr("tmjax.mcmc.run.warm_up._USUAL_RUNGS", 10**9)  # a chunk for each tuning iteration
    whole, cuts = cuts_of(kernel, data, draws=70, warmup=48, chunk_size=60, warn=False)
    scouting, tuning = (
        (f"scouting at {power}" for power in (1.0, 0.5, 0.25)),
        map("tuning {}".format, range(4)),
    )
    assert {stage_of(run) for (run,) in cuts} == {*scouting, *tuning, "sampling"}
    all_looks = list(looks)
    for (run,) in cuts:
        looks.clear()
        finished = sample(kernel, data, state=run, warn=False)
        assert_same((finished.draws, finished.moves), (whole.draws, whole.moves))
        assert_same(rungs_in_use(finished), rungs_in_use(whole))
        assert looks == all_looks[len(all_looks) - len(looks) :]


def test_runs_that_stop_by_themselves_stop_at_the_same_lengths_after_a_cut():
    targets = [target(), target(Z[:, ::-1] ** 0.5), target(Z[:, :4])]
    whole, cuts = cuts_of(auto_kernel(5), targets, rungs=1, chunk_size=400, seed=1, **SHORT)
    assert len({run.length for run in whole}) > 1 and {run.stopped for run in whole} == {"converged"}
    for cut in cuts:
        lengths = [run.length for run in cut]
        assert_same(sample(auto_kernel(5), targets, state=cut, warn=False).draws, whole.draws)
        assert [run.length for run in cut] == lengths


def test_what_needs_attention_is_warned_of():
    def broken(key, state, context):
        return Proposal(state, np.nan)

    flat = make_target(Z, likelihood=False, dtype=np.float64)
    with pytest.warns(TmjaxWarning) as caught:
        sample(tmjax.mcmc.Kernel([broken]), flat, chains=1, draws=20, max_draws=50, warmup=0, rungs=1)
    kinds = [warning.message.kind for warning in caught]
    assert kinds == ["not_converged", "one_chain", "unused_option", "invalid_move"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"chains": 3}, "chains= was settled"),
        ({"start": np.zeros(5)}, "start= was settled"),
        ({"targets": target(Z[::-1])}, "other data"),
        ({"targets": target(thresholds=np.ones(5))}, "another likelihood"),
        ({"targets": target(prior=tmjax.Prior(atom=0.1))}, "likelihood, prior"),
        ({"targets": [target(), target()]}, "of 1 target"),
        ({"kernel": paper_kernel()}, "had other moves"),
        ({"kernel": auto_kernel(5, fixed_tree=True)}, "had other moves"),
        ({"state": "fit.nc"}, "must be the `state`"),
        ({"state": None, "targets": Z}, "needs a target"),
        ({"state": None, "targets": []}, "needs a target"),
        ({"state": None, "kernel": "auto"}, "needs a Kernel"),
        ({"state": None, "kernel": auto_kernel(5, fixed_tree=True)}, "tree to keep as start="),
        ({"state": None, "kernel": paper_kernel(fixed_tree=True)}, "tree to keep as start="),
        (
            {
                "state": None,
                "kernel": tmjax.mcmc.deep_kernel(5, fixed_tree=True),
                "targets": target(depth="any"),
            },
            "tree to keep as start=",
        ),
        ({"state": None, "streams": [1, 2]}, "one number for each"),
        ({"state": None, "start": [0, 1]}, "each of the 5 variables"),
        ({"state": None, "keep_draws": False, "chains": 1}, "comparing chains"),
        ({"state": None, "progress": True}, "must be a function"),
        ({"state": None, "draws": 10**9}, "GB of memory"),
    ],
)
def test_bad_input_is_refused(change, message):
    given = {"kernel": auto_kernel(5), "targets": target(), "draws": 1, "rungs": 1, **SHORT}
    state = sample(**given).state
    with pytest.raises(InputError, match=message):
        sample(**given | {"state": state} | change)
