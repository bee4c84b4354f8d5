"""One iteration of the sampler, in the order in which it happens.

1. `sweep` gives the moves their turns: the step of α0, the step of each α_k, and then the moves of the tree.
2. `take_turn` is one such turn, a Metropolis–Hastings try (sections 4.1 and 4.2 of the paper).
3. `adapt` rescales the step sizes during warm-up (section 4.1).
4. `swap_rungs` exchanges states between the rungs of a tempering ladder.

The paper has no tempering. Its chain is a ladder with one rung, whose power is 1, and step 4 does nothing.

A few helpers stand in for Python, which JAX cannot compile. Read `get(a, i)` and `take(a, i)` as `a[i]`,
`select` and `switch` as `if`, and `varying(x)` as `x`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PRNGKeyArray, UInt32

from tmjax.mcmc.context import move_context
from tmjax.mcmc.helpers import Seed, as_key, choose
from tmjax.mcmc.move import Propose, run_move, run_transition
from tmjax.mcmc.state import Chain, Context, Info, Proposal, Rung, Transition, Tuning
from tmjax.mcmc.target import Target
from tmjax.model.likelihood.engine import Cache
from tmjax.model.likelihood.execution import select
from tmjax.model.loops import get, switch, take, varying, varying_scan

# The paper's range for the acceptance rate of a step.
LOWEST_RATE, HIGHEST_RATE = 0.2, 0.5
_ENOUGH_TRIES = 12
_GAIN = 0.7


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Schedule:
    """A kernel's moves, numbered in the order: once an iteration, for each cluster, at random.

    Attributes:
        once, each_cluster: how many of the moves have that schedule.
        accept_themselves, target_rates: of each move, as in `Move`.
        weights: of the random moves; 0 for the others.
        picks: how many random moves an iteration tries.
        turns: in lockstep, the move of each turn; otherwise None.
        max_step_size: the limit of each move's adaptation.
    """

    proposals: tuple[Propose, ...] = field(metadata={"static": True})
    once: int = field(metadata={"static": True})
    each_cluster: int = field(metadata={"static": True})
    accept_themselves: tuple[bool, ...] = field(metadata={"static": True})
    target_rates: tuple[float | None, ...] = field(metadata={"static": True})
    weights: Float[Array | np.ndarray, " moves"]
    picks: Int[Array | np.integer, ""]
    turns: Int[Array | np.ndarray, " turns"] | None
    max_step_size: Float[Array | np.ndarray, " moves"]

    def is_for_clusters(self, move: Int[Array, ""]) -> Bool[Array, ""]:
        return (move >= self.once) & (move < self.once + self.each_cluster)


class Walker(NamedTuple):
    """One rung of one chain, while the moves take their turns."""

    state: Any
    log_prior: Float[Array, ""]
    log_likelihood: Float[Array, ""]  # NaN until first evaluated
    power: Float[Array, ""]
    tuning: Tuning
    counts: Int[Array, "moves 3"]  # proposed, accepted, invalid
    cache: Cache
    seed: Seed  # of the next turn's random numbers


def iterate(
    schedule: Schedule, key: PRNGKeyArray, chain: Chain, target: Target, cache: Cache
) -> tuple[Chain, Info, Cache]:
    """Advance a chain by one iteration. The result does not depend on what the cache holds."""
    seeds, swap_uniforms = _iteration_randomness(key, chain)
    iteration = chain.iteration + 1
    adapting = (iteration <= chain.warmup) & (lax.rem(iteration, chain.adapt_every) == 0)
    adapt_now: Callable[[Tuning], Tuning] = partial(
        adapt, schedule, number=lax.div(iteration, chain.adapt_every)
    )

    def update_rung(constants: tuple, counted_rung: tuple, cache: Cache) -> tuple[tuple, Cache]:
        (seed, power), (rung, counts) = constants, counted_rung
        log_prior = target.space.log_prior(rung.state, target.prior)
        walker = Walker(rung.state, log_prior, rung.log_likelihood, power, rung.tuning, counts, cache, seed)

        walker = sweep(schedule, target, walker)
        tuning = switch(adapting, [lambda unchanged: unchanged, adapt_now], walker.tuning)
        return (Rung(walker.state, walker.log_likelihood, tuning), walker.counts), walker.cache

    counts = jnp.zeros((len(chain.powers), len(schedule.proposals), 3), jnp.int32)
    (rungs, counts), cache = target.engine.execution.map_rungs(
        update_rung, (seeds, chain.powers), (chain.by_rung, counts), chain.rungs, cache
    )
    chain, swap_rejection = swap_rungs(swap_uniforms, chain.with_rungs(rungs))

    proposed, accepted, invalid = counts[0].T
    return chain._replace(iteration=iteration), Info(proposed, accepted, invalid, swap_rejection), cache


# 1. The order of the moves


class Turn(NamedTuple):
    """What is to be tried.

    A turn that is `refreshing` tries no move, and computes the likelihood of the current state. A new chain
    has none yet, and an engine's cache may still describe the state of another rung.
    """

    move: Int[Array, ""]
    cluster: Int[Array, ""]  # the label, for a move that is scheduled for each cluster; otherwise 0
    refreshing: Bool[Array, ""]


class TurnRandomness(NamedTuple):
    """The random numbers of one turn."""

    next_seed: Seed
    move_seed: Seed
    choice: Float[Array, ""]  # picks the move, or in lockstep the cluster
    acceptance: Float[Array, ""]


def sweep(schedule: Schedule, target: Target, walker: Walker) -> Walker:
    """Give the moves their turns: those scheduled once, those for each cluster, and then the random ones.

    The turns stand in one list, and not in three loops, so that the likelihood is compiled only once.
    """
    if schedule.turns is not None:
        return _sweep_in_lockstep(schedule, target, walker)

    # Each entry is a move and a cluster's label. The comments say what the entries are in the paper.
    labels = range(target.space.label_count(walker.state))
    cluster_moves = range(schedule.once, schedule.once + schedule.each_cluster)
    refresh = [(0, 0)]
    once = [(move, 0) for move in range(schedule.once)]  # the step of α0
    each_cluster = [(move, label) for label in labels for move in cluster_moves]  # the step of each α_k
    at_random = [(0, 0)]  # a split, a merge or a swap; drawn below, and repeated `picks` times
    turns = jnp.array(refresh + once + each_cluster + at_random, jnp.int32)
    last = len(turns) - 1  # every turn from this number on is a random one

    def turn_after(number: Int[Array, ""], state: Any) -> Int[Array, ""]:
        """Find the next turn, skipping those of labels that no cluster has."""
        has_cluster = jnp.repeat(target.space.occupied(state), schedule.each_cluster)
        is_due = jnp.pad(has_cluster, (len(refresh + once), 1), constant_values=True)
        numbers = jnp.arange(len(turns), dtype=jnp.int32)
        return jnp.maximum(number + 1, jnp.where(is_due & (numbers > number), numbers, last).min())

    def take_next_turn(so_far: tuple[Array, Walker]) -> tuple[Array, Walker]:
        number, walker = so_far
        random = _turn_randomness(walker)
        move, cluster = get(turns, jnp.minimum(number, last))
        move = jnp.where(number >= last, choose(random.choice, jnp.asarray(schedule.weights)), move)
        walker = take_turn(schedule, target, walker, Turn(move, cluster, refreshing=number == 0), random)
        return turn_after(number, walker.state), walker

    # A refresh that is skipped still uses up its random numbers, so that all engines make the same draws.
    skipped = turn_after(jnp.int32(0), walker.state), _turn_randomness(walker).next_seed
    must_refresh = target.engine.execution.must_refresh(walker.log_likelihood)
    first, seed = select(must_refresh, (jnp.int32(0), walker.seed), skipped)
    start = varying((first, walker._replace(seed=seed)))
    return lax.while_loop(lambda so_far: so_far[0] < last + schedule.picks, take_next_turn, start)[1]


def _sweep_in_lockstep(schedule: Schedule, target: Target, walker: Walker) -> Walker:
    """Give every chain the same moves in the same order, so that on a GPU none waits for another."""
    execution = target.engine.execution

    def take_next_turn(so_far: tuple[Array, Walker], move: Int[Array, ""]) -> tuple[tuple, None]:
        number, walker = so_far
        random = _turn_randomness(walker)
        # This choice needs no correction: it depends on the clusters alone, and a cluster's move keeps them.
        cluster = choose(random.choice, target.space.update_weights(walker.state))
        # If the engine sets no turn aside for refreshing, a new chain gives up its very first move for it.
        refreshing = (number == 0) & execution.must_refresh(walker.log_likelihood)
        turn = Turn(move, cluster * schedule.is_for_clusters(move), refreshing)
        return (number + 1, take_turn(schedule, target, walker, turn, random)), None

    moves = jnp.pad(jnp.asarray(schedule.turns), (execution.refreshing_turns, 0))
    (_, walker), _ = varying_scan(take_next_turn, (jnp.int32(0), walker), moves)
    return walker


# 2. One Metropolis–Hastings try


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


def take_turn(
    schedule: Schedule, target: Target, walker: Walker, turn: Turn, random: TurnRandomness
) -> Walker:
    """Accept with probability min(1, likelihood ratio^power · prior ratio · the move's correction).

    All moves share this one call of the likelihood, so under vmap only the proposals run side by side.
    """
    proposal, known_log_likelihood = _propose(schedule, target, walker, turn, as_key(random.move_seed))
    candidate = weigh_proposal(target, walker.log_prior, proposal)
    # The clusters decide which turns there are, so a move for one cluster is at fault if it changes them.
    keeps_clusters = target.space.same_clusters(candidate.state, walker.state)
    sound = candidate.sound & (~schedule.is_for_clusters(turn.move) | keeps_clusters)
    possible = sound & (candidate.log_ratio > -jnp.inf) & ~turn.refreshing

    wanted = possible | turn.refreshing
    cache, log_likelihood = _evaluate(target, walker.cache, candidate.state, wanted, known_log_likelihood)
    log_ratio = candidate.log_ratio + walker.power * (log_likelihood - walker.log_likelihood)
    if any(schedule.accept_themselves):
        # Such a move has decided already. It is at fault if it went where the posterior is 0.
        has_decided = get(jnp.array(schedule.accept_themselves), turn.move) & (proposal.log_correction == 0)
        log_ratio = jnp.where(has_decided, jnp.where(log_likelihood > -jnp.inf, 0, jnp.nan), log_ratio)
        sound &= ~has_decided | (candidate.log_prior > -jnp.inf)
    accepted = possible & (jnp.log(random.acceptance) < log_ratio)
    invalid = ~sound | (possible & jnp.isnan(log_ratio))

    walker = _count(target, walker, turn, tunes=proposal.tunes, accepted=accepted, invalid=invalid)
    adopted = accepted | turn.refreshing
    return walker._replace(
        state=select(adopted, candidate.state, walker.state),
        log_prior=select(adopted, candidate.log_prior, walker.log_prior),
        log_likelihood=select(adopted, log_likelihood, walker.log_likelihood),
        # The cache's working memory is passed on after a rejection too.
        cache=cache._replace(evaluation=select(adopted, cache.evaluation, walker.cache.evaluation)),
        seed=random.next_seed,
    )


def _propose(
    schedule: Schedule, target: Target, walker: Walker, turn: Turn, key: PRNGKeyArray
) -> tuple[Proposal, Float[Array, ""] | None]:
    """Run the turn's move. If any move accepts itself, also return the likelihood that it found, or NaN."""
    context = move_context(
        target,
        power=walker.power,
        step_size=get(walker.tuning.step_size, turn.move, turn.cluster),
        cluster=turn.cluster,
        # A new chain's proposal is thrown away, but a NaN might keep a move's loop from ending.
        current_log_likelihood=jnp.where(jnp.isnan(walker.log_likelihood), -jnp.inf, walker.log_likelihood),
    )

    def answer(propose: Propose, accepts_itself: bool, key: PRNGKeyArray, state: Any) -> tuple[Proposal, Any]:
        if accepts_itself:
            return as_proposal(target, state, run_transition(propose, key, state, context))
        unknown = varying(jnp.full_like(walker.power, jnp.nan)) if any(schedule.accept_themselves) else None
        return run_move(propose, key, state, context), unknown

    kinds = zip((_stay, *schedule.proposals), (False, *schedule.accept_themselves), strict=True)
    stay, *moves = (partial(answer, *kind) for kind in kinds)
    propose = target.engine.execution.switch_unless(turn.refreshing, stay, turn.move, moves)
    return propose(key, walker.state)


def states_differ(state: Any, other: Any) -> Bool[Array, ""]:
    """Compare two states, both in canonical form."""
    differences = jax.tree.leaves(jax.tree.map(jnp.not_equal, state, other))
    return jnp.stack([leaf.any() for leaf in differences]).any()


def as_proposal(target: Target, state: Any, step: Transition) -> tuple[Proposal, Float[Array, ""]]:
    """Write the step of a move that accepts itself as a proposal, which declines if the state stayed."""
    has_moved = states_differ(target.space.assess(step.state, target.prior).state, state)
    known = jnp.asarray(step.log_likelihood)
    return Proposal(step.state, jnp.where(has_moved, 0, -jnp.inf).astype(known.dtype), step.tunes), known


def _evaluate(
    target: Target, cache: Cache, state: Any, wanted: Bool[Array, ""], known: Float[Array, ""] | None
) -> tuple[Cache, Float[Array, ""]]:
    """Find a candidate's log-likelihood, unless its move has.

    An incremental engine brings its cache up to date even then, or each later try would have to.
    """
    if known is None or target.engine.incremental:
        cache = target.engine.evaluate(cache, state, wanted)
        return cache, cache.evaluation.log_likelihood
    cache = target.engine.evaluate_if_wanted(cache, state, wanted & jnp.isnan(known))
    return cache, jnp.where(jnp.isnan(known), cache.evaluation.log_likelihood, known)


def _stay(key: PRNGKeyArray, state: Any, context: Context) -> Proposal:
    return Proposal(state, log_correction=0.0, tunes=False)


def weigh_proposal(target: Target, current_log_prior: Float[Array, ""], proposal: Proposal) -> Candidate:
    """Work out the part of the acceptance ratio that needs no likelihood."""
    state, log_prior, well_formed = target.space.assess(proposal.state, target.prior)
    declined = proposal.log_correction == -jnp.inf
    # Outside the prior's support a move need not get its correction right.
    has_correction = (proposal.log_correction < jnp.inf) | (log_prior == -jnp.inf)
    sound = declined | (well_formed & has_correction)
    possible = sound & ~declined & (log_prior > -jnp.inf)
    log_ratio = jnp.where(possible, log_prior - current_log_prior + proposal.log_correction, -jnp.inf)
    return Candidate(state=state, log_prior=log_prior, log_ratio=log_ratio, sound=sound)


def _count(
    target: Target,
    walker: Walker,
    turn: Turn,
    *,
    tunes: Bool[Array, ""] | bool,
    accepted: Bool[Array, ""],
    invalid: Bool[Array, ""],
) -> Walker:
    """Note a try's outcome, for the report and for adapting the step size. A refreshing turn is no try."""
    add_at, is_try = target.engine.execution.add_at, ~turn.refreshing
    tuning = walker.tuning._replace(
        tried=add_at(walker.tuning.tried, is_try & tunes, turn.move, turn.cluster),
        accepted=add_at(walker.tuning.accepted, is_try & tunes & accepted, turn.move, turn.cluster),
    )
    outcome = is_try & jnp.stack([jnp.asarray(True), accepted, invalid])
    return walker._replace(tuning=tuning, counts=add_at(walker.counts, outcome, turn.move))


# 3. Adaptation


def adapt(schedule: Schedule, tuning: Tuning, number: Int[Array, ""]) -> Tuning:
    """Rescale the steps whose acceptance rate is out of range. One that was seldom tried keeps counting.

    `number` counts the adaptations, from 1.
    """
    step_size, tried, accepted = tuning
    ready = tried >= _ENOUGH_TRIES
    rate = (accepted / jnp.maximum(tried, 1)).astype(step_size.dtype)
    factor = rate / ((LOWEST_RATE + HIGHEST_RATE) / 2)
    is_off = (rate < LOWEST_RATE) | (rate > HIGHEST_RATE)
    if any(schedule.target_rates):
        # A move with its own rate is always nudged towards it, by less and less, so that the noise dies down.
        has_own = np.array([own is not None for own in schedule.target_rates])[:, None]
        wanted = np.array([own or 0.5 for own in schedule.target_rates], step_size.dtype)[:, None]
        nudge = _GAIN * (rate - wanted) / (wanted * (1 - wanted)) / jnp.sqrt(number.astype(rate.dtype))
        factor, is_off = jnp.where(has_own, jnp.exp(nudge), factor), is_off | has_own
    largest = jnp.asarray(schedule.max_step_size, step_size.dtype)[:, None]
    rescaled = jnp.clip(step_size * jnp.clip(factor, 0.3, 2.5), 1e-5, largest)
    step_size = jnp.where(ready & is_off, rescaled, step_size)
    return Tuning(step_size, tried=jnp.where(ready, 0, tried), accepted=jnp.where(ready, 0, accepted))


# 4. Parallel tempering


def swap_rungs(uniform: Float[Array, " rungs"], chain: Chain) -> tuple[Chain, Float[Array, " rungs"]]:
    """Let neighbouring rungs exchange states, even and odd pairs in turn (Syed et al. 2022).

    Step sizes stay with their power. The second result is each pair's probability of rejecting a swap.
    """
    capacity = len(chain.powers)
    if capacity == 1:
        return chain, jnp.zeros_like(chain.powers)
    rung = jnp.arange(capacity, dtype=jnp.int32)
    hotter, colder = jnp.minimum(rung + 1, capacity - 1), jnp.maximum(rung - 1, 0)

    # Each rung decides for itself and the next. The prior is not tempered, so it cancels.
    fall_in_power = chain.powers - take(chain.powers, hotter)
    log_ratio = fall_in_power * (take(chain.log_likelihood, hotter) - chain.log_likelihood)
    has_partner = rung + 1 < chain.rungs
    acceptance = jnp.where(has_partner & ~jnp.isnan(log_ratio), jnp.exp(jnp.minimum(log_ratio, 0)), 0)
    is_due = (rung + chain.iteration) & 1 == 0
    swaps = is_due & (uniform < acceptance)

    source = jnp.where(swaps, hotter, jnp.where(take(swaps, colder), colder, rung))
    swapped = chain._replace(
        replicas=jax.tree.map(lambda values: take(values, source), chain.replicas),
        log_likelihood=take(chain.log_likelihood, source),
    )
    return swapped, jnp.where(has_partner, 1 - acceptance, 0)


# Random numbers. Each function calls the generator once, since the call is the costly part.


def _iteration_randomness(
    key: PRNGKeyArray, chain: Chain
) -> tuple[UInt32[Array, "rungs 2"], Float[Array, " rungs"]]:
    """Draw each rung's seed for its sweep, and the uniform number that decides its swap."""
    words = jax.random.bits(key, (len(chain.powers), 3), jnp.uint32)
    return words[:, :2], _as_uniform(words[:, 2], chain.powers.dtype)


def _turn_randomness(walker: Walker) -> TurnRandomness:
    words = jax.random.bits(as_key(walker.seed), (6,), jnp.uint32)
    choice, acceptance = _as_uniform(words[4:], walker.power.dtype)
    return TurnRandomness(next_seed=words[:2], move_seed=words[2:4], choice=choice, acceptance=acceptance)


def _as_uniform(words: UInt32[Array, "*shape"], dtype: Any) -> Float[Array, "*shape"]:
    """Map random bits to the midpoints of a grid that `dtype` holds exactly, so never to 0 or 1."""
    bits = min(31, jnp.finfo(dtype).nmant)
    return ((words >> (32 - bits)).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-bits
