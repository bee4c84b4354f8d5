"""One iteration of a chain: a sweep on every rung, the adaptation of step sizes, and swaps between rungs."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PRNGKeyArray, UInt32

from tmjax.mcmc.adaptation import adapt
from tmjax.mcmc.randomness import Seed, draw_iteration_chance
from tmjax.mcmc.schedule import Schedule
from tmjax.mcmc.state import Chain, Info, Rung
from tmjax.mcmc.sweep import sweep
from tmjax.mcmc.target import Target
from tmjax.mcmc.tempering import exchange
from tmjax.mcmc.turn import Walker
from tmjax.model.likelihood.engine import Cache
from tmjax.model.loops import get, loop, put, switch


class _Swept(NamedTuple):
    """One rung after its sweep; or all of them, stacked, with the counts of rung 0."""

    rungs: Rung
    counts: Int[Array, "moves 3"]
    cache: Cache


# From a rung's seed, its power, the rung itself and the cache.
_SweepRung = Callable[[Seed, Float[Array, ""], Rung, Cache], _Swept]


def iterate(
    schedule: Schedule,
    max_step_size: Float[Array, " moves"],
    key: PRNGKeyArray,
    chain: Chain,
    target: Target,
    cache: Cache,
) -> tuple[Chain, Info, Cache]:
    """The chain one iteration on. The result does not depend on what the cache holds."""
    capacity, dtype = len(chain.powers), chain.powers.dtype
    chance = draw_iteration_chance(key, capacity, dtype)
    iteration = chain.iteration + 1
    adapting = (iteration <= chain.warmup) & (lax.rem(iteration, chain.adapt_every) == 0)

    def sweep_rung(seed: Seed, power: Float[Array, ""], rung: Rung, cache: Cache) -> _Swept:
        walker = Walker(
            state=rung.state,
            log_prior=target.space.log_prior(rung.state, target.prior),
            log_likelihood=rung.log_likelihood,
            power=power,
            tuning=rung.tuning,
            counts=_no_counts(chain),
            cache=cache,
        )
        walker = sweep(schedule, target, seed, walker)
        tuning = switch(adapting, [lambda tuning, _: tuning, adapt], walker.tuning, max_step_size)
        rung = Rung(state=walker.state, log_likelihood=walker.log_likelihood, tuning=tuning)
        return _Swept(rungs=rung, counts=walker.counts, cache=walker.cache)

    sweep_all = _in_turn if capacity == 1 or target.engine.incremental else _side_by_side
    swept = sweep_all(sweep_rung, chance.sweep_seeds, chain, cache)
    chain, swap_rejection = exchange(chance.swap, chain.with_rungs(swept.rungs))

    proposed, accepted, invalid = swept.counts.T
    info = Info(proposed=proposed, accepted=accepted, invalid=invalid, swap_rejection=swap_rejection)
    return chain._replace(iteration=iteration), info, swept.cache


def _no_counts(chain: Chain) -> Int[Array, "moves 3"]:
    _, moves, _ = chain.tuning.step_size.shape
    return jnp.zeros((moves, 3), jnp.int32)


def _in_turn(sweep_rung: _SweepRung, seeds: UInt32[Array, "rungs 2"], chain: Chain, cache: Cache) -> _Swept:
    """One rung after the other, so that those not in use cost nothing."""

    def sweep_next(index: Int[Array, ""], so_far: _Swept) -> _Swept:
        rung = jax.tree.map(lambda values: get(values, index), so_far.rungs)
        swept = sweep_rung(get(seeds, index), get(chain.powers, index), rung, so_far.cache)
        return _Swept(
            rungs=jax.tree.map(lambda values, new: put(values, new, index), so_far.rungs, swept.rungs),
            counts=jnp.where(index == 0, swept.counts, so_far.counts),
            cache=swept.cache,
        )

    start = _Swept(rungs=chain.by_rung, counts=_no_counts(chain), cache=cache)
    return sweep_next(jnp.int32(0), start) if len(seeds) == 1 else loop(0, chain.rungs, sweep_next, start)


def _side_by_side(
    sweep_rung: _SweepRung, seeds: UInt32[Array, "rungs 2"], chain: Chain, cache: Cache
) -> _Swept:
    """All rungs under vmap, for an engine that keeps nothing in its cache."""
    swept = jax.vmap(sweep_rung, in_axes=(0, 0, 0, None))(seeds, chain.powers, chain.by_rung, cache)
    return _Swept(rungs=swept.rungs, counts=swept.counts[0], cache=cache)
