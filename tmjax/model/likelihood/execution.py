"""The two ways in which an engine has the sampler's loops, branches and updates written.

Both compute the same thing. One is fast for a single chain on a CPU, and the other under `vmap` on a GPU.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from tmjax.model.loops import get, loop, put, switch

# From one rung's constants, the rung and the cache, to the next rung and cache.
UpdateRung = Callable[[Any, Any, Any], tuple[Any, Any]]


class InTurn:
    """Chains and rungs run one after another, and share one cache. Work that is not needed is skipped.

    Attributes:
        refreshing_turns: how many turns a sweep in lockstep sets aside to bring the cache up to date.
    """

    refreshing_turns = 1

    def must_refresh(self, log_likelihood: Float[Array, ""]) -> Bool[Array, ""]:
        """A sweep must always evaluate its first state, since the cache may describe another rung's."""
        return jnp.asarray(True)

    def map_chains(self, run: Callable[[Any], Any], chains: Any) -> Any:
        return lax.map(run, chains)

    def map_rungs(
        self, update: UpdateRung, constants: Any, rungs: Any, in_use: Int[Array, ""], cache: Any
    ) -> tuple[Any, Any]:
        """Update the first `in_use` of the stacked rungs, so that the spare ones cost nothing."""

        def update_next(index: Int[Array, ""], so_far: tuple[Any, Any]) -> tuple[Any, Any]:
            rungs, cache = so_far
            its_constants, rung = jax.tree.map(lambda values: get(values, index), (constants, rungs))
            rung, cache = update(its_constants, rung, cache)
            return jax.tree.map(lambda values, new: put(values, new, index), rungs, rung), cache

        if _length(rungs) == 1:
            return update_next(jnp.int32(0), (rungs, cache))
        return loop(0, in_use, update_next, (rungs, cache))

    def switch_unless(
        self, skipped: Bool[Array, ""], default: Callable, index: Int[Array, ""], branches: Sequence[Callable]
    ) -> Callable:
        """Return a function that is `default` if `skipped`, and otherwise `branches[index]`."""
        return lambda *operands: switch(jnp.where(skipped, 0, index + 1), [default, *branches], *operands)

    def add_at(self, counts: Array, amount: Array, *index: Int[Array, ""]) -> Array:
        """`counts.at[index].add(amount)`."""
        return put(counts, get(counts, *index) + amount, *index)


class SideBySide:
    """Chains and rungs run at once under `vmap`, and keep nothing in a cache. The methods are `InTurn`'s."""

    refreshing_turns = 0

    def must_refresh(self, log_likelihood: Float[Array, ""]) -> Bool[Array, ""]:
        """Only a new chain, whose likelihood is still unknown, must evaluate its first state."""
        return jnp.isnan(log_likelihood)

    def map_chains(self, run: Callable[[Any], Any], chains: Any) -> Any:
        return jax.vmap(run)(chains)

    def map_rungs(
        self, update: UpdateRung, constants: Any, rungs: Any, in_use: Int[Array, ""], cache: Any
    ) -> tuple[Any, Any]:
        if _length(rungs) == 1:
            return InTurn().map_rungs(update, constants, rungs, in_use, cache)
        return jax.vmap(update, in_axes=(0, 0, None))(constants, rungs, cache)[0], cache

    def switch_unless(
        self, skipped: Bool[Array, ""], default: Callable, index: Int[Array, ""], branches: Sequence[Callable]
    ) -> Callable:
        # Chains in lockstep share `index` but not `skipped`. Kept apart, the switch stays a real branch.
        return lambda *operands: select(skipped, default(*operands), switch(index, branches, *operands))

    def add_at(self, counts: Array, amount: Array, *index: Int[Array, ""]) -> Array:
        # Under vmap an update in place would be a scatter, and on a GPU a launch of its own.
        for axis, position in enumerate(index):
            amount &= lax.broadcasted_iota(jnp.int32, counts.shape, axis) == position
        return counts + amount


def select(condition: Bool[Array, ""], if_true: Any, if_false: Any) -> Any:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), if_true, if_false)


def _length(stacked: Any) -> int:
    return len(jax.tree.leaves(stacked)[0])
