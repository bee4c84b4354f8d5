"""The compiled unit of work: some iterations of one chain."""

import inspect
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from tmjax.mcmc.context import move_context
from tmjax.mcmc.helpers import Seed, as_key
from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.move import run_move, run_transition
from tmjax.mcmc.output.draws import Draws
from tmjax.mcmc.state import Chain, Info
from tmjax.mcmc.target import Target
from tmjax.model.likelihood.engine import Cache
from tmjax.model.loops import loop, put
from tmjax.model.native import as_native_function, self_contained

# The most draws in a chunk. How many are made is data, so a shorter chunk compiles nothing.
CAPACITY = 500


class Chunk(NamedTuple):
    """What a chunk leaves: the chain at its end, `CAPACITY` places for draws, and the sum of its `Info`."""

    chain: Chain
    draws: Draws
    totals: Info


def run_chunk(
    kernel: Kernel, target: Target, seed: Seed, chain: Chain, count: Int[Array, ""], thin: Int[Array, ""]
) -> Chunk:
    """Make `count` draws, `thin` iterations apart."""
    # A CPU runs the loop much faster as one native function, which not all users' code can be part of.
    natively = target.engine.incremental and _users_code_is_self_contained(kernel, target, chain)
    run = as_native_function(_run) if natively else _run
    return run(kernel, target, seed, chain, count, thin)


def _run(
    kernel: Kernel, target: Target, seed: Seed, chain: Chain, count: Int[Array, ""], thin: Int[Array, ""]
) -> Chunk:
    def advance(done: Int[Array, ""], carry: tuple[Chunk, Cache]) -> tuple[Chunk, Cache]:
        chunk, cache = carry
        # The key depends on the iteration's number, and not on where chunks happen to end.
        key = jax.random.fold_in(as_key(seed), chunk.chain.iteration)
        chain, info, cache = kernel.step_with_cache(key, chunk.chain, target, cache)
        # All `thin` iterations write to one place, so the last of them is the draw.
        place = lax.div(done, thin)
        draws = jax.tree.map(lambda rows, row: put(rows, row, place), chunk.draws, _draw_of(chain, target))
        return Chunk(chain=chain, draws=draws, totals=jax.tree.map(jnp.add, chunk.totals, info)), cache

    start = _empty_chunk(kernel, target, chain), target.engine.empty_cache(target.z.dtype)
    chunk, _ = loop(0, count * thin, advance, start)
    return chunk


def _draw_of(chain: Chain, target: Target) -> Draws:
    return Draws(states=target.space.compact(chain.state), log_likelihood=chain.log_likelihood[0])


def _empty_chunk(kernel: Kernel, target: Target, chain: Chain) -> Chunk:
    zeros = jnp.zeros(len(kernel.schedule.proposals), jnp.int32)
    return Chunk(
        chain=chain,
        draws=jax.tree.map(lambda row: jnp.zeros((CAPACITY, *row.shape), row.dtype), _draw_of(chain, target)),
        totals=Info(
            proposed=zeros, accepted=zeros, invalid=zeros, swap_rejection=jnp.zeros_like(chain.powers)
        ),
    )


def _users_code_is_self_contained(kernel: Kernel, target: Target, chain: Chain) -> bool:
    """Check whether users' moves and priors keep to what one native function can hold, as ours do."""
    one, schedule = jnp.ones((), chain.powers.dtype), kernel.schedule
    context = move_context(target, power=one, step_size=one, cluster=jnp.int32(0), current_log_likelihood=one)
    key = as_key(jnp.zeros(2, jnp.uint32))
    calls: list[Any] = [
        partial(run_transition if accepts_itself else run_move, propose, key, chain.state, context)
        for propose, accepts_itself in zip(schedule.proposals, schedule.accept_themselves, strict=True)
        if not _is_built_in(propose)
    ]
    if not target.has_built_in_prior:
        calls.append(partial(target.space.assess, chain.state, target.prior))
    return all(self_contained(jax.make_jaxpr(call)().jaxpr) for call in calls)


def _is_built_in(propose: Any) -> bool:
    return inspect.isfunction(propose) and (propose.__module__ or "").startswith("tmjax.")
