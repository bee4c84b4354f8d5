"""The one kernel: any moves, any tree, with or without tempering, in fixed shapes."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float, PRNGKeyArray

from tmjax.errors import InputError
from tmjax.mcmc.adaptation import adapt
from tmjax.mcmc.helpers import cluster_sizes
from tmjax.mcmc.move import SCHEDULES, Move, Propose, as_move, canonical
from tmjax.mcmc.schedule import make_schedule
from tmjax.mcmc.state import Chain, Info, State, Tuning
from tmjax.mcmc.sweep import sweep
from tmjax.mcmc.target import Target
from tmjax.mcmc.tempering import exchange
from tmjax.mcmc.turn import Walker, as_uniform
from tmjax.model.loops import get, loop, put


@jax.tree_util.register_pytree_node_class
class Kernel:
    """Runs the moves scheduled "once", then those for "each_cluster", then random ones by weight.

    A kernel is a pytree whose weights are data, so it can be passed to a jitted function. `init` and `step`
    work eagerly, jitted or vmapped, with the target as an argument or closed over.

    Args:
        moves: each a `Move`, a proposal function, or a function and its weight.
        lockstep: give all chains the same moves in the same order, which suits `vmap`. Each move but those
            scheduled "once" then runs as often as its weight, rounded up. One for "each_cluster" is given a
            cluster at random.
    """

    def __init__(
        self, moves: Iterable[Move | Propose | tuple[Propose, float]], *, lockstep: bool = False
    ) -> None:
        self.moves = tuple(sorted(map(as_move, moves), key=lambda move: SCHEDULES.index(move.schedule)))
        if not self.moves:
            raise InputError("A kernel needs at least one move.")
        self.schedule = make_schedule(self.moves, lockstep)
        self.step_limits = np.array([[move.step_size, move.max_step_size] for move in self.moves], np.float32)

    def tree_flatten(self) -> tuple[tuple, None]:
        return (self.schedule, self.step_limits), None

    @classmethod
    def tree_unflatten(cls, static: None, children: Any) -> "Kernel":
        kernel = object.__new__(cls)
        kernel.schedule, kernel.step_limits = children
        return kernel

    def with_moves(self, *moves: Move | Propose | tuple[Propose, float]) -> "Kernel":
        return Kernel([*self.moves, *moves], lockstep=self.schedule.turns is not None)

    def init(
        self,
        key: PRNGKeyArray,
        target: Target,
        *,
        start: State | None = None,
        powers: Sequence[float] = (1.0,),
        warmup: int = 0,
    ) -> Chain:
        """A new chain, by default from one cluster. Step sizes adapt for the first `warmup` iterations."""
        size, dtype = target.z.shape[1], jax.dtypes.canonicalize_dtype(target.z.dtype)
        if start is None:
            alpha0, alpha = jax.random.uniform(key, (2,), dtype, 0.3, 0.95)
            start = State(jnp.zeros(size, jnp.int32), alpha0, jnp.full(size, alpha))
        types: tuple[DTypeLike, ...] = jnp.int32, dtype, dtype
        start, value = _evaluated(target, State(*map(jnp.asarray, start, types)))
        replicas, values = jax.tree.map(lambda x: jnp.stack([x] * len(powers)), (start, value))
        return self.chain_from(replicas, jnp.asarray(powers, dtype), warmup)._replace(log_likelihood=values)

    def chain_from(
        self, replicas: State, powers: Array | np.ndarray, warmup: int, adapt_every: int = 100
    ) -> Chain:
        """Wrap one state a rung, without evaluating them. NumPy arrays stay NumPy arrays."""
        xp, (rungs, size) = powers.__array_namespace__(), replicas.labels.shape
        shape = rungs, len(self.step_limits), size
        step_size = xp.broadcast_to(self.step_limits[:, :1], shape).astype(powers.dtype)
        tuning = Tuning(step_size, xp.zeros(shape, np.int32), xp.zeros(shape, np.int32))
        counters = (xp.asarray(value, np.int32) for value in (rungs, 0, warmup, adapt_every))
        return Chain._make((replicas, xp.full_like(powers, np.nan), tuning, powers, *counters))

    def step(self, key: PRNGKeyArray, chain: Chain, target: Target) -> tuple[Chain, Info]:
        """One iteration on every rung, then the swaps between rungs. Pure: jit, scan and vmap it."""
        return _step(self, key, chain, target)

    def step_with_cache(
        self, key: PRNGKeyArray, chain: Chain, target: Target, cache: tuple[Any, Any]
    ) -> tuple[Chain, Info, tuple[Any, Any]]:
        """The result does not depend on what the cache holds."""
        capacity, dtype = chain.powers.shape[0], chain.powers.dtype
        words = jax.random.bits(key, (capacity, 3), jnp.uint32)
        iteration = chain.iteration + 1
        adapting = (iteration <= chain.warmup) & (jax.lax.rem(iteration, chain.adapt_every) == 0)
        no_counts = jnp.zeros((len(self.step_limits), 3), jnp.int32)
        limit = jnp.asarray(self.step_limits[:, 1], dtype)

        def run_rung(words: Array, power: Array, rung: tuple, cache: tuple) -> tuple[tuple, Array, tuple]:
            state, log_likelihood, tuning = rung
            log_prior = target.prior.log_density(cluster_sizes(state.labels), state.alpha0, state.alpha)
            walker = Walker(state, log_prior, log_likelihood, tuning, no_counts, *cache)
            walker = sweep(self.schedule, target, words[:2], power, walker)
            tuning = jax.lax.cond(adapting, adapt, lambda tuning, limit: tuning, walker.tuning, limit)
            return (walker.state, walker.log_likelihood, tuning), walker.counts, (walker.store, walker.index)

        def run_in_turn(index: Array, carry: tuple) -> tuple:
            rungs, first_counts, cache = carry
            own_words, power, rung = jax.tree.map(lambda x: get(x, index), (words, chain.powers, rungs))
            rung, counts, cache = run_rung(own_words, power, rung, cache)
            rungs = jax.tree.map(lambda old, new: put(old, new, index), rungs, rung)
            return rungs, jnp.where(index == 0, counts, first_counts), cache

        rungs = chain.replicas, chain.log_likelihood, chain.tuning
        if capacity == 1:
            rungs, counts, cache = run_in_turn(jnp.int32(0), (rungs, no_counts, cache))
        elif target.engine.incremental:
            rungs, counts, cache = loop(0, chain.rungs, run_in_turn, (rungs, no_counts, cache))
        else:
            rungs, counts, _ = jax.vmap(run_rung, (0, 0, 0, None))(words, chain.powers, rungs, cache)
            counts = counts[0]
        chain = chain._replace(replicas=rungs[0], log_likelihood=rungs[1], tuning=rungs[2])
        refusal = jnp.zeros(capacity, dtype)
        if capacity > 1:
            chain, refusal = exchange(as_uniform(words[:, 2], dtype), chain)
        return chain._replace(iteration=iteration), Info._make((*counts.T, refusal)), cache


# These two are jitted so that NumPy arrays become JAX's, and so that a loop in Python compiles only once.
@jax.jit
def _evaluated(target: Target, state: State) -> tuple[State, Float[Array, ""]]:
    state, cache = canonical(state)[0], target.engine.empty_cache(target.z.dtype)
    return state, target.engine.evaluate(*cache, state, jnp.asarray(True))[1].value


@jax.jit
def _step(kernel: Kernel, key: PRNGKeyArray, chain: Chain, target: Target) -> tuple[Chain, Info]:
    return kernel.step_with_cache(key, chain, target, target.engine.empty_cache(target.z.dtype))[:2]
