"""One Metropolis–Hastings try: propose, evaluate the likelihood, accept or reject, and count."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, UInt32

from tmjax.mcmc.move import call, canonical
from tmjax.mcmc.schedule import Schedule
from tmjax.mcmc.state import Context, Proposal, State, Tuning
from tmjax.mcmc.target import Target
from tmjax.model.loops import get, put


class Walker(NamedTuple):
    """One rung of one chain, during a sweep."""

    state: State
    log_prior: Float[Array, ""]
    log_likelihood: Float[Array, ""]  # NaN until first evaluated
    tuning: Tuning
    counts: Int[Array, "moves 3"]  # proposed, accepted, invalid
    store: Any  # with `index`, the engine's cache
    index: Any


class Turn(NamedTuple):
    move: Int[Array, ""]
    cluster: Int[Array, ""]  # for a move scheduled for each cluster; otherwise 0
    refreshing: Bool[Array, ""]  # in place of the move, evaluate the current state


class Chance(NamedTuple):
    """The random numbers of one turn."""

    next_words: UInt32[Array, "2"]
    move_words: UInt32[Array, "2"]
    choice: Float[Array, ""]  # of the move, or of its cluster
    acceptance: Float[Array, ""]


def as_key(words: UInt32[Array, "2"]) -> Array:
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def as_uniform(words: UInt32[Array, "*shape"], dtype: Any) -> Float[Array, "*shape"]:
    bits = min(31, jnp.finfo(dtype).nmant)
    return ((words >> (32 - bits)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-bits


def draw_chance(words: UInt32[Array, "2"], dtype: Any) -> Chance:
    """All from one call of the generator."""
    words = jax.random.bits(as_key(words), (6,), jnp.uint32)
    uniform = as_uniform(words[4:], dtype)
    return Chance(next_words=words[:2], move_words=words[2:4], choice=uniform[0], acceptance=uniform[1])


def log_acceptance(
    target: Target, current_log_prior: Float[Array, ""], proposal: Proposal
) -> tuple[State, Float[Array, ""], Float[Array, ""], Bool[Array, ""]]:
    """The proposed state, its log prior, the log ratio without the likelihood, and whether it is sound."""
    state, sizes, is_partition = canonical(proposal.state)
    log_prior = target.prior.log_density(sizes, state.alpha0, state.alpha)
    numbers = ~(jnp.isnan(state.alpha).any() | jnp.isnan(state.alpha0))
    declined = proposal.log_correction == -jnp.inf
    # Outside the prior's support a move need not get its correction right.
    sound = declined | (
        is_partition & numbers & ((proposal.log_correction < jnp.inf) | (log_prior == -jnp.inf))
    )
    possible = sound & ~declined & (log_prior > -jnp.inf)
    return (
        state,
        log_prior,
        jnp.where(possible, log_prior - current_log_prior + proposal.log_correction, -jnp.inf),
        sound,
    )


def take_turn(
    schedule: Schedule, target: Target, power: Float[Array, ""], walker: Walker, turn: Turn, chance: Chance
) -> Walker:
    """All moves share this one call of the likelihood, so under vmap only the proposals run side by side."""
    proposal = _propose(schedule, target, power, walker, turn, chance)
    state, log_prior, log_ratio, sound = log_acceptance(target, walker.log_prior, proposal)
    sound &= ~schedule.is_for_clusters(turn.move) | (state.labels == walker.state.labels).all()
    possible = sound & (log_ratio > -jnp.inf) & ~turn.refreshing

    store, index = target.engine.evaluate(walker.store, walker.index, state, possible | turn.refreshing)
    log_ratio += power * (index.value - walker.log_likelihood)
    accepted = possible & (jnp.log(chance.acceptance) < log_ratio)
    invalid = ~sound | (possible & jnp.isnan(log_ratio))

    def count(counts: Array, amount: Array, *where: Array) -> Array:
        return _added(counts, amount & ~turn.refreshing, where, in_place=target.engine.incremental)

    tuning = walker.tuning._replace(
        tried=count(walker.tuning.tried, jnp.asarray(proposal.tunes), turn.move, turn.cluster),
        accepted=count(walker.tuning.accepted, accepted & proposal.tunes, turn.move, turn.cluster),
    )
    counts = count(walker.counts, jnp.stack([jnp.asarray(True), accepted, invalid]), turn.move)
    state, log_prior, log_likelihood, index = _either(
        accepted | turn.refreshing,
        (state, log_prior, index.value, index),
        (walker.state, walker.log_prior, walker.log_likelihood, walker.index),
    )
    return Walker(state, log_prior, log_likelihood, tuning, counts, store, index)


def _propose(
    schedule: Schedule, target: Target, power: Array, walker: Walker, turn: Turn, chance: Chance
) -> Proposal:
    context = Context(
        z=target.z,
        log_pairwise=target.log_pairwise,
        rows=target.rows,
        prior=target.prior,
        power=power,
        step_size=get(walker.tuning.step_size, turn.move, turn.cluster),
        cluster=turn.cluster,
    )
    stay, *moves = (partial(call, propose, context=context) for propose in (_stay, *schedule.proposals))
    arguments = as_key(chance.move_words), walker.state
    if target.engine.incremental:
        return lax.switch(jnp.where(turn.refreshing, 0, turn.move + 1), [stay, *moves], *arguments)
    # Chains in lockstep share the move but not `refreshing`. Kept apart, the switch stays a real branch.
    return _either(turn.refreshing, stay(*arguments), lax.switch(turn.move, moves, *arguments))


def _stay(key: Array, state: State, context: Context) -> Proposal:
    return Proposal(state, 0.0, False)


def _either(flag: Bool[Array, ""], if_true: Any, if_false: Any) -> Any:
    return jax.tree.map(partial(jnp.where, flag), if_true, if_false)


def _added(counts: Array, amount: Array, where: tuple[Array, ...], in_place: bool) -> Array:
    """`counts.at[where].add(amount)`. Under vmap an update in place is a scatter, and a kernel of its own."""
    if in_place:
        return put(counts, get(counts, *where) + amount, *where)
    for axis, index in enumerate(where):
        amount &= lax.broadcasted_iota(jnp.int32, counts.shape, axis) == index
    return counts + amount
