"""The few operations whose best form differs between a CPU and an accelerator.

The form is chosen when a program is compiled, so compiling for CUDA anywhere gives what a GPU would run.
"""

from collections.abc import Callable
from functools import partial, reduce
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, Shaped

from tmjax.model.likelihood import fastmath
from tmjax.model.loops import Values, get, varying
from tmjax.model.native import as_native_function

# An accelerator's kernels must fit its registers, so they are cut up as the variables grow. Each cut stores
# some arrays. The cuts come one at a time where they can, so that the cost rises gradually.
ROOT_IN_KERNEL = 16  # up to this D, the contraction's kernel computes the root's values itself
ONE_SCAN = 18  # up to this length, one kernel takes all the steps of a `scan`
ONE_CONTRACTION = 20  # up to this D, one kernel applies all the terms
ONE_GROUPED_CONTRACTION = 16  # the limit is lower with occurrence times, which keep the root's values in use
SPELT_OUT = 32  # beyond this D, separate code for every variable takes too long to compile
BLOCK = 8  # a kernel takes this many variables when it cannot take them all


def scan(step: Callable[[Values, Any], tuple[Values, Any]], start: Values, steps: Any) -> tuple[Values, Any]:
    """Run `lax.scan`, unrolled on an accelerator, where each launch of a kernel is costly.

    A CPU keeps the loop, since it would compute each unrolled step many times over.
    """
    return lax.platform_dependent(
        varying(start), steps, cpu=partial(lax.scan, step), default=partial(_unrolled, step)
    )


def _unrolled(
    step: Callable[[Values, Any], tuple[Values, Any]], start: Values, steps: Any
) -> tuple[Values, Any]:
    length = len(jax.tree.leaves(steps)[0])
    if not ONE_SCAN < length <= SPELT_OUT:
        return lax.scan(step, start, steps, unroll=True if length <= ONE_SCAN else BLOCK)
    # WORKAROUND(jax<=0.12): two kernels are needed, and XLA would not cut where the fewest values cross.
    first, second = (jax.tree.map(itemgetter(half), steps) for half in np.s_[: length // 2, length // 2 :])
    middle, early = lax.scan(step, start, first, unroll=True)
    end, late = lax.scan(step, lax.optimization_barrier(middle), second, unroll=True)
    return end, jax.tree.map(lambda *halves: jnp.concatenate(halves), early, late)


def sum_over_variables(values: Float[Array, "D N"]) -> Float[Array, " N"]:
    """Sum over the first axis in pieces, since a long GPU kernel would spill if it took all terms at once."""
    total = values[0]
    for position in range(1, len(values)):
        if len(values) > SPELT_OUT and position % (2 * BLOCK) == 0:
            total = stored_on_accelerator(total)
        total += values[position]
    return total


def sum_of_pairs(values: Int[Array, "D D N"]) -> Int[Array, "D N"]:
    """Sum over the first axis. A GPU uses reductions, since it would store some terms of a spelt-out sum."""

    def in_reductions(values: Int[Array, "D D N"]) -> Int[Array, "D N"]:
        # WORKAROUND(jax<=0.12): XLA would share a sum of 32 terms or more among threads, which takes many
        # times the instructions.
        pieces = np.array_split(np.arange(len(values)), -(-len(values) // 31))
        return reduce(jnp.add, (values[piece[0] : piece[-1] + 1].sum(0, values.dtype) for piece in pieces))

    return lax.platform_dependent(values, cpu=partial(reduce, jnp.add), default=in_reductions)


def native_on_cpu(function: Callable[..., Array]) -> Callable[..., Array]:
    """Compile `function` as a native function on a lone CPU device, and in the ordinary way elsewhere.

    A batch then runs one member at a time. A whole batch would not fit a CPU's caches, and waking its threads
    costs more than a small pass does.
    """
    traced_once = jax.jit(function)

    def run(*arguments: Any) -> Array:
        # Rows may be divided among several CPU devices, and a native function cannot talk to the others.
        if jax.default_backend() != "cpu" or jax.device_count() > 1:
            return traced_once(*arguments)
        return lax.platform_dependent(*arguments, cpu=as_native_function(traced_once), default=traced_once)

    return run


def stored(values: Values) -> Values:
    """Return the same values, but make XLA write them to memory, which ends a pass over the data here."""
    # WORKAROUND(jax<=0.12): left alone, XLA splits passes badly on a GPU, and repeats them on a CPU.
    return lax.platform_dependent(values, cpu=_behind_a_branch, default=lax.optimization_barrier)


def stored_on_cpu(values: Values) -> Values:
    """Apply `stored` on a CPU only, for values that an accelerator does better to keep in registers."""
    return lax.platform_dependent(values, cpu=_behind_a_branch, default=lambda values: values)


def stored_on_accelerator(values: Values) -> Values:
    """Apply `stored` on an accelerator only, for values that a CPU does better to pass on."""
    return lax.platform_dependent(values, cpu=lambda values: values, default=lax.optimization_barrier)


def _behind_a_branch(values: Values) -> Values:
    # WORKAROUND(jax<=0.12): on a CPU, JAX 0.10 drops barriers before it fuses, but it fuses nothing across a
    # branch. No later version is known to keep them.
    always = lax.optimization_barrier(jnp.asarray(True))
    return lax.cond(always, lambda values: values, partial(jax.tree.map, jnp.zeros_like), values)


def not_unrolled(values: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """Return the same values, such that a GPU kernel that reads them gives each thread one row, not four.

    XLA gives a thread four rows whenever their number in the whole batch divides by four. Our longest kernels
    then outgrow the registers, and spill many times the bytes that they were meant to move. XLA does not do
    so to a kernel that concatenates more than ten arrays (`MayCausePerformanceDropIfUnrolled` in its
    gpu_fusible.cc). So the values are hidden among others, and fetched by an index that XLA cannot foresee.
    Unlike padding to odd sizes this holds under any `vmap`, and leaves the batch's sharding alone.

    Give it a value that the kernel only loads, since whatever computes the value may be computed twice.
    """
    # WORKAROUND(jax<=0.12): tests/test_gpu_model.py will say when this is no longer needed.
    return lax.platform_dependent(values, cpu=lambda values: values, default=_out_of_a_concatenation)


def _out_of_a_concatenation(values: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    decoys = [jnp.full_like(values, number) for number in range(10)]
    return get(jnp.stack([values, *decoys]), lax.optimization_barrier(jnp.uint32(0)))


def quick_exp(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return exp(x) for x below 709. Where the result would underflow it may be 1e-308."""
    return lax.platform_dependent(x, cpu=fastmath.exp, default=jnp.exp)


def quick_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Return log(x) for x that is positive, finite and not subnormal."""
    return lax.platform_dependent(x, cpu=fastmath.log, default=jnp.log)
