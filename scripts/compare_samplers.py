"""Measure how well the samplers mix, and what each part of the default one adds.

python scripts/compare_samplers.py efficiency   # effective samples per CPU second, on simulated data
python scripts/compare_samplers.py parts        # the same with one part changed, on real data too
python scripts/compare_samplers.py real         # default settings on the real data in $TMJAX_DATA
python scripts/compare_samplers.py lockstep     # modelled A100 time per effective sample; needs gpu-model
"""

import argparse
import dataclasses
import itertools
import json
import sys
import time
import warnings
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size

sys.path.insert(0, str(Path(__file__).parents[1]))
import tmjax
from scripts import gpu_programs
from scripts.real_data import LEEDS, REAL, ranked_maxima, real_file
from scripts.yardsticks import gpu_cost
from tmjax.base.cache import use_compilation_cache
from tmjax.mcmc import Kernel, auto_kernel, make_target, paper_kernel, sample
from tmjax.mcmc.output.draws import Sample
from tmjax.model.simulate import nested_logistic

DESIGNS = {15: ((4, 6, 5), (0.3, 0.5, 0.7)), 30: ((5,) * 6, (0.3, 0.4, 0.5, 0.6, 0.7, 0.7))}


def timed_run(kernel: Kernel, z: np.ndarray, **options: Any) -> tuple[Sample, float]:
    """Return the draws, and the CPU seconds of scouting, warm-up and sampling, without compilation."""
    target = make_target(z, incremental=True, dtype=np.float64)
    only_compile: dict[str, Any] = options | {"rungs": 1, "warmup": 0, "draws": 1}
    sample(kernel, target, **only_compile, warn=False)
    began = time.process_time()
    run = sample(kernel, target, **options, warn=False)
    return run.sample, time.process_time() - began


def uncertain_pairs(draws: Sample) -> np.ndarray:
    return np.argwhere(np.triu(np.abs(draws.coclustering - 0.5) < 0.45, 1))


def median_ess(draws: Sample, pairs: np.ndarray) -> float:
    """Chains that never change a pair count as one draw each."""
    series = [(draws.tree[..., i] == draws.tree[..., j]).astype(float) for i, j in pairs]
    return float(np.median([effective_sample_size(x) if x.std(1).any() else len(x) for x in series]))


def uncertain_datasets(size: int) -> Iterator[tuple[int, np.ndarray, Sample, float]]:
    """Find the first data sets with three or more pairs whose probability lies between 0.05 and 0.95."""
    sizes, within = DESIGNS[size]
    labels = np.repeat(np.arange(len(sizes)), sizes)
    for seed in itertools.count():
        with jax.enable_x64(True):
            z = np.asarray(nested_logistic(jax.random.key(seed), 100, labels, 0.8, np.array(within) / 0.8))
        draws, seconds = timed_run(auto_kernel(size), z, seed=seed)
        if len(uncertain_pairs(draws)) >= 3:
            yield seed, z, draws, seconds


def efficiency(options: argparse.Namespace) -> None:
    for size in options.sizes:
        for seed, z, auto, auto_seconds in itertools.islice(uncertain_datasets(size), options.seeds):
            paper, paper_seconds = timed_run(paper_kernel(), z, sampler="paper", seed=seed)
            pairs = uncertain_pairs(auto)
            rates = median_ess(auto, pairs) / auto_seconds, median_ess(paper, pairs) / paper_seconds
            print(
                f"D={size} seed {seed}, {len(pairs)} pairs: auto {rates[0]:.1f}/s in {auto_seconds:.0f} s, "
                f"paper {rates[1]:.2f}/s in {paper_seconds:.0f} s, ratio {rates[0] / rates[1]:.1f}",
                flush=True,
            )


def variations(size: int) -> Iterator[tuple[str, Kernel, dict[str, Any]]]:
    moves = auto_kernel(size).moves
    yield "auto", auto_kernel(size), {"rungs": 1}
    for name in ("reallocate", "guided_split_merge"):
        changed = [dataclasses.replace(move, weight=move.weight * (move.name != name)) for move in moves]
        yield f"without {name}", Kernel(changed), {"rungs": 1}
    yield "without ridge_step", Kernel(move for move in moves if move.name != "ridge_step"), {"rungs": 1}
    yield "from one cluster", auto_kernel(size), {"sampler": "paper", "warmup": 300}
    yield "with 4 rungs", auto_kernel(size), {"rungs": 4}


def parts(options: argparse.Namespace) -> None:
    for name in options.data:
        z = next(uncertain_datasets(15))[1] if name == "simulated" else ranked_maxima(name)
        pairs = None
        for label, kernel, plan in variations(z.shape[1]):
            draws, seconds = timed_run(kernel, z, draws=options.draws, **plan)
            pairs = uncertain_pairs(draws) if pairs is None else pairs
            print(
                f"{name}, {label}: gap {draws.gap:.2f}, pairs {median_ess(draws, pairs) / seconds:.1f}/s, "
                f"α0 {effective_sample_size(draws.alpha0) / seconds:.0f}/s, in {seconds:.0f} s",
                flush=True,
            )


def lockstep(options: argparse.Namespace) -> None:
    """A schedule mixes alike on either engine, so the quicker one on a CPU measures that."""
    for name in options.data:
        z = next(uncertain_datasets(15))[1] if name == "simulated" else ranked_maxima(name)
        (rows, size), pairs = z.shape, None
        work = gpu_programs.Workload(size, rows=rows)
        rivals: list[tuple[str, Kernel, dict[str, Any]]] = [
            ("auto in lockstep", auto_kernel(size, lockstep=True), {"rungs": 1, "draws": options.draws}),
            ("auto at its own pace", auto_kernel(size), {"rungs": 1, "draws": options.draws}),
            ("paper", paper_kernel(), {"sampler": "paper"}),
        ]
        for label, kernel, plan in rivals:
            draws = timed_run(kernel, z, **plan)[0]
            pairs = uncertain_pairs(draws) if pairs is None else pairs
            # At their own pace, 1,000 chains wait for the one with the most clusters.
            most_clusters = np.quantile((draws.partition == np.arange(size)).sum(-1), 0.999, method="higher")
            turns = int(kernel.schedule.once + most_clusters + kernel.schedule.picks)
            with jax.enable_x64(True):
                cost = gpu_cost.cost(gpu_programs.iteration(kernel, work), [turns])
            each_draw = cost.microseconds / work.chains
            each_sample = each_draw * draws.chains * draws.draws / median_ess(draws, pairs)
            print(
                f"{name}, {label}: gap {draws.gap:.2f}; an iteration of 1,000 chains is {cost}; "
                f"{each_sample:,.0f} µs modelled for an effective sample of the pairs",
                flush=True,
            )


def real(options: argparse.Namespace) -> None:
    warnings.simplefilter("ignore", tmjax.TmjaxWarning)
    for name, seed in itertools.product(options.data, range(options.seeds)):
        began, cpu = time.perf_counter(), time.process_time()
        settings = {
            "seed": seed,
            "sampler": options.sampler,
            "depth": options.depth,
            "max_draws": options.cap,
        }
        if name == "leeds":
            fit = tmjax.fit(real_file(LEEDS), block="month", short_blocks="drop", **settings)
        else:
            fit = tmjax.fit(ranked_maxima(name), margins="frechet", **settings)
        line = (
            f"{name} seed {seed}: converged {fit.converged}, gap {fit.gap:.3f}, "
            f"{len(fit.run['powers'])} rungs, "
            f"{fit.run['draws']} draws, "
            f"{time.perf_counter() - began:.0f} s, CPU {time.process_time() - cpu:.0f} s"
        )
        print(line + (from_the_reference(fit.sample) if name == "danube" else ""), flush=True)


def from_the_reference(draws: Sample) -> str:
    """Report the largest differences from long runs of another program on the Danube."""
    if not draws.any_depth:
        reference = json.loads(real_file("danube_coclustering.json").read_text())["coclustering"]
        return f", {np.abs(draws.coclustering - reference).max():.3f} from the reference"
    reference = json.loads(real_file("danube_clades.json").read_text())
    members = (tuple(np.flatnonzero(clade)) for clade in draws.clades.members)
    clades = Counter(dict(zip(members, draws.clade_probability, strict=True)))
    clades.subtract({tuple(clade["members"]): clade["probability"] for clade in reference["clades"]})
    pairs = np.abs(draws.pair_alpha - reference["mean_pair_alpha"]).max()
    return f", from the reference {max(map(abs, clades.values())):.3f} in clades and {pairs:.4f} in pairs"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    jobs = {"efficiency": efficiency, "parts": parts, "real": real, "lockstep": lockstep}
    parser.add_argument("job", choices=jobs)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--sizes", type=int, nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--data", nargs="+", choices=[*REAL, "leeds", "simulated"], default=None)
    parser.add_argument("--draws", type=int, default=2000, help="for parts and lockstep")
    parser.add_argument("--sampler", default="auto", help="for real")
    parser.add_argument("--depth", default="2", choices=["2", "any"], help="for real")
    parser.add_argument("--cap", type=int, help="for real: the most draws, in place of the default cap")
    options = parser.parse_args()
    options.data = options.data or (
        ["simulated", "irish", "danube"] if options.job in ("parts", "lockstep") else list(REAL)
    )
    # The cost model reads what XLA writes while it compiles.
    use_compilation_cache(options.job != "lockstep")
    jobs[options.job](options)


if __name__ == "__main__":
    main()
