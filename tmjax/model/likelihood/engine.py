"""The one interface through which the sampler evaluates a likelihood."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jaxtyping import Bool, Float

from tmjax.model.likelihood.execution import InTurn, SideBySide
from tmjax.model.loops import for_all, switch, varying
from tmjax.model.user_functions import as_number


class Evaluation(NamedTuple):
    """What an engine that reuses no work knows of a state.

    Attributes:
        log_likelihood: of all the data.
    """

    log_likelihood: Float[Array, ""]


class Cache(NamedTuple):
    """What one evaluation hands to the next. The sampler reads only `evaluation.log_likelihood`.

    Attributes:
        store: working memory. It is passed on whether the state was accepted or not.
        evaluation: what is known of one state, with its `log_likelihood`. After a rejection the sampler puts
            the earlier one back.
    """

    store: Any
    evaluation: Any


class Engine(ABC):
    """A data set, laid out for one way of computing its total log-likelihood.

    A subclass needs only `evaluate`. It must be a pytree of arrays, as `jax.tree_util.register_dataclass`
    makes it, so that engines of one kind and shape stack and share a compiled program.

    Attributes:
        name: for reports.
        incremental: whether it reuses work through its cache, with loops as long as the tree needs. Chains
            and rungs then run in turn, and a sweep begins by bringing the cache up to date. Otherwise all
            states cost the same, and they run side by side under `vmap`.
        working_arrays: about how many arrays of the data's size an evaluation holds at once, unless
            `working_values` says otherwise.
    """

    name: ClassVar[str] = "custom"
    incremental: ClassVar[bool] = False
    working_arrays: ClassVar[int] = 10

    @abstractmethod
    def evaluate(self, cache: Cache, tree: Any, wanted: Bool[Array, ""]) -> Cache:
        """Compute the log-likelihood of one state.

        Args:
            cache: from `empty_cache`, or from an earlier evaluation.
            tree: the sampler's state, in canonical form.
            wanted: if False the result is not read, the state may hold anything, and the work may be skipped.

        Returns:
            The cache with this state's evaluation: `cache._replace(evaluation=Evaluation(log_likelihood))`.
        """

    def evaluate_if_wanted(self, cache: Cache, tree: Any, wanted: Bool[Array, ""]) -> Cache:
        """Do as `evaluate` does, but surely skip the work if no chain of the batch wants it.

        Args:
            cache, tree, wanted: as in `evaluate`.

        Returns:
            What `evaluate` does.
        """
        if self.incremental:
            return self.evaluate(cache, tree, wanted)
        branches: list[Any] = [lambda: varying(self.evaluate(cache, tree, wanted)), lambda: varying(cache)]
        return switch(for_all(~wanted), branches)

    def empty_cache(self, dtype: Any) -> Cache:
        """Make a cache that describes no state.

        Args:
            dtype: the precision of the chain.

        Returns:
            A cache with the shapes that `evaluate` returns.
        """
        return Cache(store=None, evaluation=Evaluation(jnp.zeros((), dtype)))

    @property
    def execution(self) -> InTurn | SideBySide:
        """The forms of loops, branches and updates that are fast with this engine. The kernel uses them."""
        return InTurn() if self.incremental else SideBySide()

    def working_values(self, rows: int, variables: int) -> int:
        """Estimate the memory of one evaluation, which decides how many chains a device runs at once.

        Args:
            rows, variables: the shape of the data.

        Returns:
            About how many numbers it holds at once.
        """
        return self.working_arrays * rows * variables

    def rows_needed(self) -> int:
        """Count the rows that add to the likelihood, on the host.

        Returns:
            The fewest rows that `shortened` may be given.
        """
        return 0

    def shortened(self, rows: int) -> Self:
        """Drop the rows that add nothing, if this engine pays for them.

        Args:
            rows: how many to keep, at least `rows_needed()`.

        Returns:
            An engine with the same likelihood.
        """
        return self


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NoLikelihood(Engine):
    """A constant likelihood, so that the sampler draws from the prior."""

    name: ClassVar[str] = "none"
    working_arrays: ClassVar[int] = 0

    def evaluate(self, cache: Cache, tree: Any, wanted: Bool[Array, ""]) -> Cache:
        return cache._replace(evaluation=Evaluation(jnp.zeros_like(cache.evaluation.log_likelihood)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OwnLikelihood(Engine):
    """A user's function of a state and the data, which returns the log-likelihood in all or of each row."""

    function: Partial
    z: Float[Array, "*datasets N D"]

    def evaluate(self, cache: Cache, tree: Any, wanted: Bool[Array, ""]) -> Cache:
        value = self.function(tree, self.z)
        total = value.sum() if getattr(value, "shape", None) == self.z.shape[:1] else value
        number = as_number(total, cache.evaluation.log_likelihood, "log_likelihood=")
        # A chain would never leave +inf. As a NaN it is rejected, counted and warned of.
        return cache._replace(evaluation=Evaluation(varying(jnp.where(number < jnp.inf, number, jnp.nan))))
