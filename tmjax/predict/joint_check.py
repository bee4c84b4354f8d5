"""Hold a joint answer against the record.

A fit can suit every pair and still be far off for three variables, or for one pair far out. So an event's
levels slide down together, on the scale of probability, until the record or the model has a few dozen cases.
There the two counts are compared.
"""

from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import betainc

from tmjax.base.wording import flag
from tmjax.cautions import Caution, warn
from tmjax.model.families.copulas import Copulas
from tmjax.model.families.regions import Region, frechet_of
from tmjax.predict.baseline import Baseline
from tmjax.predict.joint_draws import representatives

CASES, DRAWS = 36, 32
_DRAWS_OF_THE_SEARCH, _FEWEST_ROWS = 6, 10
# The counts disagree if one as far off has less than this probability, and their ratio is beyond this.
_ONE_TAIL, _LEAST_RATIO = 0.01, 1.25
# Storms are taken to be shorter than this many rows, in a record with at least this many such batches.
_BATCH, _FEWEST_BATCHES = 30, 20
_SHOW_THEIR_RUNS = 15
_MEDIAN, _HIGHEST = 1 / np.log(2), 1e15


class Check(NamedTuple):
    """An event's cases among the record's `rows`, at levels that those reach.

    Attributes:
        expected: the posterior mean of their number.
        observed: their number in the record.
        tail: the share of the rows that pass the rarest of those levels.
        agrees: whether the two are within what runs and the posterior's spread explain.
    """

    expected: float
    observed: int
    rows: int
    tail: float
    agrees: bool


def checkable_rows(baseline: Baseline, columns: list[int]) -> Float[np.ndarray, "rows columns"] | None:
    """Return the record's rows that have all these variables, or None if there is nothing joint to check."""
    z = baseline.rows(columns)[1]
    return z if len(columns) > 1 and len(z) >= _FEWEST_ROWS and np.ptp(z, axis=0).all() else None


def check_event(models: Copulas, baseline: Baseline, columns: list[int], region: Region) -> Check | None:
    """Check one event of these variables. `models` are all the draws, of all the fit's variables."""
    if (z := checkable_rows(baseline, columns)) is None:
        return None
    thresholds = baseline.inputs.margins.thresholds
    # A censored fit claims nothing below its thresholds.
    floor = np.full(len(columns), _MEDIAN) if thresholds is None else thresholds[columns]
    region = region._replace(above=np.minimum(region.above, _HIGHEST))
    trees = models.of_variables(columns)
    searched, judged = (representatives(trees, count) for count in (_DRAWS_OF_THE_SEARCH, DRAWS))

    def slid(step: int) -> Region:
        return region.changed(lambda levels: np.minimum(levels, np.maximum(levels / 2 ** (step / 2), floor)))

    def probabilities(event: Region, rows: np.ndarray) -> Float[np.ndarray, " draws"]:
        # Each level gets the share of rows that do pass it, so that only the dependence is on trial.
        matched = event.changed(lambda levels: frechet_of((z > levels).mean(axis=0)))
        return trees[rows].probabilities(matched.changed(lambda levels: np.tile(levels, (len(rows), 1))))

    def is_reached(step: int) -> bool:
        if slid(step).contains(z).sum() >= CASES:
            return True
        return len(z) * np.average(probabilities(slid(step), searched[0]), weights=searched[1]) >= CASES

    finite = np.concatenate(
        [x[x < np.inf] for x in (region.above, *(quota.levels for quota in region.quotas))]
    )
    steps = int(np.ceil(2 * np.log2(max(finite.max() / floor.min(), 1))))
    event = slid(bisect_left(range(steps), True, key=is_reached))
    levels = event.lowest_levels()
    alone = (z > levels)[:, levels < np.inf]
    tail = float(alone.mean(axis=0).min(initial=1))
    return compare_counts(event.contains(z), probabilities(event, judged[0]), judged[1], tail, alone.T)


def check_draws(models: Copulas, baseline: Baseline) -> Check | None:
    """Check draws of all the variables, by how often all of them are extreme at once."""
    size = models.forest.size
    return check_event(models, baseline, list(range(size)), Region.all_above(np.full(size, _HIGHEST)))


def compare_counts(
    happened: Bool[np.ndarray, " rows"],
    probabilities: Float[np.ndarray, " draws"],
    weights: Float[np.ndarray, " draws"],
    tail: float,
    parts: Sequence[np.ndarray] | np.ndarray = (),
) -> Check:
    """Compare the rows in which an event happened with its probability in each draw.

    Runs make a count vary more than a binomial one. An event with few cases cannot show its own runs, so
    those of its `parts`, the single variables' exceedances, count too.
    """
    rows, observed = len(happened), int(happened.sum())
    expected = rows * float(np.average(probabilities, weights=weights))
    of_parts = [_dispersion(part) for part in parts] if observed < _SHOW_THEIR_RUNS else []
    spread = max(_dispersion(happened), float(np.mean(of_parts or [1])), 1)
    cases, others = observed / spread, (rows - observed) / spread
    at_least = betainc(cases, others + 1, probabilities) if cases else np.ones_like(weights)
    at_most = betainc(others, cases + 1, 1 - probabilities) if others else np.ones_like(weights)
    surprise = min(np.average(at_least, weights=weights), np.average(at_most, weights=weights))
    is_far = max(observed, expected) > _LEAST_RATIO * min(observed, expected)
    return Check(expected, observed, rows, tail, agrees=not (surprise < _ONE_TAIL and is_far))


def _dispersion(happened: Bool[np.ndarray, " rows"]) -> float:
    """Estimate by batch means the factor by which runs raise the variance of a count."""
    pulls = happened - happened.mean()
    size = int(np.clip(len(pulls) // _FEWEST_BATCHES, 1, _BATCH))
    batches = np.add.reduceat(pulls, np.arange(0, len(pulls), size))
    return float(np.sum(batches**2) / np.sum(pulls**2)) if pulls.any() else 1.0


def report(
    baseline: Baseline, columns: Sequence[int], checks: Sequence[Check | None], subject: str
) -> dict[str, object] | None:
    """Warn once of the checks that fail, and return the first check in plain values.

    `subject` says what was counted, as in "to have this event".
    """
    if failed := [check for check in checks if check is not None and not check.agrees]:
        check, settings = failed[0], baseline.inputs.settings
        unit = "blocks" if baseline.inputs.margins.thresholds is None else "rows"
        which = f"For {len(failed)} of the {len(checks)} sets of levels, the" if len(checks) > 1 else "The"
        side, bound = ("high", "an upper") if check.expected > check.observed else ("low", "a lower")
        others = [f"only these variables in {flag('columns')}"] * (len(columns) < len(baseline.fitted))
        others += [flag("depth", "any")] * (settings.get("depth", 2) == 2 and len(columns) > 2)
        others += [f"{flag('family', 'auto')} on the series"] * ("family" not in settings and side == "high")
        text = (
            f"{which} fit disagrees with the data. Of the record's {check.rows:,} {unit}, it expects "
            f"{check.expected:.3g} {subject}, at levels that {100 * check.tail:.2g}% of them pass, and there "
            f"are {check.observed}. So joint extremes are probably predicted too {side}, which the intervals "
            f"do not show. Read the answer as {bound} bound."
        )
        text += f" A fit may come nearer with {', or with '.join(others)}." * bool(others)
        warn(Caution("joint_misfit", text, [baseline.inputs.variables[column] for column in columns]))
    return None if checks[0] is None else checks[0]._asdict() | {"counted": subject}
