"""A study's design: its cells, the samplers that run on each, and what is scored."""

import dataclasses
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

from tmjax.base.validation import whole_number
from tmjax.base.wording import flag
from tmjax.errors import InputError
from tmjax.mcmc.kernel import Kernel
from tmjax.mcmc.move import as_moves
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.space import TreeSpace
from tmjax.mcmc.target import space_of
from tmjax.model.depths import Depth, read_depth
from tmjax.model.priors import Prior, check_prior
from tmjax.study.cells import Cell, check_name
from tmjax.study.scores import Score, efficiency, recovery

# The name of a design's sampler, if it is given alone.
LONE_SAMPLER = "default"


@dataclass(frozen=True, eq=False)
class Sampler:
    """How each data set is fitted. By default that is as `tmjax.fit` would, with the margins known.

    Args:
        sampler: "auto", or "paper" for TM-MCMC as published.
        moves: your own, added to the sampler's.
        kernel: a `Kernel` in place of the sampler's moves.
        depth: 2 or "any"; by default "any" in the cells whose truth has more than two levels.
        prior: by default the paper's.
        chains, warmup, draws, max_draws, thin, rungs, precision, engine: as in `tmjax.fit`.
    """

    sampler: str = "auto"
    _: KW_ONLY
    moves: Any = ()
    kernel: Kernel | None = None
    depth: Depth | None = None
    prior: Prior = field(default_factory=Prior)
    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    max_draws: int | None = None
    thin: int = 1
    rungs: int | None = None
    precision: str = "float64"
    engine: str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "moves", tuple(as_moves(self.moves)))
        object.__setattr__(self, "depth", None if self.depth is None else read_depth(self.depth))
        check_prior(self.prior)
        if not isinstance(self.kernel, Kernel | None):
            raise InputError(f"kernel must be a tmjax.mcmc.Kernel, not {self.kernel!r}.")
        if (plan := plan_of(self, 0)).max_draws and plan.fixed_draws:
            raise InputError(f"{flag('max_draws')} has no effect on a run of a fixed length. Leave it out.")


def plan_of(sampler: Sampler, seed: int) -> Plan:
    names = {option.name for option in dataclasses.fields(Plan)} & vars(sampler).keys()
    return Plan(**{name: getattr(sampler, name) for name in names}, seed=seed)


class Arm(NamedTuple):
    """One sampler in one cell. `name` is the sampler's."""

    cell: Cell
    name: str
    sampler: Sampler

    @property
    def space(self) -> TreeSpace:
        return space_of(self.sampler.depth or ("any" if self.cell.is_deep else 2))


@dataclass(frozen=True, init=False, eq=False)
class Design:
    """A whole study. Every sampler runs on the same data sets.

    Args:
        cells: one `Cell` or several, such as `grid` makes.
        samplers: one `Sampler`, or several by name. Speeds are compared with the first.
        replicates: the data sets of each cell.
        scores: functions from a `Replicate` to a dict of numbers or texts, which become its row.
        seed: the same seed gives the same data and the same draws.
    """

    cells: tuple[Cell, ...]
    samplers: dict[str, Sampler]
    replicates: int
    scores: tuple[Score, ...]
    seed: int

    def __init__(
        self,
        cells: Cell | Sequence[Cell],
        samplers: Sampler | Mapping[str, Sampler] | None = None,
        *,
        replicates: int = 100,
        scores: Score | Sequence[Score] = (recovery, efficiency),
        seed: int = 0,
    ) -> None:
        fields = {
            "cells": tuple(cells) if isinstance(cells, Sequence) else (cells,),
            "samplers": dict(samplers)
            if isinstance(samplers, Mapping)
            else {LONE_SAMPLER: samplers or Sampler()},
            "replicates": whole_number(replicates, "replicates="),
            "scores": tuple(scores) if isinstance(scores, Sequence) else (scores,),
            "seed": whole_number(seed, "seed=", least=0),
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)
        _check(self)


def arms_of(design: Design) -> list[Arm]:
    return [Arm(cell, *named) for cell in design.cells for named in design.samplers.items()]


def _check(design: Design) -> None:
    if not design.cells or not all(isinstance(cell, Cell) for cell in design.cells):
        raise InputError("A design needs at least one cell, each a tmjax.study.Cell.")
    if not design.samplers or not all(isinstance(one, Sampler) for one in design.samplers.values()):
        raise InputError("samplers= takes one tmjax.study.Sampler, or a dict of them by name.")
    if not design.scores or not all(map(callable, design.scores)):
        raise InputError("scores= takes at least one function of a tmjax.study.Replicate.")
    for name in design.samplers:
        check_name(name, "sampler")
    # Some file systems do not tell capitals from small letters.
    for kind, names in (("cells", [cell.name for cell in design.cells]), ("samplers", design.samplers)):
        name, count = Counter(map(str.casefold, names)).most_common(1)[0]
        if count > 1:
            raise InputError(f"{count} {kind} have the name {name!r}. Give each its own.")
    for arm in arms_of(design):
        sampler = arm.sampler
        guided = sampler.kernel is not None or plan_of(sampler, 0).preset.guided_moves
        arm.space.check_sampler(prior=sampler.prior, moves=sampler.moves, guided=guided)
        for option, why in arm.space.ignored_options(sampler.prior).items():
            raise InputError(
                f"In cell {arm.cell.name}, {flag(option)} has no effect, since {why}. Leave it out."
            )
