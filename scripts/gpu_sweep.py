"""Model many shapes of program for an A100, to find those that spill registers or whose cost jumps.

    JAX_PLATFORMS=cpu python scripts/gpu_sweep.py sweep.csv [--sizes 15 16] [--programs full] [--batches odd]

A program takes 5 to 90 s to compile, so all of them take hours. Each result is added to the file at once, and
the same command goes on where it stopped. So start a new file after a change to tmjax. The status is 1 if a
program spills more than is allowed.
"""

import argparse
import itertools
import sys
from collections.abc import Callable
from pathlib import Path

import jax
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))
from scripts import gpu_programs
from scripts.gpu_programs import MOST_SPILLED, TURNS, Workload
from scripts.scoring import verdict
from scripts.yardsticks import gpu_cost
from scripts.yardsticks.gpu_cost import Cost, cost
from tmjax.base.files import write_text
from tmjax.mcmc import auto_kernel, deep_kernel, paper_kernel

SIZES = (*range(2, 21), 31, 79, 128)
BATCHES = {"round": (1000, 400), "odd": (1001, 401)}
_KEYS = ["jax", "program", "batch", "size"]


def _evaluation(**changes: object) -> Callable[[Workload], Cost]:
    return lambda work: cost(gpu_programs.evaluation(work._replace(**changes)))  # type: ignore[arg-type]


def _public(**changes: object) -> Callable[[Workload], Cost]:
    return lambda work: cost(gpu_programs.likelihood(work._replace(**changes)))  # type: ignore[arg-type]


def _paper(work: Workload) -> Cost:
    return cost(gpu_programs.chunk(paper_kernel(), work), (1, TURNS))


def _paper_with_times(work: Workload) -> Cost:
    return _paper(work._replace(kind="stephenson-tawn"))


def _auto(work: Workload) -> Cost:
    """Compile the chunk as a plain fit runs it, with a ladder of two rungs."""
    kernel = auto_kernel(work.size, lockstep=True)
    return cost(gpu_programs.chunk(kernel, work._replace(rungs=2), one_dataset=True), (1,))


def _deep(work: Workload) -> Cost:
    kernel = deep_kernel(work.size, lockstep=True)
    return cost(gpu_programs.chunk(kernel, work._replace(depth="any"), one_dataset=True), (1,))


# In the sampler, missing and censored values are data to the program of the full likelihood. At any depth so
# are occurrence times, which only lengthen the rows.
PROGRAMS = {
    "full": _evaluation(),
    "stephenson-tawn": _evaluation(kind="stephenson-tawn"),
    "corrected": _evaluation(kind="stephenson-tawn-corrected"),
    "deep": _evaluation(depth="any"),
    "public-full": _public(),
    "public-censored": _public(kind="censored"),
    "public-stephenson-tawn": _public(kind="stephenson-tawn"),
    "public-deep": _public(depth="any"),
    "paper-sampler": _paper,
    "paper-sampler-stephenson-tawn": _paper_with_times,
    "auto-sampler": _auto,
    "deep-sampler": _deep,
}


def sweep(path: Path, sizes: list[int], programs: list[str], batches: list[str]) -> pd.DataFrame:
    """Add the results that the file lacks, and return all that it has."""
    rows = pd.read_csv(path).to_dict("records") if path.exists() else []
    for batch, program, size in itertools.product(batches, programs, sizes):
        key = dict(zip(_KEYS, (jax.__version__, program, batch, size), strict=True))
        if not any(key.items() <= row.items() for row in rows):
            chains, length = BATCHES[batch]
            found = PROGRAMS[program](Workload(size, chains=chains, rows=length))
            print(f"{program}, {batch} batch, D={size}: {found}", flush=True)
            rows.append(key | vars(found))
            write_text(path, pd.DataFrame(rows).round(1).to_csv(index=False))
    return pd.DataFrame(rows)


def summarise(results: pd.DataFrame) -> bool:
    """Print each program's worst spill and steepest step, and say whether all spills are allowed."""
    results = results.sort_values("size").assign(share=results.spilled / results.bytes)
    for (version, program, batch), rows in results.groupby(_KEYS[:3]):
        rows = rows.set_index("size")
        words = f"spills up to {rows.share.max():.3f} of the traffic, at D={rows.share.idxmax()}"
        words += verdict(rows.share.max(), MOST_SPILLED)
        steps = (rows.microseconds / rows.microseconds.rename(lambda size: size + 1)).dropna()
        if len(steps):
            words += f"; one more variable costs up to {steps.max():.2f}×, at D={steps.idxmax()}"
        print(f"JAX {version}, {program}, {batch} batch, {len(rows)} sizes: {words}")
    return bool(results.share.max() <= MOST_SPILLED)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("file", type=Path, help="a CSV file, which is added to")
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES)
    parser.add_argument("--programs", nargs="+", choices=PROGRAMS, default=list(PROGRAMS))
    parser.add_argument("--batches", nargs="+", choices=BATCHES, default=list(BATCHES))
    options = parser.parse_args()
    if not gpu_cost.available():
        sys.exit('This needs XLA\'s GPU compiler: pip install ".[gpu-model]", and set JAX_PLATFORMS=cpu.')
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    sys.exit(0 if summarise(sweep(options.file, options.sizes, options.programs, options.batches)) else 1)


if __name__ == "__main__":
    main()
