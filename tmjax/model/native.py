"""Ask XLA's CPU back end to compile a whole loop nest as one native function.

By default it dispatches each small operation separately, which costs more than the arithmetic here.
The request is a hint that other back ends ignore, and results do not depend on it.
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

# Others, such as scatter, sort and matrix products, may need XLA's runtime, which such a function lacks.
_SELF_CONTAINED = """
    abs add and argmax argmin bitcast_convert_type broadcast_in_dim ceil clamp concatenate cond
    convert_element_type copy div dynamic_slice dynamic_update_slice eq exp expm1 floor gather ge gt
    integer_pow iota is_finite jit le log log1p lt max min mul ne neg not or pad pow random_bits
    random_fold_in random_split random_unwrap random_wrap reduce_and reduce_max reduce_min reduce_or
    reduce_precision reduce_sum rem reshape round select_n shift_left shift_right_logical sign slice
    split sqrt square squeeze stack sub transpose unstack while xor
""".split()  # noqa: SIM905

_CPU_OPTIONS: dict[str, Any] = {
    # Lower than the default: it compiles sooner, and these loops run as fast.
    "xla_backend_optimization_level": 1,
    # Otherwise large sums go to a library, which needs the runtime too.
    "xla_cpu_experimental_ynn_fusion_type": "",
}

_inside = ContextVar("inside_native_function", default=False)


def hint_in_use() -> bool:
    """TMJAX_NATIVE_LOOPS=0 turns the hint off, and 1 turns it on even for an untested JAX."""
    choice = os.environ.get("TMJAX_NATIVE_LOOPS")
    return choice == "1" or (choice != "0" and jax.__version_info__[:2] <= NEWEST_TESTED_JAX)


def untested_jax_notice() -> str | None:
    """What to tell someone whose JAX is too new for the hint."""
    if hint_in_use() or os.environ.get("TMJAX_NATIVE_LOOPS") == "0":
        return None
    newest = ".".join(map(str, NEWEST_TESTED_JAX))
    return (
        f"JAX {jax.__version__} is newer than tmjax was tested with ({newest}), so tmjax does without an "
        "experimental compiler hint. The results hold, but sampling on a CPU may be slower. "
        f"To have the hint, upgrade tmjax, or install 'jax=={newest}.*'."
    )


def cpu_options() -> dict[str, Any]:
    """The compiler options that go with the hint. A newer XLA may not know them."""
    return _CPU_OPTIONS if hint_in_use() else {}


def as_native_function(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` must close over no array, and its last argument must be a scalar that it needs.

    Under `vmap` it runs on the members of the batch in turn.
    """
    if _inside.get() or not hint_in_use():
        return function

    def anchored(*arguments: Any) -> Any:
        # JAX 0.10 aborts on such a function if it leaves an argument unread. So the last one depends on
        # them all, through a condition that is never true and that only the machine code drops.
        total = sum(leaf.reshape(-1)[0].astype(jnp.float32) for leaf in jax.tree.leaves(arguments))
        last = jnp.where((total < -1) & (total > 1), jnp.zeros_like(arguments[-1]), arguments[-1])
        token = _inside.set(True)
        try:
            # It also fails on one that returns a single large array, which it tries to share among threads.
            return function(*arguments[:-1], last), last
        finally:
            _inside.reset(token)

    try:
        from jax.experimental.xla_metadata import xla_metadata_call  # type: ignore[attr-defined]
    except ImportError:  # JAX 0.10
        from jax.experimental.scheduling_groups import xla_metadata_call  # type: ignore[no-redef]
    tagged = xla_metadata_call(anchored, xla_cpu_small_call="true", inlineable="false")
    # XLA would move a constant argument inside, and so leave it unread after all.
    return jax.custom_batching.sequential_vmap(lambda *given: tagged(*jax.lax.optimization_barrier(given))[0])


def self_contained(jaxpr: Jaxpr) -> bool:
    return all(
        equation.primitive.name in _SELF_CONTAINED
        and all(map(self_contained, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )
