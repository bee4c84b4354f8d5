"""Answer the EVA 2023 challenge's questions on Coputopia and Utopula, and time the fits. Rerun to resume."""

import argparse
import os
import sys
from functools import partial
from itertools import product
from pathlib import Path

import pandas as pd

from experiments.eva2023.tasks import CREDIT, PARTS, in_its_own_process
from experiments.steps import exit_status, kept, save_table
from tmjax.errors import InputError


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments.eva2023", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, default=os.environ.get("TMJAX_DATA"), help="its folder; by default $TMJAX_DATA")
    add("--out", type=Path, required=True, help="the folder for answers.csv, which is replaced")
    add("--steps", type=Path, default=Path("runs/eva2023"), help="the folder that keeps finished steps")
    add("--only", nargs="+", choices=PARTS, default=PARTS, help="run only these parts")
    add("--depth", nargs="+", choices=["2", "any"], default=["2", "any"], help="the depths to fit")
    return parser.parse_args(arguments)


def run(options: argparse.Namespace) -> None:
    if options.data is None or not (folder := options.data / "eva2023").is_dir():
        raise InputError("This needs the challenge's data, in a folder eva2023. Give its parent with --data.")
    tables = [
        kept(options.steps, f"{part}-{depth}", {}, partial(in_its_own_process, folder, part, depth))
        for part, depth in product(options.only, options.depth)
    ]
    save_table(pd.concat(tables).assign(credit=CREDIT), options.out / "answers.csv", "%.3g")


def main(arguments: list[str] | None = None) -> int:
    return exit_status(lambda: run(parse(arguments)))


if __name__ == "__main__":
    sys.exit(main())
