"""The engines for two-level trees, and the one place that chooses among them.

Each takes a tree as (labels, alpha0, alpha), with every cluster labelled by its first column.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from tmjax.errors import InputError
from tmjax.model.likelihood import batched, general, platforms
from tmjax.model.likelihood.engine import Cache, Engine, Evaluation
from tmjax.model.likelihood.observations import Observations, distinct_rows
from tmjax.model.likelihood.serial import evaluate as serial
from tmjax.model.likelihood.serial.tiles import Tiles, in_range, make_tiles
from tmjax.model.native import as_native_function


def make_engine(observations: Observations, dtype: type, *, incremental: bool) -> Engine:
    """Return the fastest engine whose numbers stay within `dtype`.

    `incremental` asks for an engine for chains that run in turn. Otherwise they run in lockstep.
    """
    if incremental and in_range(observations, dtype):
        return SerialEngine(make_tiles(observations, dtype))
    groups = None if observations.groups is None else observations.groups.astype(np.int32)
    observations = jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, observations)
    observations = observations._replace(groups=groups)
    if batched.holds(len(observations.log_z), dtype):
        return BatchedEngine.of(observations)
    return GeneralEngine(observations)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SerialEngine(Engine):
    """The engine for one chain at a time on a CPU. It recomputes only the clusters that a move changes."""

    tiles: Tiles
    name: ClassVar[str] = "serial"
    incremental: ClassVar[bool] = True
    working_arrays: ClassVar[int] = 5

    def empty_cache(self, dtype: Any) -> Cache:
        return serial.empty_cache(self.tiles)

    def evaluate(self, cache: Cache, tree: Any, wanted: Bool[Array, ""]) -> Cache:
        labels, alpha0, alpha = tree
        return as_native_function(serial.evaluate)(self.tiles, cache, labels, alpha0, alpha, wanted)


@platforms.native_on_cpu
def _batched_rows(rows: batched.Rows, labels: Array, alpha: Array, alpha0: Array) -> Float[Array, " N"]:
    return batched.batched_log_likelihood(rows, labels, alpha0, alpha)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BatchedEngine(Engine):
    """The engine for many chains in lockstep."""

    rows: batched.Rows
    weight: Float[Array, "*datasets N"]  # how many rows each stands for; padding has 0, and comes last
    name: ClassVar[str] = "batched"

    @classmethod
    def of(cls, observations: Observations) -> Self:
        """Make the engine, padded to the data's shape so that any data sets of one shape can be stacked."""
        kept, weight = distinct_rows(np.asarray(observations.present).T, np.asarray(observations.active).T)
        padding = 0, observations.log_z.shape[1] - len(kept)
        rows = jax.tree.map(
            lambda x: x[..., np.pad(kept, padding, "edge")], batched.prepare_rows(observations)
        )
        return cls(rows, np.pad(weight, padding).astype(observations.log_z.dtype))  # type: ignore[arg-type]

    def evaluate(self, cache: Cache, tree: Any, wanted: Bool[Array, ""]) -> Cache:
        """Evaluate even if not `wanted`, since under `vmap` a branch would only copy the data."""
        labels, alpha0, alpha = tree
        if not batched.holds(len(labels), alpha.dtype):
            raise InputError("This target was made in float64. Use it with jax_enable_x64 on, or remake it.")
        values = _batched_rows(self.rows, labels, alpha, alpha0)
        total = jnp.where(self.weight > 0, self.weight * values, 0).sum()
        return cache._replace(evaluation=Evaluation(total))

    def rows_needed(self) -> int:
        return int(np.count_nonzero(self.weight))

    def shortened(self, rows: int) -> Self:
        return jax.tree.map(lambda values: values[..., :rows], self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GeneralEngine(Engine):
    """The engine that rescales every polynomial, for more variables than the batched one takes in float32."""

    observations: Observations
    name: ClassVar[str] = "general"
    working_arrays: ClassVar[int] = 40

    def evaluate(self, cache: Cache, tree: Any, wanted: Bool[Array, ""]) -> Cache:
        total = general.row_log_likelihood(self.observations, *tree).sum()
        return cache._replace(evaluation=Evaluation(total))
