"""The choices of terms that the data leave open, each with a normal approximation of its posterior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tmjax.margins.bayes.density import Regression
from tmjax.margins.selection import Series
from tmjax.margins.terms import Model

# Terms whose posterior probability is below this share of the best's are left out.
_NEGLIGIBLE = 1e-3
# With many idle covariates there are too many such terms, and the most probable stand for them all.
_MOST_SEARCHED, _MOST_KEPT = 10, 40
_NEWTON_STEPS, _DIFFERENCE = 60, 1e-6
_STEP_LENGTHS = 0.5 ** np.arange(1, 12)


class Approximation(NamedTuple):
    """Its posterior is near `centre + normal draws @ root.T`, and `log_evidence` includes its prior."""

    regression: Regression
    centre: Float[np.ndarray, " p"]
    root: Float[np.ndarray, "p p"]
    log_evidence: float


def plausible_terms(
    series: Series, fitted: Model, approximation: Callable[[Model], Approximation | None]
) -> list[Approximation]:
    """Search outwards from the `fitted` terms for as long as a change stays plausible. The simplest first."""
    if (first := approximation(fitted)) is None:
        return []
    found, tried = {fitted: first}, {fitted}
    searched: set[Model] = set()
    while True:
        ranked = sorted(found, key=lambda model: -found[model].log_evidence)[:_MOST_KEPT]
        floor = found[ranked[0]].log_evidence + np.log(_NEGLIGIBLE)
        plausible = [model for model in ranked if found[model].log_evidence >= floor]
        waiting = [model for model in plausible if model not in searched]
        if not waiting or len(searched) == _MOST_SEARCHED:
            return [found[model] for model in sorted(plausible, key=lambda model: (model.size, model))]
        searched.add(waiting[0])
        for model in series.choices.around(waiting[0]):
            if model not in tried and _differ_in_one_kind(model, waiting[0]) and series.supports(model):
                tried.add(model)
                if (one := approximation(model)) is not None:
                    found[model] = one


def _differ_in_one_kind(first: Model, second: Model) -> bool:
    """In their trends, their seasons or their covariates."""
    kinds = zip(zip(*first, strict=True), zip(*second, strict=True), strict=True)
    return sum(one != other for one, other in kinds) == 1


def approximate(regression: Regression) -> Approximation:
    """Laplace's approximation, at the mode that Newton's method finds."""
    position = regression.start()
    value = regression.log_density(position[None])[0]
    for _ in range(_NEWTON_STEPS):
        gradient, root = _gradient_and_root(regression, position)
        move = root @ (gradient @ root)
        if not gradient @ move > 1e-3:
            break
        trials = (position + move / max(1, np.abs(move).max()))[None]
        if not (values := regression.log_density(trials))[0] > value:
            trials = position + _STEP_LENGTHS[:, None] * (trials - position)
            values = regression.log_density(trials)
        if not values.max() > value:
            break
        position, value = trials[values.argmax()], values.max()
    log_volume = np.linalg.slogdet(root)[1] + len(position) * np.log(2 * np.pi) / 2
    return Approximation(regression, position, root, float(value + log_volume))


def _gradient_and_root(
    regression: Regression, position: Float[np.ndarray, " p"]
) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, "p p"]]:
    """The second is a square root of the inverse curvature, which is taken as positive in all directions."""
    size = len(position)
    gradients = np.nan_to_num(regression.gradient(position + _DIFFERENCE * np.eye(size + 1, size, -1)))
    hessian = (gradients[1:] - gradients[0]) / _DIFFERENCE
    curvature, axes = np.linalg.eigh((hessian + hessian.T) / 2)
    # No direction is left flatter than the priors would make it.
    return gradients[0], axes / np.sqrt(np.maximum(np.abs(curvature), 1))
