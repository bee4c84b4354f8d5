"""Forty years of days, whose dependence does or does not last into the tail."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import binom, multivariate_normal, norm

import tmjax
from tests.prediction.known import with_states
from tests.report.made_up import made_up_fit, nested_logistic
from tmjax.data.options import DataOptions
from tmjax.data.prepare import prepare
from tmjax.margins.fit import fit_margins
from tmjax.margins.options import MarginOptions
from tmjax.posterior.weakening import empirical_chi, simulate_chi
from tmjax.report import sentences

DAYS = pd.date_range("1980", "2019-12-31")
WAVE = np.cos(2 * np.pi * DAYS.day_of_year.to_numpy() / 365.25)[:, None]
TIME = np.linspace(0, 1, len(DAYS))[:, None]


def gaussian(random, rho):
    return random.multivariate_normal([0, 0, 0], [[1, rho, 0], [rho, 1, 0], [0, 0, 1]], len(DAYS))


def max_stable(random, within=0.6, alpha0=0.9, extra=0):
    return np.log(nested_logistic(random, len(DAYS) + extra, (0, 0, 2), alpha0, (within, within, alpha0)))


def storms(random):
    days = max_stable(random, extra=3)
    return np.max([days[lag : len(DAYS) + lag] - 0.1 * lag for lag in range(4)], axis=0)


WEAKENING = {f"ρ = {rho}": lambda random, rho=rho: gaussian(random, rho) for rho in (0.5, 0.6, 0.7)}
LASTING = {
    "max-stable": max_stable,
    "weak": lambda random: max_stable(random, 0.8, 0.8),
    "strong": lambda random: max_stable(random, 0.2, 0.4),
    "independent, with a shared trend and season": lambda r: max_stable(r, 1, 1) + 3 * WAVE + 4 * TIME,
    "trend and season in the scale": lambda r: max_stable(r) * np.exp(0.5 * WAVE + TIME) + 3 * WAVE,
    "a strong season in one variable": lambda r: max_stable(r, 0.4) + 6 * WAVE * [1, 0.3, 0],
    "one variable falling twentyfold": lambda r: (max_stable(r) + 3) * np.exp(-3 * TIME * [1, 0, 0]),
    "mostly zero, with a season": lambda r: np.maximum(max_stable(r) + WAVE - 1, 0),
    "storms of four days": storms,
    "rounded": lambda random: np.round(2 * max_stable(random)),
}


def fit_of(days, block="month", within=0.75, **options):
    """With a written-down posterior, since the check reads only the α's of one."""
    frame = pd.DataFrame(days, DAYS, list("abc"))
    (record,) = prepare(frame, DataOptions(block=block, **options), series=block is None)
    (margins,) = fit_margins([record], MarginOptions("rank", threshold=0.95 if block is None else None))
    posterior = with_states([((0, 0, 2), 0.95, (within / 0.95, 1, 1))] * 50, record, margins)
    template = made_up_fit({(0, 0, 2): 1}, draws=20)
    settings = template.settings | {"likelihood": "censored" if block is None else "full"}
    return tmjax.Fit(posterior.sample, record, margins, settings, template.run)


def alarms(make, count):
    random = np.random.default_rng(0)
    return sum(bool(fit_of(make(random)).weakening.cautions) for _ in range(count))


@pytest.mark.parametrize("count", [5, pytest.param(200, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", [*WEAKENING, *LASTING])
def test_the_warning_has_its_power_and_its_size(case, count):
    found = alarms((WEAKENING | LASTING)[case], count)
    print(f"\n{case}: {found} of {count}")
    if count > 5:
        assert found >= 0.8 * count if case in WEAKENING else found <= 0.05 * count
    else:
        assert found >= binom.ppf(0.001, 5, 0.8) if case in WEAKENING else found <= binom.isf(0.001, 5, 0.05)


@pytest.mark.parametrize("block", ["month", "year", 30, None])
def test_the_warning_names_the_pair_and_the_direction(block):
    fit = fit_of(gaussian(np.random.default_rng(1), 0.6), block)
    (caution,) = fit.weakening.cautions
    assert (caution.kind, caution.pairs, caution.variables) == ("weakening", (("a", "b"),), ("a", "b"))
    assert all(words in caution.text for words in ("weakens", "a with b", "overstates"))
    assert caution in fit.cautions
    law = multivariate_normal(cov=[[1, 0.6], [0.6, 1]])
    for level, found in zip(
        fit.weakening.levels, fit.weakening.pairs.iloc[0][["lower", "upper"]], strict=True
    ):
        wanted = 2 - np.log(law.cdf([norm.ppf(level)] * 2)) / np.log(level)
        assert abs(found - wanted) < 4 * np.sqrt(wanted / (len(DAYS) * (1 - level)))


def test_minima_weaken_in_their_own_tail():
    random = np.random.default_rng(2)
    # High values of a logistic pair go together to the end, and low ones do not.
    days = max_stable(random, 0.5)
    assert not fit_of(days).weakening.cautions
    assert fit_of(days, minima="a,b").weakening.cautions
    assert not fit_of(-days, minima="a,b,c").weakening.cautions


def test_maxima_alone_are_checked_at_lower_levels():
    z = -1 / norm.logcdf(gaussian(np.random.default_rng(3), 0.6)[:8000])
    check = made_up_fit({(0, 0, 2): 1}, z=z, within=0.6).weakening
    assert not check.of_series and check.pairs.weakens.tolist() == [True, False, False]
    assert made_up_fit({(0, 0, 2): 1}, rows=100).weakening.pairs.lower.isna().all()


def test_simulated_counts_scatter_as_samples_do():
    random, levels = np.random.default_rng(4), np.array([0.8, 0.95])
    pairs = nested_logistic(random, 400 * 2000, (0, 0), 0.9, (0.6, 0.6)).reshape(400, 2000, 2)
    wanted = np.array([empirical_chi(pair, levels) for pair in pairs])
    found = simulate_chi(np.full(4000, 0.6), levels, 2000)
    np.testing.assert_allclose(
        found.mean(axis=0), 2 - 2**0.6, atol=4 * found.std(axis=0).max() / np.sqrt(4000)
    )
    np.testing.assert_allclose(np.diff(found).std(), np.diff(wanted).std(), rtol=4 / np.sqrt(2 * 400))


def test_predictions_sentences_and_the_figure_respect_it(recwarn):
    fit = fit_of(gaussian(np.random.default_rng(1), 0.6))

    def kinds(levels):
        recwarn.clear()
        fit.exceedance(levels, draws=4)
        return {getattr(warning.message, "kind", None) for warning in recwarn}

    assert "weakening" in kinds({"a": 2, "b": 2})
    assert "weakening" not in kinds({"a": 2, "c": 2}) | kinds({"a": 2})
    cluster, _, between = sentences.answer(fit).details
    assert "some of these pairs weaken" in cluster and "When one is very extreme" not in cluster
    assert "When one is very extreme" in between
    with pytest.warns(tmjax.TmjaxWarning, match="weakens"):
        axes = tmjax.plot.chi(fit, Figure())
    assert [[text.get_text() for text in ax.texts] for ax in axes] == [["weakens"], [], []]
    model, data = axes[0].lines
    assert model.get_ydata()[0] == pytest.approx(2 - 2**0.75)
    assert data.get_ydata()[0] > data.get_ydata()[-4] + 0.1
    with pytest.raises(tmjax.InputError, match="cannot be drawn"):
        tmjax.plot.chi(fit, Figure(), pairs=[("a", "x")])


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_the_figure_is_drawn_for_a_short_record_of_opposites():
    z = np.linspace(1, 9, 30)
    (ax,) = tmjax.plot.chi(made_up_fit({(0, 1): 1}, z=np.c_[z, z[::-1]], alpha0=1), Figure())
    assert np.isfinite(ax.get_ylim()).all()
