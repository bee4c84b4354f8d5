"""The engines for trees of any depth, and the one place that chooses among them. Each takes a `Tree`."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from tmjax.model.likelihood.deep import serial
from tmjax.model.likelihood.deep.algebras import AsLogs
from tmjax.model.likelihood.deep.merges import log_derivative, log_exponents, log_weights, merges_of
from tmjax.model.likelihood.deep.rows import within_range
from tmjax.model.likelihood.deep.sets import Sets, make_sets
from tmjax.model.likelihood.deep.stages import staged_log_derivative
from tmjax.model.likelihood.deep.store import SetTiles, empty_node_cache, in_tiles
from tmjax.model.likelihood.engine import Cache, Engine, Evaluation
from tmjax.model.likelihood.observations import Observations
from tmjax.model.native import as_native_function


def make_deep_engine(observations: Observations, dtype: type, *, incremental: bool) -> Engine:
    """Return the fastest engine whose numbers stay within `dtype`.

    `incremental` asks for an engine for chains that run in turn. Otherwise they run in lockstep.
    """
    sets, as_numbers = make_sets(observations, dtype), bool(within_range(observations, dtype))
    if incremental and as_numbers:
        return SerialDeepEngine(in_tiles(sets))
    return BatchedDeepEngine(sets, as_numbers)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SerialDeepEngine(Engine):
    """The engine for one chain at a time on a CPU. It recomputes only the nodes above a change."""

    tiles: SetTiles
    name: ClassVar[str] = "serial"
    incremental: ClassVar[bool] = True

    def working_values(self, rows: int, variables: int) -> int:
        return 2 * (variables + 4) * self.tiles.log_v.size

    def empty_cache(self, dtype: Any) -> Cache:
        return empty_node_cache(self.tiles)

    def evaluate(self, cache: Cache, tree: Any, wanted: Bool[Array, ""]) -> Cache:
        return as_native_function(serial.evaluate_nodes)(self.tiles, cache, tree.order, tree.heights, wanted)

    def rows_needed(self) -> int:
        return int(np.count_nonzero(self.tiles.weight))

    def shortened(self, rows: int) -> Self:
        kept = -(-rows // self.tiles.weight.shape[1])
        return jax.tree.map(lambda values: values[:kept] if values.ndim else values, self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BatchedDeepEngine(Engine):
    """The engine for many chains in lockstep, and for data too extreme for the serial engine.

    Unless `as_numbers`, it holds the polynomials as logarithms, which is slower but cannot overflow.
    """

    sets: Sets
    as_numbers: bool = field(metadata={"static": True})
    name: ClassVar[str] = "batched"

    def working_values(self, rows: int, variables: int) -> int:
        tables = variables**3 // 2
        return ((1 if self.as_numbers else 4) * variables + 16) * self.sets.log_z.size + tables

    def evaluate(self, cache: Cache, tree: Any, wanted: Bool[Array, ""]) -> Cache:
        sets: Any = self.sets
        derivative = staged_log_derivative if self.as_numbers else partial(log_derivative, AsLogs())
        merges = merges_of(tree.order, tree.heights)
        log_v, present = log_exponents(merges, sets.log_z, sets.present)
        log_u = log_weights(merges, log_v, present)
        values = derivative(merges, log_v, log_u, sets.member, sets.log_share)
        terms = sets.weight * values - sets.exponent_weight * jnp.exp(log_v[-1]) + sets.constant
        return cache._replace(evaluation=Evaluation(jnp.where(sets.weight > 0, terms, 0).sum()))

    def rows_needed(self) -> int:
        return int(np.count_nonzero(self.sets.weight))

    def shortened(self, rows: int) -> Self:
        return jax.tree.map(lambda values: values[..., :rows], self)
