"""Time tmjax against tuned C++ and the paper's recursion, on this machine, in one run.

    python scripts/benchmark.py [PART ...]

The parts are speed, stephenson-tawn, vmapped, likelihood, no-hint, compile, scaling, cores, memory,
summarise, checkpoint, predict, risk and deep. The figures of gpu-model, gpu-model-deep and
gpu-model-bootstrap are modelled and not measured.

Each part runs in a process of its own, so that its peak memory and compile time are its own. Rivals are
timed in turns and compared round by round, which cancels most of the drift of a shared machine.
"""

import argparse
import io
import os
import platform
import resource
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
import tmjax
from scripts.deep_speed import deep_speed
from scripts.gpu_programs import as_kind
from scripts.gpu_report import gpu_model, gpu_model_bootstrap, gpu_model_deep
from scripts.prediction_speed import prediction_speed, risk_speed
from scripts.scoring import ALLOWANCES, clock, in_turns, ratio, verdict
from scripts.yardsticks import beta_recursion
from scripts.yardsticks.compiled import repeated_log_likelihood
from tmjax import pipeline
from tmjax.checkpoint import EVERY, Checkpoint
from tmjax.commands.output import deliver
from tmjax.mcmc.output.draws import Draws, Sample
from tmjax.mcmc.output.superchains import superchain_count
from tmjax.mcmc.run.devices import cores, on_cpu, place
from tmjax.mcmc.run.executor import stack
from tmjax.mcmc.run.plan import ENGINES, Plan
from tmjax.model.likelihood.observations import Dataset
from tmjax.model.simulate import block_maxima, nested_logistic
from tmjax.selfcheck.timing import WarmChains
from tmjax.settings import read_settings

SIZES = {
    4: ((2, 2), 100),
    10: ((3, 4, 3), 200),
    15: ((4, 6, 5), 400),
    50: ((10,) * 5, 400),
    100: ((10,) * 10, 200),
}
ALPHA0 = 0.8
ITERATION_LIMITS = {4: 3, 15: 2, 50: 2}


def problem(size: int, longer: int = 1, timed: bool = False) -> tuple[Dataset, np.ndarray, np.ndarray]:
    sizes, rows = SIZES[size]
    labels, alpha = np.repeat(np.arange(len(sizes)), sizes), np.linspace(0.3, 0.7, len(sizes)) / ALPHA0
    z, times = jax.device_get(
        block_maxima(jax.random.key(0), nested_logistic, rows, 100, labels, ALPHA0, alpha)
    )
    return Dataset(np.tile(z, (longer, 1)), times if timed else None), labels, alpha


def peak_megabytes() -> float:
    """macOS counts in bytes, and Linux in kilobytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1024**2 if sys.platform == "darwin" else 1024
    )


class Chains(WarmChains):
    """Make chains that start in the true tree: one on a CPU and 1,024 on a GPU, times `more`."""

    def __init__(
        self,
        data: Dataset,
        labels: np.ndarray,
        sampler: str = "paper",
        more: int = 1,
        precision: str = "float64",
        engine: str | None = None,
    ) -> None:
        plan = Plan(sampler, chains=more * (1 if on_cpu() else 1024), precision=precision)
        super().__init__(data, labels, plan, place(engine))

    def job(self, iterations: int) -> Callable[[], float]:
        return lambda: self.run(iterations)


def speed(size: int) -> None:
    data, labels, alpha = problem(size)
    tree, evaluations = (labels, ALPHA0, alpha), len(alpha) + 2
    yardstick, chains = repeated_log_likelihood(data.z, *tree), Chains(data, labels)
    iterations = min(2000, 2_000_000 // data.z.size)
    ours, theirs = in_turns(chains.job(iterations), lambda: yardstick(iterations * evaluations))
    ours, theirs = ours / (iterations * chains.count), theirs / iterations
    share = ratio(ours, theirs)
    cpu, wall = np.median(ours, 0) * 1e6
    print(f"D={size}, N={len(data.z)}")
    print(
        f"  iteration: CPU {cpu:.0f} µs, wall {wall:.0f} µs, {share:.2f}× C++"
        f"{verdict(share, ITERATION_LIMITS.get(size))}"
    )
    print(f"  sampler: compiles in {chains.compile_seconds:.1f} s, peak memory {peak_megabytes():.0f} MB")

    def general() -> Any:
        return tmjax.log_likelihood(data.z, *tree)

    compiling = clock(general)[1]
    np.testing.assert_allclose(general().sum(), yardstick(1), rtol=1e-9)
    single = {"C++": theirs / evaluations, "tmjax.log_likelihood": in_turns(general)[0]}

    def paper() -> None:
        np.testing.assert_allclose(beta_recursion.log_likelihood(data.z, *tree), yardstick(1), rtol=1e-9)

    single["the paper's recursion"] = in_turns(paper)[0] if size < 50 else clock(paper)[None]
    for name, seconds in single.items():
        print(
            "  one evaluation, {}: CPU {:,.1f} µs, wall {:,.1f} µs".format(name, *np.median(seconds, 0) * 1e6)
        )
    print(
        f"  tmjax.log_likelihood compiles in {compiling:.1f} s; "
        f"peak memory with all {peak_megabytes():.0f} MB"
    )


def stephenson_tawn(size: int) -> None:
    full, timed, short = (
        Chains(*problem(size, timed=timed)[:2], precision=precision)
        for timed, precision in ((False, "float64"), (True, "float64"), (False, "float32"))
    )
    seconds = in_turns(full.job(300), timed.job(300), short.job(300))
    cost = ratio(seconds[1], seconds[0])
    print(f"D={size}: Stephenson–Tawn costs {cost:.2f}× the full likelihood{verdict(cost, 2)}")
    print(f"D={size}: float32 costs {ratio(seconds[2], seconds[0]):.2f}× float64")


def vmapped(size: int) -> None:
    data, labels, _ = problem(size, timed=True)
    for kind, allowance in ALLOWANCES.items():
        dataset = as_kind(data.z, data.times, kind)
        cost = ratio(*in_turns(*(Chains(dataset, labels, more=32, engine=e).job(20) for e in ENGINES)))
        print(
            f"D={size}, {kind}: 32 batched chains cost {cost:.1f}× serial ones{verdict(cost, 8 * allowance)}"
        )


def likelihood(size: int) -> None:
    """The yardstick knows only the full likelihood, so every kind is set against that."""
    data, labels, alpha = problem(size, timed=True)
    yardstick = repeated_log_likelihood(data.z, labels, ALPHA0, alpha)

    def evaluate(data: Dataset, *tree: Any) -> Any:
        return tmjax.log_likelihood(data.z, *tree, times=data.times, thresholds=data.thresholds)

    def times_yardstick(function: Any, arguments: Any, each_call: int) -> float:
        arguments = jax.device_put(arguments)
        function(*arguments)
        calls = 256 // each_call
        return ratio(
            *in_turns(
                lambda: [function(*arguments).block_until_ready() for _ in range(calls)],
                lambda: yardstick(256),
            )
        )

    for kind, allowance in ALLOWANCES.items():
        arguments = as_kind(data.z, data.times, kind), labels, np.float64(ALPHA0), alpha
        alone = times_yardstick(jax.jit(evaluate), arguments, 1)
        together = times_yardstick(jax.jit(jax.vmap(evaluate)), stack([arguments] * 64), 64)
        print(
            f"D={size}, {kind}: jitted log_likelihood costs {alone:.1f}× C++"
            f"{verdict(alone, 10 * allowance)}, and {together:.1f}× under vmap"
            f"{verdict(together, 10 * allowance)}"
        )


def without_hint(size: int) -> None:
    """Measure what a JAX release newer than those tested costs."""
    data, labels, alpha = problem(size)
    yardstick = repeated_log_likelihood(data.z, labels, ALPHA0, alpha)

    def times_yardstick(engine: str, hint: str) -> float:
        os.environ["TMJAX_NATIVE_LOOPS"] = hint
        jax.clear_caches()
        chains = Chains(data, labels, more=8, engine=engine)
        return ratio(*in_turns(chains.job(50), lambda: yardstick(2000)))

    for engine in ENGINES:
        cost = times_yardstick(engine, "0") / times_yardstick(engine, "1")
        print(f"D={size}: without the compiler hint the {engine} engine costs {cost:.1f}×")


def compile_time(size: int) -> None:
    for sampler in ("paper", "auto"):
        seconds = Chains(*problem(size)[:2], sampler).compile_seconds
        print(
            f"D={size}: sampler {sampler} compiles in {seconds:.1f} s"
            f"{verdict(seconds, 15 if size == 15 else 30)}"
        )


def scaling(size: int) -> None:
    usual = Chains(*problem(size)[:2])
    rivals = {
        "N": (Chains(*problem(size, longer=10)[:2]).job(200), 10),
        "chains": (Chains(*problem(size)[:2], more=10).job(200), 10),
        "iterations": (usual.job(2000), 10),
    }
    for name, (job, growth) in rivals.items():
        cost = ratio(*in_turns(job, usual.job(200)))
        print(f"D={size}: ten times the {name} cost {cost:.1f}×{verdict(cost, 1.2 * growth)}")
    cost = ratio(*in_turns(Chains(*problem(10 * size)[:2]).job(20), usual.job(200))) * 10
    # An iteration makes K + 2 evaluations, and K grows with D here.
    each = cost * (len(SIZES[size][0]) + 2) / (len(SIZES[10 * size][0]) + 2)
    print(
        f"D={size}: ten times the variables cost {cost:.0f}× an iteration, {each:.0f}× an evaluation"
        f"{verdict(cost, 100)}"
    )


def use_cores(size: int) -> None:
    if not hasattr(os, "sched_setaffinity"):
        print("The gain from more cores is not measured: this system cannot confine a process to one.")
        return
    data, labels, alpha = problem(size)
    options: dict[str, Any] = {"margins": "frechet", "sampler": "paper", "chains": 32, "warmup": 0}
    everywhere, yardstick = os.sched_getaffinity(0), repeated_log_likelihood(data.z, labels, ALPHA0, alpha)

    def confined(allowed: set[int], job: Callable[[], Any]) -> float:
        for thread in Path("/proc/self/task").iterdir():
            os.sched_setaffinity(int(thread.name), allowed)
        return clock(job)[1]

    def gain(job: Callable[[], Any], rounds: int) -> float:
        return float(
            np.median([confined({min(everywhere)}, job) / confined(everywhere, job) for _ in range(rounds)])
        )

    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(len(everywhere)) as pool:
        file = Path(folder) / "maxima.csv"
        np.savetxt(file, data.z, delimiter=",", header=",".join(f"v{i}" for i in range(size)), comments="")
        flags = [f"--{name}={value}" for name, value in options.items()]
        environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": folder}

        def command(draws: int) -> None:
            arguments = [sys.executable, "-m", "tmjax", "fit", str(file), *flags, f"--draws={draws}"]
            subprocess.run(arguments, check=True, capture_output=True, env=environment)

        first, second = (clock(lambda: command(1))[1] for _ in range(2))
        print(f"the command takes {first:.1f} s to its first draw, and {second:.1f} s with the cache")
        tmjax.fit(data.z, draws=1, **options)
        ceiling = gain(lambda: list(pool.map(yardstick, [2500] * 8)), 3)
        print(f"C++ threads on {cores()} cores: {ceiling:.2f}× sooner")
        for name, value in (
            ("tmjax.fit", gain(lambda: tmjax.fit(data.z, draws=1200, **options), 3)),
            ("the command, start-up included", gain(lambda: command(15_000), 1)),
        ):
            print(f"{name}: {value:.2f}× sooner{verdict(value, 1.7, at_least=True)}")


def memory(size: int) -> None:
    z = problem(size)[0].z
    # Memory is highest when the chunks are full.
    tmjax.tally(z, margins="frechet", sampler="paper", chains=1000, warmup=0, draws=500, chunk_size=500)
    print(
        f"D={size}: 1,000 chains in full chunks peak at {peak_megabytes():.0f} MB"
        f"{verdict(peak_megabytes(), 2000)}"
    )


def summarise(size: int) -> None:
    """Time what the command does after sampling, with 64 long chains in place of 1,024 shorter ones."""
    z = nested_logistic(jax.random.key(0), 40, np.arange(size) // 2, 0.9, np.full(size, 0.7))
    fit = tmjax.fit(10 + 2 * np.log(z), chains=64, draws=16_000, rungs=1)
    draws = Draws(fit.sample.states, fit.sample.log_likelihood)  # type: ignore[arg-type]
    draws = jax.tree.map(lambda values: values.reshape(1024, 1000, *values.shape[2:]), draws)
    jax.clear_caches()
    for state in ("with nothing compiled", "once more"):
        many = tmjax.Fit(
            Sample.of(draws, superchain_count(1024)), fit.record, fit.margins, fit.settings, fit.run
        )
        with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
            seconds = clock(partial(deliver, many, Path(folder), as_json=False))[0]
        print(f"D={size}, 1,024 × 1,000 draws, {state}: {seconds:.1f} CPU s{verdict(seconds, 10)}")


def checkpoint(size: int) -> None:
    """Time a run's saves against the whole run, at the usual interval and at the shortest."""
    data, _, _ = problem(size)
    options = {"margins": "frechet", "chains": 16, "draws": 60_000, "rungs": 1}
    for every in (None, 0):
        with tempfile.TemporaryDirectory() as folder:
            saving = Checkpoint(Path(folder) / "fit.nc", every)
            settings = read_settings("full", options)
            job = partial(
                pipeline.run, data.z, settings, None, (), None, False, keep_draws=True, checkpoint=saving
            )
            seconds, megabytes = clock(job)[1], saving.path.stat().st_size / 1e6
        share = 100 * saving.seconds / seconds
        print(
            f"D={size}, {seconds:.0f} s, at least {EVERY if every is None else every:g} s between saves: "
            f"{saving.saves} saves of up to {megabytes:.0f} MB take {share:.1f}%{verdict(share, 5)}"
        )


PARTS = {
    "speed": (speed, (4, 10, 15, 50)),
    "stephenson-tawn": (stephenson_tawn, (15,)),
    "vmapped": (vmapped, (15,)),
    "likelihood": (likelihood, (15,)),
    "no-hint": (without_hint, (15,)),
    "compile": (compile_time, (15, 100)),
    "scaling": (scaling, (10,)),
    "cores": (use_cores, (15,)),
    "memory": (memory, (15,)),
    "summarise": (summarise, (5,)),
    "checkpoint": (checkpoint, (15,)),
    "predict": (prediction_speed, (3, 10)),
    "risk": (risk_speed, (31,)),
    "deep": (deep_speed, (12, 31, 79)),
    "gpu-model": (gpu_model, (4, 15, 31, 79, 128)),
    "gpu-model-deep": (gpu_model_deep, (15, 31, 79)),
    "gpu-model-bootstrap": (gpu_model_bootstrap, (31, 12, 50)),
}
CPU_ONLY = "vmapped", "no-hint", "cores", "deep", "gpu-model", "gpu-model-deep", "gpu-model-bootstrap"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", help="by default all")
    parser.add_argument("--size", type=int, help="run one part, at this D, in this process")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"no part {unknown.pop()}; choose from {', '.join(PARTS)}")
    # This process must not hold a GPU's memory while its children run.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if options.size is not None:
        if len(options.parts) != 1 or options.size not in (*SIZES, *PARTS[options.parts[0]][1]):
            parser.error(f"--size takes one part, and one of that part's sizes or of {list(SIZES)}")
        jax.config.update("jax_enable_x64", True)
        jax.config.update("jax_enable_compilation_cache", False)
        warnings.simplefilter("ignore", tmjax.TmjaxWarning)
        PARTS[options.parts[0]][0](options.size)
        return
    print(
        f"JAX {jax.__version__}, Python {platform.python_version()}, {cores()} cores, {jax.devices()}",
        flush=True,
    )
    for part in options.parts or [part for part in PARTS if on_cpu() or part not in CPU_ONLY]:
        for size in PARTS[part][1]:
            subprocess.run([sys.executable, __file__, part, f"--size={size}"], check=True)


if __name__ == "__main__":
    main()
