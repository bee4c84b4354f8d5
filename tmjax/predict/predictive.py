"""Draws of the maxima, averaged over trees and parameters."""

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from tmjax.base.memory import available_bytes
from tmjax.base.validation import whole_number
from tmjax.base.wording import flag
from tmjax.errors import InputError
from tmjax.model.families.copulas import Copulas
from tmjax.model.stable import StableNodes, simulate_log_z
from tmjax.model.trees import Forest
from tmjax.predict.baseline import Baseline
from tmjax.predict.bounds import warn_of_signs
from tmjax.predict.cautioning import check_variables, warn_of_ranks
from tmjax.predict.conditional import conditional_draws
from tmjax.predict.event import Event
from tmjax.predict.joint_check import check_draws, report
from tmjax.predict.joint_draws import joint_draws
from tmjax.predict.span import block_name

# The margins get a draw for each row of the result, within these limits.
_MARGIN_DRAWS = 200, 1000


def draw_maxima(
    models: Copulas,
    baseline: Baseline,
    condition: Event | None,
    values: dict[str, float],
    size: int,
    seed: int,
) -> pd.DataFrame:
    """Compute `Fit.predict`: each row comes from one posterior draw of the tree and the margins."""
    whole_number(size, flag("size"))
    whole_number(seed, flag("seed"), least=0)
    forest = models.forest
    if 100 * size * forest.levels * forest.size > available_bytes():
        raise InputError(f"{size:,} draws do not fit in memory. Lower {flag('size')}, and vary the seed.")
    if condition is None and not values and not baseline.span.is_one_block:
        raise InputError(
            f"A draw is of one block, so {flag('per')} needs a condition in {flag('given')} or {flag('at')}. "
            f"For whole years make an event set, with {flag('years', in_python='fit.event_set()')}."
        )
    columns = list(range(forest.size))
    check_variables(baseline, columns, by_name=False)
    warn_of_ranks(baseline, columns, 1 / size)
    if condition is None and not values:
        return as_table(models, baseline, _plain_draws(models, baseline, size, seed))
    table = as_table(models, baseline, conditional_draws(models, baseline, condition, values, size, seed))
    table.attrs["per"] = block_name(baseline.inputs) + ", at any time of the year" * (
        baseline.span.dates is not None
    )
    return table


def as_table(models: Copulas, baseline: Baseline, draws: Float[np.ndarray, "size D"]) -> pd.DataFrame:
    """Name the columns of draws in the data's units, and hold the draws against the data."""
    table = pd.DataFrame(draws, columns=baseline.inputs.variables, copy=False)
    if len(table):
        warn_of_signs(table, baseline.inputs)
    subject = "to have all variables extreme"
    check = report(baseline, range(table.shape[1]), [check_draws(models, baseline)], subject)
    table.attrs = baseline.attrs | {"check": check}
    return table


def _plain_draws(models: Copulas, baseline: Baseline, size: int, seed: int) -> Float[np.ndarray, "{size} D"]:
    columns, generator = list(range(models.forest.size)), np.random.default_rng(seed)
    if baseline.uncertain or not models.are_logistic:
        count = int(np.clip(size, *_MARGIN_DRAWS))
        trees, weights, margins = joint_draws(models, baseline, columns, count, seed)
        # Evenly spaced picks repeat a draw no more often than its weight asks.
        picks = (generator.permutation(size) + generator.random()) / size
        groups = rows = np.searchsorted(np.cumsum(weights)[:-1] / weights.sum(), picks)
    else:
        trees, margins, groups = models, [baseline.fitted], np.zeros(size, int)
        rows = generator.integers(len(trees), size=size)
    z = (
        _one_draw_each(trees.forest[rows], generator)
        if trees.are_logistic
        else _by_family(trees, rows, generator)
    )
    for group, members in pd.Series(groups).groupby(groups).indices.items():
        by_variable = zip(margins[group], z[members].T, strict=True)
        z[members] = np.transpose([law.from_frechet(values) for law, values in by_variable])
    return z


def _by_family(
    models: Copulas, rows: Int[np.ndarray, " size"], generator: np.random.Generator
) -> Float[np.ndarray, "size D"]:
    """Simulate one row of unit Fréchet values from each of the numbered trees, a tree at a time."""
    size = models.forest.size
    z = np.empty((len(rows), size))
    for number, places in pd.Series(rows).groupby(rows).indices.items():
        uniform = generator.uniform(np.finfo(float).tiny, 1, (3, size, len(places)))
        z[places] = models[number].simulate(uniform[:2].swapaxes(0, 1), uniform[2]).T
    return z


def _one_draw_each(forest: Forest, generator: np.random.Generator) -> Float[np.ndarray, "trees D"]:
    """Simulate one row of unit Fréchet values from each tree.

    Each level has a node for every column, and its labels pick among them.
    """

    def nodes_of(ratio: np.ndarray) -> StableNodes:
        angle, wait = generator.random(ratio.shape), np.exp(-generator.gumbel(size=ratio.shape))
        return StableNodes(ratio=ratio, angle=angle, wait=wait)

    below_root = nodes_of(forest.ratios.reshape(len(forest), -1))
    root = nodes_of(forest.root_alpha[:, None])
    nodes = StableNodes(*map(np.hstack, zip(root, below_root, strict=True)))
    levels = [level * forest.size + forest.labels[:, level].astype(int) for level in range(forest.levels)]
    gumbel = generator.gumbel(size=(len(forest), forest.size))
    return np.exp(simulate_log_z(nodes, levels, gumbel, quick_sines=True))
