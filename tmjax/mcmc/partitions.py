"""The paper's states: a partition of the variables, α0, and an α_k for each cluster."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, PRNGKeyArray

from tmjax.base.wording import flag
from tmjax.errors import InputError
from tmjax.mcmc import moves
from tmjax.mcmc.helpers import cluster_sizes, columns
from tmjax.mcmc.move import Move
from tmjax.mcmc.space import START_RANGE, Assessment, TreeSpace, with_factor
from tmjax.mcmc.state import State
from tmjax.model.deep.tree import Tree
from tmjax.model.likelihood import Observations
from tmjax.model.likelihood.batched import holds
from tmjax.model.likelihood.engine import Engine
from tmjax.model.likelihood.engines import make_engine
from tmjax.model.likelihood.serial.tiles import in_range
from tmjax.model.loops import take
from tmjax.model.partitions import draw_partitions, together
from tmjax.model.priors import Prior, PriorTable

# When all chains take the same moves in the same order ("in lockstep"), a cluster is picked at random for the
# step of its α. A variable on its own is picked this much less often, since its α has no effect.
_SINGLETON_WEIGHT = 0.05


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Partitions(TreeSpace):
    """The `Space` of the paper's `State`. In canonical form a cluster's label is its lowest column."""

    def start(self, key: PRNGKeyArray, variables: int, dtype: Any) -> State:
        # The paper starts from one cluster of everything.
        alpha0, alpha = jax.random.uniform(key, (2,), dtype, *START_RANGE)
        return State(labels=jnp.zeros(variables, jnp.int32), alpha0=alpha0, alpha=jnp.full(variables, alpha))

    def assess(self, state: State, prior: PriorTable) -> Assessment:
        column, variables = columns(state.labels), len(state.labels)
        share_label = state.labels[:, None] == state.labels
        labels = jnp.where(share_label, column, variables).min(1)
        sizes = jnp.where(labels == column, share_label.sum(1, dtype=jnp.int32), 0)
        valid_labels = jnp.clip(state.labels, 0, variables - 1)
        alpha = take(state.alpha, valid_labels)
        has_nan = jnp.isnan(alpha).any() | jnp.isnan(state.alpha0)
        assessed = Assessment(
            state=State(labels=labels, alpha0=state.alpha0, alpha=alpha),
            log_prior=prior.log_density(sizes, state.alpha0, alpha),
            well_formed=(valid_labels == state.labels).all() & ~has_nan,
        )
        return with_factor(assessed, prior)

    def as_arrays(self, state: Any, dtype: Any) -> State:
        labels, alpha0, alpha = state
        return State(
            labels=jnp.asarray(labels, jnp.int32),
            alpha0=jnp.asarray(alpha0, dtype),
            alpha=jnp.asarray(alpha, dtype),
        )

    def compact(self, state: State) -> State:
        return state._replace(labels=state.labels.astype(jnp.uint8))

    def label_count(self, states: State) -> int:
        return states.labels.shape[-1]

    def occupied(self, state: State) -> Bool[Array, " D"]:
        return state.labels == columns(state.labels)

    def update_weights(self, state: State) -> Float[Array, " D"]:
        sizes = cluster_sizes(state.labels)
        return jnp.where(sizes == 1, _SINGLETON_WEIGHT, sizes > 0)

    def same_clusters(self, state: State, other: State) -> Bool[Array, ""]:
        same = self.same_shape(state, other)
        # Here the labels decide which clusters are picked, but a subclass may let the α's have a say.
        return same if type(self) is Partitions else same & super().same_clusters(state, other)

    def run_start(self, random: np.random.Generator, target: Any, *, dispersed: bool, given: Any) -> State:
        size, most_clusters = target.z.shape[1], int(target.prior.max_clusters)
        # Dispersed chains begin with a log-uniform number of clusters, and the paper's with one.
        log_uniform = int((most_clusters + 1) ** random.uniform())
        clusters = log_uniform if dispersed else 1
        labels = random.integers(clusters, size=size) if given is None else _given_labels(given, target)
        first_columns: Any = np.argmax(labels[:, None] == labels, axis=1).astype(np.int32)
        alpha: Any = random.uniform(*START_RANGE, size + 1).astype(target.z.dtype)
        return State(labels=first_columns, alpha0=alpha[-1], alpha=alpha[first_columns])

    def disagreement(self, states: State) -> float:
        # The events are that a pair shares a cluster.
        clusters = states.forest().clusters
        return float(np.ptp([together(chain) for chain in clusters], axis=0).max() / clusters.shape[1])

    def make_engine(self, rows: Observations, dtype: type, *, incremental: bool) -> Engine:
        return make_engine(rows, dtype, incremental=incremental)

    def has_fast_engine(self, rows: Observations, dtype: type, *, incremental: bool) -> bool:
        return bool(in_range(rows, dtype) if incremental else holds(len(rows.log_z), dtype))

    def default_moves(self, variables: int, *, fixed_tree: bool, lockstep: bool) -> list[Move]:
        tries = 0 if fixed_tree else max(variables, 4)
        root = [Move(moves.alpha0_step, schedule="once"), Move(moves.ridge_step, schedule="once")]
        if lockstep:
            return [
                *root,
                Move(moves.cluster_step, max(2, variables / 3), schedule="each_cluster"),
                Move(moves.reallocate, 0.4 * tries),
                Move(moves.unscreened_split_merge, 0.6 * tries, name="guided_split_merge"),
            ]
        return [
            *root,
            Move(moves.cluster_step, schedule="each_cluster"),
            Move(moves.reallocate, 0.75 * tries),
            Move(moves.guided_split_merge, 0.5 * tries),
        ]

    def same_shape(self, state: State, other: State) -> Bool[Array, ""]:
        return (state.labels == other.labels).all()

    def simplest_states(self, variables: int) -> list[Any]:
        return [np.zeros(variables, int), np.arange(variables)]

    def prior_sampler(self, prior: Prior, variables: int) -> Callable[[np.random.Generator, int], State]:
        table = prior.table(variables)

        def draw(random: np.random.Generator, count: int) -> State:
            labels = draw_partitions(random, count, np.asarray(table.log_cluster), int(table.max_clusters))
            alphas = np.minimum((1 - random.random((count, variables + 1))) / (1 - prior.atom), 1)
            return State(labels, alphas[:, -1], np.take_along_axis(alphas, labels, 1))  # type: ignore[arg-type]

        return draw

    def ignored_options(self, prior: Prior) -> dict[str, str]:
        return {} if prior.node_weight == 1 else {"node_weight": f"it needs {flag('depth', 'any')}"}


def _given_labels(given: Any, target: Any) -> np.ndarray:
    size, most_clusters = target.z.shape[1], int(target.prior.max_clusters)
    labels = np.empty(0) if isinstance(given, State | Tree) else np.asarray(given)
    if labels.shape != (size,):
        raise InputError(f"start= must give a cluster's label for each of the {size} variables.")
    if len(np.unique(labels)) > most_clusters:
        raise InputError(f"start= has more clusters than the {most_clusters} that the prior allows.")
    return labels


PARTITIONS = Partitions()
