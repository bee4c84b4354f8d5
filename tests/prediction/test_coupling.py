"""Drawn margins against the exact likelihood of the data that they would have given the sampler."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.special import softmax
from scipy.stats import linregress

import tmjax
from tests.prediction.known import with_states
from tests.support import simulate
from tmjax.data.record import Record
from tmjax.margins.fit import fit_margins
from tmjax.margins.options import MarginOptions
from tmjax.predict.baseline import Baseline
from tmjax.predict.coupling import joint_draws, log_likelihood_changes

LABELS, ROWS, ALL = (0, 0, 2), 600, [0, 1, 2]
CASES = {
    "gev": ("full", {"location": "trend", "scale": "none"}),
    "rank": ("full", {"margins": "rank"}),
    "timed": ("stephenson-tawn", {"location": "trend", "scale": "none"}),
    "censored": ("censored", {"threshold": 0.8}),
}


def fit_with(states, case):
    likelihood, options = CASES[case]
    random = np.random.default_rng(0)
    values = np.log(simulate(0, ROWS, LABELS, 0.8, (0.6, 1, 1)))
    values += np.linspace(0, 2, ROWS)[:, None] * ("location" in options)
    values[random.random(values.shape) < 0.1] = np.nan
    record = Record(pd.DataFrame(values, columns=list("ABC")), times=random.integers(3, size=values.shape))
    (margins,) = fit_margins([record], MarginOptions(**options))
    states = [(LABELS, alpha0, (alpha, 1, 1)) for alpha0, alpha in states]
    return with_states(states, record, margins, likelihood=likelihood)


def exact(fit, parts):
    """Of each state, up to a term that does not depend on it."""
    regressors, z = fit.margins.design.matrix(fit.record.values.index, None), []
    for part, values in zip(parts, fit.record.values.to_numpy().T, strict=True):
        location, scale = part.location_and_scale(regressors)
        z.append(part.to_frechet((values - location) / scale))
    options = {}
    if fit.settings["likelihood"] == "stephenson-tawn":
        options["times"] = fit.record.times
    if fit.settings["likelihood"] == "censored":
        options["thresholds"] = np.array([-1 / np.log(1 - part.tail_probability) for part in parts])
    states = zip(fit.sample.sampler_alpha0[0], fit.sample.alpha[0], strict=True)
    return np.array([tmjax.log_likelihood(np.array(z).T, LABELS, *s, **options).sum() for s in states])


def with_drawn_margins(fit, count):
    return joint_draws(fit.sample.forest.ravel(), Baseline(fit.evidence, (), None, None, True), ALL, count, 0)


def slightly_towards(fitted, drawn, step=1e-4):
    parameters = fitted.parameters + step * (drawn.parameters - fitted.parameters)
    return replace(
        drawn, parameters=parameters, weights=None if drawn.weights is None else drawn.weights**step
    )


@pytest.mark.parametrize("case", CASES)
def test_changes_in_the_likelihood_ratio_are_right_to_first_order(case, x64):
    fit = fit_with([(0.8, 0.6), (0.76, 0.55)], case)
    drawn = [list(map(slightly_towards, fit.margins.parts, x.parts)) for x in fit.margins.resample(0, 10)]
    found = np.diff(log_likelihood_changes(fit.evidence, fit.sample.forest.ravel(), drawn)).ravel()
    wanted = np.diff([exact(fit, parts) - exact(fit, fit.margins.parts) for parts in drawn]).ravel()
    assert np.abs(found - wanted).max() < 1e-3 * np.abs(wanted).max()


def test_drawn_margins_pick_states_as_their_own_posterior_would(x64):
    fit = fit_with([(0.8, alpha) for alpha in np.linspace(0.55, 0.65, 5)], "gev")
    trees, weights, margins = with_drawn_margins(fit, 400)
    base, within = exact(fit, fit.margins.parts), fit.sample.within[0, :, 0]
    expected = [softmax(exact(fit, [law.margin for law in laws]) - base) @ within for laws in margins]
    line = linregress(expected, trees.parent_alpha[:, 0])
    assert abs(line.slope - 1) < 4 * line.stderr < 0.5
    np.testing.assert_allclose(weights, 1 / 400)


def test_a_rare_stratum_keeps_its_draws_and_gets_its_weight(x64):
    fit = fit_with([(0.99, 0.5)] + [(1, 0.495)] * 299, "gev")
    trees, weights, margins = with_drawn_margins(fit, 200)
    (rare,) = np.flatnonzero(trees.root_alpha < 1)
    change = exact(fit, [law.margin for law in margins[rare]]) - exact(fit, fit.margins.parts)
    assert weights[rare] == pytest.approx(softmax(change)[0], rel=0.2)
    assert weights.sum() == pytest.approx(1, abs=0.01)
