"""The chance that nested logistic variables exceed levels together, without inclusion-exclusion.

log Z_i is a sum of independent terms: one of the root, one of its cluster, and a Gumbel term of its own.
Given the shared terms the variables are independent, so an event's probability is a product. Averaging it
over a shared term is a convolution with the log of a positive stable law, whose Fourier transform is a
ratio of gamma functions. So the cost is linear in the number of variables, and no large terms cancel.
"""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.fft import irfft
from scipy.signal import zoom_fft
from scipy.special import loggamma

# Curves are held from 4.5 above their step, where they are 1, down to where even tilted they are 1e-14.
_TOP, _WIDTH = 4.5, 68.0
# Multiplying by exp(-_TILT * x) makes the far tail as accurate as the step.
_TILT = 0.5

Curve = Float[np.ndarray, " points"]


class _Event(NamedTuple):
    """All required exceedances, alone and with an optional one: as probabilities, or as log levels."""

    required: np.ndarray
    with_option: np.ndarray


def joint_probability(
    required: Float[np.ndarray, " D"],
    optional: Float[np.ndarray, " D"] | None,
    tree: Int[np.ndarray, " D"],
    alpha0: float,
    within: Float[np.ndarray, " D"],
) -> float:
    """P(every Z exceeds `required`, and some Z exceeds `optional`), for logs of unit Fréchet levels.

    A variable is left out of `required` by -inf, and out of `optional` by +inf.
    """
    if optional is not None and np.any(optional <= required):
        optional = None
    either = np.full_like(required, np.inf) if optional is None else optional
    top = required.max() if optional is None else max(required.max(), optional.min())
    if np.isinf(top):
        return float(top < 0)
    used = np.flatnonzero(np.isfinite(required) | np.isfinite(either))
    if len(used) == 1:
        return float(_step(-top))
    groups = [used[tree[used] == label] for label in np.unique(tree[used])]
    if np.isneginf(required).all():
        # Any one exceedance is the complement of the distribution function.
        sums = [np.logaddexp.reduce(-either[g] / within[g]) * within[g[0]] for g in groups]
        return float(_step(alpha0 * np.logaddexp.reduce(np.divide(sums, alpha0))))
    if len(groups) == 1:
        alpha0 = within[used[0]]
    grid = _grid(len(used))
    # At α0 = 1 the root's term is 0, and nothing is left to average over.
    points = np.zeros(1) if alpha0 == 1 else top + alpha0 * grid
    clusters = (
        _cluster(_Event(required[group], either[group]), within[group[0]], alpha0, points, grid)
        for group in groups
    )
    event = _combine(clusters)
    curve = event.required if optional is None else event.with_option
    if alpha0 < 1:
        curve = _average(curve, alpha0, np.array([-top]), grid)
    return float(curve[0])


def _cluster(levels: _Event, within: float, alpha0: float, points: Curve, grid: Curve) -> _Event:
    """One cluster's probabilities where the root's term is at `points`."""

    def members(at: Curve) -> _Event:
        return _combine(_Event(*_step((at - pair[:, None]) / within)) for pair in np.transpose(levels))

    if len(levels.required) == 1:
        within = alpha0
    if within == alpha0:
        return members(points)
    curves = []
    highest = levels.required.max()
    for which, top in enumerate((highest, max(highest, levels.with_option.min()))):
        if np.isinf(top):
            curves.append(np.full_like(points, top < 0))
        else:
            curve = members(top + within * grid)[which]
            curves.append(_average(curve, within / alpha0, (points - top) / alpha0, grid))
    return _Event(*curves)


def _combine(independent: Iterable[_Event]) -> _Event:
    required, with_option = np.ones(1), np.zeros(1)
    for event in independent:
        with_option = with_option * event.required + (required - with_option) * event.with_option
        required = required * event.required
    return _Event(required, with_option)


def _average(curve: Curve, alpha: float, points: Curve, grid: Curve) -> Curve:
    """E curve(x / α + log S) for α-stable S, at points x that are spaced like the grid.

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


def _step(x: np.ndarray) -> np.ndarray:
    return -np.expm1(-np.exp(np.minimum(x, _TOP)))


@cache
def _grid(variables: int) -> Curve:
    """A product of more steps is steeper, and needs more points."""
    size = 512 if variables <= 3 else 768 if variables <= 12 else 1280
    return _TOP - _WIDTH + _WIDTH * np.arange(size) / size


@cache
def _frequencies(size: int) -> tuple[np.ndarray, np.ndarray]:
    power = _TILT + 2j * np.pi * np.arange(size // 2) / _WIDTH
    return power, loggamma(1 - power)
