"""Trees of any depth as the sampler's states."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from operator import itemgetter
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, PRNGKeyArray

from tmjax.base.wording import flag
from tmjax.errors import InputError
from tmjax.mcmc.deep.add_remove import add_or_remove_node
from tmjax.mcmc.deep.alphas import node_step, root_jump, subtree_step
from tmjax.mcmc.deep.regraft import regraft
from tmjax.mcmc.effort import DeepEffort, Effort
from tmjax.mcmc.move import Move
from tmjax.mcmc.space import START_RANGE, Assessment, Scouting, TreeSpace, with_factor
from tmjax.model.clades import clade_visits
from tmjax.model.deep.nodes import in_standard_order, inverse_order
from tmjax.model.deep.prior import draw_trees, tree_log_prior
from tmjax.model.deep.tree import Tree
from tmjax.model.likelihood import Observations
from tmjax.model.likelihood.deep.engines import make_deep_engine
from tmjax.model.likelihood.deep.rows import within_range
from tmjax.model.likelihood.engine import Engine
from tmjax.model.loops import take
from tmjax.model.priors import Prior, PriorTable


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DeepTrees(TreeSpace):
    """The `Space` of `Tree`. In canonical form a node's children are in the order of their first columns."""

    # A ladder hardly speeds up deep trees that are merely slow, so their scouts must be wholly apart.
    scouting: ClassVar[Scouting] = Scouting(scouts=6, annealing=100, stuck=0.99)
    effort: ClassVar[Effort] = DeepEffort()

    def start(self, key: PRNGKeyArray, variables: int, dtype: Any) -> Tree:
        # A tree of one node is the logistic model.
        alpha = jax.random.uniform(key, (), dtype, *START_RANGE)
        return Tree(jnp.arange(variables, dtype=jnp.int32), jnp.full(variables - 1, alpha))

    def assess(self, state: Tree, prior: PriorTable) -> Assessment:
        nodes, heights = state.nodes(), state.heights
        has_each_column = take(state.order, inverse_order(state.order)) == jnp.arange(state.size)
        possible = ((heights > 0) & (heights <= 1)).all()
        assessed = Assessment(
            state=Tree(*in_standard_order(state.order, nodes)),
            log_prior=jnp.where(possible, tree_log_prior(nodes, prior.log_shape, prior.log_alpha), -jnp.inf),
            well_formed=has_each_column.all() & ~jnp.isnan(heights).any(),
        )
        return with_factor(assessed, prior)

    def as_arrays(self, state: Any, dtype: Any) -> Tree:
        if not isinstance(state, Tree):
            raise InputError("A chain over trees of any depth starts from a tmjax.Tree.")
        return Tree(jnp.asarray(state.order, jnp.int32), jnp.asarray(state.heights, dtype))

    def compact(self, state: Tree) -> Tree:
        return Tree(state.order.astype(jnp.uint8), state.heights)

    def run_start(self, random: np.random.Generator, target: Any, *, dispersed: bool, given: Any) -> Tree:
        size = target.z.shape[1]
        if given is None:
            given = jax.tree.map(itemgetter(0), draw_trees(random, 1, size, node_weight=1, atom=0))
        elif not (isinstance(given, Tree) and np.shape(given.order) == (size,)):
            raise InputError(f"start= must be one tmjax.Tree of the {size} variables.")
        # New α's in the same order keep the shape.
        levels, rank = np.unique(given.heights, return_inverse=True)
        places = (np.arange(len(levels)) + random.uniform(0.1, 0.9, len(levels))) / len(levels)
        heights = np.interp(places, (0, 1), START_RANGE)[rank].astype(target.z.dtype)
        return Tree(np.asarray(given.order, np.int32), heights)

    def disagreement(self, states: Tree) -> float:
        # The events are that a tree has a clade.
        forest = states.forest()
        chains, draws = forest.root_alpha.shape
        visits = clade_visits(forest.ravel()).sums(np.repeat(np.arange(chains), draws))
        return float(np.ptp(visits, axis=0).max(initial=0) / draws)

    def make_engine(self, rows: Observations, dtype: type, *, incremental: bool) -> Engine:
        return make_deep_engine(rows, dtype, incremental=incremental)

    def has_fast_engine(self, rows: Observations, dtype: type, *, incremental: bool) -> bool:
        return bool(within_range(rows, dtype))

    def default_moves(self, variables: int, *, fixed_tree: bool, lockstep: bool) -> list[Move]:
        tries = max(variables, 4)
        shape_tries = 0 if fixed_tree else tries
        return [
            Move(root_jump, schedule="once"),
            Move(node_step, 0.7 * tries, step_size=0.5, max_step_size=4),
            Move(subtree_step, 0.1 * tries, step_size=0.5, max_step_size=4),
            Move(add_or_remove_node, 0.4 * shape_tries),
            Move(regraft, 1.8 * shape_tries),
        ]

    def same_shape(self, state: Tree, other: Tree) -> Bool[Array, ""]:
        one, two = state.nodes(), other.nodes()
        same_spans = (one.start == two.start) & (one.size == two.size)
        return (state.order == other.order).all() & same_spans.all()

    def simplest_states(self, variables: int) -> list[Any]:
        return [Tree(np.arange(variables), np.ones(variables - 1))]

    def prior_sampler(self, prior: Prior, variables: int) -> Callable[[np.random.Generator, int], Tree]:
        return lambda random, count: draw_trees(random, count, variables, prior.node_weight, prior.atom)

    def ignored_options(self, prior: Prior) -> dict[str, str]:
        reason = f"trees of any depth have a prior of their own, with {flag('node_weight')}"
        return {} if prior.concentration is None else {"concentration": reason}

    def prior_table(self, prior: Prior, variables: int, dtype: type) -> PriorTable:
        table = super().prior_table(prior, variables, dtype)
        if _differs_at_two_levels(table, Prior.table(prior, variables, dtype)):
            raise InputError(
                f"{type(prior).__name__} changes the prior of clusters or the density of an α, which trees "
                "of any depth do not read. Write the change as tmjax.Prior(log_factor=...), which they do."
            )
        return table

    def check_sampler(self, *, prior: Prior, moves: Sequence[Move] = (), guided: bool = True) -> None:
        if not guided:
            raise InputError(
                f"The paper's sampler is for trees of two levels. Leave out {flag('sampler')} for deeper "
                "ones."
            )
        for move in moves:
            if move.schedule == "each_cluster":
                raise InputError(
                    f"Move {move.name} is scheduled for each cluster, which suits two levels only. For trees "
                    "of any depth, make it a random move that picks its own node."
                )
        if prior.max_clusters is not None:
            raise InputError(
                f"{flag('max_clusters')} is for trees of two levels. With {flag('depth', 'any')}, ask for "
                f"fewer nodes with a {flag('node_weight')} below 1."
            )


def _differs_at_two_levels(own: PriorTable, usual: PriorTable) -> bool:
    """Find out whether a subclass of `Prior` overrides what only the paper's prior is made from."""
    methods = "alpha_log_density", "log_density"
    return (
        any(getattr(type(own), name) is not getattr(PriorTable, name) for name in methods)
        or not np.array_equal(own.log_cluster, usual.log_cluster)
        or bool(own.max_clusters != usual.max_clusters)
    )


DEEP_TREES = DeepTrees()
