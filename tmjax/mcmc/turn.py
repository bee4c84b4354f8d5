"""One Metropolis–Hastings try: propose, evaluate the likelihood, accept or reject, and count."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from tmjax.mcmc.move import run_move
from tmjax.mcmc.randomness import TurnChance, as_key
from tmjax.mcmc.schedule import Schedule
from tmjax.mcmc.state import Context, Proposal, Tuning
from tmjax.mcmc.target import Target, move_context
from tmjax.model.likelihood.engine import Cache
from tmjax.model.loops import get, put, switch


class Walker(NamedTuple):
    """One rung of one chain, during a sweep."""

    state: Any
    log_prior: Float[Array, ""]
    log_likelihood: Float[Array, ""]  # NaN until first evaluated
    power: Float[Array, ""]
    tuning: Tuning
    counts: Int[Array, "moves 3"]  # proposed, accepted, invalid
    cache: Cache


class Turn(NamedTuple):
    """What is to be tried."""

    move: Int[Array, ""]
    cluster: Int[Array, ""]  # for a move scheduled for each cluster; otherwise 0
    refreshing: Bool[Array, ""]  # in place of the move, evaluate the current state


class Candidate(NamedTuple):
    """A proposal, judged on everything but the likelihood.

    Attributes:
        state: in canonical form.
        log_ratio: the log of the prior ratio, plus the move's correction; -inf if it cannot be accepted.
        sound: False if the move is at fault, as with a NaN. To decline is no fault.
    """

    state: Any
    log_prior: Float[Array, ""]
    log_ratio: Float[Array, ""]
    sound: Bool[Array, ""]


def take_turn(schedule: Schedule, target: Target, walker: Walker, turn: Turn, chance: TurnChance) -> Walker:
    """Accept with probability min(1, likelihood ratio^power · prior ratio · the move's correction).

    All moves share this one call of the likelihood, so under vmap only the proposals run side by side.
    """
    proposal = _propose(schedule, target, walker, turn, as_key(chance.move_seed))
    candidate = weigh_proposal(target, walker.log_prior, proposal)
    # A cluster's turn is given by the clusters that there are, so its move is at fault if it changes them.
    keeps_clusters = target.space.same_clusters(candidate.state, walker.state)
    sound = candidate.sound & (~schedule.is_for_clusters(turn.move) | keeps_clusters)
    possible = sound & (candidate.log_ratio > -jnp.inf) & ~turn.refreshing

    cache = target.engine.evaluate(walker.cache, candidate.state, possible | turn.refreshing)
    log_likelihood_ratio = cache.evaluation.log_likelihood - walker.log_likelihood
    log_ratio = candidate.log_ratio + walker.power * log_likelihood_ratio
    accepted = possible & (jnp.log(chance.acceptance) < log_ratio)
    invalid = ~sound | (possible & jnp.isnan(log_ratio))

    walker = _count(target, walker, turn, tunes=proposal.tunes, accepted=accepted, invalid=invalid)
    return _adopt_if(accepted | turn.refreshing, walker, candidate, cache)


def weigh_proposal(target: Target, current_log_prior: Float[Array, ""], proposal: Proposal) -> Candidate:
    """The part of the acceptance ratio that needs no likelihood."""
    state, log_prior, well_formed = target.space.assess(proposal.state, target.prior)
    declined = proposal.log_correction == -jnp.inf
    # Outside the prior's support a move need not get its correction right.
    has_correction = (proposal.log_correction < jnp.inf) | (log_prior == -jnp.inf)
    sound = declined | (well_formed & has_correction)
    possible = sound & ~declined & (log_prior > -jnp.inf)
    log_ratio = jnp.where(possible, log_prior - current_log_prior + proposal.log_correction, -jnp.inf)
    return Candidate(state=state, log_prior=log_prior, log_ratio=log_ratio, sound=sound)


def _propose(schedule: Schedule, target: Target, walker: Walker, turn: Turn, key: PRNGKeyArray) -> Proposal:
    step_size = get(walker.tuning.step_size, turn.move, turn.cluster)
    context = move_context(target, power=walker.power, step_size=step_size, cluster=turn.cluster)
    stay, *moves = (partial(run_move, propose, context=context) for propose in (_stay, *schedule.proposals))
    if target.engine.incremental:
        return switch(jnp.where(turn.refreshing, 0, turn.move + 1), [stay, *moves], key, walker.state)
    # Chains in lockstep share the move but not `refreshing`. Kept apart, the switch stays a real branch.
    return _either(turn.refreshing, stay(key, walker.state), switch(turn.move, moves, key, walker.state))


def _stay(key: PRNGKeyArray, state: Any, context: Context) -> Proposal:
    return Proposal(state, log_correction=0.0, tunes=False)


def _adopt_if(adopted: Bool[Array, ""], walker: Walker, candidate: Candidate, cache: Cache) -> Walker:
    """Go to the candidate, or stay. The cache's working memory is passed on in both cases."""
    return walker._replace(
        state=_either(adopted, candidate.state, walker.state),
        log_prior=jnp.where(adopted, candidate.log_prior, walker.log_prior),
        log_likelihood=jnp.where(adopted, cache.evaluation.log_likelihood, walker.log_likelihood),
        cache=cache._replace(evaluation=_either(adopted, cache.evaluation, walker.cache.evaluation)),
    )


def _either(condition: Bool[Array, ""], if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(partial(jnp.where, condition), if_true, if_false)


def _count(
    target: Target,
    walker: Walker,
    turn: Turn,
    *,
    tunes: Bool[Array, ""] | bool,
    accepted: Bool[Array, ""],
    invalid: Bool[Array, ""],
) -> Walker:
    """Note the outcome, for the report and for adapting the step size. A refreshing turn is no try."""

    def add(counts: Array, amount: Array, *where: Array) -> Array:
        amount &= ~turn.refreshing
        if target.engine.incremental:
            return put(counts, get(counts, *where) + amount, *where)
        # Under vmap an update in place would be a scatter, and on a GPU a launch of its own.
        for axis, index in enumerate(where):
            amount &= lax.broadcasted_iota(jnp.int32, counts.shape, axis) == index
        return counts + amount

    tuning = walker.tuning._replace(
        tried=add(walker.tuning.tried, jnp.asarray(tunes), turn.move, turn.cluster),
        accepted=add(walker.tuning.accepted, accepted & tunes, turn.move, turn.cluster),
    )
    outcome = jnp.stack([jnp.asarray(True), accepted, invalid])
    return walker._replace(tuning=tuning, counts=add(walker.counts, outcome, turn.move))
