"""Exact draws by rejection: the loop that all of them share, and normal vectors far out in their tail."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.optimize import root
from scipy.special import erfcx, log_ndtr, ndtri_exp

from tmjax.errors import InputError

_AT_ONCE = 100_000
# The search is given up after this many proposals, and this many more for each draw that it has found.
_FREE_PROPOSALS, _PROPOSALS_A_DRAW = 300_000, 2000

Proposer = Callable[[Int[np.ndarray, " tries"]], tuple[Float[np.ndarray, "rows tries"], np.ndarray]]


def first_accepted(propose: Proposer, count: int, tries: int = 4) -> Float[np.ndarray, "rows {count}"]:
    """Make `count` draws, each the first of its own proposals that is accepted.

    `propose` gets the numbers of some draws, with repeats. It returns a proposal for each as a column, and
    marks those that it accepts. A draw gets `tries` proposals at first, and ever more after that.
    """
    waiting, proposed, draws = np.arange(count), 0, None
    while len(waiting):
        tries = min(tries, max(_AT_ONCE // len(waiting), 1))
        proposals, accepted = propose(np.repeat(waiting, tries))
        accepted = accepted.reshape(len(waiting), tries)
        done = accepted.any(axis=1)
        draws = np.empty((len(proposals), count)) if draws is None else draws
        draws[:, waiting[done]] = proposals[:, np.flatnonzero(done) * tries + accepted[done].argmax(axis=1)]
        waiting, tries, proposed = waiting[~done], 4 * tries, proposed + accepted.size
        if len(waiting) and proposed > _FREE_PROPOSALS + _PROPOSALS_A_DRAW * (count - len(waiting)):
            raise InputError(
                f"Under one in {_PROPOSALS_A_DRAW:,} proposals met the whole condition, so it is too rare to "
                "draw from. Condition on fewer variables, or on less extreme levels."
            )
    assert draws is not None
    return draws


def normal_above(
    correlations: Float[np.ndarray, "D D"],
    levels: Float[np.ndarray, " D"],
    count: int,
    generator: np.random.Generator,
) -> Float[np.ndarray, "D {count}"]:
    """Draw standard normal vectors that exceed their levels, by minimax tilting (Botev 2017).

    A proposal takes its independent steps in turn, each from a shifted normal law that is cut off so that
    its variable passes the level. The shifts make the largest ratio of the densities as small as it can be,
    so most proposals are accepted however high the levels are. The highest level should come first.
    """
    cholesky = np.linalg.cholesky(correlations)
    scales, identity = np.diag(cholesky), np.eye(len(levels))
    earlier, levels = cholesky / scales[:, None] - identity, levels / scales
    coupling = correlations / np.outer(scales, scales) - identity

    def saddle(cuts: Float[np.ndarray, " D"]) -> tuple[Float[np.ndarray, " D"], Float[np.ndarray, "D D"]]:
        """Give the equations for where each step is cut at the worst proposal, and their Jacobian."""
        mean = _mean_above(cuts)
        return cuts + coupling @ mean - levels, identity + coupling * (mean * (mean - cuts))

    found = root(saddle, levels - earlier @ _mean_above(levels * scales), jac=True, method="lm").x
    shifts, bound = np.zeros(len(levels)), 0.0  # which is valid too, but slow
    if np.abs(saddle(found)[0]).max() < 1e-6:
        shifts = earlier.T @ _mean_above(found)
        bound = np.sum(log_ndtr(-found) - shifts * (shifts / 2 + _mean_above(found)))

    def propose(points: Int[np.ndarray, " tries"]) -> tuple[np.ndarray, Bool[np.ndarray, " tries"]]:
        steps, log_ratio = np.zeros((len(levels), len(points))), np.zeros(len(points))
        for row, shift in enumerate(shifts):
            log_tail = log_ndtr(shift + earlier[row] @ steps - levels[row])
            steps[row] = shift - ndtri_exp(log_tail - generator.standard_exponential(len(points)))
            log_ratio += log_tail + shift * (shift / 2 - steps[row])
        return cholesky @ steps, generator.standard_exponential(len(points)) > bound - log_ratio

    return first_accepted(propose, count)


def _mean_above(cuts: Float[np.ndarray, " D"]) -> Float[np.ndarray, " D"]:
    """Return the mean of a standard normal variable that is known to exceed each cut."""
    return np.sqrt(2 / np.pi) / erfcx(cuts / np.sqrt(2))
