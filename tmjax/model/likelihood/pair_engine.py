"""The engine of the pairwise likelihood, for trees of either depth. It reads the tables of `pair_scores.py`.

Each independent group adds up the scores of its pairs under every family. The family is then summed out with
equal prior weights, so the sampler's states and moves know nothing of it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from tmjax.model.deep.tree import Tree
from tmjax.model.likelihood.engine import Cache, Engine, Evaluation
from tmjax.model.likelihood.pair_scores import KNOTS, knot_position, pair_layout
from tmjax.model.loops import get, loop, put, take, varying

_Tables = Float[Array, "families D offsets splines"]
# A sum of scores for each family.
_Totals = tuple[Array, ...]
_AddPair = Callable[[_Totals, Array, Array, Array], _Totals]
_AddLaterPairs = Callable[[Array, _Totals], _Totals]


class _Pairs(NamedTuple):
    """One tree as the tables read it.

    Attributes:
        position: each pair's α among the knots, in the order of `pair_layout`.
        dependent: whether that α is below 1.
        group: for each variable, a number below D that it shares with the others of its independent group.
    """

    position: Float[Array, "D offsets"]
    dependent: Bool[Array, "D offsets"]
    group: Int[Array, " D"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PairEngine(Engine):
    """The engine for many chains in lockstep. It scores all pairs at once."""

    coefficients: Float[Array, "*datasets families D offsets splines"]
    name: ClassVar[str] = "pairwise"

    def evaluate(self, cache: Cache, tree: Any, wanted: Bool[Array, ""]) -> Cache:
        return cache._replace(evaluation=Evaluation(_all_at_once(self.coefficients, tree)))

    def group_scores(self, tree: Any) -> tuple[Int[Array, " D"], Float[Array, "families D"]]:
        """Return each variable's group, and each group's score under each family."""
        return _group_scores(self.coefficients, tree)

    def working_values(self, rows: int, variables: int) -> int:
        # Under vmap each chain takes a copy of its data set's tables.
        return math.prod(self.coefficients.shape[-4:]) + 20 * variables**2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SerialPairEngine(PairEngine):
    """The engine for one chain at a time on a CPU. It skips independent pairs and unwanted trees."""

    incremental: ClassVar[bool] = True

    def evaluate(self, cache: Cache, tree: Any, wanted: Bool[Array, ""]) -> Cache:
        return cache._replace(evaluation=Evaluation(_pair_by_pair(self.coefficients, tree, wanted)))


def _spline(position: Float[Array, "*pairs"]) -> tuple[Int[Array, "*pairs"], list[Float[Array, "*pairs"]]]:
    """Find the first of the four B-splines that are not 0 at a position, and their values there."""
    first = jnp.clip(position.astype(jnp.int32), 0, KNOTS - 2)
    t, rest = position - first, first + 1 - position
    return first, [rest**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - rest * rest * (1 - rest / 2), t**3 / 6]


def _by_group(group: Int[Array, " D"], by_variable: Float[Array, "families D"]) -> Float[Array, "families D"]:
    return jnp.where(group == jnp.arange(len(group))[:, None], by_variable[:, None], 0).sum(-1)


def _families_summed_out(by_group: Float[Array, "families D"]) -> Float[Array, ""]:
    highest = jax.lax.stop_gradient(by_group.max(0))
    return (highest + jnp.log(jnp.exp(by_group - highest).mean(0))).sum()


def _groups_by_place(tree: Tree) -> Int[Array, " D"]:
    """Number the independent groups from left to right. A height of 1 parts two of them."""
    places = jnp.arange(tree.size)
    return ((tree.heights == 1) & (places[:-1] < places[:, None])).sum(1, dtype=jnp.int32)


# All pairs at once


def _all_at_once(coefficients: _Tables, tree: Any) -> Float[Array, ""]:
    return _families_summed_out(_group_scores(coefficients, tree)[1])


def _group_scores(coefficients: _Tables, tree: Any) -> tuple[Int[Array, " D"], Float[Array, "families D"]]:
    pairs = _pairs_of_deep_tree(tree) if isinstance(tree, Tree) else _pairs_of_partition(*tree)
    (first, weights), (*rows, splines) = _spline(pairs.position), coefficients.shape
    first += splines * jnp.arange(math.prod(rows), dtype=jnp.int32).reshape(rows)
    scores = sum(weight * take(coefficients.reshape(-1), first + k) for k, weight in enumerate(weights))
    # Pairs across groups are independent, so a row of the layout adds only to its own variable's group.
    return pairs.group, _by_group(pairs.group, jnp.where(pairs.dependent, scores, 0).sum(-1))


def _pairs_of_partition(
    labels: Int[Array, " D"], alpha0: Float[Array, ""], alpha: Float[Array, " D"]
) -> _Pairs:
    within = alpha0 * take(alpha, labels)[:, None]
    together = labels[:, None] == take(labels, pair_layout(len(labels))[0])  # type: ignore[arg-type]
    return _Pairs(
        position=jnp.where(together, knot_position(within), knot_position(alpha0)),
        dependent=jnp.where(together, within, alpha0) < 1,
        group=jnp.where(alpha0 == 1, labels, 0),
    )


def _pairs_of_deep_tree(tree: Tree) -> _Pairs:
    size, places = tree.size, jnp.arange(tree.size, dtype=jnp.int32)
    place = jnp.where(tree.order == places[:, None], places, 0).sum(1, dtype=jnp.int32)
    partners = take(place, pair_layout(size)[0])  # type: ignore[arg-type]
    left, right = jnp.minimum(place[:, None], partners), jnp.maximum(place[:, None], partners)

    # Two variables meet at the greatest height between their places. Row k of `highest` has the greatest of
    # each 2^k neighbouring heights, and two such spans cover any stretch.
    highest = [knot_position(tree.heights)]
    while (span := 2 ** (len(highest) - 1)) * 2 < size:
        highest.append(jnp.maximum(highest[-1], jnp.pad(highest[-1][span:], (0, span))))
    row = take(np.log2(np.maximum(np.arange(size), 1)).astype(np.int32), right - left)
    spans, start = jnp.concatenate(highest), row * (size - 1)
    position = jnp.maximum(take(spans, start + left), take(spans, start + right - (1 << row)))

    group = take(_groups_by_place(tree), place)
    return _Pairs(position, group[:, None] == take(group, pair_layout(size)[0]), group)  # type: ignore[arg-type]


# One pair at a time


@jax.custom_jvp
def _pair_by_pair(coefficients: _Tables, tree: Any, wanted: Bool[Array, ""]) -> Float[Array, ""]:
    """Add up the same scores in loops over single numbers, which a CPU does several times as fast."""
    families, size, offsets, splines = coefficients.shape
    table, nothing = coefficients.reshape(-1), (jnp.zeros((), coefficients.dtype),) * families

    def with_pair(totals: _Totals, one: Array, other: Array, position: Array) -> _Totals:
        low, high = jnp.minimum(one, other), jnp.maximum(one, other)
        # This is the pair's place in `pair_layout`.
        row = (
            jnp.where(
                2 * (high - low) <= size, low * offsets + high - low, high * offsets + size - high + low
            )
            - 1
        )
        first, weights = _spline(position)
        starts = ((family * size * offsets + row) * splines + first for family in range(families))
        return tuple(
            total + sum(weight * get(table, start + k) for k, weight in enumerate(weights))
            for total, start in zip(totals, starts, strict=True)
        )

    group, later_pairs = (_walk_deep_tree if isinstance(tree, Tree) else _walk_partition)(tree, with_pair)

    def add_variable(number: Array, by_variable: Float[Array, "D families"]) -> Float[Array, "D families"]:
        return put(by_variable, jnp.stack(later_pairs(number, nothing)), number)

    by_variable = loop(0, wanted * (size - 1), add_variable, jnp.zeros((size, families), coefficients.dtype))
    return _families_summed_out(_by_group(group, by_variable.T))


@_pair_by_pair.defjvp
def _with_slope(arguments: tuple[Any, ...], changes: tuple[Any, ...]) -> tuple[Array, Array]:
    """Loops of unknown length cannot be differentiated backwards, so the other form gives the gradient."""
    return jax.jvp(partial(_all_at_once, arguments[0]), (arguments[1],), (changes[1],))


def _walk_partition(tree: Any, with_pair: _AddPair) -> tuple[Int[Array, " D"], _AddLaterPairs]:
    """Return the groups, and a function that adds the dependent pairs of one column with the later ones."""
    labels, alpha0, alpha = tree
    within = alpha0 * take(alpha, labels)
    positions, of_root = knot_position(within), knot_position(alpha0)
    size, group = len(labels), jnp.where(alpha0 == 1, labels, 0)
    columns = jnp.arange(size, dtype=jnp.int32)
    next_in_group = jnp.where((group == group[:, None]) & (columns > columns[:, None]), columns, size).min(1)

    def later_pairs(column: Array, totals: _Totals) -> _Totals:
        def add(so_far: tuple[Array, _Totals]) -> tuple[Array, _Totals]:
            other, totals = so_far
            position = jnp.where(get(labels, other) == get(labels, column), get(positions, column), of_root)
            return varying((get(next_in_group, other), with_pair(totals, column, other, position)))

        first = jnp.where(get(within, column) < 1, get(next_in_group, column), size)
        return jax.lax.while_loop(lambda so_far: so_far[0] < size, add, varying((first, totals)))[1]

    return group, later_pairs


def _walk_deep_tree(tree: Tree, with_pair: _AddPair) -> tuple[Int[Array, " D"], _AddLaterPairs]:
    """Do as `_walk_partition`, but by places in the tree's order, where a group's members are adjacent."""
    group, positions = _groups_by_place(tree), knot_position(tree.heights)
    ends = (group <= group[:, None]).sum(1, dtype=jnp.int32)

    def later_pairs(place: Array, totals: _Totals) -> _Totals:
        def add(other: Array, so_far: tuple[Array, _Totals]) -> tuple[Array, _Totals]:
            position = jnp.maximum(so_far[0], get(positions, other - 1))
            return position, with_pair(so_far[1], get(tree.order, place), get(tree.order, other), position)

        return loop(place + 1, get(ends, place), add, (get(positions, place), totals))[1]

    return group, later_pairs
