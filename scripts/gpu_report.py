"""The benchmark's parts `gpu-model` and `gpu-model-deep`: modelled costs on an A100."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

from scripts import gpu_programs
from scripts.scoring import ALLOWANCES, verdict
from scripts.yardsticks import gpu_cost
from tmjax.mcmc import auto_kernel, deep_kernel, paper_kernel


def gpu_model(size: int) -> None:
    """Nothing here runs on a GPU. The rival is the general recursion, as one of the sampler's engines."""
    if not _announce(size):
        return
    kernel, turns, report = paper_kernel(), gpu_programs.TURNS, partial(_report, size)
    iterations = {}
    for kind, allowance in ALLOWANCES.items():
        if size == 15 or kind in ("full", "stephenson-tawn"):
            report(
                f"{kind}, log_likelihood", partial(gpu_programs.likelihood, size, kind), (), 2.5 * allowance
            )
            build = partial(gpu_programs.iteration, kernel, size, kind)
            iterations[kind] = report(f"{kind}, iteration", build, (turns,), 6 * allowance)
    iteration = iterations["full"]
    general = report(
        "general recursion, iteration", partial(gpu_programs.general_iteration, kernel, size), (turns,), None
    )
    print(
        f"  the batched engine is {general / iteration:.0f}× cheaper"
        f"{verdict(general / iteration, 3, at_least=True)}"
    )
    share = report("chunk of 32 iterations", partial(gpu_programs.chunk, kernel, size), (32, turns), None) / (
        32 * iteration
    )
    print(f"  that is {share:.3f}× its iterations{verdict(share, 1.2)}")
    report(
        "auto in lockstep, chunk of 1",
        partial(gpu_programs.chunk, auto_kernel(size, lockstep=True), size),
        (1,),
        None,
    )


def gpu_model_deep(size: int) -> None:
    """Trees of any depth, against two levels."""
    if not _announce(size):
        return
    kernel = deep_kernel(size, lockstep=True)
    two = _report(size, "two levels, log_likelihood", partial(gpu_programs.likelihood, size), (), None)
    # The public function would be charged for its branch for extreme data, which the engine rules out first.
    build = (
        partial(gpu_programs.likelihood, size, depth="any")
        if size == 15
        else partial(gpu_programs.deep_engine, size)
    )
    share = _report(size, "any depth, the likelihood", build, (), None) / two
    print(f"  that is {share:.1f}× two levels{verdict(share, 5 if size == 15 else None)}")
    _report(size, "any depth, chunk of 1", partial(gpu_programs.chunk, kernel, size, depth="any"), (1,), None)


def _announce(size: int) -> bool:
    if gpu_cost.available():
        print(f"D={size}, 1,000 replicates of 400 rows, MODELLED for an A100")
    else:
        print(f"D={size}: no modelled GPU cost, which needs the gpu-model extra")
    return gpu_cost.available()


def _report(
    size: int, name: str, build: Callable[[], Any], trips: tuple[int, ...], limit: float | None
) -> float:
    """Print a program's cost, and return its modelled milliseconds."""
    began = time.perf_counter()
    compiled = build()
    seconds, cost = time.perf_counter() - began, gpu_cost.cost(compiled, trips)
    milliseconds = cost.microseconds / 1e3
    print(
        f"  {name}: {cost}{verdict(milliseconds, limit if size == 15 else None)}; "
        f"compiles in {seconds:.0f} s{verdict(seconds, 60)}"
    )
    return milliseconds
