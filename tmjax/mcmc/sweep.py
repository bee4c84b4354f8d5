"""One iteration at one power: give the moves their turns, at each chain's own pace or in lockstep.

With the paper's moves, a sweep at its own pace is an iteration of TM-MCMC: a step of α0, a step of each α_k,
and then one split, merge or swap.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from tmjax.mcmc.helpers import choose
from tmjax.mcmc.randomness import Seed, draw_turn_chance
from tmjax.mcmc.schedule import Schedule
from tmjax.mcmc.target import Target
from tmjax.mcmc.turn import Turn, Walker, take_turn
from tmjax.model.loops import varying, varying_scan

# The number of the turn that tries no move, and evaluates the current state.
_REFRESHING = -1


def sweep(schedule: Schedule, target: Target, seed: Seed, walker: Walker) -> Walker:
    """The walker after all the turns of an iteration."""
    run = _at_own_pace if schedule.turns is None else _in_lockstep
    return run(schedule, target, seed, walker)


class _Place(NamedTuple):
    """How far a sweep has come."""

    number: Int[Array, ""]  # of the next turn
    seed: Seed
    walker: Walker


def _at_own_pace(schedule: Schedule, target: Target, seed: Seed, walker: Walker) -> Walker:
    """Turns are numbered: the moves scheduled once, those for each slot of a cluster, then the random ones.

    It is one loop, and not one for each of the three, so that the likelihood is compiled once.
    """
    slots = target.space.slots(walker.state)

    def unfinished(place: _Place) -> Bool[Array, ""]:
        return place.number < _first_random_turn(schedule, slots) + schedule.picks

    def take_next_turn(place: _Place) -> _Place:
        chance = draw_turn_chance(place.seed, place.walker.power.dtype)
        turn = _numbered_turn(schedule, slots, place.number, chance.choice)
        walker = take_turn(schedule, target, place.walker, turn, chance)
        number = _skip_empty_slots(schedule, target.space.occupied(walker.state), place.number + 1)
        return _Place(number=number, seed=chance.next_seed, walker=walker)

    start = varying(_first_place(schedule, target, seed, walker))
    return lax.while_loop(unfinished, take_next_turn, start).walker


def _first_place(schedule: Schedule, target: Target, seed: Seed, walker: Walker) -> _Place:
    """Begin by refreshing if the likelihood is unknown, or if the cache may be of another rung's state."""
    if target.engine.incremental:
        return _Place(number=jnp.int32(_REFRESHING), seed=seed, walker=walker)
    known = ~jnp.isnan(walker.log_likelihood)
    first_move = _skip_empty_slots(schedule, target.space.occupied(walker.state), jnp.int32(0))
    # Using up the random numbers of the turn that is left out keeps all engines' draws alike.
    later_seed = draw_turn_chance(seed, walker.power.dtype).next_seed
    return _Place(
        number=jnp.where(known, first_move, jnp.int32(_REFRESHING)),
        seed=jnp.where(known, later_seed, seed),
        walker=walker,
    )


def _first_random_turn(schedule: Schedule, slots: int) -> int:
    return schedule.once + slots * schedule.each_cluster


def _numbered_turn(schedule: Schedule, slots: int, number: Int[Array, ""], choice: Float[Array, ""]) -> Turn:
    is_random = number >= _first_random_turn(schedule, slots)
    is_for_cluster = (number >= schedule.once) & ~is_random

    moves_per_slot = max(schedule.each_cluster, 1)
    among_clusters = jnp.maximum(number - schedule.once, 0)
    slot = jnp.where(is_for_cluster, lax.div(among_clusters, jnp.int32(moves_per_slot)), 0)
    cluster_move = schedule.once + among_clusters - slot * moves_per_slot

    scheduled_move = jnp.where(is_for_cluster, cluster_move, jnp.maximum(number, 0))
    move = jnp.where(is_random, choose(choice, jnp.asarray(schedule.weights)), scheduled_move)
    return Turn(move=move, cluster=slot, refreshing=number == _REFRESHING)


def _skip_empty_slots(
    schedule: Schedule, occupied: Bool[Array, " slots"], number: Int[Array, ""]
) -> Int[Array, ""]:
    """The first turn from `number` on that is not for a slot without a cluster."""
    first_turns = schedule.once + jnp.arange(len(occupied), dtype=jnp.int32) * schedule.each_cluster
    still_due = occupied & (first_turns + schedule.each_cluster > number)
    earliest = jnp.where(still_due, first_turns, _first_random_turn(schedule, len(occupied))).min()
    return jnp.where(number < schedule.once, number, jnp.maximum(number, earliest))


def _in_lockstep(schedule: Schedule, target: Target, seed: Seed, walker: Walker) -> Walker:
    """The same turns for every chain, so that none waits for another and one move runs at a time."""
    moves = jnp.asarray(schedule.turns)
    if target.engine.incremental:
        moves = jnp.pad(moves, (1, 0))  # a turn more, to refresh the cache in

    def take_next_turn(place: _Place, move: Int[Array, ""]) -> tuple[_Place, None]:
        walker = place.walker
        chance = draw_turn_chance(place.seed, walker.power.dtype)
        # This choice needs no correction: it depends on the clusters alone, and a cluster's move keeps them.
        cluster = choose(chance.choice, target.space.update_weights(walker.state))
        # A new chain gives up its very first turn to learn its likelihood.
        refreshing = (place.number == 0) & (target.engine.incremental | jnp.isnan(walker.log_likelihood))
        turn = Turn(move=move, cluster=cluster * schedule.is_for_clusters(move), refreshing=refreshing)
        walker = take_turn(schedule, target, walker, turn, chance)
        return _Place(number=place.number + 1, seed=chance.next_seed, walker=walker), None

    end, _ = varying_scan(take_next_turn, _Place(number=jnp.int32(0), seed=seed, walker=walker), moves)
    return end.walker
