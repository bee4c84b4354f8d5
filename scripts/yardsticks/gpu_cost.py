"""What a JAX program would cost on an A100, from XLA's own GPU compiler, on a machine with no GPU.

It needs the `gpu-model` extra, and JAX_PLATFORMS=cpu. Launches, bytes and operations are counted in the
optimised program. The time is a model: each launch takes the longest of a fixed overhead, its memory traffic
and its arithmetic. It ignores caches, register spills and the host, and is good to perhaps a factor of two.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

LAUNCH_MICROSECONDS = 2.5
BYTES_PER_MICROSECOND = 1.7e6
FLOAT64_OPERATIONS_PER_MICROSECOND = 4.85e6
_OPERATIONS = dict.fromkeys(["add", "subtract", "multiply", "maximum", "minimum"], 1) | {
    "divide": 10,
    "sqrt": 10,
    "exponential": 20,
    "exponential-minus-one": 25,
    "log": 30,
    "log-plus-one": 35,
    "power": 60,
}
_WIDTHS = {"pred": 1} | {f"{kind}{bits}": bits // 8 for kind in "fsu" for bits in (8, 16, 32, 64)}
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


@dataclass(frozen=True)
class Cost:
    launches: int = 0
    bytes: int = 0
    microseconds: float = 0.0

    def __add__(self, other: "Cost") -> "Cost":
        return Cost(
            self.launches + other.launches, self.bytes + other.bytes, self.microseconds + other.microseconds
        )

    def __mul__(self, times: int) -> "Cost":
        return Cost(self.launches * times, self.bytes * times, self.microseconds * times)

    def __str__(self) -> str:
        counts = f"{self.launches:,} launches, {self.bytes / 1e9:.2f} GB"
        return f"{counts}, {self.microseconds / 1e3:.2f} ms modelled"


class _Instruction(NamedTuple):
    is_root: bool
    shape: str
    operation: str
    operands: list[str]
    attributes: str


_Computation = dict[str, _Instruction]


def available() -> bool:
    return find_spec("jax_cuda12_plugin") is not None


@cache
def a100() -> Any:
    """A device that can be compiled for, and not run on."""
    return topologies.get_topology_desc(platform="cuda", target_config=_A100, topology="1x1x1").devices[0]


def compile_for_a100(function: Callable[..., Any], *arguments: Any) -> Any:
    """Only the arguments' shapes and types are used."""
    sharding = jax.sharding.SingleDeviceSharding(a100())
    abstract = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(np.shape(x), x.dtype, sharding=sharding), arguments
    )
    return jax.jit(function).lower(*abstract).compile()


def cost(compiled: Any, trips: Sequence[int] = ()) -> Cost:
    """Of one run of a compiled program. A branch costs as much as its dearest side.

    Args:
        trips: how often the loops whose length is data go round, from the outermost inwards.
    """
    computations, entry = _parse(compiled.as_text())

    def total(name: str, trips: Sequence[int]) -> Cost:
        return sum((own_cost(item, trips) for item in computations[name].values()), Cost())

    def own_cost(item: _Instruction, trips: Sequence[int]) -> Cost:
        called = re.findall(r"(?:calls|body|to_apply)=%([\w.\-]+)", item.attributes)
        if item.operation == "while":
            if known := re.search(r'known_trip_count":\{"n":"(\d+)', item.attributes):
                return total(called[0], trips) * int(known[1])
            if not trips:
                raise ValueError("The program has a loop of unknown length that `trips` does not cover.")
            return total(called[0], trips[1:]) * trips[0]
        if item.operation == "conditional":
            sides = [total(side, trips) for side in re.findall(r"%([\w.\-]+)", item.attributes)]
            return max(sides, key=lambda side: side.microseconds)
        if item.operation in ("call", "async-start"):
            return total(called[0], trips)
        if item.operation == "fusion":
            return _launch(_traffic(computations[called[0]]), _arithmetic(computations[called[0]]))
        if item.operation in ("copy", "sort", "custom-call"):
            return _launch(2 * _bytes(item.shape), 0)
        return Cost()

    return total(entry, trips)


def _launch(traffic: int, arithmetic: float) -> Cost:
    waits = traffic / BYTES_PER_MICROSECOND, arithmetic / FLOAT64_OPERATIONS_PER_MICROSECOND
    return Cost(1, traffic, max(LAUNCH_MICROSECONDS, *waits))


def _parse(text: str) -> tuple[dict[str, _Computation], str]:
    """The computations of an HLO module by name, and the name of its entry."""
    computations: dict[str, _Computation] = {}
    current: _Computation = {}
    entry = ""
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%([\w.\-]+) \(.*\{$", line):
            current = computations[header[2]] = {}
            entry = header[2] if header[1] else entry
        elif row := re.match(r"\s+(ROOT )?%([\w.\-]+) = (.*?) ([a-z\-]+)\((.*?)\)(,.*)?$", line):
            operands = re.findall(r"%([\w.\-]+)", row[5])
            current[row[2]] = _Instruction(bool(row[1]), row[3], row[4], operands, row[6] or "")
    return computations, entry


def _arrays(shape: str) -> list[tuple[str, int]]:
    """The type and number of elements of each array in a shape."""
    found = re.findall(r"\b(pred|[fsu]\d+)\[([\d,]*)\]", shape)
    return [(kind, math.prod(int(n) for n in sizes.split(",") if n)) for kind, sizes in found]


def _bytes(shape: str) -> int:
    return sum(_WIDTHS[kind] * count for kind, count in _arrays(shape))


def _traffic(fusion: _Computation) -> int:
    """Slices read, and updates write, only their own part of an array."""
    users = defaultdict(list)
    for name, item in fusion.items():
        for position, operand in enumerate(item.operands):
            users[operand].append((name, position))

    def read(name: str) -> int:
        size, total = _bytes(fusion[name].shape), 0
        for user, position in users[name]:
            operation = fusion[user].operation
            if operation == "bitcast":
                total += read(user)
            elif position == 0 and operation in ("dynamic-slice", "slice", "gather"):
                total += _bytes(fusion[user].shape)
            elif position == 0 and operation == "scatter":
                total += _bytes(fusion[fusion[user].operands[2]].shape)
            elif not (position == 0 and operation == "dynamic-update-slice"):
                total += size
        return min(total, size)

    def written(item: _Instruction) -> int:
        if item.operation in ("tuple", "bitcast"):
            return sum(written(fusion[operand]) for operand in item.operands)
        update = {"dynamic-update-slice": 1, "scatter": 2}.get(item.operation)
        whole = _bytes(item.shape)
        return min(whole, _bytes(fusion[item.operands[update]].shape)) if update else whole

    reads = sum(read(name) for name, item in fusion.items() if item.operation == "parameter")
    return reads + written(next(item for item in fusion.values() if item.is_root))


def _arithmetic(fusion: _Computation) -> float:
    """In float64 operations; one in float32 counts half."""
    return sum(
        _OPERATIONS[item.operation] * count * _WIDTHS[kind] / 8
        for item in fusion.values()
        if item.operation in _OPERATIONS
        for kind, count in _arrays(item.shape)
        if kind[0] == "f"
    )
