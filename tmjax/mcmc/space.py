"""All that the kernel knows about its states. A state may be any pytree of arrays of fixed shapes."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray


class Assessment(NamedTuple):
    """A proposed state, as the kernel goes on with it.

    Attributes:
        state: in its canonical form, so that no move can be biased by how an earlier one wrote it.
        log_prior: up to a constant; -inf outside the support.
        well_formed: False if it is no state at all, which is a fault of the move.
    """

    state: Any
    log_prior: Float[Array, ""]
    well_formed: Bool[Array, ""]


class Space(ABC):
    """A kind of state, with its prior. It is part of a `Target`, so a subclass must be a pytree.

    A state has a fixed number of slots for clusters. A move scheduled for "each_cluster" runs for the
    occupied ones, and has a step size for each. The defaults suit a state without clusters.
    """

    @abstractmethod
    def start(self, key: PRNGKeyArray, variables: int, dtype: Any) -> Any:
        """Where a chain begins if it is given no start."""

    @abstractmethod
    def assess(self, state: Any, prior: Any) -> Assessment:
        """The canonical form and the log prior of whatever a move returned. `prior` is the target's."""

    def log_prior(self, state: Any, prior: Any) -> Float[Array, ""]:
        """Of a state that is canonical already."""
        return self.assess(state, prior).log_prior

    def as_arrays(self, state: Any, dtype: Any) -> Any:
        """A user's start, in the types that the chain keeps."""

        def as_array(value: Any) -> Array:
            value = jnp.asarray(value)
            return value.astype(dtype if jnp.issubdtype(value.dtype, jnp.floating) else value.dtype)

        return jax.tree.map(as_array, state)

    def compact(self, state: Any) -> Any:
        """The state as a draw, of which millions may be kept."""
        return state

    def slots(self, states: Any) -> int:
        """How many slots a state has. `states` may be stacked."""
        return 1

    def occupied(self, state: Any) -> Bool[Array, " slots"]:
        """The slots that hold a cluster."""
        return jnp.ones(self.slots(state), bool)

    def update_weights(self, state: Any) -> Float[Array, " slots"]:
        """In lockstep, how often each slot is picked. No move that keeps the clusters may change this."""
        return self.occupied(state).astype(float)

    def same_clusters(self, state: Any, other: Any) -> Bool[Array, ""]:
        """Whether two canonical states differ in their parameters at most."""
        return jnp.asarray(True)
