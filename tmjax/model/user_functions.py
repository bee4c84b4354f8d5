"""Users' functions as parts of compiled programs: their names, and how JAX tells one from another."""

import hashlib
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Float

from tmjax.errors import InputError


class ByIdentity:
    """A wrapper that lets a callable that cannot be hashed be part of a compiled program's key."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.__name__ = function, name_of(function)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __hash__(self) -> int:
        return id(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByIdentity) and other.function is self.function


def hashable(function: Callable[..., Any]) -> Callable[..., Any]:
    try:
        hash(function)
    except TypeError:
        return ByIdentity(function)
    return function


def as_pytree(function: Callable[..., Any]) -> Partial:
    """Let a function travel with arrays. The arguments of a user's own `Partial` stay data."""
    return function if isinstance(function, Partial) else Partial(hashable(function))


def pinned(function: Partial, subject: str, *arguments: Any) -> Partial:
    """Tie a part of the model to the values that it reads now, such as a global in a loop over settings.

    JAX knows a function by its identity, and would go on using the program of its first values.
    `arguments` are like those that it will be called with.
    """
    return Partial(_Pinned(function, subject, arguments), function)


class _Pinned:
    """Two of these are equal only if their functions traced to the same operations and constants."""

    def __init__(self, function: Partial, subject: str, arguments: tuple[Any, ...]) -> None:
        self.__name__, self._subject = name_of(function), subject
        self._x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._shapes = jax.eval_shape(lambda: (function, arguments))
        self._digest = self._trace()

    def __call__(self, function: Partial, *arguments: Any) -> Any:
        if self._trace() != self._digest:
            raise InputError(
                f"{self._subject} reads a value that has changed since its target was made. Make the target "
                "again, or give the value to the function with jax.tree_util.Partial(function, value)."
            )
        # A target that is no argument of a compiled program still has NumPy's arrays.
        function, arguments = jax.tree.map(jnp.asarray, (function, arguments))
        return function(*arguments)

    def _trace(self) -> bytes:
        with jax.enable_x64(self._x64):
            traced = jax.make_jaxpr(lambda function, arguments: function(*arguments))(*self._shapes)
        digest = hashlib.sha256(re.sub("0x[0-9a-f]+", "", str(traced.jaxpr)).encode())
        for constant in traced.consts:
            is_key = jnp.issubdtype(constant.dtype, jax.dtypes.prng_key)
            with jax.ensure_compile_time_eval():
                digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
        return digest.digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Pinned) and other._digest == self._digest


def name_of(function: Callable[..., Any]) -> str:
    while isinstance(function, partial):
        function = function.func
    return getattr(function, "__name__", type(function).__name__)


def as_number(value: Any, like: Float[Array, ""], subject: str) -> Float[Array, ""]:
    """Check that a user's function returned one real number, and give it the precision of `like`."""
    is_array = isinstance(value, int | float) or hasattr(value, "dtype")
    if not is_array or jnp.shape(value) or jnp.result_type(value).kind not in "fiu":
        found = f"{jnp.result_type(value)} values of shape {jnp.shape(value)}" if is_array else repr(value)
        raise InputError(f"{subject} must return one number, on the log scale, and not {found}.")
    return jnp.asarray(value, like.dtype)
