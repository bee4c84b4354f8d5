"""What a JAX program would cost on an A100, from XLA's own GPU compiler, on a machine with no GPU.

It needs the `gpu-model` extra, and JAX_PLATFORMS=cpu. What the program does is counted, in XLA's optimised
program (`hlo.py`) and in its kernels' code (`ptx.py`). The time is a model: each launch takes as long as the
tightest of its limits demands. docs/background/gpu-cost.md says what that leaves out.
"""

import re
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

from scripts.yardsticks import hlo
from scripts.yardsticks.ptx import KernelCode, read_kernels

LAUNCH_MICROSECONDS = 2.5
# For the device to finish, tell the host which way to go, and be given more work.
DECISION_MICROSECONDS = 10.0
BYTES_PER_MICROSECOND = 1.7e6
# 108 multiprocessors at 1.41 GHz each start 128 instructions a cycle, or 32 in float64.
INSTRUCTIONS_PER_MICROSECOND = 19.5e6
FLOAT64_OPERATIONS_PER_MICROSECOND = 4.85e6
# A thread waits four cycles for an instruction's result, however idle the rest of the device is.
THREAD_INSTRUCTIONS_PER_MICROSECOND = 1410 / 4
_A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 shared_memory_per_block: 49152
  shared_memory_per_core: 167936 threads_per_core_limit: 2048 core_count: 108 fpus_per_core: 64
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039040000000 l2_cache_size: 41943040 clock_rate_ghz: 1.41
  device_memory_size: 85100068864 shared_memory_per_block_optin: 166912
  cuda_compute_capability { major: 8 } registers_per_core_limit: 65536 registers_per_block_limit: 65536
}
platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB"
"""


class Program(NamedTuple):
    """What XLA compiled, and the code that each of its fusions launches, by the fusion's name."""

    compiled: Any
    kernels: dict[str, KernelCode]
    compile_seconds: float


@dataclass(frozen=True)
class Cost:
    """`bytes` are those of arrays, and `spilled` those of registers that went to memory and back."""

    launches: int = 0
    bytes: int = 0
    spilled: int = 0
    microseconds: float = 0.0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))

    def __mul__(self, times: int) -> "Cost":
        return Cost(*(value * times for value in astuple(self)))

    def __str__(self) -> str:
        traffic = f"{self.bytes / 1e9:.2f} GB and {self.spilled / 1e9:.2f} GB of spills"
        return f"{self.launches:,} launches, {traffic}, {self.microseconds / 1e3:.2f} ms modelled"


def available() -> bool:
    return find_spec("jax_cuda12_plugin") is not None


@cache
def a100() -> Any:
    """A device that can be compiled for, and not run on."""
    return topologies.get_topology_desc(platform="cuda", target_config=_A100, topology="1x1x1").devices[0]


def compile_for_a100(function: Callable[..., Any], *arguments: Any) -> Program:
    """Only the arguments' shapes and types are used. JAX's compilation cache must be off."""
    sharding = jax.sharding.SingleDeviceSharding(a100())
    abstract = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(np.shape(x), x.dtype, sharding=sharding), arguments
    )
    with tempfile.TemporaryDirectory() as dump:
        options: dict[str, Any] = {"xla_dump_to": dump, "xla_dump_emitter_re": "ptx"}
        began = time.perf_counter()
        compiled = jax.jit(function).lower(*abstract).compile(compiler_options=options)
        seconds = time.perf_counter() - began
        return Program(compiled, read_kernels(Path(dump)), seconds)


def cost(program: Program, trips: Sequence[int] = ()) -> Cost:
    """Model one run of a compiled program. A branch costs as much as its dearest side.

    Args:
        trips: how often the loops whose length is data go round, from the outermost inwards.
    """
    computations, entry = hlo.parse(program.compiled.as_text())
    decision = Cost(microseconds=DECISION_MICROSECONDS)

    def total(name: str, trips: Sequence[int]) -> Cost:
        return sum((own_cost(name, label, trips) for label in computations[name]), Cost())

    def own_cost(caller: str, label: str, trips: Sequence[int]) -> Cost:
        item = computations[caller][label]
        called = dict(re.findall(r"(calls|body|condition|to_apply)=%([\w.\-]+)", item.attributes))
        if item.operation == "while":
            if known := re.search(r'known_trip_count":\{"n":"(\d+)', item.attributes):
                return total(called["body"], trips) * int(known[1])
            if not trips:
                raise ValueError("The program has a loop of unknown length that `trips` does not cover.")
            test = total(called["condition"], ()) + decision
            return (test + total(called["body"], trips[1:])) * trips[0] + test
        if item.operation == "conditional":
            sides = [total(side, trips) for side in re.findall(r"%([\w.\-]+)", item.attributes)]
            return decision + max(sides, key=lambda side: side.microseconds)
        if item.operation in ("call", "async-start"):
            return total(called.get("calls") or called["to_apply"], trips)
        if item.operation == "fusion":
            fusion = computations[called["calls"]]
            return launch(hlo.fusion_traffic(fusion), hlo.fusion_arithmetic(fusion), program.kernels[label])
        if item.operation in ("copy", "sort", "custom-call"):
            return launch(*hlo.library_call(item, computations[caller]), KernelCode())
        return Cost()

    return total(entry, trips)


def launch(traffic: int, arithmetic: float, code: KernelCode) -> Cost:
    """The arithmetic that XLA names misses what threads repeat, and that in their code misses their loops."""
    spilled = code.threads * code.spilled_bytes
    microseconds = max(
        LAUNCH_MICROSECONDS,
        (traffic + spilled) / BYTES_PER_MICROSECOND,
        max(arithmetic, code.threads * code.float64_operations) / FLOAT64_OPERATIONS_PER_MICROSECOND,
        code.threads * code.instructions / INSTRUCTIONS_PER_MICROSECOND,
        code.instructions / THREAD_INSTRUCTIONS_PER_MICROSECOND,
    )
    return Cost(1, traffic, spilled, microseconds)
