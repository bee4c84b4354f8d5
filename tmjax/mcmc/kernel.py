"""The kernel: a list of moves, with `init` to start a chain and `step` to advance it.

`paper_kernel` lists the paper's moves, and `iteration.py` shows what a step does with them.
"""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, PRNGKeyArray

from tmjax.errors import InputError
from tmjax.mcmc import moves as built_in
from tmjax.mcmc.deep.space import DEEP_TREES
from tmjax.mcmc.iteration import Schedule, iterate
from tmjax.mcmc.move import SCHEDULES, Move, Propose, as_move
from tmjax.mcmc.partitions import PARTITIONS
from tmjax.mcmc.presets import PAPER
from tmjax.mcmc.space import Space
from tmjax.mcmc.state import Chain, Info, Tuning
from tmjax.mcmc.target import Target
from tmjax.model.likelihood.engine import Cache
from tmjax.model.loops import varying
from tmjax.model.user_functions import ByIdentity, hashable

_NUMBERS = "weight", "step_size", "max_step_size"
_FIXED = "name", "schedule", "target_rate", "accepts_itself"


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
    """

    def __init__(
        self, moves: Iterable[Move | Propose | tuple[Propose, float]], *, lockstep: bool = False
    ) -> None:
        ordered = sorted(map(as_move, moves), key=lambda move: SCHEDULES.index(move.schedule))
        if not ordered:
            raise InputError("A kernel needs at least one move.")
        self.schedule = _make_schedule(ordered, lockstep)
        # The moves' numbers are kept apart as data, so that a change of them compiles nothing.
        self._numbers = np.array([[getattr(move, name) for name in _NUMBERS] for move in ordered], float)
        self._bare_moves = tuple(
            Move(propose, **{name: getattr(move, name) for name in _FIXED})
            for move, propose in zip(ordered, self.schedule.proposals, strict=True)
        )

    @property
    def moves(self) -> tuple[Move, ...]:
        """The moves in the order of their schedules, which is the order of the counts in `Info`."""
        found = tuple(map(copy.copy, self._bare_moves))
        for row, move in enumerate(found):
            # Set directly, since under a JAX transformation the numbers are arrays that `Move` cannot check.
            for column, name in enumerate(_NUMBERS):
                number = self._numbers[..., row, column]
                is_known = not isinstance(number, jax.core.Tracer) and number.ndim == 0
                object.__setattr__(move, name, float(number) if is_known else number)
            if isinstance(move.propose, ByIdentity):
                object.__setattr__(move, "propose", move.propose.function)
        return found

    @property
    def step_limits(self) -> Float[Array | np.ndarray, "moves 2"]:
        """The first and the largest step size of each of `moves`."""
        return self._numbers[:, 1:].astype(np.float32)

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
        shape = len(powers), len(self._numbers), space.label_count(replicas)
        tuning = Tuning(
            step_size=xp.broadcast_to(self.step_limits[:, :1], shape).astype(powers.dtype),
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
        return iterate(self.schedule, *varying((key, chain, target, cache)))

    def tree_flatten(self) -> tuple[tuple, tuple[Move, ...]]:
        """Split the kernel into its arrays and the rest, for JAX."""
        return (self.schedule, self._numbers), self._bare_moves

    @classmethod
    def tree_unflatten(cls, bare_moves: tuple[Move, ...], arrays: Any) -> "Kernel":
        """Put together what `tree_flatten` has split."""
        kernel = object.__new__(cls)
        kernel._bare_moves, (kernel.schedule, kernel._numbers) = bare_moves, arrays
        return kernel


def paper_kernel(*, fixed_tree: bool = False) -> Kernel:
    """TM-MCMC: a step for α0 and for each α_k, then one split, merge or swap.

    Args:
        fixed_tree: leave out the moves that change the partition.

    Returns:
        The kernel, for any number of variables.
    """
    share = 0 if fixed_tree else 1 / 3
    return Kernel(
        [
            Move(built_in.alpha0_step, schedule="once"),
            Move(built_in.cluster_step, schedule="each_cluster"),
            Move(built_in.split_merge, weight=2 * share),
            Move(built_in.swap, weight=share),
        ]
    )


def auto_kernel(variables: int, *, fixed_tree: bool = False, lockstep: bool = False) -> Kernel:
    """The default moves, which the pairwise dependence guides.

    Args:
        variables: how many there are. An iteration has more tries at the tree for more of them.
        fixed_tree: leave out the moves that change the partition.
        lockstep: use the schedule that suits the batched engine, where every try costs a likelihood.

    Returns:
        The kernel.
    """
    return Kernel(
        PARTITIONS.default_moves(variables, fixed_tree=fixed_tree, lockstep=lockstep), lockstep=lockstep
    )


def deep_kernel(variables: int, *, fixed_tree: bool = False, lockstep: bool = False) -> Kernel:
    """The default moves for trees of any depth, which go with `make_target(z, depth="any")`.

    Args:
        variables: how many there are. An iteration has about three tries for each.
        fixed_tree: leave out the moves that change the tree's shape.
        lockstep: give all chains the same moves in the same order, which suits the batched engine.

    Returns:
        The kernel.
    """
    return Kernel(
        DEEP_TREES.default_moves(variables, fixed_tree=fixed_tree, lockstep=lockstep), lockstep=lockstep
    )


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


def _make_schedule(moves: Sequence[Move], lockstep: bool) -> Schedule:
    kinds = [move.schedule for move in moves]
    weights = np.array([move.weight * (move.schedule == "random") for move in moves], np.float32)
    return Schedule(
        proposals=tuple(hashable(move.propose) for move in moves),
        once=kinds.count("once"),
        each_cluster=kinds.count("each_cluster"),
        accept_themselves=tuple(bool(move.accepts_itself) for move in moves),
        target_rates=tuple(move.target_rate for move in moves),
        weights=weights,
        picks=np.int32(max(1, round(float(weights.sum()))) if weights.any() else 0),
        turns=_fixed_turns(moves) if lockstep else None,
        max_step_size=np.array([move.max_step_size for move in moves], np.float32),
    )


def _fixed_turns(moves: Sequence[Move]) -> Int[np.ndarray, " turns"]:
    """List each move as often as its weight, rounded up, with its turns spread evenly over the iteration."""
    repeats = [1 if move.schedule == "once" else math.ceil(move.weight) for move in moves]
    times = [((turn + 0.5) / count, move) for move, count in enumerate(repeats) for turn in range(count)]
    return np.array([move for _, move in sorted(times)], np.int32)
