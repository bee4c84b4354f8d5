"""Describe a design in plain values, so that a folder can refuse results that do not belong with its own."""

import ast
import dataclasses
import inspect
import math
import textwrap
import zlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from tmjax.base.wording import listing
from tmjax.cautions import Caution
from tmjax.estimate.frechet_data import is_unit_frechet
from tmjax.mcmc.move import Move
from tmjax.model.deep.tree import unnamed
from tmjax.model.user_functions import name_of
from tmjax.study.cells import Cell
from tmjax.study.design import LONE_SAMPLER, Design, Sampler, plan_of
from tmjax.study.scores import clusters

# The first two change how fast results come and not what they are. The seed is the design's.
_NOT_OF_A_SAMPLER = "chunk_size", "engine", "seed"
# Other hardware may round the same data differently.
_ROUNDING = 1e-7


def describe(design: Design) -> tuple[dict[str, Any], list[Caution]]:
    """Describe a design. Each cell's first data set is made, which checks its generator before all else."""
    first = {cell: cell.simulate([0], design.seed)[0][0] for cell in design.cells}
    settings = {
        "replicates": design.replicates,
        "seed": design.seed,
        "scores": [_of_function(score) for score in design.scores],
        "samplers": {name: _of_sampler(sampler) for name, sampler in design.samplers.items()},
        "cells": {cell.name: _of_cell(cell, z) for cell, z in first.items()},
    }
    doubtful = [cell.name for cell, z in first.items() if not all(is_unit_frechet(x, 0) for x in z.T)]
    text = (
        f"The data of {listing(doubtful, 3)} are far from unit Fréchet, so the dependence that is found "
        "means nothing. Let the generator return -1 / log(u) of uniform margins."
    )
    return settings, [Caution("poor_margin", text)] * bool(doubtful)


def from_format_2(saved: Mapping[str, Any]) -> dict[str, Any]:
    """Read the settings of formats 1 and 2. They had one sampler and the paper's score, and list no cells."""
    usual = _of_sampler(Sampler())
    return {
        "replicates": saved["replicates"],
        "seed": saved["seed"],
        "scores": [_of_function(clusters)],
        "samplers": {LONE_SAMPLER: {name: saved.get(name, value) for name, value in usual.items()}},
        "cells": {},
    }


def conflicts(saved: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    """Say what differs in the parts that both have. More cells, samplers and replicates are no conflict."""
    for name in ("seed", "scores"):
        yield from _changes(name, saved[name], new[name])
    for kind in ("sampler", "cell") if saved["seed"] == new["seed"] else ():
        before, now = saved[f"{kind}s"], new[f"{kind}s"]
        for name in (name for name in now if name in before):
            found = (
                change for key, x in now[name].items() for change in _changes(key, before[name].get(key), x)
            )
            yield from (f"in {kind} {name!r}, {change}" for change in found)


def merged(saved: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, Any]:
    kept = {kind: {**saved[kind], **new[kind], **saved[kind]} for kind in ("samplers", "cells")}
    return {**new, **kept, "replicates": max(saved["replicates"], new["replicates"])}


def _changes(name: str, before: Any, now: Any) -> Iterator[str]:
    if name == "data_check":
        if not math.isclose(before, now, rel_tol=_ROUNDING):
            yield "the generator makes other data"
    elif _without_code(before) != _without_code(now):
        yield f"{name} is {_without_code(before)}, not {_without_code(now)}"
    elif isinstance(now, list):
        for old, new in zip(before, now, strict=True):
            if old["code"] and new["code"] and old["code"] != new["code"]:
                yield f"the code of {new['name']} has changed"


def _without_code(value: Any) -> Any:
    return [function["name"] for function in value] if isinstance(value, list) else value


def _of_cell(cell: Cell, z: np.ndarray) -> dict[str, Any]:
    return {
        "truth": unnamed(cell.truth).to_newick(),
        "blocks": cell.blocks,
        "labels": {name: np.asarray(value).tolist() for name, value in cell.labels.items()},
        "likelihood": cell.likelihood,
        "block_size": cell.block_size,
        "threshold": None if cell.threshold is None else float(cell.threshold),
        # Any change of the generator shows in this sum, also one in what it calls or closes over.
        "data_check": float(np.nansum(np.exp(-1 / z) * np.arange(1, z.size + 1).reshape(z.shape))),
    }


def _of_sampler(sampler: Sampler) -> dict[str, Any]:
    plan, prior = dataclasses.asdict(plan_of(sampler, 0)), sampler.prior
    return {name: value for name, value in plan.items() if name not in _NOT_OF_A_SAMPLER} | {
        "depth": sampler.depth,
        "prior": repr(prior),
        "log_factor": [_of_function(prior.log_factor)] if prior.log_factor else [],
        "moves": [_of_move(move) for move in sampler.moves],
        "kernel": [_of_move(move) for move in sampler.kernel.moves] if sampler.kernel else [],
        "lockstep": sampler.kernel and sampler.kernel.schedule.turns is not None,
    }


def _of_move(move: Move) -> dict[str, Any]:
    usual, fields = Move(move.propose, name=move.name), dataclasses.fields(Move)
    options = {field.name: getattr(move, field.name) for field in fields}
    changed = [f"{name}={value}" for name, value in options.items() if value != getattr(usual, name)]
    return _of_function(move.propose) | {"name": ", ".join([move.name, *changed])}


def _of_function(function: Callable[..., Any]) -> dict[str, Any]:
    """Name a function, with a checksum of a user's code that ignores its comments and its layout."""
    name, arguments = name_of(function), []
    while isinstance(function, partial):
        given = [*function.args, *function.keywords.values()]
        arguments += [value for value in given if isinstance(value, int | float | str)]
        function = function.func
    if (getattr(function, "__module__", None) or "").startswith("tmjax."):
        return {"name": name, "code": None}  # a later release must still resume this folder
    try:
        function = inspect.unwrap(function)
        source = inspect.getsource(function if inspect.isroutine(function) else type(function))
        code = zlib.crc32(repr([ast.unparse(ast.parse(textwrap.dedent(source))), arguments]).encode())
    except (OSError, TypeError, SyntaxError):
        code = None  # as for a function that was typed at the prompt
    return {"name": name, "code": code}
