"""Ask XLA's CPU back end to compile a whole loop nest as one native function.

By default XLA dispatches each small operation separately, which costs more than the arithmetic here. The
request is a hint that other back ends ignore, and results do not depend on it.
"""

import os
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, jaxprs_in_params

# The hint is experimental, and a release that mishandles it can abort the process. Raise this after running
# the tests and the benchmark on a newer JAX.
NEWEST_TESTED_JAX = (0, 12)

# WORKAROUND(jax<=0.12): a native function lacks XLA's runtime, so it may hold only these primitives. Others,
# such as scatter, sort and matrix products, may need the runtime.
_SELF_CONTAINED = """
    abs add and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy div dynamic_slice dynamic_update_slice eq exp expm1 floor gather ge gt
    integer_pow iota is_finite jit le log log1p lt max min mul ne neg not or pad pow random_bits
    random_fold_in random_split random_unwrap random_wrap reduce_and reduce_max reduce_min reduce_or
    reduce_precision reduce_sum rem reshape round select_n shift_left shift_right_logical sign slice
    split sqrt square squeeze stack sub transpose unstack while xor
""".split()  # noqa: SIM905

_CPU_OPTIONS: dict[str, Any] = {
    # This level is below the default. It compiles sooner, and these loops run as fast.
    "xla_backend_optimization_level": 1,
    # WORKAROUND(jax<=0.12): by default XLA hands large sums to a library, which needs the runtime too.
    "xla_cpu_experimental_ynn_fusion_type": "",
}

_inside = ContextVar("inside_native_function", default=False)


def hint_in_use() -> bool:
    """Return whether to give XLA the hint, which by default is whether this JAX has been tested with it.

    TMJAX_NATIVE_LOOPS=0 turns the hint off, and 1 turns it on even for an untested JAX.
    """
    choice = os.environ.get("TMJAX_NATIVE_LOOPS")
    return choice == "1" or (choice != "0" and jax.__version_info__[:2] <= NEWEST_TESTED_JAX)


def untested_jax_notice() -> str | None:
    if hint_in_use() or os.environ.get("TMJAX_NATIVE_LOOPS") == "0":
        return None
    newest = ".".join(map(str, NEWEST_TESTED_JAX))
    return (
        f"JAX {jax.__version__} is newer than tmjax was tested with ({newest}), so tmjax does without an "
        "experimental compiler hint. The results hold, but sampling on a CPU may be slower. "
        f"To have the hint, upgrade tmjax, or install 'jax=={newest}.*'."
    )


def cpu_options() -> dict[str, Any]:
    """Return the compiler options that go with the hint. A newer XLA may not know them, and gets none."""
    return _CPU_OPTIONS if hint_in_use() else {}


def as_native_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` with the hint. Under `vmap` the result runs on the members of the batch in turn.

    `function` must close over no array, and its last argument must be a scalar that it uses.
    """
    if _inside.get() or not hint_in_use():
        return function

    def anchored(*arguments: Any) -> Any:
        # WORKAROUND(jax<=0.12): JAX 0.10 aborts on a native function that leaves an argument unread, and no
        # later version is known to be safe. So the last argument is made to depend on all of them, through a
        # condition that is never true and that only the machine code drops.
        total = sum(leaf.reshape(-1)[0].astype(jnp.float32) for leaf in jax.tree.leaves(arguments))
        last = jnp.where((total < -1) & (total > 1), jnp.zeros_like(arguments[-1]), arguments[-1])
        token = _inside.set(True)
        try:
            # WORKAROUND(jax<=0.12): XLA fails on a native function that returns a single large array, which
            # it tries to share among threads. So `last` is returned as a second result.
            return function(*arguments[:-1], last), last
        finally:
            _inside.reset(token)

    try:
        from jax.experimental.xla_metadata import xla_metadata_call  # type: ignore[attr-defined]
    except ImportError:
        # WORKAROUND(jax<0.12): JAX 0.10 has this function in another module.
        from jax.experimental.scheduling_groups import xla_metadata_call  # type: ignore[no-redef]
    # WORKAROUND(jax<=0.12): without the hint the serial engine is slower, by 3.4 times on JAX 0.10 and 1.1
    # times on 0.12 (docs/background/performance.md).
    tagged = xla_metadata_call(anchored, xla_cpu_small_call="true", inlineable="false")
    # WORKAROUND(jax<=0.12): without the barrier XLA would move a constant argument inside the function, and
    # so leave it unread after all.
    return jax.custom_batching.sequential_vmap(lambda *given: tagged(*jax.lax.optimization_barrier(given))[0])


def self_contained(jaxpr: Jaxpr) -> bool:
    """Return whether a traced program has only primitives that a native function can hold."""
    return all(
        equation.primitive.name in _SELF_CONTAINED
        and all(map(self_contained, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
