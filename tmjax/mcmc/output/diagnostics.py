"""Do the chains agree, and how precise are they? Judged on quantities that do not depend on labels."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy.special import ndtri

from tmjax.base.wording import listing
from tmjax.mcmc.output.draws import Draws, Sample
from tmjax.mcmc.output.superchains import MAX_NESTED_R_HAT, nested_r_hat, unsettled
from tmjax.model.trees import Forest

MAX_GAP, MAX_R_HAT, MIN_ESS = 0.1, 1.05, 100
# The largest Monte Carlo error of a probability at which a run stops by itself.
LOOSEST_ERROR = 0.03
FEWEST_DRAWS = 10
_PAIRS = 20
# A quantity that is this often at one value has no spread to judge mixing by.
SETTLED = 0.99
# The notes in a table that other code tells apart.
AT_ONE, STUCK = "at 1", "stuck"


def gap_limit(chains: int) -> float:
    """The range of many chains is wider by chance alone, so the limit grows as a normal range does."""

    def expected_range(count: int) -> float:
        return float(ndtri((count - 0.375) / (count + 0.25)))

    return MAX_GAP * expected_range(max(chains, 4)) / expected_range(4)


class Limits(NamedTuple):
    """How far single chains may differ."""

    gap: float
    r_hat: float


def limits(chains: int, short: bool) -> Limits:
    """Chains must each be precise, unless they are judged as many `short` ones.

    The wider limits are met once a chain is worth about ten independent draws, and the usual ones at about a
    hundred. What the wider ones let through is left to `superchains.py`.
    """
    return Limits(gap=0.9, r_hat=1.1) if short else Limits(gap=gap_limit(chains), r_hat=MAX_R_HAT)


class Spread(NamedTuple):
    """How far the probabilities are from settled, as `Diagnostics` describes."""

    gap: float = 0.0
    mean_gap: float = 0.0
    error: float = 0.0


class Mixing(NamedTuple):
    """One quantity's row of `Diagnostics.table`."""

    mean: float
    r_hat: float | None = None
    nested_r_hat: float | None = None
    ess: float | None = None
    note: str = ""


@dataclass(frozen=True)
class Diagnostics:
    """The verdict on a run.

    Attributes:
        table: split R-hat and effective sample size by quantity, and with superchains the nested R-hat. They
            are absent where `note` says why.
        gap: the largest difference between chains in any pair's co-clustering probability, and for trees
            of any depth in any clade's probability.
        problems: the checks that failed, in words.
        mean_gap: the mean of those differences, over the probabilities that are not near 0 or 1.
        mc_error: the largest Monte Carlo error of a probability.
        growth: how many times as long the chains should have to be to pass, if they are slow and not stuck.
    """

    table: pd.DataFrame
    gap: float
    problems: tuple[str, ...]
    mean_gap: float = 0.0
    mc_error: float = 0.0
    growth: float = 1.0

    @property
    def converged(self) -> bool:
        return not self.problems


def diagnose(sample: Sample, names: Sequence[str] | None = None) -> Diagnostics:
    """Judge draws of trees. Without `names` the variables are numbered from 0."""
    names = column_numbers(sample.size) if names is None else names
    rows, short = {}, sample.short
    signs: dict[str, str] = {}  # the first quantity that shows each sign of trouble
    for name, values, parameter in judged_quantities(sample, names):
        rows[name] = _mixing(values, parameter, sample.superchains)
        if short and not rows[name].note and (sign := unsettled(values)):
            signs.setdefault(sign, name)
    spread = Spread(sample.gap, sample.mean_gap, sample.largest_error)
    found = judge(rows, spread, sample.chains, sample.draws, sample.any_depth, short=short)
    return replace(found, problems=(*found.problems, *(f"{sign} {name}" for sign, name in signs.items())))


def diagnose_entries(draws: Draws, superchains: int) -> Diagnostics:
    """Judge draws of states that are not trees, by each entry of each of their arrays."""
    rows = {"log-likelihood": _mixing(np.asarray(draws.log_likelihood), False, superchains)}
    for path, values in jax.tree.leaves_with_path(draws.states):
        name = jax.tree_util.keystr(path, simple=True, separator=".") or "state"
        for index in np.ndindex(values.shape[2:]):
            rows[f"{name}{list(index) or ''}"] = _mixing(values[:, :, *index], False, superchains)
    chains, length = draws.log_likelihood.shape
    return judge(rows, Spread(), chains, length, any_depth=False)


def column_numbers(size: int) -> list[str]:
    return [f"variable {column}" for column in range(size)]


def judge(
    rows: Mapping[str, Mixing],
    spread: Spread,
    chains: int,
    draws: int,
    any_depth: bool,
    *,
    short: bool = False,
) -> Diagnostics:
    """Hold each quantity's row, and the gap, to their limits."""
    table = pd.DataFrame(list(rows.values()), pd.Index(rows, name="quantity"), Mixing._fields)
    table = table.astype(dict.fromkeys(["r_hat", "nested_r_hat", "ess"], "Float64"))
    allowed, gap, problems = limits(chains, short), spread.gap, []
    if draws < FEWEST_DRAWS or draws * chains < MIN_ESS:
        problems.append(f"there are too few draws to tell ({draws} a chain)")
    if gap > allowed.gap:
        event = "of a clade or a cluster" if any_depth else "that a pair shares a cluster"
        problems.append(f"they differ by up to {gap:.2f} in the probability {event}")
    stuck = table.note == STUCK
    if stuck.any():
        problems.append(f"each is stuck at its own value of {table.index[stuck][0]}")
    if ((r_hat := table.r_hat[~stuck]) > allowed.r_hat).any():
        problems.append(f"R-hat is {r_hat.max():.2f} for {r_hat.idxmax()}")
    if ((nested := table.nested_r_hat) > MAX_NESTED_R_HAT).any():
        problems.append(
            f"they remember their starts, with a nested R-hat of {nested.max():.3f} for {nested.idxmax()}"
        )
    if (table.ess < MIN_ESS).any():
        problems.append(f"the effective sample size is {table.ess.min():.0f} for {table.ess.idxmin()}")
    return Diagnostics(
        table=table if nested.notna().any() else table.drop(columns="nested_r_hat"),
        gap=gap,
        problems=tuple(problems),
        mean_gap=spread.mean_gap,
        mc_error=spread.error,
        growth=_growth(table[~stuck], spread, allowed),
    )


def _growth(table: pd.DataFrame, spread: Spread, allowed: Limits) -> float:
    """Apply the square-root law: the squares of gaps and errors, and R-hat² - 1, fall as 1 / length."""
    factors = pd.concat(
        [
            (table.r_hat**2 - 1) / (allowed.r_hat**2 - 1),
            (table.nested_r_hat**2 - 1) / (MAX_NESTED_R_HAT**2 - 1),
            MIN_ESS / table.ess,
        ]
    ).to_numpy(float, na_value=np.nan)
    of_probabilities = max(spread.gap / allowed.gap, spread.error / LOOSEST_ERROR) ** 2
    return float(factors[np.isfinite(factors)].max(initial=max(1, of_probabilities)))


def parameter_names(variables: Sequence[str], any_depth: bool = False) -> list[str]:
    return ["α0", *(f"α above {name}" if any_depth else f"α0·α_k of {name}" for name in variables)]


def pair_quantity(first: str, second: str) -> str:
    return f"α of {first} and {second}"


def parameter_series(
    forest: Forest, variables: Sequence[str], any_depth: bool = False
) -> Iterator[tuple[str, np.ndarray]]:
    """Name the α of the root, and that of each variable's parent, which mean the same in every tree."""
    series = [forest.root_alpha, *np.moveaxis(forest.parent_alpha, -1, 0)]
    return zip(parameter_names(variables, any_depth), series, strict=True)


def judged_quantities(sample: Sample, names: Sequence[str]) -> Iterator[tuple[str, np.ndarray, bool]]:
    """Yield each quantity's name, its values by chain and draw, and whether it is an α."""
    yield "log-likelihood", sample.log_likelihood, False
    yield "clusters", sample.forest.cluster_count, False
    for name, values in parameter_series(sample.forest, names, sample.any_depth):
        yield name, values, True
    if sample.any_depth:
        yield from _clades_and_pairs(sample, names)
        return
    first, second = np.triu_indices(sample.size, 1)
    error = sample.coclustering_error[first, second]
    for pair in np.argsort(-error, kind="stable")[: min(_PAIRS, np.count_nonzero(error))]:
        i, j = first[pair], second[pair]
        yield f"{names[i]} with {names[j]}", sample.forest.share_cluster([i, j]), False


def _clades_and_pairs(sample: Sample, names: Sequence[str]) -> Iterator[tuple[str, np.ndarray, bool]]:
    """Yield the number of inner nodes, and the clades and pairs with the largest Monte Carlo errors."""
    visits, shape = sample.clades, sample.log_likelihood.shape
    draws = sample.log_likelihood.size
    yield "inner nodes", 1 + np.bincount(visits.tree, minlength=draws).reshape(shape), False
    error = sample.clade_error
    for clade in np.argsort(-error, kind="stable")[: min(_PAIRS, np.count_nonzero(error))]:
        members = [names[column] for column in np.flatnonzero(visits.members[clade]).tolist()]
        has_it = np.bincount(visits.tree[visits.clade == clade], minlength=draws)
        yield f"clade {clade + 1} ({listing(members, 4)})", has_it.reshape(shape), False
    first, second = np.triu_indices(sample.size, 1)
    error = sample.pair_alpha_error[first, second]
    # The pairs across one node share their α, and one of them stands for all.
    distinct = np.unique(-error.round(9), return_index=True)[1]
    for i, j in zip(first[distinct[:_PAIRS]].tolist(), second[distinct[:_PAIRS]].tolist(), strict=True):
        yield pair_quantity(names[i], names[j]), sample.forest.meeting_alpha([i, j]), True


def without_spread(values: Float[np.ndarray, "chains draws"], parameter: bool) -> Mixing | None:
    """Return the row of a quantity that has too little spread or too few draws to judge, and else None."""
    mean, usual = float(values.mean()), np.median(values)
    if np.mean(values == usual) >= SETTLED and (usual == 1 or not parameter):
        return Mixing(mean, note=AT_ONE if parameter else "settled")
    return Mixing(mean, note="too few draws") if values.shape[1] < FEWEST_DRAWS else None


def _mixing(values: np.ndarray, parameter: bool, superchains: int) -> Mixing:
    values = values.astype(float)
    if row := without_spread(values, parameter):
        return row
    mean = float(values.mean())
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat, ess = float(split_gelman_rubin(values)), float(effective_sample_size(values))
    if not np.isfinite(r_hat):
        return Mixing(mean, r_hat=np.inf, ess=float(len(values)), note=STUCK)
    nested = nested_r_hat(values.mean(1), values.var(1, ddof=1), superchains) if superchains else None
    # The estimate can be negative or huge when successive draws alternate.
    return Mixing(mean, r_hat, nested, float(ess if 0 < ess < values.size else values.size))
