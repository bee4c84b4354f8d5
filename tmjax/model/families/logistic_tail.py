"""The probability that nested logistic variables exceed levels together, without inclusion-exclusion.

log Z_i is a sum of independent terms: one of each node above it, and a Gumbel term of its own.
Given the shared terms the variables are independent, so an event's probability is a product. Averaging it
over a shared term is a convolution with the log of a positive stable law, whose Fourier transform is a
ratio of gamma functions. So the cost is linear in the number of variables, and no large terms cancel.
"""

from collections.abc import Sequence
from functools import cache, partial, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.fft import irfft
from scipy.signal import zoom_fft
from scipy.special import loggamma

from tmjax.model.families.regions import Counts, Quota, levels_of_counts, of_both
from tmjax.model.trees import Node

# Curves are held from 4.5 above their step, where they are 1, down to where even tilted they are 1e-14.
_TOP, _WIDTH = 4.5, 68.0
# Multiplying by exp(-_TILT * x) makes the far tail as accurate as the step.
_TILT = 0.5

# Below a node with this α, a sum of terms is held at whole multiples of α · spacing. These are the multiples.
Places = Int[np.ndarray, " points"]


class _Problem(NamedTuple):
    """The logs of the levels, and the places of a curve's window as counted from its step."""

    required: Float[np.ndarray, " D"]
    quotas: Sequence[Quota]
    window: Int[np.ndarray, " size"]

    @property
    def spacing(self) -> float:
        return _WIDTH / len(self.window)


def logistic_counts(root: Node, required: Float[np.ndarray, " D"], quotas: Sequence[Quota]) -> Counts:
    """Make the table of counts of `regions.py`, for a tree with an α as each node's `parameter`."""
    with np.errstate(divide="ignore"):
        logs = np.log(required), [Quota(np.log(levels), least) for levels, least in quotas]
    if len(quotas) == 1 and quotas[0].least == 1 and not required[root.members].any():
        # Any one exceedance is the complement of the distribution function.
        return np.array([1, _step(_log_exponent(root, logs[1][0].levels))])
    problem = _Problem(*logs, _window(len(root.members)))
    # Above the root the α is 1, and the terms sum to 0.
    return _given_parent(root, 1.0, np.zeros(1, int), problem)[..., 0]


def _given_parent(node: Node, parent_alpha: float, places: Places, problem: _Problem) -> Counts:
    """Return a node's table as curves: its probabilities given each sum of the terms above the node."""
    alpha, spacing = node.parameter, problem.spacing
    if node.children and alpha == parent_alpha:
        return _given_own(node, places, problem)
    tops = levels_of_counts(node.members, problem.required, problem.quotas)
    # This is exact for one variable, and for an entry that is certain or impossible.
    curves = _step(spacing * places - tops[..., None] / parent_alpha)
    if not node.children or not len(entries := np.flatnonzero(np.isfinite(tops))):
        return curves
    # Each curve has its step near its own level, and is needed only in a window about that.
    steps = np.rint(tops.ravel()[entries] / (alpha * spacing)).astype(int)
    needed, where = np.unique(steps[:, None] + problem.window, return_inverse=True)
    own = _given_own(node, needed, problem).reshape(tops.size, -1)
    windows = own[entries[:, None], where.reshape(len(entries), -1)]
    ratio = alpha / parent_alpha
    curves.reshape(tops.size, -1)[entries] = _average(windows, ratio, ratio * steps, places, problem)
    return curves


def _given_own(node: Node, places: Places, problem: _Problem) -> Counts:
    """Return a node's table, given each sum of its term and those above. The children are independent."""
    children = (_given_parent(child, node.parameter, places, problem) for child in node.children)
    return reduce(partial(of_both, quotas=problem.quotas), children)


def _log_exponent(node: Node, log_z: Float[np.ndarray, " D"]) -> float:
    """Return log V, the log of the exponent function, of a node's variables."""
    if not node.children:
        return -log_z[node.members[0]]
    alpha = node.parameter
    of_children = [_log_exponent(child, log_z) / alpha for child in node.children]
    return alpha * float(np.logaddexp.reduce(of_children))


def _average(
    curves: Float[np.ndarray, "curves size"],
    alpha: float,
    steps: Float[np.ndarray, " curves"],
    places: Places,
    problem: _Problem,
) -> Float[np.ndarray, "curves points"]:
    """Return the mean of each curve(x / α + log S) over α-stable S, where x is the distance from its step.

    `steps` are counted like `places`. One variable's step maps to itself, so only the difference from it is
    transformed.
    """
    size, spacing = len(problem.window), problem.spacing
    grid, (power, log_gamma) = spacing * problem.window, _frequencies(size)
    tilted = (curves - _step(grid)) * np.exp(-_TILT * alpha * grid)
    transform = zoom_fft(tilted, [0, alpha * len(power)], len(power), fs=size) * alpha
    first = np.floor(steps).astype(int)[:, None] + problem.window[0]
    shift = 1j * power.imag * (spacing * (first - steps[:, None]) - alpha * grid[0])
    transform *= np.exp(log_gamma - loggamma(1 - alpha * power) + shift)
    x, offsets = spacing * (places - steps[:, None]), places - first
    difference = np.take_along_axis(irfft(transform, size), np.clip(offsets, 0, size - 1), axis=1)
    difference *= np.exp(_TILT * np.minimum(x, _TOP)) * ((offsets >= 0) & (offsets < size))
    return np.clip(_step(x) + difference, 0, 1)


def _step(x: np.ndarray | float) -> np.ndarray:
    """Return the probability that a standard Gumbel variable exceeds -x, a smooth step from 0 to 1."""
    return -np.expm1(-np.exp(np.minimum(x, _TOP)))


@cache
def _window(variables: int) -> Int[np.ndarray, " size"]:
    """Return the places at which a curve is held. More variables make it steeper, so they get more."""
    size = 512 if variables <= 3 else 768 if variables <= 12 else 1280
    return np.arange(size) - size + round(size * _TOP / _WIDTH)


@cache
def _frequencies(size: int) -> tuple[np.ndarray, np.ndarray]:
    power = _TILT + 2j * np.pi * np.arange(size // 2) / _WIDTH
    return power, loggamma(1 - power)
