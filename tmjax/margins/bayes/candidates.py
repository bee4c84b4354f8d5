"""The choices of terms that the data leave open, each with a normal approximation of its posterior."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tmjax.estimate.optimise import newton_maximum
from tmjax.margins.bayes.density import Regression
from tmjax.margins.selection import Series
from tmjax.margins.terms import Model

# Terms whose posterior probability is below this share of the best's are left out.
_NEGLIGIBLE = 1e-3
# With many idle covariates too many choices are plausible, and the most probable stand for them all.
_MOST_SEARCHED, _MOST_KEPT = 10, 40
# The whole Newton step is tried first, and then eleven shorter ones at once.
_STEP_LENGTHS = np.ones(1), 0.5 ** np.arange(1, 12)


class Approximation(NamedTuple):
    """Laplace's approximation of the posterior under one choice of terms.

    The posterior is near `centre + normal draws @ root.T`. `log_evidence` is the log marginal likelihood plus
    the log prior probability of the terms.
    """

    regression: Regression
    centre: Float[np.ndarray, " p"]
    root: Float[np.ndarray, "p p"]
    log_evidence: float


def plausible_terms(
    series: Series, fitted: Model, approximation: Callable[[Model], Approximation | None]
) -> list[Approximation]:
    """Search outwards from the `fitted` terms for as long as a change stays plausible.

    The simplest terms come first in the result.
    """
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
    """Whether two models differ in exactly one of their trends, their seasons and their covariates."""
    kinds = zip(zip(*first, strict=True), zip(*second, strict=True), strict=True)
    return sum(one != other for one, other in kinds) == 1


def approximate(regression: Regression) -> Approximation:
    mode = newton_maximum(
        regression.log_density,
        regression.gradient_and_hessian,
        regression.start(),
        steps=60,
        tolerance=1e-3,
        least_curvature=1,  # No direction is left flatter than the priors would make it.
        step_lengths=_STEP_LENGTHS,
    )
    log_volume = np.linalg.slogdet(mode.root)[1] + regression.size * np.log(2 * np.pi) / 2
    return Approximation(regression, mode.position, mode.root, float(mode.value + log_volume))
