"""A few weighted draws of the margins and the dependence together, which stand for the whole posterior."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from tmjax.base.validation import whole_number
from tmjax.base.wording import flag
from tmjax.model.families.copulas import Copulas
from tmjax.model.trees import Forest
from tmjax.predict.baseline import Baseline
from tmjax.predict.law import Law

# A question of many variables or many slots gets fewer draws, so that it still takes seconds.
_VALUES_IN_ALL_DRAWS, _FEWEST, _MOST, _WITH_FIXED_MARGINS = 15_000, 200, 1000, 400


class JointDraws(NamedTuple):
    """Trees of some variables, with their weights and each one's laws of those variables."""

    trees: Copulas
    weights: Float[np.ndarray, " draws"]
    laws: list[list[Law]]


def check_draws_and_seed(draws: int | None, seed: int) -> None:
    """Refuse a number of posterior draws, or a seed, that no question can take."""
    if draws is not None:
        whole_number(draws, flag("draws"), least=2)
    whole_number(seed, flag("seed"), least=0)


def usual_draws(baseline: Baseline, variables: int, counted: int = 1) -> int:
    """Choose how many draws a question takes, which has these variables and counts up to so many of them."""
    # Pairs are computed all at once.
    cost = variables * (len(baseline.span.counts) * counted if variables > 2 else 1)
    most = _MOST if baseline.uncertain else _WITH_FIXED_MARGINS
    return int(np.clip(_VALUES_IN_ALL_DRAWS / cost, _FEWEST, most))


def joint_draws(
    models: Copulas, baseline: Baseline, columns: list[int], count: int, seed: int, focus: Sequence[int] = ()
) -> JointDraws:
    """Pick about `count` trees of the chosen variables. They span the dependence of those in `focus`."""
    rows, weights = representatives(models.of_variables(focus or columns), count)
    if baseline.uncertain and "bootstrap" not in baseline.inputs.settings:
        # A short posterior is repeated, so that the margins still get their draws.
        rows, weights = (np.tile(x, max(count // len(x), 1)) for x in (rows, weights))
    return with_margins(models, baseline, columns, rows, seed)._replace(weights=weights)


def with_margins(
    models: Copulas, baseline: Baseline, columns: list[int], rows: Int[np.ndarray, " draws"], seed: int
) -> JointDraws:
    """Give each of the numbered trees a draw of the margins, and the same weight.

    Each tree's α's are shifted to suit its margins. With the bootstrap it has its resample's own.
    """
    chosen = models[rows]
    if not baseline.uncertain:
        laws = [[baseline.fitted[column] for column in columns]] * len(rows)
    elif resamples := baseline.inputs.settings.get("bootstrap"):
        laws = baseline.drawn(rows * resamples // len(models), columns)
    else:
        numbers = baseline.choose_draws(len(rows), seed)
        laws = baseline.drawn(numbers, columns)
        if len(columns) > 1:
            chosen = replace(chosen, forest=baseline.alpha_shifts().apply(chosen.forest, numbers))
    return JointDraws(chosen.of_variables(columns), np.full(len(rows), 1 / len(rows)), laws)


def kind_of_tree(trees: Forest) -> Int[np.ndarray, " trees"]:
    """Number each tree by whether a pair is independent and whether there is a cluster.

    A joint probability depends most on those two things.
    """
    ordered = np.sort(trees.clusters, axis=1)
    has_cluster = (np.diff(ordered) == 0).any(axis=1) & (ordered[:, 0] < ordered[:, -1])
    return 2 * has_independent_pair(trees) + has_cluster


def has_independent_pair(forest: Forest) -> Bool[np.ndarray, " draws"]:
    """Whether each draw makes some pair of variables independent.

    Such draws form a stratum of their own. However few the other draws are, they can hold nearly all the
    probability of a rare joint event.
    """
    return forest.meeting_alpha(range(forest.size)) == 1


def representatives(
    models: Copulas, count: int
) -> tuple[Int[np.ndarray, " kept"], Float[np.ndarray, " kept"]]:
    """Pick at most `count` weighted draws, spread evenly from strong dependence to weak in each stratum."""
    forest = models.forest
    weakest_link = forest.meeting_alpha(range(forest.size))
    # Draws with the same families come together, so that each choice of them gets its share.
    order = np.lexsort((forest.parent_alpha.mean(axis=1), weakest_link, *models.family.T, weakest_link == 1))
    if len(order) <= count:
        return order, np.full(len(order), 1 / len(order))
    strata = [rows for rows in np.split(order, [int(np.sum(weakest_link < 1))]) if len(rows)]
    share = np.clip(len(strata[0]) / len(order), 0.25, 0.75) if len(strata) == 2 else 1
    first = max(round(share * count), 1)
    kept, weights = [], []
    for rows, wanted in zip(strata, (first, max(count - first, 1)), strict=False):
        size = min(wanted, len(rows))
        kept.append(rows[((np.arange(size) + 0.5) * len(rows) / size).astype(int)])
        weights.append(np.full(size, len(rows) / len(order) / size))
    return np.concatenate(kept), np.concatenate(weights)
