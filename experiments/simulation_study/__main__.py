"""Run the paper's simulation study, or any part of it, and draw its figures. Rerun to resume."""

import argparse
import os
import sys
import warnings
from pathlib import Path
from typing import Any

from experiments import own_moves
from experiments.simulation_study import caveats, design, tables
from tmjax import InputError, TmjaxWarning, study
from tmjax.base.cache import use_compilation_cache
from tmjax.base.interrupts import StopRequests
from tmjax.base.wording import counted, with_flags
from tmjax.mcmc.presets import PAPER, PAPER_DRAWS, SAMPLERS
from tmjax.mcmc.run.plan import ENGINES
from tmjax.study import slurm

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
    own_moves.add_flag(parser)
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


def say(*sentences: str, start: str = "") -> None:
    for sentence in sentences:
        print(f"{start}{with_flags(sentence)}", file=sys.stderr)


def summarise(folder: Path) -> None:
    """Write the tables and figures, and say what they should not be trusted for."""
    from experiments.simulation_study.figures import write_tables_and_figures

    results = study.load(folder)
    rows, sampler = results.replicates, results.settings.get("samplers", {}).get("default", {})
    if not {*design.Cell._fields, "partition"} <= set(rows):
        raise InputError(f"{folder} holds another study than the paper's. Open it with tmjax.study.load.")
    write_tables_and_figures(rows, folder, sampler)
    stuck = caveats.stuck_chains(tables.cells(rows), sampler)
    say(*caveats.short_chains(sampler), *stuck, *map(str, results.cautions), start="Warning: ")
    if not stuck:
        say(f"No chain of the {counted(len(rows), 'replicate')} was stuck in one cluster.")


def run(options: argparse.Namespace) -> None:
    names = "sampler", "chains", "warmup", "draws", "rungs", "precision", "engine"
    settings = {name: getattr(options, name) for name in names}
    cells = design.grid(
        options.generator, options.variables, options.alpha0, options.blocks, options.likelihood
    )
    whole = study.Design(
        [cell.for_study() for cell in cells],
        study.Sampler(**settings, moves=own_moves.load_moves(options.moves)),
        replicates=options.replicates,
        scores=study.clusters,
        seed=options.seed,
    )
    say(*caveats.short_chains(settings), start="Warning: ")
    study.run(whole, options.out, batch=options.batch, hosts=options.hosts, host=options.host)


def main(arguments: list[str] | None = None) -> int:
    options, stop = parse(arguments), StopRequests()
    try:
        # The summary says the same in plain lines.
        with warnings.catch_warnings(action="ignore", category=TmjaxWarning):
            if not options.figures_only:
                # A user's file of moves may make JAX look for devices.
                slurm.take_own_gpu(slurm.own_task(os.environ), os.environ)
                use_compilation_cache()
                with stop.taken():
                    run(options)
            if options.hosts > 1 and not options.figures_only:
                say("When all hosts have finished, draw the figures with --figures-only.")
                return 0
            summarise(options.out)
    except InputError as error:
        say(str(error), start="Error: ")
        return 2
    except KeyboardInterrupt:
        say("Interrupted. The finished batches are saved; the same command resumes.")
        return stop.status
    say(f"Tables and figures are in {options.out}.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
