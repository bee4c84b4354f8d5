"""The few operations whose best form differs between a CPU and an accelerator.

The form is chosen when a program is compiled, so compiling for CUDA anywhere gives what a GPU would run.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, Shaped

from tmjax.model.likelihood import fastmath
from tmjax.model.native import as_native_function

Values = TypeVar("Values")
# An accelerator takes up to this many slots in one kernel. More would outgrow its registers.
ONE_KERNEL = 16
# Beyond that it takes them in blocks, which are smaller since each adds to the time to compile.
BLOCK = 8


def scan(step: Callable[[Values, Any], tuple[Values, Any]], start: Values, steps: Any) -> tuple[Values, Any]:
    """`lax.scan`, unrolled where kernels are dear. A CPU would compute each unrolled step many times over."""
    rolled = partial(lax.scan, step)
    unroll = True if len(jax.tree.leaves(steps)[0]) <= ONE_KERNEL else BLOCK
    return lax.platform_dependent(start, steps, cpu=rolled, default=partial(rolled, unroll=unroll))


def over_slots(combine: Callable[[Array, Array], Array], values: Shaped[Array, "D N"]) -> Shaped[Array, " N"]:
    """Unlike a reduction this fuses with its neighbours, and needs none of the CPU's libraries."""
    return reduce(combine, values)


def sum_of_pairs(values: Int[Array, "D D N"]) -> Int[Array, "D N"]:
    """Over the first axis. A GPU would store some of the D terms if they were spelt out."""
    spelt_out, reduction = partial(reduce, jnp.add), partial(jnp.sum, axis=0, dtype=values.dtype)
    return lax.platform_dependent(values, cpu=spelt_out, default=reduction)


def native_on_cpu(function: Callable[..., Array]) -> Callable[..., Array]:
    """On a lone CPU device, `as_native_function(function)`; elsewhere `function`.

    A whole batch would not fit a CPU's caches, and waking its threads costs more than a small pass does.
    """
    traced_once = jax.jit(function)

    def run(*arguments: Any) -> Array:
        # Rows may be divided among several CPU devices, and a native function cannot talk to the others.
        if jax.default_backend() != "cpu" or jax.device_count() > 1:
            return traced_once(*arguments)
        return lax.platform_dependent(*arguments, cpu=as_native_function(traced_once), default=traced_once)

    return run


def stored(values: Values) -> Values:
    """End a pass here. Left alone, XLA splits passes badly on a GPU, and repeats them on a CPU."""
    return lax.platform_dependent(values, cpu=_behind_a_branch, default=lax.optimization_barrier)


def stored_on_cpu(values: Values) -> Values:
    """As `stored`, for values that an accelerator does better to keep in registers."""
    return lax.platform_dependent(values, cpu=_behind_a_branch, default=lambda values: values)


def _behind_a_branch(values: Values) -> Values:
    """On a CPU, JAX 0.10 drops barriers before it fuses. But it fuses nothing across a branch."""
    always = lax.optimization_barrier(jnp.asarray(True))
    return lax.cond(always, lambda values: values, partial(jax.tree.map, jnp.zeros_like), values)


def quick_exp(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For x below 709. Where the result would underflow it may be 1e-308."""
    return lax.platform_dependent(x, cpu=fastmath.exp, default=jnp.exp)


def quick_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """For positive, finite, normal x."""
    return lax.platform_dependent(x, cpu=fastmath.log, default=jnp.log)
