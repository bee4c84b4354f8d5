"""Levels under each posterior draw: those of return periods, and those of an event on the Fréchet scale."""

from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from tmjax.model.families.regions import Quota, Region, frechet_of, survival_of
from tmjax.predict.baseline import Baseline
from tmjax.predict.event import Event
from tmjax.predict.law import Law, Values
from tmjax.predict.runs import extremal_index, has_runs


def least_level(
    exceeding: Callable[[Values], Values], survival: Values, low: Values, high: Values, cuts: int, rounds: int
) -> Values:
    """Find the least levels from `low` to `high` that are exceeded with probability at most `survival`.

    Each round tries `cuts` levels within the bracket, on a new first axis. Where a call of `exceeding` loops
    over the draws, a few rounds of many cuts are quicker than bisection.
    """
    if np.array_equal(low, high):
        return high
    high = np.where(exceeding(low[None])[0] <= survival, low, high)
    for _ in range(rounds):
        grid = np.linspace(low, high, cuts + 2)
        last = (exceeding(grid[1:-1]) > survival).sum(axis=0)
        low, high = np.take_along_axis(grid, np.array([last, last + 1]), axis=0)
    return high


def runs_of_variable(baseline: Baseline, column: int, draws: int, seed: int) -> Float[np.ndarray, " {draws}"]:
    """Return the extremal index of one variable's highest values, for each draw."""
    if not has_runs(baseline):
        return np.ones(draws)
    (index, z), law = baseline.rows([column]), baseline.fitted[column]
    values = law.sign * law.in_slots(baseline.span.slot_of_rows(index)).from_frechet(z[:, 0])
    return extremal_index(baseline, index, values, 0, draws, seed)


def runs_of_event(
    baseline: Baseline, columns: list[int], region: Region, draws: int, seed: int
) -> Float[np.ndarray, " {draws}"]:
    """Return the extremal index of an event, for each draw. `region` has the slots on its first axis."""
    if not has_runs(baseline):
        return np.ones(draws)
    index, z = baseline.rows(columns)
    depth = region.changed(_finite).at(baseline.span.slot_of_rows(index)).depth(z)
    with np.errstate(divide="ignore"):
        return extremal_index(baseline, index, np.log(depth), int((depth > 1).sum()), draws, seed)


def _finite(levels: Values) -> Values:
    """Keep a level that only some slots can reach, so that those slots' rows still have an order."""
    return np.where(np.isinf(levels).all(axis=0), levels, np.minimum(levels, 1e100))


def levels_of_periods(
    baseline: Baseline, laws: Sequence[Law], survival: Float[np.ndarray, " levels"], runs: Values
) -> Float[np.ndarray, "draws levels"]:
    """Find the levels that one variable exceeds in the span with these probabilities, under each law."""
    span = baseline.span

    def solve(law: Law, own_runs: float) -> Values:
        def exceeding(upward: Values) -> Values:
            return span.probability(survival_of(law.to_frechet(law.sign * upward[..., None])), own_runs)

        # The level lies between those that the mildest and the most extreme slot would give alone.
        ends = law.sign * law.from_frechet(frechet_of(span.in_a_block(survival, own_runs))[:, None])
        return law.sign * least_level(exceeding, survival, ends.min(axis=1), ends.max(axis=1), 15, 5)

    return np.array([solve(law, own_runs) for law, own_runs in zip(laws, runs.tolist(), strict=True)])


class DrawnLevels:
    """Some events' levels on the unit Fréchet scale, under each draw of the margins and in each slot.

    Args:
        laws: of the variables in `columns`, for each draw.

    Attributes:
        of_periods: for a variable and a return period, the median level in the data's units.
    """

    def __init__(
        self,
        baseline: Baseline,
        columns: list[int],
        laws: list[list[Law]],
        events: Sequence[Event],
        seed: int,
    ) -> None:
        self._shape = len(laws), len(baseline.span.counts)
        self._z: dict[tuple[str, str, float], Float[np.ndarray, "draws slots"]] = {}
        self.of_periods: dict[tuple[str, float], float] = {}
        for place, column in enumerate(columns):
            name, own = baseline.inputs.variables[column], [of_draw[place] for of_draw in laws]
            levels = list({x[name] for event in events for x in (event.levels, event.below) if name in x})
            if levels:
                z = np.array([law.to_frechet(np.array(levels)[:, None]) for law in own])
                self._z |= {(name, "level", level): z[:, number] for number, level in enumerate(levels)}
            if periods := list({event.periods[name] for event in events if name in event.periods}):
                self._add_periods(
                    baseline, name, own, periods, runs_of_variable(baseline, column, len(own), seed)
                )

    def _add_periods(
        self, baseline: Baseline, name: str, laws: list[Law], periods: list[float], runs: Values
    ) -> None:
        survival = 1 / np.array(periods)
        levels = levels_of_periods(baseline, laws, survival, runs)
        if self._shape[1] == 1:  # The margins cancel, so even ranks reach any period.
            z = frechet_of(baseline.span.in_a_block(survival, runs[:, None]))[..., None]
        else:
            z = np.array([law.to_frechet(own[:, None]) for law, own in zip(laws, levels, strict=True)])
        for number, period in enumerate(periods):
            self._z[name, "period", period] = z[:, number]
            self.of_periods[name, period] = float(np.median(levels[:, number]))

    def region(self, event: Event, names: Sequence[str]) -> Region:
        """Return an event over these variables, with the draws and the slots as its batch."""

        def stacked(unused: float, **by_kind: dict[str, float]) -> Float[np.ndarray, "draws slots D"]:
            z = np.full((*self._shape, len(names)), unused)
            for kind, values in by_kind.items():
                for name, value in values.items():
                    z[..., names.index(name)] = self._z[name, kind, value]
            return z

        below, asked = stacked(np.inf, level=event.below), {"level": event.levels, "period": event.periods}
        if event.needs_all:
            return Region(stacked(0.0, **asked), below)
        return Region(stacked(0.0), below, (Quota(stacked(np.inf, **asked), event.at_least),))


def typical(region: Region) -> Region:
    """Take the median of each level over the draws, which are the first axis."""
    return region.changed(lambda levels: np.sort(levels, axis=0)[len(levels) // 2])
