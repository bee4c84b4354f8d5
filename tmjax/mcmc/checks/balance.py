"""The statistical test of detailed balance, on any features of the states."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Bool, Float

# By Hoeffding's bound, a valid move exceeds this in any of the few thousand sums less than once in 1,000.
_LIMIT = 5.6
# Accepted changes, below which a move cannot be judged.
ENOUGH_CHANGES = 100

ATOM_FAULT = (
    "The atom at 1 is mishandled: 1 has a mass and not a density, and every way off it needs a way back."
)
DENSITY_FAULT = "A Jacobian or the density of a proposed α is missing from log_correction, or is upside down."


class Tries(NamedTuple):
    """States from the prior, what a move proposed from each, and the chance of accepting that."""

    before: Any
    after: Any
    chance: Float[Array | np.ndarray, " tries"]
    unsound: Bool[Array | np.ndarray, " tries"]
    malformed: Bool[Array | np.ndarray, " tries"]


def worst_imbalance(before: dict, after: dict, chance: Any, rows: np.ndarray) -> str:
    """Tests sums of f(x) g(x') - g(x) f(x'), which are symmetric about 0 under detailed balance."""
    before, after = ({name: values[rows] for name, values in side.items()} for side in (before, after))
    chance = chance[rows]
    x, y = (np.column_stack([np.ones(len(chance)), *features.values()]) for features in (before, after))
    centre = (x.sum(0) + y.sum(0)) / max(2 * len(x), 1) * (np.arange(x.shape[1]) > 0)
    x, y, weight = x - centre, y - centre, chance[:, None]
    flow, squares = (weight * x).T @ y, (weight**2 * x**2).T @ y**2
    variance = squares + squares.T - 2 * (weight**2 * x * y).T @ (x * y)
    score = np.abs(flow - flow.T) / np.sqrt(np.maximum(variance, 0) + 1e-6)
    if score.max() < _LIMIT:
        return ""
    names = list(before)
    if score[0].max() < _LIMIT:
        first, second = np.unravel_index(score.argmax(), score.shape)
        return f"it goes round in a cycle between {names[first - 1]} and {names[second - 1]}"
    name = names[int(np.argmax(score[0] >= _LIMIT)) - 1]
    rises, falls = chance[after[name] > before[name]].sum(), chance[after[name] < before[name]].sum()
    return f"{name} drifts: it rose {rises:,.0f} times and fell {falls:,.0f} times"
