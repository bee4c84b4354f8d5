"""Read XLA's optimised program: its launches, the bytes that each moves, and the arithmetic that it names."""

import math
import re
from collections import defaultdict
from typing import NamedTuple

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


class Instruction(NamedTuple):
    is_root: bool
    shape: str
    operation: str
    operands: list[str]
    attributes: str


Computation = dict[str, Instruction]


def parse(text: str) -> tuple[dict[str, Computation], str]:
    """Parse an HLO module's computations by name, and the name of its entry."""
    computations: dict[str, Computation] = {}
    current: Computation = {}
    entry = ""
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%([\w.\-]+) \(.*\{$", line):
            current = computations[header[2]] = {}
            entry = header[2] if header[1] else entry
        elif row := re.match(r"\s+(ROOT )?%([\w.\-]+) = (.*?) ([a-z\-]+)\((.*?)\)(,.*)?$", line):
            operands = re.findall(r"%([\w.\-]+)", row[5])
            current[row[2]] = Instruction(bool(row[1]), row[3], row[4], operands, row[6] or "")
    return computations, entry


def _arrays(shape: str) -> list[tuple[str, int]]:
    """List the type and number of elements of each array in a shape."""
    found = re.findall(r"\b(pred|[fsu]\d+)\[([\d,]*)\]", shape)
    return [(kind, math.prod(int(n) for n in sizes.split(",") if n)) for kind, sizes in found]


def _bytes(shape: str) -> int:
    return sum(_WIDTHS[kind] * count for kind, count in _arrays(shape))


def fusion_traffic(fusion: Computation) -> int:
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

    def written(item: Instruction) -> int:
        if item.operation in ("tuple", "bitcast"):
            return sum(written(fusion[operand]) for operand in item.operands)
        update = {"dynamic-update-slice": 1, "scatter": 2}.get(item.operation)
        whole = _bytes(item.shape)
        return min(whole, _bytes(fusion[item.operands[update]].shape)) if update else whole

    reads = sum(read(name) for name, item in fusion.items() if item.operation == "parameter")
    return reads + written(next(item for item in fusion.values() if item.is_root))


def fusion_arithmetic(fusion: Computation) -> float:
    """Count float64 operations, as if every value were computed once. One in float32 counts half."""
    return sum(_arithmetic(item, fusion) for item in fusion.values())


def library_call(item: Instruction, caller: Computation) -> tuple[int, float]:
    """Count the bytes and the arithmetic of a launch that is no fusion, such as a copy or a sort."""
    reads = sum(_bytes(caller[operand].shape) for operand in item.operands)
    # A library's further results are scratch space.
    kind, count = _arrays(item.shape)[0]
    writes = _WIDTHS[kind] * count if item.operation == "custom-call" else _bytes(item.shape)
    return reads + writes, _arithmetic(item, caller)


def _arithmetic(item: Instruction, computation: Computation) -> float:
    shape, each = item.shape, _OPERATIONS.get(item.operation, 0)
    if item.operation == "reduce":
        shape, each = computation[item.operands[0]].shape, 1
    elif summed := re.search(r'lhs_contracting_dim\w*"?[=:][{\[]"?(\d+)', item.attributes):
        left = computation[item.operands[0]].shape
        shape, each = shape.split("}")[0], int(re.findall(r"\d+", left[left.index("[") :])[int(summed[1])])
    return sum(each * count * _WIDTHS[kind] / 8 for kind, count in _arrays(shape) if kind[0] == "f")
