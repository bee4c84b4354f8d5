"""Predict joint 100-year events from simulated days whose dependence lasts or weakens. Rerun to resume."""

import argparse
import sys
from functools import partial
from itertools import product
from pathlib import Path

import pandas as pd

from experiments.steps import exit_status, kept, save_table
from experiments.weakening.answers import answers, summary
from experiments.weakening.truths import TRUTHS
from tmjax.base.cache import use_compilation_cache
from tmjax.base.validation import whole_number

# The data sets of one step, which is saved when it ends.
_A_STEP = 10


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments.weakening", description=__doc__)
    add = parser.add_argument
    add("--out", type=Path, required=True, help="the folder of tables, which are replaced")
    add("--steps", type=Path, default=Path("runs/weakening"), help="the folder that keeps finished steps")
    add("--only", nargs="+", choices=list(TRUTHS), default=list(TRUTHS), help="run only these truths")
    add("--replicates", type=int, default=100, help="the data sets of each truth, with runs and without")
    add("--family", default="auto", help="as in tmjax fit")
    add("--seed", type=int, default=0, help="of the data sets")
    return parser.parse_args(arguments)


def run(options: argparse.Namespace) -> None:
    replicates, seed = (
        whole_number(options.replicates, "--replicates"),
        whole_number(options.seed, "--seed", 0),
    )
    use_compilation_cache()
    tables = []
    for truth, runs, first in product(options.only, (False, True), range(0, replicates, _A_STEP)):
        numbers = list(range(first, min(first + _A_STEP, replicates)))
        recipe = {"runs": runs, "replicates": numbers, "seed": seed, "family": options.family}
        step = partial(_step, truth, runs, numbers, seed, options.family)
        tables.append(kept(options.steps, f"{truth}{'-runs' * runs}-{first}", recipe, step))
    rows = pd.concat(tables)
    save_table(summary(rows), options.out / "summary.csv", "%.3g")
    save_table(rows, options.out / "answers.csv", "%.5g")


def _step(truth: str, runs: bool, numbers: list[int], seed: int, family: str) -> pd.DataFrame:
    return pd.DataFrame(row for number in numbers for row in answers(truth, runs, number, seed, family))


def main(arguments: list[str] | None = None) -> int:
    return exit_status(lambda: run(parse(arguments)))


if __name__ == "__main__":
    sys.exit(main())
