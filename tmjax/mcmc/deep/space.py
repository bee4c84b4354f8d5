"""Trees of any depth as the sampler's states."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PRNGKeyArray

from tmjax.errors import InputError
from tmjax.mcmc.partitions import START_RANGE
from tmjax.mcmc.space import Assessment, Space
from tmjax.model.deep.nodes import in_standard_order, inverse_order
from tmjax.model.deep.prior import tree_log_prior
from tmjax.model.deep.tree import Tree
from tmjax.model.loops import take
from tmjax.model.priors import PriorTable


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DeepTrees(Space):
    """The space of `Tree`. In canonical form each node's children are in the order of their first columns."""

    def start(self, key: PRNGKeyArray, variables: int, dtype: Any) -> Tree:
        """The logistic model: one node."""
        alpha = jax.random.uniform(key, (), dtype, *START_RANGE)
        return Tree(jnp.arange(variables, dtype=jnp.int32), jnp.full(variables - 1, alpha))

    def assess(self, state: Tree, prior: PriorTable) -> Assessment:
        nodes, heights = state.nodes(), state.heights
        has_each_column = take(state.order, inverse_order(state.order)) == jnp.arange(state.size)
        possible = ((heights > 0) & (heights <= 1)).all()
        return Assessment(
            state=Tree(*in_standard_order(state.order, nodes)),
            log_prior=jnp.where(possible, tree_log_prior(nodes, prior.log_shape, prior.log_alpha), -jnp.inf),
            well_formed=has_each_column.all() & ~jnp.isnan(heights).any(),
        )

    def log_prior(self, state: Tree, prior: PriorTable) -> Float[Array, ""]:
        return tree_log_prior(state.nodes(), prior.log_shape, prior.log_alpha)

    def as_arrays(self, state: Any, dtype: Any) -> Tree:
        if not isinstance(state, Tree):
            raise InputError("A chain over trees of any depth starts from a tmjax.Tree.")
        return Tree(jnp.asarray(state.order, jnp.int32), jnp.asarray(state.heights, dtype))

    def compact(self, state: Tree) -> Tree:
        return Tree(state.order.astype(jnp.uint8), state.heights)


DEEP_TREES = DeepTrees()
