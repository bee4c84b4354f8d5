"""The quantiles of a mixture of posterior draws, from its chance of exceeding."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Levels = Float[np.ndarray, " levels"]


def largest_at_most(ordered: np.ndarray, levels: Levels) -> Levels:
    count = np.searchsorted(ordered, levels, side="right")
    return np.where(count > 0, ordered[count - 1], -np.inf)


def least_level(exceeding: Callable[[Levels], Levels], survival: Levels, by_draw: np.ndarray) -> Levels:
    """The least level that is exceeded with at most that chance. It lies among those of the draws."""
    low, high = by_draw.min(axis=0), by_draw.max(axis=0)
    for _ in range(36):
        middle = (low + high) / 2
        enough = exceeding(middle) <= survival
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high


def least_level_on_grids(
    exceeding: Callable[[np.ndarray], np.ndarray], survival: Levels, by_draw: np.ndarray
) -> Levels:
    """The same in few calls of `exceeding`, each on a grid of levels, for when it is the calls that cost."""
    low, high = by_draw.min(axis=0), by_draw.max(axis=0)
    for _ in range(7):
        grid = np.linspace(low, high, 41)
        first = np.minimum((exceeding(grid) > survival).sum(axis=0), len(grid) - 1)
        low, high = np.take_along_axis(grid, np.array([np.maximum(first - 1, 0), first]), axis=0)
    return high
