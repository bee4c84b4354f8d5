"""Users' functions as parts of compiled programs: their names, and how JAX tells one from another."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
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
