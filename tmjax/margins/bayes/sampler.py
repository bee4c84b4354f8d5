"""Sample one variable's terms and parameters, with errors that are correlated with other variables'.

Importance sampling weighs the candidates and gives a first set of draws. Each then takes a few steps of
Hamiltonian Monte Carlo, which leave the posterior as it is. After them a draw has forgotten its start, and
depends only on its momenta. Momenta come from noise on the rows that all variables share, and so the draws of
two variables are correlated as their estimates are.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t

from tmjax.margins.bayes.candidates import Approximation
from tmjax.margins.bayes.density import Positions

DRAWS = 1000
# With this many values for each parameter, the normal approximation is as good as the posterior itself.
_NORMAL_FROM = 200
_PROPOSALS, _FEWEST_PROPOSALS, _ENOUGH_EFFECTIVE = (2000, 4000, 8000, 16000), 100, 600
_DEGREES_OF_FREEDOM, _LEAPFROG_STEPS, _LARGEST_KICK = 7, 3, 3.0
# A step goes this far round an orbit. A heavy tail takes longer to forget its start, which shows only
# between variables that are close, so those take more steps.
_ANGLE, _STEPS, _STEPS_OF_A_TWIN = np.pi / 3, 5, 14
# The direction of the high level counts this many times, so that the others give way to it.
_WEIGHT_OF_LEVEL, _WEIGHT_OF_SQUARES, _SMALL_STEP = 10, 0.2, 1e-4
_STRIDE = 79
_MOST_NOISE_COLUMNS = 2048


class RowNoise:
    """Standard normal noise on each row of a site, for each draw. Rows of a long series share it."""

    def __init__(self, rows: int, generator: np.random.Generator) -> None:
        columns = min(rows, _MOST_NOISE_COLUMNS)
        self._column, self._sign = generator.permutation(rows) % columns, generator.choice([-1, 1], rows)
        self._noise = generator.standard_normal((DRAWS, columns))

    def directions(
        self, scores: Float[np.ndarray, "n p"], rows: Int[np.ndarray, " n"]
    ) -> Float[np.ndarray, "columns p"]:
        """Find the orthonormal combinations of the noise that are nearest to weighing it by the scores."""
        folded = np.zeros((self._noise.shape[1], scores.shape[1]))
        np.add.at(folded, self._column[rows], self._sign[rows, None] * np.nan_to_num(scores))
        left, _, right = np.linalg.svd(folded, full_matrices=False)
        return left @ right

    def momenta(
        self, directions: Float[np.ndarray, "columns p"], draws: Int[np.ndarray, " draws"]
    ) -> Positions:
        """Return these draws' momenta, which are exactly standard normal whatever the scores were."""
        return self._noise[draws] @ directions


class Heights(NamedTuple):
    """What stands in for a variable's values in weighing the rows' noise, and whether another is close to it.

    A height is on the Gumbel scale, or in a Pareto tail on the exponential scale.
    """

    values: Float[np.ndarray, " N"]
    has_twin: bool


class VariableDraws(NamedTuple):
    """One variable's draws, laid out as by `Regression.parameters`, and their effective number."""

    parameters: Float[np.ndarray, "draws P"]
    effective: float


class _Weighted(NamedTuple):
    """Proposals for one candidate. Their weights sum to its evidence."""

    positions: Positions
    log_weights: Float[np.ndarray, " draws"]


def sample_variable(
    candidates: list[Approximation],
    rows: Int[np.ndarray, " n"],
    noise: RowNoise,
    generator: np.random.Generator,
    heights: Heights,
) -> VariableDraws:
    """Draw from the posterior over the candidates. `rows` are the site's rows that hold the variable."""
    normal = len(rows) >= _NORMAL_FROM * max(one.regression.size for one in candidates)
    proposals: list[_Weighted] = []
    effective = float(DRAWS)
    if not normal:
        candidates, proposals, effective = _importance_sample(candidates, generator)
    # Variables that go together tend to share their terms, so each gives its simplest to the first draws.
    bounds = softmax([one.log_evidence for one in candidates]).cumsum()[:-1]
    chosen, first = np.searchsorted(bounds, (np.arange(DRAWS) + 0.5) / DRAWS), candidates[0].regression
    parameters = first.parameters(np.zeros((DRAWS, first.size)))
    for number in np.unique(chosen):
        one, draws = candidates[number], np.flatnonzero(chosen == number)
        if normal:
            directions = noise.directions(one.regression.row_scores(one.centre) @ one.root, rows)
            positions = one.centre + noise.momenta(directions, draws) @ one.root.T
        else:
            directions = noise.directions(_influence(one, heights, rows), rows)
            weighted = proposals[number]
            positions = generator.choice(weighted.positions, len(draws), p=softmax(weighted.log_weights))
            # An earlier step borrows the noise of another draw. The last steps are the same for all.
            for earlier in reversed(range(_STEPS_OF_A_TWIN if heights.has_twin else _STEPS)):
                momenta = noise.momenta(directions, (draws + _STRIDE * earlier) % DRAWS)
                positions = _hamiltonian_step(one, positions, momenta, generator)
        parameters[draws] = one.regression.parameters(positions)
    return VariableDraws(parameters, min(effective, DRAWS))


def _influence(
    candidate: Approximation, of_site: Heights, rows: Int[np.ndarray, " n"]
) -> Float[np.ndarray, "n p"]:
    """Say how each row moves the posterior, in the units of its spread.

    That is the row's score, except in the direction of a high return level. The scores of a short record
    hang on its few lowest values, and would correlate two variables' levels less than their errors are. So
    the level follows the heights themselves.
    """
    regression, centre, root, _ = candidate
    if regression.law == "student":
        # The heights are those of the tail, whose rows are others once they are declustered.
        return regression.row_scores(centre) @ root
    heights = of_site.values[rows]
    scores = regression.row_scores(centre, heights) @ root
    upwards = regression.high_level(centre + _SMALL_STEP * root.T) - regression.high_level(centre[None])
    upwards /= np.linalg.norm(upwards)
    centred = heights - heights.mean()
    pull = centred + _WEIGHT_OF_SQUARES * (centred**2 - centred.var())
    pull *= _WEIGHT_OF_LEVEL * np.linalg.norm(scores @ upwards) / np.linalg.norm(pull)
    return scores + np.outer(pull - scores @ upwards, upwards)


def _importance_sample(
    candidates: list[Approximation], generator: np.random.Generator
) -> tuple[list[Approximation], list[_Weighted], float]:
    """Propose in ever larger rounds, each adapted to the last, until enough draws are effective.

    The results are the adapted candidates, their last proposals, and the effective number of draws.
    """
    for total in _PROPOSALS:
        shares = softmax([one.log_evidence for one in candidates])
        sizes = np.maximum(total * shares, _FEWEST_PROPOSALS).astype(int)
        proposals = [_propose(one, size, generator) for one, size in zip(candidates, sizes, strict=True)]
        candidates = list(map(_adapted, candidates, proposals))
        effective = _effective(np.concatenate([one.log_weights for one in proposals]))
        if effective >= _ENOUGH_EFFECTIVE:
            break
    return candidates, proposals, effective


def _propose(candidate: Approximation, size: int, generator: np.random.Generator) -> _Weighted:
    law = multivariate_t(np.zeros(len(candidate.centre)), df=_DEGREES_OF_FREEDOM)
    standard = law.rvs(size, generator)
    positions = candidate.centre + standard @ candidate.root.T
    log_proposal = law.logpdf(standard) - np.linalg.slogdet(candidate.root)[1]
    return _Weighted(positions, candidate.regression.log_density(positions) - log_proposal - np.log(size))


def _adapted(candidate: Approximation, proposals: _Weighted) -> Approximation:
    """Update a candidate's evidence from its proposals, and move its mean and covariance towards theirs.

    The more of the proposals are effective, the further it moves.
    """
    candidate = candidate._replace(log_evidence=float(logsumexp(proposals.log_weights)))
    if candidate.log_evidence == -np.inf:
        return candidate
    weights, effective = softmax(proposals.log_weights), _effective(proposals.log_weights)
    trust = effective / (effective + 5 * len(candidate.centre))
    mean = weights @ proposals.positions
    deviations = proposals.positions - mean
    covariance = (
        trust * (deviations.T * weights) @ deviations + (1 - trust) * candidate.root @ candidate.root.T
    )
    centre = trust * mean + (1 - trust) * candidate.centre
    possible = np.isfinite(candidate.regression.log_density(centre[None])[0])
    return candidate._replace(
        centre=centre if possible else candidate.centre, root=np.linalg.cholesky(covariance)
    )


def _effective(log_weights: Float[np.ndarray, " draws"]) -> float:
    return float(1 / np.sum(softmax(log_weights) ** 2))


def _hamiltonian_step(
    candidate: Approximation, starts: Positions, momenta: Positions, generator: np.random.Generator
) -> Positions:
    """Take one step of Hamiltonian Monte Carlo from each start.

    The normal approximation is followed exactly, as a rotation, and what it leaves out enters as kicks.
    """
    regression, centre, root, _ = candidate
    angle = _ANGLE / _LEAPFROG_STEPS

    def rotate(place: Positions, momentum: Positions) -> tuple[Positions, Positions]:
        cos, sin = np.cos(angle / 2), np.sin(angle / 2)
        return cos * place + sin * momentum, cos * momentum - sin * place

    def energy(place: Positions, momentum: Positions) -> Float[np.ndarray, " draws"]:
        return (momentum**2).sum(axis=1) / 2 - regression.log_density(centre + place @ root.T)

    place, momentum = before = np.linalg.solve(root, (starts - centre).T).T, momenta
    for _ in range(_LEAPFROG_STEPS):
        place, momentum = rotate(place, momentum)
        # Any function of the place is a valid kick. Near the end of the law's range the true one is huge.
        with np.errstate(all="ignore"):
            kick = np.nan_to_num(regression.gradient(centre + place @ root.T) @ root + place)
        place, momentum = rotate(place, momentum + np.clip(angle * kick, -_LARGEST_KICK, _LARGEST_KICK))
    accepted = generator.exponential(size=len(starts)) > energy(place, momentum) - energy(*before)
    return np.where(accepted[:, None], centre + place @ root.T, starts)
