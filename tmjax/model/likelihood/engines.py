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
from tmjax.model.likelihood import general
from tmjax.model.likelihood.batched import platforms
from tmjax.model.likelihood.batched import rows as batched
from tmjax.model.likelihood.engine import Engine, Value
from tmjax.model.likelihood.observations import Observations, distinct_rows
from tmjax.model.likelihood.serial import evaluate as serial
from tmjax.model.likelihood.serial.tiles import Tiles, in_range, lay_out
from tmjax.model.native import as_one_kernel


def make_engine(observations: Observations, dtype: type, *, incremental: bool) -> Engine:
    """The fastest engine whose numbers stay within `dtype`, for chains in turn or in lockstep."""
    if incremental and in_range(observations, dtype):
        return SerialEngine(lay_out(observations, dtype))
    groups = None if observations.groups is None else observations.groups.astype(np.int32)
    observations = observations._replace(log_z=observations.log_z.astype(dtype), groups=groups)
    if batched.holds(len(observations.log_z), dtype):
        return BatchedEngine.of(observations)
    return GeneralEngine(observations)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SerialEngine(Engine):
    """For a chain at a time on a CPU. It recomputes only the clusters that a move changes."""

    tiles: Tiles
    name: ClassVar[str] = "serial"
    incremental: ClassVar[bool] = True
    working_arrays: ClassVar[int] = 5

    def empty_cache(self, dtype: Any) -> tuple[serial.Store, serial.Index]:
        return serial.empty(self.tiles)

    def evaluate(
        self, store: serial.Store, index: serial.Index, tree: Any, wanted: Bool[Array, ""]
    ) -> tuple[serial.Store, serial.Index]:
        return as_one_kernel(serial.evaluate)(self.tiles, store, index, *tree, wanted)


@platforms.native_on_cpu
def _batched_rows(rows: batched.Rows, labels: Array, alpha: Array, alpha0: Array) -> Float[Array, " N"]:
    return batched.row_log_likelihood(rows, labels, alpha0, alpha)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BatchedEngine(Engine):
    """For many chains in lockstep."""

    rows: batched.Rows
    weight: Float[Array, " N"]  # how many rows this one stands for; those at 0 come last
    name: ClassVar[str] = "batched"
    working_arrays: ClassVar[int] = 10

    @classmethod
    def of(cls, observations: Observations) -> Self:
        """Keeps the data's shape, so that any data sets of one shape can be stacked."""
        kept, weight = distinct_rows(np.asarray(observations.present).T, np.asarray(observations.active).T)
        padding = 0, observations.log_z.shape[1] - len(kept)
        rows = jax.tree.map(lambda x: x[..., np.pad(kept, padding, "edge")], batched.prepare(observations))
        return cls(rows, np.pad(weight, padding).astype(observations.log_z.dtype))  # type: ignore[arg-type]

    def evaluate(self, store: None, index: Value, tree: Any, wanted: Bool[Array, ""]) -> tuple[None, Value]:
        """Also when not `wanted`: under `vmap` a branch would save nothing, and copy the data."""
        labels, alpha0, alpha = tree
        if not batched.holds(len(labels), alpha.dtype):
            raise InputError("This target was made in float64. Use it with jax_enable_x64 on, or remake it.")
        values = _batched_rows(self.rows, labels, alpha, alpha0)
        return store, Value(jnp.where(self.weight > 0, self.weight * values, 0).sum())

    def rows_needed(self) -> int:
        return int(np.count_nonzero(self.weight))

    def shortened(self, rows: int) -> Self:
        return jax.tree.map(lambda values: values[..., :rows], self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GeneralEngine(Engine):
    """The recursion that rescales everything, for more variables than the batched engine takes in float32."""

    observations: Observations
    name: ClassVar[str] = "general"
    working_arrays: ClassVar[int] = 40

    def evaluate(self, store: None, index: Value, tree: Any, wanted: Bool[Array, ""]) -> tuple[None, Value]:
        return store, Value(general.row_log_likelihood(*self.observations, *tree).sum())
