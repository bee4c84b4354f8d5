"""The probability that nested logistic variables exceed levels together, without inclusion-exclusion.

log Z_i is a sum of independent terms: one of each node above it, and a Gumbel term of its own.
Given the shared terms the variables are independent, so an event's probability is a product. Averaging it
over a shared term is a convolution with the log of a positive stable law, whose Fourier transform is a
ratio of gamma functions. So the cost is linear in the number of variables, and no large terms cancel.
"""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.fft import irfft
from scipy.signal import zoom_fft
from scipy.special import loggamma

from tmjax.model.trees import Node

# Curves are held from 4.5 above their step, where they are 1, down to where even tilted they are 1e-14.
_TOP, _WIDTH = 4.5, 68.0
# Multiplying by exp(-_TILT * x) makes the far tail as accurate as the step.
_TILT = 0.5

Curve = Float[np.ndarray, " points"]


class _Event(NamedTuple):
    """Two events: that all required levels are exceeded, and that an optional one is exceeded as well.

    The fields hold their probabilities, or in `_Problem.levels` the logs of the levels that define them.
    """

    required: np.ndarray
    with_option: np.ndarray


class _Problem(NamedTuple):
    """What stays the same on the way down the tree, and the nodes' curves that are known so far."""

    levels: _Event
    grid: Curve
    curves: dict[tuple, Curve]


def logistic_probability(
    root: Node, required: Float[np.ndarray, " D"], optional: Float[np.ndarray, " D"]
) -> float:
    """P(every Z exceeds `required`, and some Z exceeds `optional`), for logs of unit Fréchet levels.

    The tree has two variables or more, each with a finite level, and an α as each node's `parameter`. A
    variable is left out of `required` by -inf, and out of `optional` by +inf. `optional` may be all +inf.
    """
    has_option = optional[root.members].min() < np.inf
    top = max(required[root.members].max(), optional[root.members].min() if has_option else -np.inf)
    if np.isneginf(required[root.members]).all():
        # Any one exceedance is the complement of the distribution function.
        return float(_step(_log_exponent(root, optional)))
    alpha0, grid = root.parameter, _grid(len(root.members))
    # At α0 = 1 the root's term is 0, and nothing is left to average over.
    points = np.zeros(1) if alpha0 == 1 else top + alpha0 * grid
    problem = _Problem(levels=_Event(required, optional), grid=grid, curves={})
    event = _given_own(root, points, problem)
    curve = event.with_option if has_option else event.required
    if alpha0 < 1:
        curve = _average(curve, alpha0, np.array([-top]), grid)
    return float(curve[0])


def _given_parent(node: Node, parent_alpha: float, points: Curve, problem: _Problem) -> _Event:
    """Return the probabilities of a node's events, given that the terms above it sum to `points`."""
    required, optional = (levels[node.members] for levels in problem.levels)
    if not node.children:
        return _Event(*_step((points - np.array([required, optional])) / parent_alpha))
    alpha = node.parameter
    if alpha == parent_alpha:
        return _given_own(node, points, problem)
    curves = []
    for which, top in enumerate((required.max(), max(required.max(), optional.min()))):
        if np.isinf(top):
            curves.append(np.full_like(points, top < 0))
            continue
        # Both of the parent's curves need this one. Computed anew, it would double the cost at each level.
        if (key := (which, *node.members)) not in problem.curves:
            problem.curves[key] = _given_own(node, top + alpha * problem.grid, problem)[which]
        own_points = (points - top) / parent_alpha
        curves.append(_average(problem.curves[key], alpha / parent_alpha, own_points, problem.grid))
    return _Event(*curves)


def _given_own(node: Node, points: Curve, problem: _Problem) -> _Event:
    """Return the probabilities of a node's events, given that its term and those above sum to `points`.

    Its children are then independent.
    """
    return _combine(_given_parent(child, node.parameter, points, problem) for child in node.children)


def _log_exponent(node: Node, log_z: Float[np.ndarray, " D"]) -> float:
    """Return log V, the log of the exponent function, of a node's variables."""
    if not node.children:
        return -log_z[node.members[0]]
    alpha = node.parameter
    of_children = [_log_exponent(child, log_z) / alpha for child in node.children]
    return alpha * float(np.logaddexp.reduce(of_children))


def _combine(independent: Iterable[_Event]) -> _Event:
    required, with_option = np.ones(1), np.zeros(1)
    for event in independent:
        with_option = with_option * event.required + (required - with_option) * event.with_option
        required = required * event.required
    return _Event(required, with_option)


def _average(
    curve: Curve, alpha: float, points: Float[np.ndarray, " x"], grid: Curve
) -> Float[np.ndarray, " x"]:
    """Return the mean of curve(x / α + log S) over α-stable S, at points x that are spaced like the grid.

    One variable's step maps to itself, so only the difference from it is transformed.
    """
    size = len(grid)
    power, log_gamma = _frequencies(size)
    tilted = (curve - _step(grid)) * np.exp(-_TILT * alpha * grid)
    transform = zoom_fft(tilted, [0, alpha * len(power)], len(power), fs=size) * alpha
    start = np.clip(points[0], -2 * _WIDTH, _TOP)
    shift = 1j * power.imag * (start - alpha * grid[0])
    transform *= np.exp(log_gamma - loggamma(1 - alpha * power) + shift)
    inside = (points > grid[0]) & (points < _TOP) & (points[0] > -2 * _WIDTH)
    difference = irfft(transform, size)[: len(points)] * np.exp(_TILT * np.minimum(points, _TOP))
    return np.clip(_step(points) + np.where(inside, difference, 0), 0, 1)


def _step(x: np.ndarray | float) -> np.ndarray:
    """Return the probability that a standard Gumbel variable exceeds -x, a smooth step from 0 to 1."""
    return -np.expm1(-np.exp(np.minimum(x, _TOP)))


@cache
def _grid(variables: int) -> Curve:
    """Return the points at which curves are held. More variables make a curve steeper, so they get more."""
    size = 512 if variables <= 3 else 768 if variables <= 12 else 1280
    return _TOP - _WIDTH + _WIDTH * np.arange(size) / size


@cache
def _frequencies(size: int) -> tuple[np.ndarray, np.ndarray]:
    power = _TILT + 2j * np.pi * np.arange(size // 2) / _WIDTH
    return power, loggamma(1 - power)
