"""The margins' posterior as a numbered set of draws, which is sampled when it is first needed."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from tmjax.base.wording import flag, listing
from tmjax.cautions import Caution
from tmjax.margins.bayes.site_draws import SiteDraws
from tmjax.margins.margin import SHAPE, Margin
from tmjax.margins.ranks import Ranks, SortedRows

FEWEST_EFFECTIVE = 100
# A long series has fewer bootstrap replicates than draws, to limit the number of weights that are kept.
_MOST_WEIGHTS, _FEWEST_REPLICATES = 10**7, 100


class MarginPosterior:
    """Numbered draws from the margins' posterior. One draw is a set of margins for the whole site.

    A draw has its parameters from `draws`, and for empirical laws one Bayesian bootstrap of the rows.

    Args:
        fitted: the margins that gave the data on the unit Fréchet scale.
        draws: the parameters' draws, or a function that makes them.
        seed: the seed of the bootstrap.
    """

    def __init__(
        self, fitted: Sequence[Margin], draws: SiteDraws | Callable[[], SiteDraws], seed: int
    ) -> None:
        self.fitted, self._draws, self.seed = fitted, draws, seed
        self._weights: dict[int, np.ndarray] = {}
        self._ranks: dict[tuple[int, int], Ranks] = {}

    @classmethod
    def certain(cls, margins: Sequence[Margin]) -> "MarginPosterior":
        """Make a posterior of one draw, for margins whose parameters are known."""
        parameters = np.array([[margin.parameters for margin in margins]])
        return cls(margins, SiteDraws(parameters, np.full(len(margins), np.inf)), seed=0)

    @property
    def draws(self) -> SiteDraws:
        if callable(self._draws):
            self._draws = self._draws()
        return self._draws

    def __len__(self) -> int:
        return len(self.draws.parameters)

    def choose(self, count: int, generator: np.random.Generator) -> Int[np.ndarray, " {count}"]:
        """Pick the numbers of `count` draws in random order. None is repeated before all are used."""
        return np.resize(generator.permutation(len(self)), count)

    def margin(self, number: int, column: int) -> Margin:
        """Return one variable's distribution in one draw."""
        fitted, parameters = self.fitted[column], self.draws.parameters[number, column]
        if not fitted.empirical:
            return replace(fitted, parameters=parameters)
        rows = len(fitted.residuals)
        replicate = number % max(_MOST_WEIGHTS // rows, _FEWEST_REPLICATES)
        if replicate not in self._weights:
            generator = np.random.default_rng([self.seed, 5, replicate])
            self._weights[replicate] = generator.standard_exponential(rows, np.float32)
        weights = self._weights[replicate]
        if (replicate, column) not in self._ranks:
            self._ranks[replicate, column] = self._sorted[column].ranks(weights)
        return replace(
            fitted, parameters=parameters, weights=weights, known_ranks=self._ranks[replicate, column]
        )

    def has_terms(self) -> Bool[np.ndarray, "draws D K"]:
        """Whether the location or the scale depends on each regressor."""
        location, scale = np.split(self.draws.parameters[..., :SHAPE] != 0, 2, axis=-1)
        return location | scale

    def regressors_used(self) -> Bool[np.ndarray, " K"]:
        """Whether any draw of any variable depends on each regressor."""
        return np.asarray(self.has_terms().any(axis=(0, 1)))

    def shapes(self) -> Float[np.ndarray, "draws D"]:
        """Return each variable's shape in each draw, or NaN for a law that has none."""
        parametric = [part.law in ("gev", "pareto") for part in self.fitted]
        return np.where(parametric, self.draws.parameters[..., SHAPE], np.nan)

    def cautions(self, names: Sequence[str]) -> list[Caution]:
        poor = [
            name for name, size in zip(names, self.draws.effective, strict=True) if size < FEWEST_EFFECTIVE
        ]
        text = (
            f"The posterior of the margins has under {FEWEST_EFFECTIVE} effective draws for {listing(poor)}, "
            "so their intervals are unreliable. The usual causes are ties, a hard limit or many terms: give "
            f"fewer with {flag('location')} and {flag('scale')}, or use {flag('margins', 'rank')}."
        )
        return [Caution("margins_not_converged", text, poor)] if poor else []

    @cached_property
    def _sorted(self) -> list[SortedRows]:
        return [SortedRows.of(part.residuals, part.threshold).thinned() for part in self.fitted]
