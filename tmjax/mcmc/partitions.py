"""The paper's states: a partition of the variables, α0, and an α_k for each cluster."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from tmjax.mcmc.helpers import cluster_sizes, columns
from tmjax.mcmc.space import Assessment, Space
from tmjax.mcmc.state import State
from tmjax.model.loops import take
from tmjax.model.priors import PriorTable

# Every α starts below 1, so that no start is impossible under any likelihood.
START_RANGE = 0.3, 0.95
# In lockstep, how often a variable on its own has its α updated, relative to a cluster.
_SINGLETON_WEIGHT = 0.05


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Partitions(Space):
    """The space of `State`. In canonical form a cluster's label, and so its slot, is its first column."""

    def start(self, key: PRNGKeyArray, variables: int, dtype: Any) -> State:
        """One cluster of everything, as in the paper."""
        alpha0, alpha = jax.random.uniform(key, (2,), dtype, *START_RANGE)
        return State(labels=jnp.zeros(variables, jnp.int32), alpha0=alpha0, alpha=jnp.full(variables, alpha))

    def assess(self, state: State, prior: PriorTable) -> Assessment:
        column, variables = columns(state.labels), len(state.labels)
        together = state.labels[:, None] == state.labels
        labels = jnp.where(together, column, variables).min(1)
        sizes = jnp.where(labels == column, together.sum(1, dtype=jnp.int32), 0)
        in_range = jnp.clip(state.labels, 0, variables - 1)
        alpha = take(state.alpha, in_range)
        has_nan = jnp.isnan(alpha).any() | jnp.isnan(state.alpha0)
        return Assessment(
            state=State(labels=labels, alpha0=state.alpha0, alpha=alpha),
            log_prior=prior.log_density(sizes, state.alpha0, alpha),
            well_formed=(in_range == state.labels).all() & ~has_nan,
        )

    def log_prior(self, state: State, prior: PriorTable) -> Float[Array, ""]:
        return prior.log_density(cluster_sizes(state.labels), state.alpha0, state.alpha)

    def as_arrays(self, state: Any, dtype: Any) -> State:
        labels, alpha0, alpha = state
        return State(
            labels=jnp.asarray(labels, jnp.int32),
            alpha0=jnp.asarray(alpha0, dtype),
            alpha=jnp.asarray(alpha, dtype),
        )

    def compact(self, state: State) -> State:
        return state._replace(labels=state.labels.astype(jnp.uint8))

    def slots(self, states: State) -> int:
        return states.labels.shape[-1]

    def occupied(self, state: State) -> Bool[Array, " D"]:
        return state.labels == columns(state.labels)

    def update_weights(self, state: State) -> Float[Array, " D"]:
        sizes = cluster_sizes(state.labels)
        return jnp.where(sizes == 1, _SINGLETON_WEIGHT, sizes > 0)

    def same_clusters(self, state: State, other: State) -> Bool[Array, ""]:
        return (state.labels == other.labels).all()


PARTITIONS = Partitions()
