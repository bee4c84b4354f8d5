"""Try a move once on each of many states, and weigh the tries so that a valid move's flows balance.

The states are drawn exactly from a built-in prior g, so the move need not be able to reach every tree.

A proposal's correction is right for every target or for none, since the kernel supplies the ratios of the
prior and the likelihood. So a proposal is weighed by its probability of acceptance under g.

A move that accepts itself is reversible under its own target π alone. With w = π / g, its step from x to y
gets the weight w(x) / max(w(x), w(y)). The factor w(x) turns g into π. The divisor is the same in both
directions, so it keeps the balance, and no weight exceeds 1.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Float, PRNGKeyArray

from tmjax.mcmc.context import log_likelihood_of, move_context
from tmjax.mcmc.helpers import choose
from tmjax.mcmc.iteration import as_proposal, states_differ, weigh_proposal
from tmjax.mcmc.move import Move, run_move, run_transition
from tmjax.mcmc.state import Context
from tmjax.mcmc.target import Target, space_of
from tmjax.model.priors import Prior

_FEWEST_TRIES, _MOST_TRIES, _MOST_AT_ONCE = 10_000, 300_000, 10_000
# The work of all tries, and of those that are in memory together, in the units of `_work`.
_ALL_WORK, _WORK_AT_ONCE = 2e8, 3e6
# Engines agree far better than this, relative to the log-likelihood, even if their data were in float32.
_ROUNDING = 1e-5
# Below this power the likelihood hardly counts.
FLAT = 1e-4


class Tries(NamedTuple):
    """What a move did with each of many states.

    Attributes:
        before, after: the state, and the one that the move proposed or went to.
        acceptance: the probability that the state changed.
        weight: what the try counts for in the test of balance.
        power: that of the likelihood.
        scores: by name, more quantities to test, before and after.
        unsound: whether the kernel would count the try as invalid.
        malformed: whether that is because `after` is no tree.
        misreported: whether the move returned a wrong log-likelihood.
        reads_power: for a move that accepts itself, whether another power ever changed its step.
    """

    before: Any
    after: Any
    acceptance: Float[Array | np.ndarray, "*tries"]
    weight: Float[Array | np.ndarray, "*tries"]
    power: Float[Array | np.ndarray, "*tries"]
    scores: dict[str, Float[Array | np.ndarray, "*tries 2"]]
    unsound: Bool[Array | np.ndarray, "*tries"]
    malformed: Bool[Array | np.ndarray, "*tries"]
    misreported: Bool[Array | np.ndarray, "*tries"]
    reads_power: bool | None = None


def try_move(
    move: Move, target: Target, built_in: Prior, tries: int | None, key: PRNGKeyArray, seed: int
) -> Tries:
    """Make about `tries` tries, from states that follow the `built_in` prior. Call it in float64."""
    size, space = target.z.shape[1], space_of("any" if target.any_depth else 2)
    source = target._replace(space=space, prior=built_in.table(size))
    informed = move.accepts_itself or _reads_the_likelihood(move, target)
    work = _work(target, informed)
    tries = tries or int(np.clip(_ALL_WORK / (work if informed else size**2), _FEWEST_TRIES, _MOST_TRIES))
    width = int(np.clip(_WORK_AT_ONCE / work, 1, _MOST_AT_ONCE))

    batch = jax.jit(jax.vmap(partial(_try_once, move, informed), (None, None, 0, 0, 0)))
    draw, random, results = space.prior_sampler(built_in, size), np.random.default_rng(seed), []
    target, source = jax.device_put((target, source))
    for keys in jax.random.split(key, (-(-tries // width), width)):
        states, uniform = draw(random, width), random.random((width, 3))
        results.append(jax.device_get(batch(target, source, keys, states, uniform)))
    made = jax.tree.map(lambda *parts: np.concatenate(parts), *results)
    if move.accepts_itself:
        uniform[:, 2] = 1 - uniform[:, 2]
        again = jax.tree.map(
            np.array_equal, batch(target, source, keys, states, uniform).after, results[-1].after
        )
        made = made._replace(reads_power=not jax.tree.all(again))
    if informed:
        # Many tiny weights one way and a few large ones back would look like a drift. Kept or dropped at
        # random, the tries of both directions follow one law.
        made = made._replace(weight=(random.random(len(made.weight)) < made.weight).astype(float))
    return made


def _work(target: Target, informed: bool) -> int:
    rows, size = target.z.shape
    return size**2 + rows * size * (30 if informed else 1)


def _reads_the_likelihood(move: Move, target: Target) -> bool:
    calls = []

    def noted(state: Any) -> Float[Array, ""]:
        calls.append(True)
        return jnp.zeros(())

    def trace(target: Target) -> None:
        key, one = jax.random.key(0), jnp.ones(())
        context = move_context(
            target, power=one, step_size=one, cluster=jnp.int32(0), current_log_likelihood=one
        )
        state = target.space.start(key, target.z.shape[1], one.dtype)
        run_move(move.propose, key, state, context._replace(log_likelihood=Partial(noted)))

    jax.eval_shape(trace, target)
    return bool(calls)


def _context(move: Move, informed: bool, target: Target, state: Any, uniform: Float[Array, "3"]) -> Context:
    for_step_size, for_cluster, for_power = uniform
    # A quarter of the powers are 1, and a quarter reach down to where all the data weigh as much as half a
    # row. In the other half they weigh next to nothing, and nearly every step counts.
    spread_out = jnp.minimum(0.05, 0.5 / target.rows) ** jnp.maximum(4 * for_power - 1, 0)
    spread_out = jnp.where(for_power < 0.5, spread_out, FLAT / 2 / target.rows)
    return move_context(
        target,
        power=spread_out if informed else 1 - 0.95 * for_power,
        step_size=jnp.minimum(move.step_size * 5 ** (2 * for_step_size - 1), move.max_step_size),
        cluster=choose(for_cluster, target.space.occupied(state)) * (move.schedule == "each_cluster"),
        current_log_likelihood=log_likelihood_of(target, state),
    )


def _try_once(
    move: Move,
    informed: bool,
    target: Target,
    source: Target,
    key: PRNGKeyArray,
    drawn: Any,
    uniform: Float[Array, "3"],
) -> Tries:
    state, log_prior, _ = target.space.assess(drawn, target.prior)
    context = _context(move, informed, target, state, uniform)
    if move.accepts_itself:
        proposal, reported = as_proposal(target, state, run_transition(move.propose, key, state, context))
    else:
        proposal, reported = run_move(move.propose, key, state, context), jnp.full((), jnp.nan)
    candidate, log_source = (
        weigh_proposal(target, log_prior, proposal),
        source.space.log_prior(state, source.prior),
    )
    under_source = weigh_proposal(source, log_source, proposal)
    log_priors = jnp.stack([log_prior, candidate.log_prior])
    log_likelihoods = jnp.zeros(2)
    if informed:
        log_likelihoods = jnp.stack([context.current_log_likelihood, context.log_likelihood(candidate.state)])

    # A chain is never where its posterior is 0, so nothing is asked of the move there.
    can_start, can_end = (log_priors > -jnp.inf) & (log_likelihoods > -jnp.inf)
    changes = can_start & can_end & candidate.sound & states_differ(state, candidate.state)
    acceptance = weight = jnp.where(changes, jnp.exp(jnp.minimum(under_source.log_ratio, 0)), 0)
    sound = candidate.sound
    if move.accepts_itself:
        log_w = log_priors + context.power * log_likelihoods - jnp.stack([log_source, under_source.log_prior])
        acceptance = changes.astype(float)
        weight = jnp.where(changes, jnp.exp(log_w[0] - log_w.max()), 0)
        sound &= can_end

    # With its NaNs taken out, a state can be at fault only in its shape.
    has_shape = source.space.assess(jax.tree.map(jnp.nan_to_num, proposal.state), source.prior).well_formed
    error = jnp.abs(reported - log_likelihoods[1]) / (1 + jnp.abs(log_likelihoods[1]))
    scores: dict[str, Any] = {"the log-likelihood": log_likelihoods} if informed else {}
    return Tries(
        before=state,
        after=candidate.state,
        acceptance=acceptance,
        weight=weight,
        power=context.power,
        scores=scores if target.has_built_in_prior else scores | {"the log prior": log_priors},
        unsound=can_start & ~sound,
        malformed=can_start & ~sound & ~has_shape,
        misreported=changes & (error > _ROUNDING),
    )
