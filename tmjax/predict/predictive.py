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
from tmjax.predict.cautioning import check_month, repeat_warnings, warn_of_ranks
from tmjax.predict.joint_draws import joint_draws

# The margins get a draw for each row of the result, within these limits.
_MARGIN_DRAWS = 200, 1000


def draw_maxima(models: Copulas, baseline: Baseline, size: int, seed: int) -> pd.DataFrame:
    """Compute `Fit.predict`: each row comes from one posterior draw of the tree and the margins."""
    whole_number(size, flag("size"))
    whole_number(seed, flag("seed"), least=0)
    forest = models.forest
    if 100 * size * forest.levels * forest.size > available_bytes():
        raise InputError(f"{size:,} draws do not fit in memory. Lower {flag('size')}, and vary the seed.")
    columns, generator = list(range(forest.size)), np.random.default_rng(seed)
    check_month(baseline, columns, by_name=False)
    repeat_warnings(baseline, columns)
    warn_of_ranks(baseline, columns, 1 / size)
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
    table = pd.DataFrame(z, columns=baseline.inputs.variables)
    table.attrs = baseline.attrs
    return table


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
