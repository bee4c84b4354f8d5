"""Choose each variable's terms by BIC, with the candidates of all variables fitted together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from tmjax.margins.terms import Choices, Model, Terms

ROWS_PER_COEFFICIENT = 6
# A regressor that the others explain to within this share of its spread cannot be told from them.
COLLINEAR = 1e-3


@dataclass(frozen=True, eq=False)
class Series:
    """The observed values of one variable, with their regressors."""

    values: Float[np.ndarray, " n"]
    regressors: Float[np.ndarray, "n K"]
    choices: Choices
    _bases: dict[Terms, np.ndarray | None] = field(default_factory=dict)

    def basis(self, terms: Terms) -> Float[np.ndarray, "K p"] | None:
        """Find B such that `regressors @ B` spans the terms with uncorrelated columns of mean square 1.

        The first column is the constant. Optimising in this basis makes a fit independent of the
        regressors' units. The result is None if the terms are collinear on these rows.
        """
        if terms not in self._bases:
            self._bases[terms] = _basis(self.regressors, terms.columns)
        return self._bases[terms]

    def centre_and_spread(self, centre: float | None = None) -> tuple[float, float]:
        """Return a median and a spread of the values, which neither heavy tails nor ties upset."""
        centre = float(np.median(self.values)) if centre is None else centre
        return centre, float(np.median(np.abs(self.values - centre)[self.values != centre]))

    def supports(self, model: Model) -> bool:
        """Whether there are enough values for the model, and its terms are not collinear on them."""
        affordable = model == self.choices.simplest or ROWS_PER_COEFFICIENT * model.size <= len(self.values)
        return affordable and all(self.basis(terms) is not None for terms in model)


class Estimate(NamedTuple):
    """A converged fit. Its parameters are K coefficients of location, K of log scale, and the shape."""

    model: Model
    parameters: Float[np.ndarray, " P"]
    standard_errors: Float[np.ndarray, " P"]
    log_likelihood: float


Fitter = Callable[[Sequence[tuple[Series, Model]]], list[Estimate | None]]


def select(series: Sequence[Series], fitter: Fitter) -> list[Estimate | None]:
    """Return the converged fit of least BIC for each series, or None if there is none.

    Without covariates that takes one call of `fitter`. With them, it goes on while a change helps.
    """
    best: dict[Series, Estimate] = {}
    least = dict.fromkeys(series, np.inf)
    tried: set[tuple[Series, Model]] = set()
    while True:
        problems = [
            (one, model)
            for one in series
            for model in one.choices.around(best[one].model if one in best else None)
            if (one, model) not in tried and one.supports(model)
        ]
        if not problems:
            return [best.get(one) for one in series]
        tried.update(problems)
        for (one, _), estimate in zip(problems, fitter(problems), strict=True):
            if estimate and (score := bic(one, estimate.model, estimate.log_likelihood)) < least[one]:
                best[one], least[one] = estimate, score


def bic(series: Series, model: Model, log_likelihood: float) -> float:
    return model.size * np.log(len(series.values)) - 2 * log_likelihood


def _basis(regressors: Float[np.ndarray, "n K"], columns: list[int]) -> Float[np.ndarray, "K p"] | None:
    basis = np.zeros((regressors.shape[1], len(columns)))
    basis[0, 0] = 1
    if len(columns) == 1:
        return basis
    others = regressors[:, columns[1:]]
    mean, spread = others.mean(axis=0), others.std(axis=0)
    if len(others) <= len(columns) or np.any(spread <= 1e-10 * np.abs(others).max(axis=0)):
        return None
    triangle = np.linalg.qr((others - mean) / spread, mode="r") / np.sqrt(len(others))
    if np.abs(np.diag(triangle)).min() < COLLINEAR:
        return None
    basis[columns[1:], 1:] = np.linalg.inv(triangle) / spread[:, None]
    basis[0, 1:] = -mean @ basis[columns[1:], 1:]
    return basis
