"""One iteration at one power: give the moves their turns, at each chain's own pace or in lockstep."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from tmjax.mcmc.helpers import choose, cluster_sizes, columns
from tmjax.mcmc.schedule import Schedule
from tmjax.mcmc.target import Target
from tmjax.mcmc.turn import Turn, Walker, draw_chance, take_turn

# In lockstep, how often a variable on its own has its α updated, relative to a cluster.
_SINGLETON_WEIGHT = 0.05


def sweep(
    schedule: Schedule, target: Target, words: UInt32[Array, "2"], power: Float[Array, ""], walker: Walker
) -> Walker:
    run = _at_own_pace if schedule.turns is None else _in_lockstep
    return run(schedule, target, words, power, walker)


def _at_own_pace(schedule: Schedule, target: Target, words: Array, power: Array, walker: Walker) -> Walker:
    """The moves scheduled once, those for each cluster, then random ones. Turn -1 only refreshes."""
    size, dtype = walker.state.labels.shape[0], walker.state.alpha.dtype
    per_cluster = max(schedule.each_cluster, 1)
    random_start = schedule.once + size * schedule.each_cluster

    def step(carry: tuple[Array, Array, Walker]) -> tuple[Array, Array, Walker]:
        number, words, walker = carry
        chance = draw_chance(words, dtype)
        in_clusters = (number >= schedule.once) & (number < random_start)
        position = jnp.maximum(number - schedule.once, 0)
        cluster = jnp.where(in_clusters, lax.div(position, jnp.int32(per_cluster)), 0)
        move = jnp.where(in_clusters, schedule.once + position - cluster * per_cluster, number)
        move = jnp.where(number < random_start, move, choose(chance.choice, jnp.asarray(schedule.weights)))
        turn = Turn(move=jnp.maximum(move, 0), cluster=cluster, refreshing=number < 0)
        walker = take_turn(schedule, target, power, walker, turn, chance)
        return first_due(number + 1, walker.state.labels), chance.next_words, walker

    def first_due(number: Array, labels: Int[Array, " D"]) -> Array:
        """Skip the turns of labels that no cluster has."""
        numbers = schedule.once + columns(labels) * schedule.each_cluster
        due = (labels == columns(labels)) & (numbers + schedule.each_cluster > number)
        earliest = jnp.where(due, numbers, random_start).min()
        return jnp.where(number < schedule.once, number, jnp.maximum(number, earliest))

    number = jnp.int32(-1)
    if not target.engine.incremental:
        # A known likelihood needs no refreshing. Using up that turn's words keeps all engines' draws alike.
        known = ~jnp.isnan(walker.log_likelihood)
        number = jnp.where(known, first_due(jnp.int32(0), walker.state.labels), number)
        words = jnp.where(known, draw_chance(words, dtype).next_words, words)
    return lax.while_loop(
        lambda carry: carry[0] < random_start + schedule.picks, step, (number, words, walker)
    )[2]


def _in_lockstep(schedule: Schedule, target: Target, words: Array, power: Array, walker: Walker) -> Walker:
    """The same turns for every chain, so that none waits for another and one move runs at a time."""
    moves = jnp.asarray(schedule.turns)
    if target.engine.incremental:
        moves = jnp.pad(moves, (1, 0))

    def step(
        carry: tuple[Array, Walker], scheduled: tuple[Array, Array]
    ) -> tuple[tuple[Array, Walker], None]:
        (words, walker), (move, is_first) = carry, scheduled
        chance = draw_chance(words, walker.state.alpha.dtype)
        # The choice depends on the partition alone, which such a move keeps, so it needs no correction.
        sizes = cluster_sizes(walker.state.labels)
        cluster = choose(chance.choice, jnp.where(sizes == 1, _SINGLETON_WEIGHT, sizes > 0))
        # A new chain gives up its very first turn to learn its likelihood.
        refreshing = is_first & (target.engine.incremental | jnp.isnan(walker.log_likelihood))
        turn = Turn(move=move, cluster=cluster * schedule.is_for_clusters(move), refreshing=refreshing)
        return (chance.next_words, take_turn(schedule, target, power, walker, turn, chance)), None

    return lax.scan(step, (words, walker), (moves, columns(moves) == 0))[0][1]
