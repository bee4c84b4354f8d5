"""Run what is left of a design, batch by batch."""

import datetime
import os
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import jax
import pandas as pd
from rich.console import Console
from rich.progress import Progress

from tmjax.base.files import with_home
from tmjax.base.validation import whole_number
from tmjax.base.wording import counted
from tmjax.errors import InputError
from tmjax.mcmc.run.devices import describe_devices, on_cpu, place
from tmjax.mcmc.run.plan import Plan
from tmjax.model.native import untested_jax_notice
from tmjax.study import jobs, slurm
from tmjax.study.batch import run_batch
from tmjax.study.design import Arm, Design, arms_of, plan_of
from tmjax.study.folder import claim, merge_batches, read_rows, release, save_batch, saved_settings
from tmjax.study.results import Results
from tmjax.study.settings import describe


def run(
    design: Design,
    folder: str | os.PathLike[str],
    *,
    batch: int | None = None,
    hosts: int | None = None,
    host: int | None = None,
    progress: bool = True,
) -> Results:
    """Run a study, or whatever of it the folder does not hold yet.

    Replicates are sampled together in batches, and each batch is saved. So a study can be stopped at any
    time, and the same call resumes it. A folder takes more cells, samplers and replicates later, and refuses
    a change to those that it has.

    Args:
        design: the study.
        folder: where its results are kept. Once all are there, they are one table, `replicates.csv`.
        batch: the replicates that run together; by default 25, or on a GPU all that fit.
        hosts: how many processes share the work, through the folder; under SLURM's `srun`, its tasks.
        host: which of them this is, from 0.
        progress: say on standard error what runs where, and how far it has come.

    Returns:
        The design's results. With several hosts, those that have been finished so far.
    """
    if not isinstance(design, Design):
        raise InputError(f"run needs a tmjax.study.Design, not a {type(design).__name__}.")
    task, path = slurm.own_task(os.environ), with_home(folder)
    if hosts not in (None, 1, task.tasks) and host is None:
        raise InputError(f"With hosts={hosts}, say with host= which of them this is.")
    hosts = whole_number(task.tasks if hosts is None else hosts, "hosts=")
    host = whole_number(task.rank * (hosts > 1) if host is None else host, "host=", 0, hosts - 1)
    batch = None if batch is None else whole_number(batch, "batch=")
    slurm.take_own_gpu(task, os.environ)

    before, (settings, cautions) = saved_settings(path), describe(design)
    claim(path, settings)
    for caution in cautions:
        caution.warn(stacklevel=2)
    console = Console(stderr=True, markup=False, highlight=False, soft_wrap=True, quiet=not progress)
    plans = {
        arm: jobs.with_engine(plan_of(arm.sampler, design.seed), arm, design.replicates)
        for arm in arms_of(design)
    }
    _announce(plans, console)
    shares, done = jobs.shares(design.cells, design.replicates, host, hosts), _finished(read_rows(path))
    mine = jobs.make_jobs(
        {arm: shares[arm.cell] for arm in plans},
        done=lambda arm: done.get((arm.cell.name, arm.name), ()),
        size=lambda arm: batch or jobs.default_batch(arm, plans[arm], task.on_node),
    )
    try:
        _run_jobs(mine, plans, design, path, console)
    except BaseException:
        if hosts == 1:
            release(path, before)
        raise

    results = Results(_of_design(read_rows(path), design), settings)
    if len(results.replicates) == len(plans) * design.replicates:
        merge_batches(path)
    for caution in results.cautions:
        caution.warn(stacklevel=2)
    return results


def _finished(rows: pd.DataFrame) -> dict[tuple[str, str], set[int]]:
    return {arm: set(numbers) for arm, numbers in rows.groupby(["cell", "sampler"]).replicate}


def _of_design(rows: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Leave out what the folder holds of larger designs."""
    in_cells = rows.cell.isin([cell.name for cell in design.cells])
    own = rows[in_cells & rows.sampler.isin(design.samplers) & (rows.replicate < design.replicates)]
    return own.reset_index(drop=True)


def _announce(plans: Mapping[Arm, Plan], console: Console) -> None:
    was_chosen = not on_cpu() and not any(arm.sampler.engine for arm in plans)
    cells = Counter(engine for engine, _ in {(plan.engine, arm.cell) for arm, plan in plans.items()})
    for engine, count in sorted(cells.items()):
        devices = place(engine, jax.local_devices()).devices
        share = f", where {counted(count, 'cell')} should finish sooner" * was_chosen
        console.print(f"Running the {engine} engine on {describe_devices(devices)}{share}.")
        if on_cpu(devices) and (notice := untested_jax_notice()):
            console.print(f"Warning: {notice}")


def _run_jobs(
    mine: Sequence[jobs.Job], plans: Mapping[Arm, Plan], design: Design, folder: Path, console: Console
) -> None:
    if not mine:
        return
    left = sum(job.cost for job in mine)
    with Progress(console=console, disable=console.quiet, redirect_stdout=False) as bar:
        task = bar.add_task(f"Batches to run: {len(mine)}", total=left)
        for done, (arm, replicates) in enumerate(mine, 1):
            began, cost = time.perf_counter(), mine[done - 1].cost
            rows = run_batch(arm, replicates, plans[arm], design.scores)
            save_batch(folder, arm.cell.name, arm.name, replicates, rows)
            left -= cost
            bar.advance(task, cost)
            # The first batch of each sampler is mostly compilation.
            if left > 0 and (
                done == len(design.samplers) + 1 or (done % 20 == 0 and not console.is_terminal)
            ):
                estimate = datetime.timedelta(seconds=round(left / cost * (time.perf_counter() - began)))
                console.print(f"{done} of {len(mine)} batches done; about {estimate} to go.")
