"""Run the paper's simulation study, or any part of it, and draw its figures. Rerun to resume."""

import argparse
import dataclasses
import datetime
import os
import sys
import time
from collections import Counter
from pathlib import Path
from typing import Any

import jax
from rich.console import Console
from rich.progress import Progress

from experiments.simulation_study import caveats, design, jobs, slurm, store, tables
from experiments.simulation_study.replicates import run_batch
from tmjax.base.cache import use_compilation_cache
from tmjax.base.interrupts import StopRequests
from tmjax.base.wording import counted, with_flags
from tmjax.errors import InputError
from tmjax.mcmc.presets import PAPER, PAPER_DRAWS, SAMPLERS
from tmjax.mcmc.run.devices import describe_devices, on_cpu, place
from tmjax.mcmc.run.plan import ENGINES, Plan
from tmjax.model.native import untested_jax_notice

PRESETS: dict[str, dict[str, Any]] = {
    "paper": {"replicates": 1000, "warmup": PAPER.warmup, "draws": PAPER_DRAWS},
    "laptop": {"replicates": 100, "warmup": 600, "draws": 2400},
    "smoke": {"replicates": 6, "warmup": 200, "draws": 400, "batch": 2, "variables": [4], "blocks": [100]},
}


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments.simulation_study", description=__doc__)
    add = parser.add_argument
    add("--preset", choices=PRESETS, default="laptop", help="only paper has the paper's chain length")
    add("--out", type=Path, required=True, help="the folder of results, tables and figures")
    add("--generator", nargs="+", choices=design.GENERATORS, default=["clayton", "student"])
    add("--variables", nargs="+", type=int, choices=design.SIZES, default=list(design.SIZES), help="D")
    add("--alpha0", nargs="+", type=float, choices=design.ALPHA0, default=design.ALPHA0)
    add("--blocks", nargs="+", type=int, choices=design.BLOCKS, default=design.BLOCKS, help="N")
    add("--likelihood", nargs="+", choices=design.LIKELIHOODS)
    add("--sampler", choices=list(SAMPLERS), default="paper")
    for name in ("replicates", "warmup", "draws"):
        add(f"--{name}", type=int, help="in place of the preset's")
    add(
        "--batch", type=int, help="replicates run and saved together; by default 25, or on a GPU all that fit"
    )
    add("--engine", choices=ENGINES, help="by default the faster for the device")
    add("--chains", type=int, default=1, help="for each replicate")
    add("--rungs", type=int, help="of the auto sampler; 1 turns tempering off")
    add("--precision", choices=("float64", "float32"), default="float64")
    add("--seed", type=int, default=0)
    task = slurm.own_task(os.environ)
    add("--hosts", type=int, default=task.tasks, help="how many share the work; under srun, its tasks")
    add("--host", type=int, default=task.rank, help="which of them this is, from 0")
    add("--figures-only", action="store_true", help="draw from what is saved, and run nothing")
    parser.set_defaults(**PRESETS[parser.parse_args(arguments).preset])
    options = parser.parse_args(arguments)
    if (
        options.replicates < 1
        or (options.batch is not None and options.batch < 1)
        or not 0 <= options.host < options.hosts
    ):
        parser.error(
            "--replicates and --batch must be positive, and --host must lie between 0 and --hosts - 1"
        )
    return options


def warn(console: Console, sentences: list[str]) -> None:
    for sentence in sentences:
        console.print(f"Warning: {sentence}")


def summarise(folder: Path, console: Console) -> None:
    """Write the tables and figures, and say what they should not be trusted for."""
    from experiments.simulation_study.figures import write_tables_and_figures

    results, settings = store.load(folder), store.saved_settings(folder)
    write_tables_and_figures(results, folder)
    stuck = caveats.stuck_chains(tables.cells(results), settings)
    warn(console, caveats.short_chains(settings) + stuck)
    if not stuck:
        console.print(f"No chain of the {counted(len(results), 'replicate')} was stuck in one cluster.")


def run(options: argparse.Namespace, console: Console) -> None:
    names = "sampler", "chains", "warmup", "draws", "rungs", "seed", "precision", "engine"
    plan = Plan(**{name: getattr(options, name) for name in names})
    settings = {"replicates": options.replicates, **dataclasses.asdict(plan)}
    store.claim(options.out, settings)
    warn(console, caveats.short_chains(settings))
    cells = design.grid(
        options.generator, options.variables, options.alpha0, options.blocks, options.likelihood
    )
    plans = {cell: jobs.with_engine(plan, cell, options.replicates) for cell in cells}
    for engine, count in Counter(own.engine for own in plans.values()).items():
        devices = place(engine, jax.local_devices()).devices
        share = "" if plan.engine or on_cpu() else f", where {counted(count, 'cell')} should finish sooner"
        console.print(f"Running the {engine} engine on {describe_devices(devices)}{share}.")
        if on_cpu(devices) and (notice := untested_jax_notice()):
            console.print(f"Warning: {notice}")
    tasks_on_node = slurm.own_task(os.environ).on_node
    mine = jobs.make_jobs(
        jobs.shares(cells, options.replicates, options.host, options.hosts),
        done=lambda cell: store.finished(options.out, cell),
        size=lambda cell: options.batch or jobs.default_batch(cell, plans[cell], tasks_on_node),
    )
    left = sum(job.cost for job in mine)
    with Progress(console=console) as progress:
        task = progress.add_task(f"Batches to run: {len(mine)}", total=left)
        for done, job in enumerate(mine, 1):
            began = time.perf_counter()
            table = run_batch(job.cell, job.replicates, plans[job.cell])
            store.save(store.batch_path(options.out, job.cell, job.replicates), table)
            left -= job.cost
            progress.advance(task, job.cost)
            # The first batch's time is mostly compilation.
            if done == 2 or (done % 20 == 0 and not console.is_terminal):
                estimate = datetime.timedelta(seconds=round(left / job.cost * (time.perf_counter() - began)))
                console.print(f"{done} of {len(mine)} batches done; about {estimate} to go.")


def main(arguments: list[str] | None = None) -> int:
    options, console = parse(arguments), Console(stderr=True, markup=False, highlight=False, soft_wrap=True)
    stop = StopRequests()
    try:
        if not options.figures_only:
            slurm.take_own_gpu(slurm.own_task(os.environ), os.environ)
            use_compilation_cache()
            with stop.taken():
                run(options, console)
        if options.hosts > 1 and not options.figures_only:
            console.print("When all hosts have finished, draw the figures with --figures-only.")
            return 0
        summarise(options.out, console)
    except InputError as error:
        console.print(f"Error: {with_flags(str(error))}")
        return 2
    except KeyboardInterrupt:
        console.print("Interrupted. The finished batches are saved; the same command resumes.")
        return stop.status
    console.print(f"Tables and figures are in {options.out}.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
