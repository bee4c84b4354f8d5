"""A few weighted draws of the margins and the dependence together, which stand for the whole posterior."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Int

from tmjax.model.families.copulas import Copulas
from tmjax.model.trees import Forest
from tmjax.predict.baseline import Baseline, Law


def joint_draws(
    models: Copulas, baseline: Baseline, columns: list[int], count: int, seed: int
) -> tuple[Copulas, Float[np.ndarray, " draws"], list[list[Law]]]:
    """Pick about `count` trees of the chosen variables, with their weights and the margins that go with each.

    Each tree's α's are shifted to suit its draw of the margins. With the bootstrap it has its resample's own.
    """
    rows, weights = _representatives(models.of_variables(columns), count)
    if not baseline.uncertain:
        fitted = [baseline.fitted[column] for column in columns]
        return models[rows].of_variables(columns), weights, [fitted] * len(rows)
    if resamples := baseline.inputs.settings.get("bootstrap"):
        return (
            models[rows].of_variables(columns),
            weights,
            baseline.drawn(rows * resamples // len(models), columns),
        )
    # A short posterior is repeated, so that the margins still get their draws.
    rows, weights = (np.tile(x, max(count // len(x), 1)) for x in (rows, weights))
    numbers, chosen = baseline.choose_draws(len(rows), seed), models[rows]
    if len(columns) > 1:
        chosen = replace(chosen, forest=baseline.alpha_shifts().apply(chosen.forest, numbers))
    return chosen.of_variables(columns), weights, baseline.drawn(numbers, columns)


def has_independent_pair(forest: Forest) -> Bool[np.ndarray, " draws"]:
    """Whether each draw makes some pair of variables independent.

    Such draws form a stratum of their own. However few the other draws are, they can hold nearly all the
    probability of a rare joint event.
    """
    return forest.meeting_alpha(range(forest.size)) == 1


def _representatives(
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
