"""The one interface through which the sampler evaluates a likelihood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float


class Evaluation(NamedTuple):
    """What an engine that reuses no work knows of a tree."""

    log_likelihood: Float[Array, ""]


class Cache(NamedTuple):
    """What one evaluation hands to the next. The sampler reads only `evaluation.log_likelihood`.

    Attributes:
        store: working memory. It is passed on whether the tree was accepted or not.
        evaluation: what is known of one tree, with its `log_likelihood`. After a rejection the sampler puts
            the earlier one back.
    """

    store: Any
    evaluation: Any


class Engine(ABC):
    """A data set, laid out for one way of computing its total log-likelihood.

    An engine is a pytree of arrays, so engines of one kind and shape stack, and share a compiled program.
    The tree that it evaluates is the sampler's state, which may be any pytree.

    Attributes:
        name: for reports.
        incremental: whether it reuses work through its cache, with loops as long as the tree needs. Chains
            and rungs then run in turn, and a sweep begins by bringing the cache up to date. Otherwise all
            trees cost the same, and they run in lockstep under `vmap`.
        working_arrays: about how many arrays of the data's size an evaluation holds at once, unless
            `working_values` says otherwise.
    """

    name: ClassVar[str]
    incremental: ClassVar[bool] = False
    working_arrays: ClassVar[int]

    def working_values(self, rows: int, variables: int) -> int:
        """About how many numbers an evaluation holds at once, for data of this shape."""
        return self.working_arrays * rows * variables

    def empty_cache(self, dtype: Any) -> Cache:
        """A cache that describes no tree."""
        return Cache(store=None, evaluation=Evaluation(jnp.zeros((), dtype)))

    @abstractmethod
    def evaluate(self, cache: Cache, tree: Any, wanted: Bool[Array, ""]) -> Cache:
        """The cache with the evaluation of `tree`, which may hold anything unless it is `wanted`."""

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

    def evaluate(self, cache: Cache, tree: Any, wanted: Bool[Array, ""]) -> Cache:
        return cache._replace(evaluation=Evaluation(jnp.zeros_like(cache.evaluation.log_likelihood)))
