"""The one interface through which the sampler evaluates a likelihood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float


class Value(NamedTuple):
    """The index of an engine that keeps nothing else."""

    value: Float[Array, ""]


class Engine(ABC):
    """A data set, laid out for one way of computing its total log-likelihood.

    An engine is a pytree of arrays, so engines of one kind and shape stack, and share a compiled program.
    The sampler hands it a tree as any pytree, and never looks inside the cache. That has two parts: a
    store, which every evaluation passes on, and an index, which is kept only if its tree is accepted and
    whose `value` is that tree's log-likelihood.

    Attributes:
        name: for reports.
        incremental: whether it reuses work through its cache, with loops as long as the tree needs. Chains
            and rungs then run in turn, and a sweep begins by bringing the cache up to date. Otherwise all
            trees cost the same, and they run in lockstep under `vmap`.
        working_arrays: about how many arrays of the data's size an evaluation holds at once.
    """

    name: ClassVar[str]
    incremental: ClassVar[bool] = False
    working_arrays: ClassVar[int]

    def empty_cache(self, dtype: Any) -> tuple[Any, Any]:
        """A store and an index that describe no tree."""
        return None, Value(jnp.zeros((), dtype))

    @abstractmethod
    def evaluate(self, store: Any, index: Any, tree: Any, wanted: Bool[Array, ""]) -> tuple[Any, Any]:
        """The store, and the index of `tree`. Unless it is `wanted`, the index may hold anything."""

    def rows_needed(self) -> int:
        """The fewest rows that `shortened` may be given. Runs on the host."""
        return 0

    def shortened(self, rows: int) -> Self:
        """The same likelihood from the first `rows` alone, if this engine pays for rows that add nothing."""
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NoLikelihood(Engine):
    """A constant, so that the sampler draws from the prior."""

    name: ClassVar[str] = "none"
    working_arrays: ClassVar[int] = 0

    def evaluate(self, store: None, index: Value, tree: Any, wanted: Bool[Array, ""]) -> tuple[None, Value]:
        return store, Value(jnp.zeros_like(index.value))
