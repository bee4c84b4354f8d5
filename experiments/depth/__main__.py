"""Score both depths on held-out real data, and count the clades found in simulated data. Rerun to resume."""

import argparse
import os
import sys
from pathlib import Path

import pandas as pd

from experiments import own_moves
from experiments.depth.bagged import RING, bagged_clades, bagged_summary
from experiments.depth.held_out import SOURCES, bagged_gain, held_out_tables
from experiments.depth.recovery import TRUTHS, recovery_summary, recovery_table
from experiments.steps import exit_status, save_table
from tmjax.base.cache import use_compilation_cache
from tmjax.base.validation import whole_number
from tmjax.errors import InputError

_SAMPLING = "chains", "warmup", "max_draws", "seed"
# A clade's probability need only be told from ½ and 0.9, so the simulations stop sooner than by default.
_RECOVERY_DRAWS = 2000


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments.depth", description=__doc__)
    add, parts = parser.add_argument, [*SOURCES, *TRUTHS]
    add("--data", type=Path, default=os.environ.get("TMJAX_DATA"), help="its folder; by default $TMJAX_DATA")
    add("--out", type=Path, required=True, help="the folder of tables, which are replaced")
    add("--steps", type=Path, default=Path("runs/depth"), help="the folder that keeps finished steps")
    add("--only", nargs="+", choices=[*parts, RING], help="run only these parts")
    add("--bootstrap", type=int, help="set this many resamples against the posterior, in tables of their own")
    add("--replicates", type=int, default=30, help="the simulated data sets of each truth")
    for name in _SAMPLING:
        add(f"--{name.replace('_', '-')}", type=int, help="as in tmjax fit")
    own_moves.add_flag(parser)
    options = parser.parse_args(arguments)
    options.only = options.only or (parts if options.bootstrap is None else [*SOURCES, RING, "four-levels"])
    return options


def run(options: argparse.Namespace) -> None:
    sampling = {name: getattr(options, name) for name in _SAMPLING if getattr(options, name) is not None}
    replicates = whole_number(options.replicates, "--replicates")
    sources, truths = ([name for name in names if name in options.only] for names in (SOURCES, TRUTHS))
    if sources and options.data is None:
        raise InputError(f"{sources[0]} needs real data. Give its folder with --data, or use --only.")
    if sources and options.moves:
        raise InputError(f"--moves is for the simulated data sets. Add --only {' '.join(TRUTHS)}.")
    use_compilation_cache()
    if options.bootstrap is not None:
        _run_bagged(options, sources, truths + [RING] * (RING in options.only), sampling)
        return
    if RING in options.only:
        raise InputError("The ring is a test of the bootstrap. Add --bootstrap 100.")
    moves = own_moves.load_moves(options.moves)
    if sources:
        scored = [held_out_tables(name, options.data, options.steps, sampling) for name in sources]
        save_table(pd.concat(gain for gain, _ in scored), options.out / "held_out.csv")
        save_table(pd.concat(fits for _, fits in scored), options.out / "held_out_fits.csv")
    if truths:
        sampling = {"max_draws": _RECOVERY_DRAWS} | sampling
        counts = pd.concat(
            recovery_table(name, replicates, options.steps, sampling, moves) for name in truths
        )
        save_table(recovery_summary(counts), options.out / "clades.csv")
        save_table(counts, options.out / "clades_by_data_set.csv")


def _run_bagged(
    options: argparse.Namespace, sources: list[str], truths: list[str], sampling: dict[str, int]
) -> None:
    if options.moves:
        raise InputError("--moves does not go with --bootstrap. Leave out one of the two.")
    resamples, steps = whole_number(options.bootstrap, "--bootstrap", 2), options.steps
    if truths:
        fits = pd.concat(
            bagged_clades(name, options.replicates, resamples, steps, sampling) for name in truths
        )
        save_table(bagged_summary(fits), options.out / "clades_bagged.csv")
        save_table(fits, options.out / "clades_bagged_by_data_set.csv")
    if sources:
        gains = (bagged_gain(name, options.data, steps, sampling, resamples) for name in sources)
        save_table(pd.concat(gains), options.out / "held_out_bagged.csv")


def main(arguments: list[str] | None = None) -> int:
    return exit_status(lambda: run(parse(arguments)))


if __name__ == "__main__":
    sys.exit(main())
