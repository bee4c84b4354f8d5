"""Score both depths on held-out real data, and count the clades found in simulated data. Rerun to resume."""

import argparse
import os
import sys
from pathlib import Path

import pandas as pd

from experiments import own_moves
from experiments.depth.held_out import SOURCES, held_out_tables
from experiments.depth.recovery import TRUTHS, recovery_summary, recovery_table
from tmjax.base.cache import use_compilation_cache
from tmjax.base.files import write_text
from tmjax.base.validation import whole_number
from tmjax.base.wording import with_flags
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
    add("--only", nargs="+", choices=parts, default=parts, help="run only these parts")
    add("--replicates", type=int, default=30, help="the simulated data sets of each truth")
    for name in _SAMPLING:
        add(f"--{name.replace('_', '-')}", type=int, help="as in tmjax fit")
    own_moves.add_flag(parser)
    return parser.parse_args(arguments)


def run(options: argparse.Namespace) -> None:
    sampling = {name: getattr(options, name) for name in _SAMPLING if getattr(options, name) is not None}
    replicates = whole_number(options.replicates, "--replicates")
    sources, truths = ([name for name in names if name in options.only] for names in (SOURCES, TRUTHS))
    if sources and options.data is None:
        raise InputError(f"{sources[0]} needs real data. Give its folder with --data, or use --only.")
    if sources and options.moves:
        raise InputError(f"--moves is for the simulated data sets. Add --only {' '.join(TRUTHS)}.")
    moves = own_moves.load_moves(options.moves)
    use_compilation_cache()
    if sources:
        scored = [held_out_tables(name, options.data, options.steps, sampling) for name in sources]
        _save(pd.concat(gain for gain, _ in scored), options.out / "held_out.csv")
        _save(pd.concat(fits for _, fits in scored), options.out / "held_out_fits.csv")
    if truths:
        sampling = {"max_draws": _RECOVERY_DRAWS} | sampling
        counts = pd.concat(
            recovery_table(name, replicates, options.steps, sampling, moves) for name in truths
        )
        _save(recovery_summary(counts), options.out / "clades.csv")
        _save(counts, options.out / "clades_by_data_set.csv")


def _save(table: pd.DataFrame, path: Path) -> None:
    write_text(path, table.to_csv(index=False, float_format="%.3f", lineterminator="\n"))


def main(arguments: list[str] | None = None) -> int:
    try:
        run(parse(arguments))
    except (InputError, OSError) as error:
        print(f"Error: {with_flags(str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("Interrupted. The finished steps are kept; the same command resumes.", file=sys.stderr)
        return 130
    return 0


if __name__ == "__main__":
    sys.exit(main())
