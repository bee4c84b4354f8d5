"""Describe a design in plain values, so that a folder can refuse results that do not belong with its own."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from numbers import Real
from typing import Any

import numpy as np
from jaxtyping import Float

from tmjax.base.wording import listing
from tmjax.cautions import Caution
from tmjax.errors import InputError
from tmjax.estimate.frechet_data import is_unit_frechet
from tmjax.mcmc.move import Move
from tmjax.model.deep.tree import unnamed
from tmjax.model.priors import Prior
from tmjax.model.user_functions import name_of
from tmjax.own_prior import numbers_of
from tmjax.study.cells import Cell
from tmjax.study.checksums import code_checksum
from tmjax.study.design import LONE_SAMPLER, Design, Sampler, plan_of
from tmjax.study.scores import clusters

# The first two change how fast results come and not what they are. The seed is the design's.
_NOT_OF_A_SAMPLER = "chunk_size", "engine", "seed"
# Other hardware may round the same data differently.
_ROUNDING = 1e-7


def describe(design: Design) -> tuple[dict[str, Any], list[Caution]]:
    """Describe a design. Each cell's first data set is made, which checks its generator before all else."""
    first = {cell: _first_data_set(cell, design) for cell in design.cells}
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


def _first_data_set(cell: Cell, design: Design) -> Float[np.ndarray, "N D"]:
    """Make it twice, and a second one, to see that the data follow from the key and from nothing else."""
    numbers = list(range(min(2, design.replicates)))
    z, again = (cell.simulate(order, design.seed)[0] for order in (numbers, numbers[::-1]))
    repeats = np.allclose(z, again[::-1], _ROUNDING, 0, equal_nan=True)
    if not repeats or (len(z) == 2 and np.array_equal(z[0], z[1], equal_nan=True)):
        fault = "makes the same data from every key" if repeats else "makes other data each time from one key"
        raise InputError(
            f"The generator of cell {cell.name} {fault}. Take all its random numbers from its key, for NumPy "
            "with np.random.default_rng(np.asarray(jax.random.key_data(key)))."
        )
    return z[0]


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
    """Add the new cells and samplers after the saved ones, which keep their order and their descriptions."""
    kept = {
        kind: saved[kind] | {name: one for name, one in new[kind].items() if name not in saved[kind]}
        for kind in ("samplers", "cells")
    }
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
        "prior": {name: None if x is None else float(x) for name, x in numbers_of(prior).items()},
        "prior_class": [] if type(prior) is Prior else [_of_function(prior.table)],
        "log_factor": [_of_function(prior.log_factor)] if prior.log_factor else [],
        "moves": [_of_move(move) for move in sampler.moves],
        "kernel": [_of_move(move) for move in sampler.kernel.moves] if sampler.kernel else [],
        "lockstep": sampler.kernel and sampler.kernel.schedule.turns is not None,
    }


def _of_move(move: Move) -> dict[str, Any]:
    usual, fields = Move(move.propose, name=move.name), dataclasses.fields(Move)
    options = {field.name: getattr(move, field.name) for field in fields}
    changed = [
        f"{name}={float(value) if isinstance(value, Real) else value}"
        for name, value in options.items()
        if value != getattr(usual, name)
    ]
    return _of_function(move.propose) | {"name": ", ".join([move.name, *changed])}


def _of_function(function: Callable[..., Any]) -> dict[str, Any]:
    return {"name": name_of(function), "code": code_checksum(function)}
