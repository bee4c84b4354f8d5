"""The kernel and the runner on a state that is no partition: a dict, with a posterior in closed form."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.support import z_score
from tmjax import InputError, Move
from tmjax.mcmc import Kernel, Proposal, make_target
from tmjax.mcmc.run.runner import Ensemble, stream
from tmjax.mcmc.run.sampling import executor_for
from tmjax.mcmc.space import Assessment, Space
from tmjax.model.likelihood.engine import Engine, Evaluation

pytestmark = pytest.mark.usefixtures("x64")
OBSERVED = np.array([1.0, -2.0])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Means(Space):
    """Two standard normal means, each in a slot of its own, and a fair sign."""

    def start(self, key, variables, dtype):
        return {"means": jnp.zeros(2, dtype), "sign": {"positive": jnp.asarray(True)}}

    def assess(self, state, prior):
        return Assessment(state, -(state["means"] ** 2).sum() / 2, jnp.asarray(True))

    def slots(self, states):
        return 2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Normal(Engine):
    """One unit normal observation of each mean, and odds of e to 1 for the positive sign."""

    observed: jax.Array
    name: ClassVar[str] = "normal"
    working_arrays: ClassVar[int] = 1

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
    kernel, chunks = Kernel(moves, lockstep=lockstep), []
    chain = jax.device_get(kernel.init(jax.random.key(0), target(), powers=(1, 0.3), warmup=200))
    executor = executor_for(kernel, [target()], engine="batched")
    chains = Ensemble(executor, [[chain] * 4], [[stream(0, number) for number in range(4)]], chunk_size=500)
    chains.run("", np.array([200]))
    chains.run("", np.array([5000]), lambda _, draws: chunks.append(draws.states))
    states = jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *chunks)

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
