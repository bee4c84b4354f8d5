"""Bayesian model averaging over tree-based dependence structures of multivariate extremes.

Begin with `help(tmjax.fit)`. `tmjax.plot` draws a fit, `tmjax.mcmc` has what is needed to write a move, and
`tmjax.study` runs simulation studies.
"""

from typing import TYPE_CHECKING

from tmjax.base.lazy import lazy_attributes
from tmjax.base.version import __version__ as __version__

if TYPE_CHECKING:
    from tmjax import plot, study
    from tmjax.api import fit, tally
    from tmjax.cautions import Caution
    from tmjax.comparison.ranking import compare
    from tmjax.errors import InputError, TmjaxWarning
    from tmjax.estimate.maximum_likelihood import maximum_likelihood
    from tmjax.estimate.pairwise import madogram, pairwise_logistic
    from tmjax.mcmc.checker import check_move
    from tmjax.mcmc.move import Move
    from tmjax.model.deep.tree import Tree
    from tmjax.model.distribution import NestedLogistic
    from tmjax.model.families.choice import Family
    from tmjax.model.likelihood import log_likelihood
    from tmjax.model.priors import Prior
    from tmjax.predict.air_quality_index import aqi
    from tmjax.predict.event import Event
    from tmjax.results.fit import Fit
    from tmjax.results.fits import Fits
    from tmjax.results.loading import load
    from tmjax.results.tally import Tally
    from tmjax.results.unfinished import Unfinished

__all__ = [
    "Caution",
    "Event",
    "Family",
    "Fit",
    "Fits",
    "InputError",
    "Move",
    "NestedLogistic",
    "Prior",
    "Tally",
    "TmjaxWarning",
    "Tree",
    "Unfinished",
    "aqi",
    "check_move",
    "compare",
    "fit",
    "load",
    "log_likelihood",
    "madogram",
    "maximum_likelihood",
    "pairwise_logistic",
    "plot",
    "study",
    "tally",
]

# Loaded on first use, so that `tmjax --help` does not import JAX.
__getattr__, __dir__ = lazy_attributes(
    __name__,
    {
        "api": ["fit", "tally"],
        "cautions": ["Caution"],
        "comparison.ranking": ["compare"],
        "errors": ["InputError", "TmjaxWarning"],
        "mcmc.checker": ["check_move"],
        "mcmc.move": ["Move"],
        "model.deep.tree": ["Tree"],
        "model.distribution": ["NestedLogistic"],
        "model.families.choice": ["Family"],
        "model.likelihood": ["log_likelihood"],
        "estimate.maximum_likelihood": ["maximum_likelihood"],
        "estimate.pairwise": ["madogram", "pairwise_logistic"],
        "model.priors": ["Prior"],
        "plot": [],
        "study": [],
        "predict.air_quality_index": ["aqi"],
        "predict.event": ["Event"],
        "results.fit": ["Fit"],
        "results.fits": ["Fits"],
        "results.loading": ["load"],
        "results.tally": ["Tally"],
        "results.unfinished": ["Unfinished"],
    },
)
