"""The benchmark's parts whose names begin with `gpu-model`: modelled costs on an A100."""

import math
from collections.abc import Callable
from functools import partial

from scripts import gpu_programs
from scripts.gpu_programs import MOST_SPILLED, TURNS, Workload
from scripts.scoring import ALLOWANCES, verdict
from scripts.yardsticks import gpu_cost
from scripts.yardsticks.gpu_cost import Program
from tmjax.mcmc import auto_kernel, deep_kernel, paper_kernel
from tmjax.mcmc.output.bagged import twin_count


def gpu_model(size: int) -> None:
    """Nothing here runs on a GPU. The rival is the general recursion, as one of the sampler's engines."""
    if not _announce(size):
        return
    kernel, work = paper_kernel(), Workload(size)
    # The targets for time are set for 15 variables.
    likelihood_limit, iteration_limit = (2.5, 3) if size == 15 else (math.inf, math.inf)
    iterations = {}
    for kind, allowance in ALLOWANCES.items():
        if size == 15 or kind in ("full", "stephenson-tawn"):
            own = work._replace(kind=kind)
            build = partial(gpu_programs.likelihood, own)
            _report(f"{kind}, log_likelihood", build, limit=likelihood_limit * allowance)
            build = partial(gpu_programs.iteration, kernel, own)
            iterations[kind] = _report(f"{kind}, iteration", build, TURNS, limit=iteration_limit * allowance)
    iteration = iterations["full"]
    build = partial(gpu_programs.general_iteration, kernel, work)
    gain = _report("general recursion, iteration", build, TURNS) / iteration
    print(f"  the batched engine is {gain:.0f}× cheaper{verdict(gain, 3, at_least=True)}")
    for name, one_dataset in (("the study", False), ("a fit", True)):
        build = partial(gpu_programs.chunk, kernel, work, one_dataset=one_dataset)
        share = _report(f"chunk of 32 iterations in {name}", build, 32, TURNS) / (32 * iteration)
        print(f"  that is {share:.3f}× its iterations{verdict(share, 1.2)}")
    build = partial(gpu_programs.chunk, auto_kernel(size, lockstep=True), work)
    _report("auto in lockstep, chunk of 1", build, 1)


def gpu_model_deep(size: int) -> None:
    """Compare trees of any depth with two levels."""
    if not _announce(size):
        return
    kernel, work = deep_kernel(size, lockstep=True), Workload(size, depth="any")
    two = _report("two levels, log_likelihood", partial(gpu_programs.likelihood, Workload(size)))
    # The public function would be charged for its branch for extreme data, which the engine rules out first.
    build = partial(gpu_programs.likelihood if size == 15 else gpu_programs.evaluation, work)
    share = _report("any depth, the likelihood", build) / two
    print(f"  that is {share:.1f}× two levels{verdict(share, 5 if size == 15 else None)}")
    _report("any depth, chunk of 1", partial(gpu_programs.chunk, kernel, work), 1)


def gpu_model_bootstrap(size: int) -> None:
    """Cost an iteration of 200 resamples: of the Danube's 51 years, or at other sizes of pairwise tables."""
    kind, chains = "full" if size == 31 else "pairwise", 200 + twin_count(200)
    if not _announce(size, f"{chains} chains of the bootstrap, {kind} likelihood"):
        return
    for depth, kernel in ((2, auto_kernel), ("any", deep_kernel)):
        work = Workload(size, kind, depth, chains, rows=51)  # type: ignore[arg-type]
        build = partial(gpu_programs.chunk, kernel(size, lockstep=True), work)
        _report(f"depth {depth}, chunk of 1", build, 1)


def _announce(size: int, batch: str = "1,000 replicates of 400 rows") -> bool:
    if gpu_cost.available():
        print(f"D={size}, {batch}, MODELLED for an A100")
    else:
        print(f"D={size}: no modelled GPU cost, which needs the gpu-model extra")
    return gpu_cost.available()


def _report(name: str, build: Callable[[], Program], *trips: int, limit: float = math.inf) -> float:
    """Print a program's cost, and return its modelled milliseconds."""
    program = build()
    cost = gpu_cost.cost(program, trips)
    milliseconds, spilled = cost.microseconds / 1e3, cost.spilled / cost.bytes
    print(
        f"  {name}: {cost}{verdict(milliseconds, limit if limit < math.inf else None)}; "
        f"spills add {spilled:.2f}{verdict(spilled, MOST_SPILLED)}; "
        f"compiles in {program.compile_seconds:.0f} s{verdict(program.compile_seconds, 60)}"
    )
    return milliseconds
