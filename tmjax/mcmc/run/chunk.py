"""The compiled unit of work: some iterations of one chain."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int, UInt8, UInt32

from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.move import call
from tmjax.mcmc.state import Chain, Context, Info
from tmjax.mcmc.target import Target
from tmjax.mcmc.turn import as_key
from tmjax.model.loops import loop, put
from tmjax.model.native import as_one_kernel, self_contained

# The most draws in a chunk. How many are made is data, so a shorter chunk compiles nothing.
CAPACITY = 500


class Draws(NamedTuple):
    """Labels are first columns, and `alpha` holds for each variable the α of its cluster."""

    labels: UInt8[Array, "*chains draws D"]
    alpha0: Float[Array, "*chains draws"]
    alpha: Float[Array, "*chains draws D"]
    log_likelihood: Float[Array, "*chains draws"]


def run_chunk(
    kernel: Kernel,
    target: Target,
    seed: UInt32[Array, "2"],
    chain: Chain,
    count: Int[Array, ""],
    thin: Int[Array, ""],
) -> tuple[Chain, Draws, Info]:
    """Make `count` draws, `thin` iterations apart. An iteration's key depends on the seed and its number."""
    whole = target.engine.incremental and _moves_self_contained(kernel, target, chain)
    return (as_one_kernel(_run) if whole else _run)(kernel, target, seed, chain, count, thin)


def _run(kernel: Kernel, target: Target, seed: Array, chain: Chain, count: Array, thin: Array) -> tuple:
    def iterate(done: Array, carry: tuple) -> tuple:
        chain, draws, totals, cache = carry
        key = jax.random.fold_in(as_key(seed), chain.iteration)
        chain, info, cache = kernel.step_with_cache(key, chain, target, cache)
        draw = Draws(*chain.state, chain.log_likelihood[0])
        draws = jax.tree.map(lambda rows, row: put(rows, row, jax.lax.div(done, thin)), draws, draw)
        return chain, draws, jax.tree.map(jnp.add, totals, info), cache

    size, dtype = target.z.shape[1], target.z.dtype
    scalars, vectors = jnp.zeros(CAPACITY, dtype), jnp.zeros((CAPACITY, size), dtype)
    counts = jnp.zeros(len(kernel.step_limits), jnp.int32)
    totals = Info(counts, counts, counts, jnp.zeros_like(chain.powers))
    draws = Draws(vectors.astype(jnp.uint8), scalars, vectors, scalars)
    start = chain, draws, totals, target.engine.empty_cache(dtype)
    return loop(0, count * thin, iterate, start)[:3]


def _moves_self_contained(kernel: Kernel, target: Target, chain: Chain) -> bool:
    context = Context(*target[:4], target.rows, target.rows, chain.rungs)
    arguments = as_key(jnp.zeros(2, jnp.uint32)), chain.state, context
    return all(
        self_contained(jax.make_jaxpr(call, static_argnums=0)(propose, *arguments).jaxpr)
        for propose in kernel.schedule.proposals
        if not getattr(propose, "__module__", "").startswith("tmjax.")
    )
