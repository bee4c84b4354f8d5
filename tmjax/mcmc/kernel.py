"""The one kernel: any moves, any kind of state, with or without tempering, in fixed shapes.

To read it from the outside in: `iteration.py`, `sweep.py`, `turn.py`, and then `moves/`.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from tmjax.errors import InputError
from tmjax.mcmc.iteration import iterate
from tmjax.mcmc.move import SCHEDULES, Move, Propose, as_move
from tmjax.mcmc.partitions import PARTITIONS
from tmjax.mcmc.presets import PAPER
from tmjax.mcmc.schedule import make_schedule
from tmjax.mcmc.space import Space
from tmjax.mcmc.state import Chain, Info, Tuning
from tmjax.mcmc.target import Target
from tmjax.model.likelihood.engine import Cache
from tmjax.model.loops import varying


@jax.tree_util.register_pytree_node_class
class Kernel:
    """Runs the moves scheduled "once", then those for "each_cluster", then random ones by weight.

    A kernel is a pytree whose weights are data, so it can be passed to a jitted function. `init` and `step`
    work eagerly, jitted or vmapped, with the target as an argument or closed over. The state may be any
    pytree that the moves and the target agree on; that of `make_target` is a `State`.

    Args:
        moves: each a `Move`, a proposal function, or a function and its weight.
        lockstep: give all chains the same moves in the same order, which suits `vmap`. Each move but those
            scheduled "once" then runs as often as its weight, rounded up. One for "each_cluster" is given a
            cluster at random.

    Attributes:
        moves: the moves in the order of their schedules, which is the order of the counts in `Info`.
    """

    def __init__(
        self, moves: Iterable[Move | Propose | tuple[Propose, float]], *, lockstep: bool = False
    ) -> None:
        self.moves = tuple(sorted(map(as_move, moves), key=lambda move: SCHEDULES.index(move.schedule)))
        if not self.moves:
            raise InputError("A kernel needs at least one move.")
        self.schedule = make_schedule(self.moves, lockstep)
        self.first_step_size = np.array([move.step_size for move in self.moves], np.float32)
        self.max_step_size = np.array([move.max_step_size for move in self.moves], np.float32)

    @property
    def step_limits(self) -> Float[np.ndarray, "moves 2"]:
        """The first and the largest step size of each of `moves`."""
        return np.stack([self.first_step_size, self.max_step_size], axis=1)

    def with_moves(self, *moves: Move | Propose | tuple[Propose, float]) -> "Kernel":
        """Add moves.

        Args:
            moves: given as to `Kernel`.

        Returns:
            A new kernel with this one's moves and those.
        """
        return Kernel([*self.moves, *moves], lockstep=self.schedule.turns is not None)

    def init(
        self,
        key: PRNGKeyArray,
        target: Target,
        *,
        start: Any = None,
        powers: Sequence[float] = (1.0,),
        warmup: int = 0,
    ) -> Chain:
        """Start a chain.

        Args:
            key: draws the first α's, unless `start` is given.
            target: from `make_target`.
            start: the state of every rung; by default one cluster of everything.
            powers: the tempering ladder, from 1 down.
            warmup: for how many iterations the step sizes adapt.

        Returns:
            The chain, with its likelihood evaluated.
        """
        dtype = jax.dtypes.canonicalize_dtype(target.z.dtype)
        if start is None:
            start = target.space.start(key, target.z.shape[1], dtype)
        state, log_likelihood = _evaluated(target, target.space.as_arrays(start, dtype))

        def on_every_rung(values: Array) -> Array:
            return jnp.stack([values] * len(powers))

        replicas = jax.tree.map(on_every_rung, state)
        chain = self.chain_from(replicas, jnp.asarray(powers, dtype), warmup, space=target.space)
        return chain._replace(log_likelihood=on_every_rung(log_likelihood))

    def chain_from(
        self,
        replicas: Any,
        powers: Array | np.ndarray,
        warmup: int,
        adapt_every: int = PAPER.adapt_every,
        *,
        space: Space = PARTITIONS,
    ) -> Chain:
        """Start a chain without evaluating or compiling anything.

        Args:
            replicas: a canonical state for each rung, stacked.
            powers: the tempering ladder, from 1 down, in the precision of the states.
            warmup: for how many iterations the step sizes adapt.
            adapt_every: the iterations between two adaptations.
            space: the target's.

        Returns:
            The chain, in NumPy arrays if `powers` is one. Its first iteration evaluates it.
        """
        xp: Any = powers.__array_namespace__()
        shape = len(powers), len(self.first_step_size), space.slots(replicas)
        tuning = Tuning(
            step_size=xp.broadcast_to(self.first_step_size[:, None], shape).astype(powers.dtype),
            tried=xp.zeros(shape, np.int32),
            accepted=xp.zeros(shape, np.int32),
        )
        return Chain(
            replicas=replicas,
            log_likelihood=xp.full_like(powers, np.nan),
            tuning=tuning,
            powers=xp.asarray(powers),
            rungs=xp.asarray(len(powers), np.int32),
            iteration=xp.asarray(0, np.int32),
            warmup=xp.asarray(warmup, np.int32),
            adapt_every=xp.asarray(adapt_every, np.int32),
        )

    def step(self, key: PRNGKeyArray, chain: Chain, target: Target) -> tuple[Chain, Info]:
        """One iteration on every rung, then the swaps between rungs. Pure: jit, scan and vmap it.

        Args:
            key: a new one for each iteration.
            chain: from `init`, or from the last step.
            target: the one that the chain was started on.

        Returns:
            The next chain, whose `state` is the draw, and the counts of what was tried.
        """
        return _step(self, key, chain, target)

    def step_with_cache(
        self, key: PRNGKeyArray, chain: Chain, target: Target, cache: Cache
    ) -> tuple[Chain, Info, Cache]:
        """As `step`, for a loop that lets the serial engine reuse work from one iteration to the next.

        Args:
            key, chain, target: as in `step`.
            cache: from `target.engine.empty_cache(dtype)`, or from the last step. No draw depends on it.

        Returns:
            What `step` does, and the next cache.
        """
        max_step_size = jnp.asarray(self.max_step_size, chain.powers.dtype)
        return iterate(self.schedule, max_step_size, *varying((key, chain, target, cache)))

    def tree_flatten(self) -> tuple[tuple, None]:
        """For JAX: the arrays of the kernel."""
        return (self.schedule, self.first_step_size, self.max_step_size), None

    @classmethod
    def tree_unflatten(cls, static: None, children: Any) -> "Kernel":
        """For JAX: the kernel with these arrays."""
        kernel = object.__new__(cls)
        kernel.schedule, kernel.first_step_size, kernel.max_step_size = children
        return kernel


# These two are jitted so that NumPy arrays become JAX's, and so that a loop in Python compiles only once.
@jax.jit
def _evaluated(target: Target, start: Any) -> tuple[Any, Float[Array, ""]]:
    target, start = varying((target, start))
    state = target.space.assess(start, target.prior).state
    cache = target.engine.evaluate(target.engine.empty_cache(target.z.dtype), state, jnp.asarray(True))
    return state, cache.evaluation.log_likelihood


@jax.jit
def _step(kernel: Kernel, key: PRNGKeyArray, chain: Chain, target: Target) -> tuple[Chain, Info]:
    chain, info, _ = kernel.step_with_cache(key, chain, target, target.engine.empty_cache(target.z.dtype))
    return chain, info
