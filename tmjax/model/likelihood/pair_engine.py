"""The engine of the pairwise likelihood, for trees of either depth. It reads the tables of `pair_scores.py`.

Each independent group adds up the scores of its pairs under every family. The family is then summed out with
equal prior weights, so the sampler's states and moves know nothing of it.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from tmjax.model.deep.tree import Tree
from tmjax.model.likelihood.engine import Cache, Engine, Evaluation
from tmjax.model.likelihood.pair_scores import KNOTS, knot_position, pair_layout
from tmjax.model.loops import switch, take, varying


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
    """The engine for many chains in lockstep."""

    coefficients: Float[Array, "*datasets families D offsets splines"]
    name: ClassVar[str] = "pairwise"

    def evaluate(self, cache: Cache, tree: Any, wanted: Bool[Array, ""]) -> Cache:
        by_group = self._by_group(_pairs_of(tree))
        highest = jax.lax.stop_gradient(by_group.max(0))
        total = (highest + jnp.log(jnp.exp(by_group - highest).mean(0))).sum()
        return cache._replace(evaluation=Evaluation(total))

    def group_scores(self, tree: Any) -> tuple[Int[Array, " D"], Float[Array, "families D"]]:
        """Return each variable's group, and each group's score under each family."""
        pairs = _pairs_of(tree)
        return pairs.group, self._by_group(pairs)

    def working_values(self, rows: int, variables: int) -> int:
        # Under vmap each chain takes a copy of its data set's tables.
        return math.prod(self.coefficients.shape[-4:]) + 20 * variables**2

    def _by_group(self, pairs: _Pairs) -> Float[Array, "families D"]:
        families, size, offsets, splines = self.coefficients.shape
        knot = jnp.clip(pairs.position.astype(jnp.int32), 0, KNOTS - 2)
        t = pairs.position - knot
        rest = 1 - t
        basis = rest**3 / 6, 2 / 3 - t * t * (1 - t / 2), 2 / 3 - rest * rest * (1 - rest / 2), t**3 / 6
        first = splines * jnp.arange(families * size * offsets, dtype=jnp.int32).reshape(-1, size, offsets)
        table = self.coefficients.reshape(-1)
        scores = sum(weight * take(table, first + knot + step) for step, weight in enumerate(basis))
        # Pairs across groups are independent, so a row of the layout adds only to its own variable's group.
        by_variable = jnp.where(pairs.dependent, scores, 0).sum(-1)
        return jnp.where(pairs.group == jnp.arange(size)[:, None], by_variable[:, None], 0).sum(-1)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SerialPairEngine(PairEngine):
    """The engine for one chain at a time on a CPU. It skips the proposals that cannot be accepted."""

    incremental: ClassVar[bool] = True

    def evaluate(self, cache: Cache, tree: Any, wanted: Bool[Array, ""]) -> Cache:
        return switch(
            wanted, [lambda: varying(cache), lambda: PairEngine.evaluate(self, cache, tree, wanted)]
        )


def _pairs_of(tree: Any) -> _Pairs:
    return _pairs_of_deep_tree(tree) if isinstance(tree, Tree) else _pairs_of_partition(*tree)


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

    # A height of 1 parts two independent groups.
    group = ((tree.heights == 1) & (places[:-1] < place[:, None])).sum(1, dtype=jnp.int32)
    return _Pairs(position, group[:, None] == take(group, pair_layout(size)[0]), group)  # type: ignore[arg-type]
