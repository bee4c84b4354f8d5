"""Sample a batch of replicates together, and reduce each to one row of results."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from tmjax.errors import InputError
from tmjax.mcmc.datasets import sample_datasets
from tmjax.mcmc.run.devices import on_cpu, place
from tmjax.mcmc.run.plan import Plan
from tmjax.model.user_functions import name_of
from tmjax.study.cells import datasets_of
from tmjax.study.design import Arm
from tmjax.study.folder import KEY, OF_THE_MACHINE
from tmjax.study.scores import Replicate, Score


class _Stopwatch:
    """Follows a run's progress, and times the kept draws alone: no compiling, warm-up or checks."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.seconds, self._clock, self._last = 0.0, clock, clock()

    def __call__(self, phase: str, done: int, total: int) -> None:
        now = self._clock()
        # Each round of sampling first reports that it has done nothing.
        self.seconds += (now - self._last) * (phase == "sampling" and done > 0)
        self._last = now


def run_batch(arm: Arm, replicates: Sequence[int], plan: Plan, scores: Sequence[Score]) -> pd.DataFrame:
    """Make the rows of these replicates. The plan's engine must be chosen already."""
    began, cell, sampler = time.process_time(), arm.cell, arm.sampler
    engine, devices = place(plan.engine, jax.local_devices())
    # On a CPU the time of its cores is the steadier measure, since other programs do not add to it.
    stopwatch = _Stopwatch(time.process_time if on_cpu(devices) else time.perf_counter)
    datasets = datasets_of(cell, replicates, plan.seed)
    runs = sample_datasets(
        datasets,
        plan,
        sampler.prior,
        arm.space,
        moves=sampler.moves,
        kernel=sampler.kernel,
        summarised=False,
        devices=jax.local_devices(),
        streams=[cell.stream(replicate) for replicate in replicates],
        progress=stopwatch,
    )
    # Ctrl-C keeps the draws so far, which must not pass for finished replicates.
    if any(run.stopped == "interrupted" for run in runs):
        raise KeyboardInterrupt
    work = np.array([run.length * len(run.powers) for run in runs])

    rows = []
    for number, dataset in zip(replicates, datasets, strict=True):
        # Each replicate's draws are let go once they are scored.
        replicate = Replicate(cell, number, dataset.z, runs.pop(0))
        row: dict[str, Any] = dict(zip(KEY, (cell.name, arm.name, number), strict=True))
        row["invalid"] = sum(move["invalid"] for move in replicate.run.moves)
        _add(row, cell.labels, f"The labels of cell {cell.name}")
        for score in scores:
            _add(row, score(replicate), f"The score {name_of(score)}")
        rows.append(row)
    return pd.DataFrame(rows).assign(
        seconds=[float(f"{share:.4g}") for share in stopwatch.seconds * work / work.sum()],
        cpu_seconds=float(f"{(time.process_time() - began) / len(replicates):.4g}"),
        engine=engine,
        device=devices[0].device_kind,
    )


def _add(row: dict[str, Any], columns: Any, subject: str) -> None:
    if not isinstance(columns, Mapping):
        raise InputError(f"{subject} must give a dict of columns, and not a {type(columns).__name__}.")
    for name, value in columns.items():
        if not isinstance(name, str) or name in row or name in OF_THE_MACHINE:
            raise InputError(f"{subject} gives the column {name!r}, which is taken or is no text. Rename it.")
        plain = np.asarray(value)
        if plain.ndim or (plain.dtype.kind not in "biufU" and value is not None):
            raise InputError(f"{subject} must give one number or text for {name!r}, and not {value!r}.")
        row[name] = plain.item()
