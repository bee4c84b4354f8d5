"""What drawn margins do to the α's, against the exact likelihood of the data that they would have given."""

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
from tmjax.margins.bayes.posterior import MarginPosterior
from tmjax.margins.fit import fit_margins
from tmjax.margins.options import MarginOptions
from tmjax.model.trees import Forest
from tmjax.posterior.intervals import interval_over_structures
from tmjax.posterior.margin_error import AlphaShifts, alpha_shifts, log_likelihood_changes

LABELS, ROWS = (0, 0, 2), 600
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


def exact(fit, parts, states=None):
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
    states = states or zip(fit.sample.sampler_alpha0[0], fit.sample.alpha[0], strict=True)
    return np.array([tmjax.log_likelihood(np.array(z).T, LABELS, *s, **options).sum() for s in states])


class SlightlyOff(MarginPosterior):
    """Ten draws, each brought so near to the fitted margins that the first order is all there is."""

    def margin(self, number, column, step=1e-4):
        fitted, drawn = self.fitted[column], super().margin(number, column)
        return replace(
            fitted,
            parameters=fitted.parameters + step * (drawn.parameters - fitted.parameters),
            weights=None if drawn.weights is None else drawn.weights.astype(float) ** step,
        )

    def __len__(self):
        return 10


@pytest.mark.parametrize("case", CASES)
def test_changes_in_the_likelihood_ratio_are_right_to_first_order(case, x64):
    fit = fit_with([(0.8, 0.6), (0.76, 0.55)], case)
    near = SlightlyOff(fit.margins.parts, fit.margins.posterior.draws, 0)
    fit.margins = replace(fit.margins, sampled=near)
    found = np.diff(log_likelihood_changes(fit.inputs, fit.sample.forest.ravel())).ravel()
    wanted = np.diff([exact(fit, [near.margin(m, i) for i in range(3)]) for m in range(10)]).ravel()
    # The mean change is left out for ranks.
    found, wanted = found - found.mean(), wanted - wanted.mean()
    assert np.abs(found - wanted).max() < 1e-3 * np.abs(wanted).max()


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_same_for_trees_of_any_depth(case, x64):
    """As trees with a spare level, these must give what the test above has checked."""
    fit = fit_with([(0.8, 0.6), (0.76, 0.55)], case)
    forest = fit.sample.forest.ravel()
    alone = np.broadcast_to(np.arange(3, dtype=forest.labels.dtype), forest.labels.shape)
    deeper = Forest(forest.root_alpha, np.hstack([forest.labels, alone]), np.hstack([forest.alpha] * 2))
    found, wanted = (log_likelihood_changes(fit.inputs, trees) for trees in (deeper, forest))
    np.testing.assert_allclose(found, wanted, atol=1e-4 * np.abs(wanted).max())


def test_an_alpha_moves_as_its_posterior_would_under_other_margins(x64):
    grid = np.linspace(0.48, 0.72, 41)
    states = [(0.8, np.array([alpha, 1, 1])) for alpha in grid]
    fit = fit_with([(0.8, 0.6)], "gev")
    cumulative = softmax(exact(fit, fit.margins.parts, states)).cumsum()
    draws = np.interp((np.arange(256) + 0.5) / 256, cumulative, grid + 0.003)
    fit = fit_with([(0.8, alpha) for alpha in draws], "gev")
    forest, numbers = fit.sample.forest.ravel(), np.arange(0, 1000, 25)
    shifts = alpha_shifts(forest, fit.inputs)
    found = [shifts.apply(forest, np.full(256, m)).parent_alpha[:, 0].mean() for m in numbers]
    drawn = ([fit.margins.posterior.margin(m, i) for i in range(3)] for m in numbers)
    line = linregress(found, [0.8 * softmax(exact(fit, parts, states)) @ grid for parts in drawn])
    assert line.rvalue > 0.95 and abs(line.slope - 1) < 4 * line.stderr < 0.25

    fixed, default = fit.summary(margin_uncertainty=False).iloc[1], fit.summary().iloc[1]
    assert default.sd**2 == pytest.approx(fixed.sd**2 + np.var(found), rel=0.3)
    assert default.lower < fixed.lower < default["median"] == fixed["median"] < fixed.upper < default.upper
    assert fit.parameters(1).iloc[1][["lower", "upper"]].tolist() == [default.lower, default.upper]


def test_shifts_keep_atoms_ties_and_the_order_of_a_tree():
    labels = np.array([[[0, 0, 0, 3], [0, 0, 2, 3]]] * 2)
    alpha = np.array([[[0.6, 0.6, 0.6, 0.9], [0.5, 0.5, 0.6, 0.9]], [[0.6, 0.6, 0.6, 1], [0.5, 0.5, 0.6, 1]]])
    shifts = AlphaShifts(np.array([-1.0]), np.array([[[0.3, 0, -0.3, 9], [2, 4, 9, 9.0]]]))
    shifted = shifts.apply(Forest(np.array([0.9, 1]), labels, alpha), np.zeros(2, int))
    root = 9 / (9 + np.e)
    np.testing.assert_allclose(shifted.root_alpha, [root, 1])
    np.testing.assert_allclose(shifted.alpha, [[[0.6, 0.6, 0.6, top]] * 2 for top in (root, 1)])


def test_an_interval_holds_that_of_each_structure_that_is_still_open():
    values = np.r_[np.linspace(0.6, 1, 101), np.ones(900)]
    plain = interval_over_structures(values, np.zeros(1001), (0.025, 0.975))
    np.testing.assert_allclose(plain, [0.7, 1])
    np.testing.assert_allclose(interval_over_structures(values, values == 1, (0.025, 0.975)), [0.608, 1])
    settled = np.where(values == 1, 1, 0.1)
    np.testing.assert_allclose(interval_over_structures(values, values == 1, (0.025, 0.975), settled), [1, 1])
