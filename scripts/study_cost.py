"""Model the time of the whole simulation study, 1,000 replicates of each of 90 cells, on one A100.

JAX_PLATFORMS=cpu python scripts/study_cost.py      # needs the gpu-model extra, and no GPU

Simulating the data, sampling and copying the draws home are modelled, with each cell as one batch. Compiling,
laying out the data and scoring are the host's work, and are timed on this machine.
"""

import sys
import time
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parents[1]))
from experiments.simulation_study import design
from scripts import gpu_programs
from scripts.yardsticks import gpu_cost
from scripts.yardsticks.gpu_cost import Program
from tmjax.mcmc import paper_kernel
from tmjax.mcmc.datasets import make_targets, sample_datasets
from tmjax.mcmc.output.draws import Draws, Sample
from tmjax.mcmc.presets import PAPER, PAPER_DRAWS
from tmjax.mcmc.run.plan import Plan
from tmjax.model.priors import Prior
from tmjax.study.cells import datasets_of
from tmjax.study.scores import cluster_scores

ITERATIONS = PAPER.warmup + PAPER_DRAWS
PILOT_REPLICATES, PILOT = 8, Plan(sampler="paper", chains=1, warmup=1000, draws=2000)
REPLICATES, _CHUNK = 1000, 32
# Half of what PCIe 4 allows, which is usual for memory that is not pinned.
_BYTES_HOME_PER_SECOND = 12e9
# The rounds of a rejection sampler, until the last of a whole batch accepts.
_REJECTION_ROUNDS = 8


class Pilot(NamedTuple):
    most_clusters: int
    scoring_seconds: float
    layout_seconds: float


def pilot(cell: design.Cell) -> Pilot:
    """A few short chains show how many clusters the slowest of 1,000 has, and how long the host works."""
    clusters, seconds = [], []
    replicates, of_study = range(PILOT_REPLICATES), cell.for_study()
    datasets = datasets_of(of_study, replicates, PILOT.seed)
    for run in sample_datasets(datasets, PILOT, streams=[of_study.stream(number) for number in replicates]):
        draws = run.sample
        clusters.append((draws.partition == np.arange(cell.variables)).sum(-1))
        began = time.process_time()
        cluster_scores(Sample.of(Draws(draws.states, draws.log_likelihood)), cell.labels)  # type: ignore[arg-type]
        seconds.append((time.process_time() - began) * PAPER_DRAWS / draws.draws)
    most = np.quantile(clusters, 1 - 1 / REPLICATES, method="higher")
    began = time.process_time()
    make_targets(datasets, Prior(), incremental=False)
    layout = (time.process_time() - began) / PILOT_REPLICATES
    return Pilot(int(most), REPLICATES * float(np.median(seconds)), REPLICATES * layout)


@cache
def compiled_chunk(variables: int, likelihood: str, blocks: int) -> Program:
    """Cells of one shape share a program."""
    with jax.enable_x64(True):
        work = gpu_programs.Workload(variables, likelihood, chains=REPLICATES, rows=blocks)
        return gpu_programs.chunk(paper_kernel(), work)


@cache
def compiled_simulation(generator: str, variables: int) -> Program:
    """Compile the simulation of one piece of every replicate's data."""
    sizes = design.SIZES[variables]
    labels, seeds = np.repeat(np.arange(len(sizes)), sizes), np.zeros((REPLICATES, 2), np.uint32)
    with jax.enable_x64(True):
        pieces = partial(design.simulate_pieces, design.GENERATORS[generator])
        return gpu_cost.compile_for_a100(pieces, seeds, labels, np.float64(0.5), np.zeros(len(sizes)))


def sampling_seconds(cell: design.Cell, clusters: int) -> float:
    """An iteration has a turn for α0, one for the tree, and one for each cluster of the slowest chain."""
    program = compiled_chunk(cell.variables, cell.likelihood, cell.blocks)
    return gpu_cost.cost(program, (_CHUNK, clusters + 2)).microseconds / 1e6 * ITERATIONS / _CHUNK


def other_device_seconds(cell: design.Cell) -> float:
    """Model simulating the data and copying the draws home. A draw has labels, α's, α0 and its likelihood."""
    piece = gpu_cost.cost(compiled_simulation(cell.generator, cell.variables), [_REJECTION_ROUNDS] * 2)
    draws = REPLICATES * PAPER_DRAWS * (9 * cell.variables + 16)
    return piece.microseconds / 1e6 * cell.blocks / design.PIECE + draws / _BYTES_HOME_PER_SECOND


def main() -> None:
    if not gpu_cost.available():
        sys.exit('This needs XLA\'s GPU compiler: pip install ".[gpu-model]", and set JAX_PLATFORMS=cpu.')
    jax.config.update("jax_enable_compilation_cache", False)
    rows = []
    for cell in design.grid(["clayton", "student"], list(design.SIZES), design.ALPHA0, design.BLOCKS, None):
        most, scoring, layout = pilot(cell)
        print(f"{cell.name}: up to {most} clusters", file=sys.stderr)
        rows.append(
            cell._asdict()
            | {
                "sampling, modelled": sampling_seconds(cell, most),
                "with the true clusters": sampling_seconds(cell, len(design.SIZES[cell.variables])),
                "with D clusters": sampling_seconds(cell, cell.variables),
                "simulating and copying, modelled": other_device_seconds(cell),
                "laying out on the host": layout,
                "scoring on the host": scoring,
            }
        )
    table = pd.DataFrame(rows)
    shapes = table[["variables", "likelihood", "blocks"]].drop_duplicates().itertuples(index=False)
    programs = [compiled_chunk(*shape) for shape in shapes]
    compiling = sum(program.compile_seconds for program in programs)
    costs = [gpu_cost.cost(program, (_CHUNK, gpu_programs.TURNS)) for program in programs]
    minutes = table.groupby(["variables", "likelihood"])[table.columns[len(design.Cell._fields) :]].sum() / 60
    print(
        f"Minutes for the whole study. The sampling is MODELLED for an A100.\n{minutes.round(1).to_string()}"
    )
    print(f"In all:\n{minutes.sum().round(1).to_string()}\ncompiling on the host {compiling / 60:.1f}")
    print(f"Spills add at most {max(cost.spilled / cost.bytes for cost in costs):.3f} to a cell's traffic.")


if __name__ == "__main__":
    main()
