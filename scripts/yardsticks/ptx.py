"""Read the kernels that XLA wrote for a GPU: how much a thread computes, and what it spills to memory.

XLA's own description of a fusion shows neither. A value that it names once may be computed again by every
thread that needs it, and only NVIDIA's assembler, ptxas, knows whether a thread's values fit its registers.
"""

import math
import re
import subprocess
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

# Shorter code cannot hold enough values to fill the 255 registers of a thread.
_FEWEST_CHARACTERS_TO_SPILL = 10_000
# The assembler spells each of these out as about ten instructions.
_LONG_OPERATIONS = "div.", "rem.", "sqrt.", "rcp.rn."
# The name, the blocks and the threads of each, as JAX 0.10 and JAX 0.12 write them.
_LAUNCH_WORDINGS = (
    r"(\w+) grid: \[(.*?)\] threads: \[(.*?)\]",
    r"kernel=(\w+),.*blocks: \{(.*?)\}, threads/block: \{(.*?)\}",
)
_FUNCTION = r"^[.\w ]*\.(?:entry|func) +(?:\(.*?\) )?([\w$]+)\([^{;]*\{\n(?s:(.*?))^\}"
_CALL = r"\bcall(?:\.uni)?\s+(?:\(\w+\),\s*)?([\w$]+)"


class KernelCode(NamedTuple):
    """The threads of a launch, and the work of each. A loop within a kernel counts once."""

    threads: int = 0
    instructions: int = 0
    float64_operations: int = 0
    spilled_bytes: int = 0  # stored and loaded again


def read_kernels(dump: Path) -> dict[str, KernelCode]:
    """Read the kernels by the names of their fusions, from the folder that was XLA's `xla_dump_to`."""
    sequences = list(dump.glob("*thunk_sequence.txt"))
    if len(sequences) != 1:
        raise RuntimeError("XLA did not dump one program. Turn JAX's compilation cache off.")
    codes: dict[str, KernelCode] = {}
    for path in dump.glob("*.ptx"):
        codes |= _codes_in(path)

    # Equal fusions share a kernel, so names are matched through the number of the launch.
    metadata = next(dump.glob("*thunk_metadata.txt")).read_text()
    fusions = {int(n): name for name, n in re.findall(r'annotation: "(.+)"\s+thunk_id: (\d+)', metadata)}
    kernels = {}
    for number, kind, description in re.findall(r"(\d+): (k\w+) (.*)", sequences[0].read_text()):
        if kind.endswith("Kernel"):
            name, threads = _read_launch(description)
            kernels[fusions[int(number)]] = codes[name]._replace(threads=threads)
        elif int(number) in fusions:
            kernels.setdefault(fusions[int(number)], KernelCode())  # such as a plain copy
    return kernels


def _read_launch(description: str) -> tuple[str, int]:
    """Read the kernel's name and its number of threads."""
    for wording in _LAUNCH_WORDINGS:
        if found := re.search(wording, description):
            return found[1], math.prod(map(int, f"{found[2]},{found[3]}".split(",")))
    raise RuntimeError(f"This XLA words a launch in a new way, so spills cannot be counted: {description}")


def _codes_in(path: Path) -> dict[str, KernelCode]:
    text = path.read_text()
    spills = _spills(path) if len(text) >= _FEWEST_CHARACTERS_TO_SPILL else {}
    bodies = dict(re.findall(_FUNCTION, text, re.M))

    @cache
    def code_of(name: str) -> KernelCode:
        body = bodies.get(name, "")
        callees = [code_of(callee) for callee in re.findall(_CALL, body)]
        return KernelCode(
            instructions=longest_path(body, _instructions) + sum(code.instructions for code in callees),
            float64_operations=longest_path(body, _float64_operations)
            + sum(code.float64_operations for code in callees),
            spilled_bytes=spills.get(name, 0) + sum(code.spilled_bytes for code in callees),
        )

    return {name: code_of(name) for name in bodies}


def _spills(path: Path) -> dict[str, int]:
    """Count a thread's bytes of spill stores and loads, by function."""
    package = find_spec("nvidia.cuda_nvcc")
    assert package and package.submodule_search_locations, "The gpu-model extra brings ptxas."
    ptxas = Path(package.submodule_search_locations[0]) / "bin" / "ptxas"
    command = [str(ptxas), "-v", "-arch=sm_80", str(path), "-o", str(path.with_suffix(".cubin"))]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    reports = re.findall(r"properties for (\S+)\s.*?(\d+) bytes spill stores, (\d+) bytes", said, re.S)
    return {name: int(stores) + int(loads) for name, stores, loads in reports}


def longest_path(body: str, weight: Callable[[str], int]) -> int:
    """Find the costliest path of a thread through a function that goes round no loop."""
    blocks: list[int] = [0]
    successors: list[list[int | str]] = [[]]
    labels: dict[str, int] = {}
    for label, guard, operation, rest in re.findall(
        r"^(?:(\$\w+):|\s+(@!?%\w+\s+)?([a-z][\w.]*)\s*(\$\w+)?)", body, re.M
    ):
        jumps = operation.split(".")[0] in ("bra", "ret")
        if not label:
            blocks[-1] += weight(operation)
        if jumps and rest:
            successors[-1].append(rest)
        if label or jumps:
            if label or guard:
                successors[-1].append(len(blocks))
            labels[label] = len(blocks)
            blocks.append(0)
            successors.append([])
    edges = [[labels[to] if isinstance(to, str) else to for to in targets] for targets in successors]

    # Depth first. A block that is still open when it is reached again closes a loop, and adds nothing.
    longest, unfinished = {0: 0}, [0]
    while unfinished:
        block = unfinished[-1]
        if unseen := [to for to in edges[block] if to not in longest]:
            longest[unseen[0]] = 0
            unfinished.append(unseen[0])
        else:
            longest[unfinished.pop()] = blocks[block] + max((longest[to] for to in edges[block]), default=0)
    return longest[0]


def _instructions(operation: str) -> int:
    """Moves and parameters cost nothing once assembled, and 64 bits are selected or added in two halves."""
    if operation.startswith(("mov.", "ld.param", "cvta.")):
        return 0
    if operation.startswith(_LONG_OPERATIONS):
        return 10
    in_halves = (
        operation.endswith("64")
        and not operation.startswith(("ld.", "st."))
        and not _float64_operations(operation)
    )
    return 2 if in_halves else 1


def _float64_operations(operation: str) -> int:
    if "f64" not in operation or operation.startswith(("selp.", "mov.", "ld.", "st.", "neg.", "abs.")):
        return 0
    return 10 if operation.startswith(_LONG_OPERATIONS) else 1
