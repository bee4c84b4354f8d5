"""Draws of the margins and the dependence together."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tmjax.model.trees import Forest
from tmjax.predict.baseline import Baseline, Law
from tmjax.predict.representatives import representatives


class JointDraws(NamedTuple):
    """Trees with their weights, and the margins that go with each. All are of the chosen variables alone."""

    forest: Forest
    weights: Float[np.ndarray, " draws"]
    margins: list[list[Law]]


def joint_draws(forest: Forest, baseline: Baseline, columns: list[int], count: int, seed: int) -> JointDraws:
    """About `count` weighted draws. With uncertain margins, each tree's α's follow its own draw of them."""
    rows, weights = representatives(forest.of_variables(columns), count)
    if not baseline.uncertain:
        fitted = [baseline.fitted[column] for column in columns]
        return JointDraws(forest[rows].of_variables(columns), weights, [fitted] * len(rows))
    # A short posterior is repeated, so that the margins still get their draws.
    rows, weights = (np.tile(x, max(count // len(x), 1)) for x in (rows, weights))
    numbers = baseline.choose_draws(len(rows), seed)
    trees = forest[rows] if len(columns) == 1 else baseline.alpha_shifts().apply(forest[rows], numbers)
    return JointDraws(trees.of_variables(columns), weights, baseline.drawn(numbers, columns))
