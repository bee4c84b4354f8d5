"""Bayesian model averaging over tree-based dependence structures of multivariate extremes."""

from typing import TYPE_CHECKING

from tmjax.base.lazy import lazy_attributes

if TYPE_CHECKING:
    from tmjax import plot
    from tmjax.api import fit, tally
    from tmjax.errors import InputError, TmjaxWarning
    from tmjax.estimate.maximum_likelihood import maximum_likelihood
    from tmjax.estimate.pairwise import madogram, pairwise_logistic
    from tmjax.mcmc.checker import check_move
    from tmjax.mcmc.move import Move
    from tmjax.model.distribution import NestedLogistic
    from tmjax.model.likelihood import log_likelihood
    from tmjax.model.priors import Prior
    from tmjax.predict.air_quality_index import aqi
    from tmjax.results.fit import Fit
    from tmjax.results.fits import Fits
    from tmjax.results.storage import load

__version__ = "0.1.0"
__all__ = [
    "Fit",
    "Fits",
    "InputError",
    "Move",
    "NestedLogistic",
    "Prior",
    "TmjaxWarning",
    "aqi",
    "check_move",
    "fit",
    "load",
    "log_likelihood",
    "madogram",
    "maximum_likelihood",
    "pairwise_logistic",
    "plot",
    "tally",
]

# Loaded on first use, so that `tmjax --help` does not import JAX.
__getattr__, __dir__ = lazy_attributes(
    __name__,
    {
        "api": ["fit", "tally"],
        "errors": ["InputError", "TmjaxWarning"],
        "mcmc.checker": ["check_move"],
        "mcmc.move": ["Move"],
        "model.distribution": ["NestedLogistic"],
        "model.likelihood": ["log_likelihood"],
        "estimate.maximum_likelihood": ["maximum_likelihood"],
        "estimate.pairwise": ["madogram", "pairwise_logistic"],
        "model.priors": ["Prior"],
        "plot": [],
        "predict.air_quality_index": ["aqi"],
        "results.fit": ["Fit"],
        "results.fits": ["Fits"],
        "results.storage": ["load"],
    },
)
