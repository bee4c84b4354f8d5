"""Fits whose posterior and margins are written down, and the truth about them by other routes."""

import warnings
from itertools import combinations

import mpmath as mp
import numpy as np
import pandas as pd
from scipy.stats import genextreme, norm

from tests.oracles import exponent
from tmjax.data.record import Record
from tmjax.margins.bayes.posterior import MarginPosterior
from tmjax.margins.bayes.site_draws import SiteDraws
from tmjax.margins.block_dates import BlockDates
from tmjax.margins.design import Design
from tmjax.margins.fit import fit_margins
from tmjax.margins.margin import Margin
from tmjax.margins.margins import Margins
from tmjax.margins.options import MarginOptions
from tmjax.margins.terms import Model, Terms
from tmjax.mcmc.output.draws import Draws, Sample
from tmjax.mcmc.state import State
from tmjax.model.families.regions import Quota, Region
from tmjax.posterior.margin_error import AlphaShifts
from tmjax.results.fit import Fit
from tmjax.settings import read_settings

NAMES = ["A", "B", "C", "D"]
# Location, scale and shape.
GEV = {"A": (50, 10, 0.1), "B": (20, 5, 0.0), "C": (5, 2, -0.1), "D": (100, 8, 0.2)}
# Labels, α0, and α by label.
PAIRS = ((0, 0, 2, 2), 0.8, (0.4, 1, 0.7, 1))
TRIPLE = ((0, 0, 0, 3), 0.6, (0.5, 1, 1, 1))
INDEPENDENT = ((0, 1, 2, 3), 1.0, (1, 1, 1, 1))


class _Converged(Fit):
    converged, cautions = True, ()


def law(name):
    location, scale, shape = GEV[name]
    return genextreme(-shape, location, scale)


def frechet(levels):
    return np.array([-1 / law(name).logcdf(levels[name]) if name in levels else np.nan for name in NAMES])


def known_fit(states, *, location_se=0.0, slope=0.0, per_degree=0.0, minima=()):
    """Monthly maxima of 2001-2010 with margins `GEV`. The location of A may depend on time and on `heat`."""
    index = pd.date_range("2001-01", periods=120, freq="MS")
    values = pd.DataFrame(np.ones((120, 4)), index, NAMES)
    heat = pd.DataFrame({"heat": np.arange(120.0)}, index)
    record = Record(values, heat, block="month", minima=minima)
    design = Design.of(record)
    width, parts = len(design.labels), []
    for name, (location, scale, shape) in GEV.items():
        parameters, terms = np.zeros(2 * width + 2), Terms(0, 0, ())
        parameters[[0, width, -2]] = location, np.log(scale), shape
        if name == "A":
            parameters[[1, width - 1]] = slope, per_degree
            terms = Terms(int(slope != 0), 0, (0,) * (per_degree != 0))
        parts.append(Margin("gev", Model(terms, Terms()), parameters, 0 * parameters, np.zeros(120)))
    draws = np.tile([part.parameters for part in parts], (1000, 1, 1))
    errors = np.tile(norm.ppf((np.arange(1000) + 0.5) / 1000), (4, 1))
    draws[..., 0] += location_se * np.random.default_rng(0).permuted(errors, axis=1).T
    posterior = MarginPosterior(parts, SiteDraws(draws, np.full(4, 1000.0)), 0)
    dates = BlockDates.of(record, design.step, design.months)
    margins = Margins(
        "gev", values, None, design, tuple(parts), minima=minima, dates=dates, sampled=posterior
    )
    fit = with_states(states, record, margins)
    fit._known_shifts = AlphaShifts(np.zeros(1000), np.zeros((1000, 1, 4)))
    return fit


def with_states(states, record, margins, /, **settings):
    labels, alpha0, alpha = (np.array(x)[None] for x in zip(*states, strict=True))
    alpha0, alpha = alpha0.astype(float), alpha.astype(float)
    draws = Draws(State(labels.astype(np.uint8), alpha0, np.take_along_axis(alpha, labels, -1)), 0 * alpha0)
    return _Converged(Sample.of(draws), record, margins, read_settings("full", {}).to_dict() | settings, {})


def fit_with_tree(values, state, block=None, draws=1, **options):
    """Fit the margins of a table, and take its dependence as known. It saves compiling a sampler."""
    record = Record(values, block=block)
    margins = fit_margins([record], MarginOptions(**options))[0]
    likelihood = "censored" if "threshold" in options else "full"
    fit = with_states([state] * draws, record, margins, likelihood=likelihood, **options)
    fit._known_shifts = AlphaShifts(np.zeros(1000), np.zeros((1000, 1, values.shape[1])))
    return fit


def kinds_of(ask):
    """Return an answer, and its warnings by kind."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        answer = ask()
    return answer, {getattr(one.message, "kind", "other"): str(one.message) for one in caught}


def _none_exceeds(z, chosen, labels, alpha0, alpha):
    if not chosen:
        return mp.mpf(1)
    return mp.exp(-exponent([z[i] for i in chosen], [labels[i] for i in chosen], alpha0, alpha))


@mp.workdps(80)
def exact(state, required, optional=None):
    """P(all `required` and any `optional`) by inclusion-exclusion. Unused levels are NaN."""
    needed = np.flatnonzero(~np.isnan(required)).tolist()
    total = mp.mpf(0)
    for size in range(len(needed) + 1):
        for chosen in combinations(needed, size):
            z = np.where(np.isin(np.arange(len(required)), chosen), required, np.nan)
            total += (-1) ** size * _none_exceeds(z, chosen, *state)
            if optional is not None:
                z = np.fmin(z, optional)
                total -= (-1) ** size * _none_exceeds(z, np.flatnonzero(~np.isnan(z)).tolist(), *state)
    return float(total)


def tail_of(model, required, optional):
    """Compute one tree's P(all `required` and any `optional`), where 0 and inf are no level."""
    region = Region.all_above(required)._replace(quotas=() if optional is None else (Quota(optional, 1),))
    return model[None].probabilities(region.at(None)).item()
