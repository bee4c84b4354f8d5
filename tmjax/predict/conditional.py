"""Exact draws of all variables, given that some exceed levels or take values.

A draw first picks a tree with its margins, and a slot of the year, in proportion to how probable they make
the condition. The tree's families then draw the variables. What is left of the condition is met by rejection.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from tmjax.base.wording import flag
from tmjax.cautions import Caution, warn
from tmjax.errors import InputError
from tmjax.model.families.copulas import Copulas
from tmjax.model.families.regions import Region
from tmjax.model.families.rejection import first_accepted
from tmjax.predict.baseline import Baseline
from tmjax.predict.cautioning import warn_of_range, warn_of_thresholds
from tmjax.predict.event import Event
from tmjax.predict.exceedance import RAREST_CONDITION, share_with_half, warn_of_levels
from tmjax.predict.joint_draws import JointDraws, joint_draws, usual_draws
from tmjax.predict.law import in_own_units
from tmjax.predict.levels import DrawnLevels, typical

# It is warned of if less than this share of the posterior gives half of the draws.
_FEW_DRAWS = 0.01


class _Starts(NamedTuple):
    """What a proposal may start from, and the probability or density of that.

    `z` holds levels to exceed, with 0 for none, or else values, with NaN for none. An event that needs only
    some of its levels has a way for each level, in which that one is exceeded. Any other has one way.
    """

    z: Float[np.ndarray, "draws ways slots D"]
    likelihood: Float[np.ndarray, "draws ways slots"]
    are_values: bool


def conditional_draws(
    models: Copulas,
    baseline: Baseline,
    condition: Event | None,
    values: dict[str, float],
    size: int,
    seed: int,
) -> Float[np.ndarray, "{size} D"]:
    """Draw in the data's units, given an event, or values by variable, or both."""
    names, events = baseline.inputs.variables, [] if condition is None else [condition]
    known = {baseline.column(name): value for name, value in values.items()}
    focus = sorted({*known, *(baseline.column(name) for event in events for name in event.variables)})
    if both := [name for event in events for name in event.variables if name in values]:
        raise InputError(f"{both[0]} is in both {flag('given')} and {flag('at')}. Leave it out of one.")
    warn_of_levels(baseline, events)
    warn_of_range(baseline, known.items())
    columns = list(range(len(names)))
    drawn = joint_draws(models, baseline, columns, usual_draws(baseline, len(names)), seed, focus)
    region = Region.all_above(np.zeros((len(drawn.weights), len(baseline.span.counts), len(names))))
    if condition is not None:
        region = DrawnLevels(baseline, columns, drawn.laws, events, seed).region(condition, names)
    starts = _from_values(drawn, known) if known else _from_levels(drawn, region, focus)
    weights = _weights(baseline, drawn, starts)
    commonest, _, slot = np.unravel_index(weights.argmax(), weights.shape)
    of_values = starts.z[commonest, 0, slot] if known else np.inf
    warn_of_thresholds(baseline, columns, np.fmin(typical(region).at(slot).lowest_levels(), of_values))
    propose = partial(_propose, drawn, starts, weights, region, np.random.default_rng(seed))
    draws = first_accepted(propose, size, tries=1).T
    draws[:, list(known)] = list(known.values())
    return draws


def _from_values(drawn: JointDraws, values: dict[int, float]) -> _Starts:
    slots, columns = len(drawn.laws[0][0].location), list(values)
    z = np.full((len(drawn.laws), drawn.trees.forest.size, slots), np.nan)
    log_density = np.empty((len(z), slots))
    for number, laws in enumerate(drawn.laws):
        own, densities = zip(*(laws[column].at_value(value) for column, value in values.items()), strict=True)
        z[number, columns] = own
        with np.errstate(divide="ignore"):
            log_density[number] = np.log(densities).sum(axis=0)
        if len(columns) > 1:
            log_density[number] += drawn.trees[number].log_density_at(z[number])
    likelihood = np.exp(log_density - np.nan_to_num(log_density.max(), neginf=0))
    return _Starts(z.swapaxes(1, 2)[:, None], likelihood[:, None], are_values=True)


def _from_levels(drawn: JointDraws, region: Region, focus: list[int]) -> _Starts:
    z = region.above[:, None]
    for levels, _ in region.quotas:
        ways = np.eye(levels.shape[-1], dtype=bool)[(levels < np.inf).any(axis=(0, 1))]
        z = np.where(ways[:, None], levels[:, None], 0)
    likelihood = drawn.trees.of_variables(focus).probabilities(Region.all_above(z[..., focus]))
    return _Starts(z, likelihood * (likelihood >= RAREST_CONDITION), are_values=False)


def _weights(baseline: Baseline, drawn: JointDraws, starts: _Starts) -> Float[np.ndarray, "draws ways slots"]:
    weights = drawn.weights[:, None, None] * starts.likelihood * baseline.span.counts
    if not weights.any():
        raise InputError(
            f"The condition in {flag('at' if starts.are_values else 'given')} has a probability of 0 or "
            f"under {RAREST_CONDITION:g} at this baseline. Choose levels nearer to the data."
        )
    if (share := share_with_half(weights.sum(axis=(1, 2)), drawn.weights)) < _FEW_DRAWS:
        text = (
            f"A few draws of the posterior make the condition possible: half of the result comes from "
            f"{100 * share:.2g}% of them. So it shows too little of the uncertainty, and changes with "
            f"{flag('seed')}. Give milder levels, or give them as return periods."
        )
        warn(Caution("few_draws", text))
    return weights / weights.sum()


def _propose(
    drawn: JointDraws,
    starts: _Starts,
    weights: Float[np.ndarray, "draws ways slots"],
    region: Region,
    generator: np.random.Generator,
    points: Int[np.ndarray, " tries"],
) -> tuple[Float[np.ndarray, "D tries"], Bool[np.ndarray, " tries"]]:
    picks = generator.choice(weights.size, len(points), p=weights.ravel())
    numbers, ways, slots = np.unravel_index(picks, weights.shape)
    values, accepted = np.empty((starts.z.shape[-1], len(points))), np.empty(len(points), bool)
    for number, own in pd.Series(numbers).groupby(numbers).indices.items():
        tree, start = drawn.trees[number], starts.z[number, ways[own], slots[own]].T
        z = tree.simulate_at(start, generator) if starts.are_values else tree.simulate_above(start, generator)
        event = region.at((number, slots[own]))
        accepted[own] = event.contains(z.T)
        for levels, least in () if starts.are_values else event.quotas:
            # A point could have been proposed in as many ways as it has exceedances.
            accepted[own] &= generator.random(len(own)) * (levels < z.T).sum(axis=1) < least
        values[:, own] = in_own_units(drawn.laws[number], z, slots[own])
    return values, accepted
