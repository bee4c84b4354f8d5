"""The pooled draws of the bootstrap's resamples, and whether their chains have mixed.

Each resample has one chain, and a posterior of its own. So R-hat among the chains would mean nothing. The
Monte Carlo error is taken over the resamples, and mixing is judged on the first few, which get a second chain
from another start, their twin.
"""

from collections.abc import Sequence
from functools import cached_property
from operator import itemgetter

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Integer, Shaped
from scipy.special import stdtrit

from tmjax.mcmc.output.collect import KeepDraws
from tmjax.mcmc.output.diagnostics import (
    FEWEST_DRAWS,
    Diagnostics,
    Limits,
    Mixing,
    column_numbers,
    judged_quantities,
    without_spread,
)
from tmjax.mcmc.output.draws import Draws, Sample

# Twins are within these limits once a chain is worth about ten independent draws.
TWIN_LIMITS = Limits(gap=0.2, r_hat=1.1)
FEWEST_RESAMPLES = 20
# Differences in an α below this do not matter, even if its draws vary less.
_NEGLIGIBLE_ALPHA = 0.005
# A drift counts if chance would give it this seldom, and if it is this share of a standard deviation.
_FALSE_ALARM, _LEAST_DRIFT = 1e-4, 0.25


def twin_count(resamples: int) -> int:
    """Count the resamples that get a second chain."""
    return min(resamples, max(FEWEST_RESAMPLES, resamples // 10))


class BaggedSample(Sample):
    """A `Sample` in which chain b is that of resample b.

    Args:
        with_twins: the resamples' chains, and then the twins of the first ones.
        resamples: how many there are.
        family: under the pairwise likelihood, the number of the family of each variable's independent group.
    """

    def __init__(
        self, with_twins: Sample, resamples: int, family: Integer[np.ndarray, "chains draws D"] | None = None
    ) -> None:
        own = itemgetter(slice(resamples))
        super().__init__(
            own(with_twins.forest), own(with_twins.log_likelihood), jax.tree.map(own, with_twins.states)
        )
        self.with_twins, self.twins, self.family = with_twins, with_twins.chains - resamples, family

    @cached_property
    def batch(self) -> Int[np.ndarray, "chains draws"]:
        """Each resample is a batch, since they are independent."""
        return np.broadcast_to(np.arange(self.chains)[:, None], (self.chains, self.draws))

    def twin_pairs(self, values: Shaped[np.ndarray, "all_chains ..."]) -> Shaped[np.ndarray, "2 twins ..."]:
        """Pick the two chains of each resample that has two, from values for each chain of `with_twins`."""
        return np.stack([values[: self.twins], values[self.chains :]])

    @cached_property
    def twin_clades(self) -> Float[np.ndarray, "2 twins clades"]:
        """The share of each twin's draws that have each clade."""
        chains = self.twin_pairs(np.arange(self.with_twins.chains)).ravel()
        both = Sample(self.with_twins.forest[chains], self.with_twins.log_likelihood[chains], None)
        visits = both.clades.sums(np.repeat(np.arange(both.chains), self.draws))
        return visits.reshape(2, self.twins, visits.shape[1]) / self.draws

    @cached_property
    def _gaps(self) -> tuple[float, float]:
        """A probability's gap is the mean difference between a chain and its twin."""
        events = self.twin_pairs(self.with_twins.coclustering_by_chain)[..., *np.triu_indices(self.size, 1)]
        events = np.dstack([events, self.twin_clades]) if self.any_depth else events
        gaps = np.abs(events[0] - events[1]).mean(0)
        in_doubt = np.abs(events.mean((0, 1)) - 0.5) < 0.45
        return float(gaps.max()), float(gaps[in_doubt].mean()) if in_doubt.any() else 0.0

    def twin_r_hat(self, values: Shaped[np.ndarray, "all_chains draws"]) -> float:
        """Compare the variance between the means of twins with that of all the pooled draws."""
        first, second = self.twin_pairs(values.mean(1))
        pooled = values[: self.chains].var() + _NEGLIGIBLE_ALPHA**2
        return float(np.sqrt(1 + np.mean((first - second) ** 2) / 2 / pooled))


class PooledDraws(KeepDraws):
    """The draws of all resamples, as a finished collector. The arguments are as in `BaggedSample`."""

    def __init__(
        self, with_twins: Draws, resamples: int, family: Integer[np.ndarray, "chains draws D"] | None = None
    ) -> None:
        super().__init__()
        self.add(jax.tree.map(itemgetter(slice(resamples)), with_twins))
        self.with_twins, self.resamples, self.family = with_twins, resamples, family

    def sample(self) -> BaggedSample:
        return BaggedSample(Sample.of(self.with_twins), self.resamples, self.family)

    def diagnose(self) -> Diagnostics:
        return diagnose_bagged(self.sample())


def diagnose_bagged(sample: BaggedSample, names: Sequence[str] | None = None) -> Diagnostics:
    """Judge whether twins agree, and whether the chains have stopped drifting."""
    rows, drifting = {}, []
    for name, values, is_alpha in judged_quantities(sample.with_twins, names or column_numbers(sample.size)):
        own = values[: sample.chains].astype(float)
        if settled := without_spread(own, is_alpha):
            rows[name] = settled
            continue
        # The log-likelihoods of different resamples are far apart, so its scale is its spread in a chain.
        variance = (
            own.var(1).mean() if name == "log-likelihood" else own.var() + is_alpha * _NEGLIGIBLE_ALPHA**2
        )
        drifting += [name] * _drifts(own, np.sqrt(variance))
        effective = min(sample.chains * own.var() / max(own.mean(1).var(ddof=1), 1e-300), own.size)
        r_hat, note = (sample.twin_r_hat(values), "") if is_alpha else (None, "only α's have an R-hat")
        rows[name] = Mixing(float(own.mean()), r_hat, None, float(effective), note)
    table = pd.DataFrame(list(rows.values()), pd.Index(rows, name="quantity"), Mixing._fields)
    table = table.astype(dict.fromkeys(["r_hat", "ess"], "Float64")).drop(columns="nested_r_hat")
    r_hat = float(table.r_hat.fillna(1).max())

    problems = []
    if sample.draws < FEWEST_DRAWS:
        problems.append(f"there are too few draws to tell ({sample.draws} a chain)")
    if sample.gap > TWIN_LIMITS.gap:
        problems.append(f"two chains of one resample differ in a probability by {sample.gap:.2f} on average")
    if r_hat > TWIN_LIMITS.r_hat:
        problems.append(f"R-hat within resamples is {r_hat:.2f} for {table.r_hat.idxmax()}")
    if drifting:
        problems.append(f"together they still drift in {drifting[0]}")
    growth = max(1, (sample.gap / TWIN_LIMITS.gap) ** 2, (r_hat**2 - 1) / (TWIN_LIMITS.r_hat**2 - 1))
    return Diagnostics(table, sample.gap, tuple(problems), sample.mean_gap, sample.largest_error, growth)


def _drifts(values: Float[np.ndarray, "chains draws"], deviation: float) -> bool:
    """Compare each chain's last third with its first. A warm-up that is too short moves them all one way."""
    third = values.shape[1] // 3
    change = values[:, -third:].mean(1) - values[:, :third].mean(1)
    by_chance = stdtrit(len(change) - 1, 1 - _FALSE_ALARM) * change.std(ddof=1) / np.sqrt(len(change))
    return bool(abs(change.mean()) > max(by_chance, _LEAST_DRIFT * deviation))
