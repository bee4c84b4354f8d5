"""Turn data sets into targets, and sort them into batches that share one compiled program."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from tmjax.errors import InputError
from tmjax.mcmc.run.devices import place
from tmjax.mcmc.run.hosts import Hosts
from tmjax.mcmc.target import Target, target_of
from tmjax.model.depths import Depth
from tmjax.model.likelihood import observe
from tmjax.model.likelihood.deep.rows import within_range
from tmjax.model.likelihood.observations import Dataset
from tmjax.model.likelihood.serial.tiles import in_range
from tmjax.model.priors import Prior

# Rounding in a float32 log-likelihood grows with the values summed, and must stay well below 0.1.
FLOAT32_MOST_VALUES = 20_000


def float32_holds(dataset: Dataset, depth: Depth = 2) -> bool:
    small = int(np.count_nonzero(~np.isnan(dataset.z))) <= FLOAT32_MOST_VALUES
    holds = in_range if depth == 2 else within_range
    return small and bool(holds(observe(*dataset), np.float32))  # type: ignore[arg-type]


def common_datasets(datasets: Sequence[Dataset], settings: str, hosts: Hosts) -> list[Dataset]:
    """The first host's data sets. Each host fits its own margins, and may round them differently."""
    different = InputError(
        "The hosts have different data or settings. Start every task with the same files and options."
    )
    if not hosts.agree_on(settings + repr(jax.tree.map(np.shape, datasets))):
        raise different

    def common(values: np.ndarray) -> np.ndarray:
        copies = hosts.gather(values)
        if not np.allclose(copies[1:], copies[0], rtol=1e-3, equal_nan=True):
            raise different
        return copies[0]

    return jax.tree.map(common, list(datasets))


def batches(
    datasets: Sequence[Dataset],
    prior: Prior,
    precision: str,
    devices: Sequence[Any] | None = None,
    engine: str | None = None,
    depth: Depth = 2,
) -> list[dict[int, Target]]:
    """Targets by position. Shorter data sets get empty rows; float32 gives way to float64 where it must."""
    lengths: dict[int, int] = {}
    for z, *_ in datasets:
        lengths[z.shape[1]] = max(lengths.get(z.shape[1], 0), len(z))
    incremental = place(engine, devices).engine == "serial"
    groups: dict[Any, dict[int, Target]] = {}
    for position, dataset in enumerate(datasets):
        z, times, thresholds, block_size = dataset
        padding = (0, lengths[z.shape[1]] - len(z)), (0, 0)
        dtype = np.float32 if precision == "float32" and float32_holds(dataset, depth) else np.float64
        padded = Dataset(
            z=np.pad(z, padding, constant_values=np.nan),
            times=None if times is None else np.pad(times, padding),
            thresholds=thresholds,
            block_size=None if block_size is None else np.pad(block_size, padding[0], constant_values=1),
        )
        target = target_of(padded, prior, depth=depth, incremental=incremental, dtype=dtype)
        groups.setdefault((jax.tree.structure(target), z.shape[1], dtype), {})[position] = target
    return [_shortened(group) for group in groups.values()]


def _shortened(group: dict[int, Target]) -> dict[int, Target]:
    """Without the rows that no data set needs, which are most of a censored series."""
    needed = max(target.engine.rows_needed() for target in group.values())
    # Rounded up, so that the next batch of similar data sets is likely to share the program.
    step = 2 ** max(0, needed.bit_length() - 4)
    rows = step * -(-needed // step)
    return {
        position: target._replace(engine=target.engine.shortened(rows)) for position, target in group.items()
    }
