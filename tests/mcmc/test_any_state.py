"""Spaces and engines of a user's own: a dict as the state, and a changed prior over partitions."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.enumeration import all_partitions
from tests.support import z_score
from tmjax import InputError, Move, TmjaxWarning
from tmjax.mcmc import (
    Assessment,
    Engine,
    Evaluation,
    Kernel,
    Partitions,
    Proposal,
    Space,
    auto_kernel,
    cluster_sizes,
    make_target,
    paper_kernel,
    sample,
)

pytestmark = pytest.mark.usefixtures("x64")
OBSERVED = np.array([1.0, -2.0])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Means(Space):
    """Two standard normal means, each with a label of its own, and a fair sign."""

    def start(self, key, variables, dtype):
        return {"means": jnp.zeros(2, dtype), "sign": {"positive": jnp.asarray(True)}}

    def assess(self, state, prior):
        return Assessment(state, -(state["means"] ** 2).sum() / 2, jnp.asarray(True))

    def label_count(self, states):
        return 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Normal(Engine):
    """One unit normal observation of each mean, and odds of e to 1 for the positive sign."""

    observed: jax.Array

    def evaluate(self, cache, tree, wanted):
        value = tree["sign"]["positive"] - ((self.observed - tree["means"]) ** 2).sum() / 2
        return cache._replace(evaluation=Evaluation(value))


def step_one_mean(key, state, context):
    change = context.step_size * jax.random.normal(key) * (jnp.arange(2) == context.cluster)
    return Proposal(state | {"means": state["means"] + change}, 0.0)


def flip(key, state, context):
    return Proposal(state | {"sign": {"positive": ~state["sign"]["positive"]}}, 0.0, tunes=False)


def target():
    return make_target(np.ones((2, 2)), likelihood=False)._replace(engine=Normal(OBSERVED), space=Means())


@pytest.mark.parametrize("lockstep", [False, True], ids=["own pace", "lockstep"])
def test_a_tempered_run_finds_the_posterior(lockstep):
    moves = [Move(step_one_mean, schedule="each_cluster", step_size=1, max_step_size=10), flip]
    kernel = Kernel(moves, lockstep=lockstep)
    run = sample(kernel, target(), rungs=2, draws=5000, engine="batched")
    states = run.draws.states

    assert (run.powers, run.diagnostics.converged) == (pytest.approx([1, 0.5]), True)
    assert "means[1]" in run.diagnostics.table.index
    assert abs(z_score(states["sign"]["positive"], 1 / (1 + np.exp(-1)))) < 4
    for values, mean in zip(np.moveaxis(states["means"], -1, 0), OBSERVED / 2, strict=True):
        assert abs(z_score(values, mean)) < 4
        assert abs(z_score((values - mean) ** 2, 0.5)) < 4


def test_a_wrong_shape_is_named_by_its_place_in_the_state():
    def widen(key, state, context):
        return Proposal(state | {"sign": {"positive": jnp.ones(3, bool)}}, 0.0)

    kernel = Kernel([widen])
    with pytest.raises(InputError, match=r"sign\.positive of shape \(3,\)"):
        kernel.step(jax.random.key(1), kernel.init(jax.random.key(0), target()), target())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class TwoWells(Space):
    """One number with a flat prior, whose chains begin on either side of 0."""

    def start(self, key, variables, dtype):
        return jax.random.uniform(key, (), dtype, -2, 2)

    def assess(self, state, prior):
        return Assessment(state, jnp.where(jnp.abs(state) < 2, 0.0, -jnp.inf), jnp.asarray(True))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Barrier(Engine):
    """Two narrow normal modes, with three quarters of the mass in the one at 1."""

    def evaluate(self, cache, tree, wanted):
        value = jnp.logaddexp(jnp.log(3) - 50 * (tree - 1) ** 2, -50 * (tree + 1) ** 2)
        return cache._replace(evaluation=Evaluation(value))


def test_any_state_gets_a_ladder_if_it_needs_one_and_runs_until_converged():
    def step(key, state, context):
        return Proposal(state + 0.3 * jax.random.uniform(key, minval=-1), 0.0)

    wells = target()._replace(engine=Barrier(), space=TwoWells())
    kernel = Kernel([Move(step, weight=5)])
    run = sample(kernel, wells)
    assert (run.stopped, len(run.powers) > 1) == ("converged", True)
    assert abs(z_score(run.draws.states[:, :1000] > 0, 0.75, batches=5)) < 4
    with pytest.warns(TmjaxWarning, match="not converged"):
        assert sample(kernel, wells, chains=12, rungs=1, max_draws=1000).stopped == "cap"
    with pytest.raises(InputError, match="not trees"):
        _ = run.sample


def by_distance(labels):
    distance = np.abs(np.arange(4.0)[:, None] - np.arange(4)) / 2
    return -((labels[:, None] == labels) * distance).sum() / 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Spatial(Partitions):
    def assess(self, state, prior):
        assessed = super().assess(state, prior)
        return assessed._replace(log_prior=assessed.log_prior + by_distance(assessed.state.labels))


def test_overriding_assess_alone_changes_the_prior_as_enumeration_says():
    flat = make_target(np.ones((2, 4)), likelihood=False)._replace(space=Spatial())
    labels = sample(auto_kernel(4), flat, rungs=1, draws=5000).draws.states.labels
    partitions = all_partitions(4)
    weights = np.exp([by_distance(partition) for partition in partitions])
    for other in (1, 2, 3):
        exact = weights @ (partitions[:, 0] == partitions[:, other]) / weights.sum()
        assert abs(z_score(labels[..., 0] == labels[..., other], exact)) < 4


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SomePair(Partitions):
    def assess(self, state, prior):
        assessed = super().assess(state, prior)
        allowed = cluster_sizes(assessed.state.labels).max() == 2
        return assessed._replace(log_prior=jnp.where(allowed, assessed.log_prior, -jnp.inf))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PairWithStart(SomePair):
    def start(self, key, variables, dtype):
        return super().start(key, variables, dtype)._replace(labels=jnp.arange(variables).at[1].set(0))


def test_chains_begin_within_a_changed_prior():
    flat, kernel = make_target(np.ones((2, 5)), likelihood=False), paper_kernel(fixed_tree=True)
    options = {"draws": 1, "warmup": 0, "sampler": "paper", "warn": False}
    with pytest.raises(InputError, match="Override its method start"):
        sample(kernel, flat._replace(space=SomePair()), **options)
    labels = sample(kernel, flat._replace(space=PairWithStart()), **options).draws.states.labels
    assert (labels == [0, 0, 2, 3, 4]).all()


def test_overriding_log_prior_is_refused():
    with pytest.raises(InputError, match="Override assess instead"):

        class Mistaken(Partitions):
            def log_prior(self, state, prior):
                return 0.0


@pytest.mark.parametrize("base", [Means, Partitions])
def test_a_choice_of_clusters_that_their_moves_change_is_a_fault(base):
    """Picking clusters by their parameters would bias the draws, with nothing to correct it."""

    class Greedy(base):
        def update_weights(self, state):
            return jnp.abs(state["means"] if base is Means else state.alpha)

    state = Greedy().start(jax.random.key(0), 2, float)
    moved = jax.tree.map(lambda leaf: leaf + 0.01 if leaf.dtype == float else leaf, state)
    assert Greedy().same_clusters(state, state) and base().same_clusters(state, moved)
    assert not Greedy().same_clusters(state, moved)
