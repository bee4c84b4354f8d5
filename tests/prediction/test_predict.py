from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest, kstest, norm

from tests.prediction.known import (
    INDEPENDENT,
    NAMES,
    PAIRS,
    TRIPLE,
    exact,
    frechet,
    known_fit,
    law,
    with_states,
)
from tests.report.made_up import made_up_fit
from tmjax import InputError, TmjaxWarning
from tmjax.data.record import Record
from tmjax.margins.fit import fit_margins
from tmjax.margins.options import MarginOptions

STATES = [PAIRS, PAIRS, TRIPLE, INDEPENDENT]


def levels(probability, names=NAMES):
    return {name: law(name).isf(probability) for name in names}


@pytest.fixture(scope="module")
def fit():
    return known_fit(STATES)


def empirical_fit(**options):
    values = pd.DataFrame(np.random.default_rng(0).gumbel(size=(400, 4)), columns=NAMES)
    record = Record(values)
    return with_states(STATES, record, fit_margins([record], MarginOptions("rank", **options))[0], **options)


def test_draws_have_the_margins_and_the_mixture_of_trees(fit):
    draws = fit.predict(100_000)
    assert list(draws) == NAMES
    for name in NAMES:
        assert kstest(draws[name], law(name).cdf).pvalue > 1e-3
    for names in ("AB", "AC", "CD", "ABCD"):
        high = levels(0.05, names)
        truth = np.mean([exact(state, frechet(high)) for state in STATES])
        assert binomtest(int((draws[list(names)] > high).all(axis=1).sum()), len(draws), truth).pvalue > 1e-3


def test_the_seed_fixes_the_draws(fit):
    assert fit.predict(5, seed=1).equals(fit.predict(5, seed=1))
    assert not fit.predict(5, seed=1).equals(fit.predict(5, seed=2))


@pytest.mark.parametrize("probability", [0.1, 1e-6])
@pytest.mark.parametrize("how", ["all", "any"])
@pytest.mark.parametrize("condition", ["", "C", "AD"])
def test_exceedance_averages_the_exact_probabilities(fit, probability, how, condition):
    event, given = levels(probability, "AB"), levels(2 * probability, condition)
    z, known = frechet(event), frechet(given)
    joint = [exact(s, np.fmax(z, known)) if how == "all" else exact(s, known, z) for s in STATES]
    probabilities = [exact(state, known) for state in STATES]
    truth = np.divide(joint, probabilities)
    found = fit.exceedance(event, how=how, given=given)
    np.testing.assert_allclose(found, [sum(joint) / sum(probabilities), truth.min(), truth.max()], rtol=1e-7)


def test_the_interval_has_its_level():
    alphas = np.linspace(0.3, 0.9, 2001)
    high = levels(0.01, "AB")
    found = known_fit([(INDEPENDENT[0], a, INDEPENDENT[2]) for a in alphas]).exceedance(
        high, level=0.8, draws=50
    )
    ends = [exact((INDEPENDENT[0], a, INDEPENDENT[2]), frechet(high)) for a in (0.85, 0.83, 0.37, 0.35)]
    assert ends[0] < found.lower < ends[1] < found.probability < ends[2] < found.upper < ends[3]


def test_a_rare_tree_that_holds_the_probability_is_not_thinned_away():
    high = levels(1e-6)
    found = known_fit([INDEPENDENT] * 4999 + [PAIRS]).exceedance(high, draws=20)
    assert found.probability == pytest.approx(exact(PAIRS, frechet(high)) / 5000, rel=1e-6, abs=0)


def test_minima_fall_below():
    fit = known_fit([PAIRS], minima=("A",))
    low = -law("A").isf(0.01)
    assert kstest(-fit.predict(2000).A, law("A").cdf).pvalue > 1e-3
    assert fit.exceedance({"A": low}).probability == pytest.approx(0.01)
    both = fit.exceedance({"A": low} | levels(0.01, "B")).probability
    assert both == pytest.approx(exact(PAIRS, frechet(levels(0.01, "AB"))))
    assert fit.return_levels("A", periods=100).level[0] == pytest.approx(low)
    assert fit.return_levels(lambda x: -x.A, periods=100).level[0] == pytest.approx(-low, rel=2e-3)


def test_the_baseline_moves_the_margins_and_is_recorded():
    fit, base = known_fit([PAIRS], slope=12, per_degree=0.5), law("A").median()

    def median(**baseline):
        table = fit.return_levels("A", periods=2, **baseline)
        return table.level[0] - base, table.attrs["baseline"]

    # The record's middle is New Year 2006, and `heat` counts its months.
    assert median() == (pytest.approx(5.95 + 59.5), {"date": "2010-12", "covariates": {"heat": 119}})
    assert median(date="2006-01-20") == (
        pytest.approx(30.05),
        {"date": "2006-01", "covariates": {"heat": 60}},
    )
    assert median(date=pd.Timestamp("2006-01"), covariates={"heat": 2})[0] == pytest.approx(1.05)
    assert fit.exceedance({"A": base + 30.05}, date="2006-01").probability == pytest.approx(0.5)
    shift = fit.predict(3).A - fit.predict(3, date="2006-01").A
    np.testing.assert_allclose(shift, 35.4)
    with pytest.raises(InputError, match="depend on heat"):
        fit.predict(date="2011-03")
    with pytest.raises(InputError, match="must be a date"):
        fit.predict(date="soon")
    with pytest.warns(TmjaxWarning, match="outside the data"):
        fit.predict(date="2030", covariates={"heat": 0})


def test_margin_uncertainty_spreads_each_prediction():
    fit, size = known_fit([PAIRS], location_se=5), 2000
    shifts = 5 * norm.ppf((np.arange(size) + 0.5) / size)
    draws = fit.predict(size, margin_uncertainty=True).B
    assert kstest(draws, lambda x: law("B").cdf(x[:, None] - shifts).mean(axis=1)).pvalue > 1e-3
    probabilities = law("B").sf(40 - shifts)
    found = fit.exceedance({"B": 40}, margin_uncertainty=True)
    assert found.probability == pytest.approx(probabilities.mean(), abs=4 * probabilities.std() / 1000**0.5)
    # Four standard errors of a normal's 2.5% point from 500 draws.
    tolerance = 4 * 5 * 0.12
    for function, options in (("B", {}), (lambda x: x.B, {"columns": "B", "simulations": 2048})):
        row = fit.return_levels(function, periods=50, margin_uncertainty=True, **options).iloc[0]
        ends = law("B").isf(0.02) + 5 * norm.ppf([0.025, 0.975])
        np.testing.assert_allclose([row.lower, row.upper], ends, atol=tolerance)
        probabilities = law("B").sf(row.level - shifts)
        assert probabilities.mean() == pytest.approx(0.02, abs=4 * probabilities.std() / 500**0.5)


def test_levels_beyond_an_endpoint(fit):
    with pytest.warns(TmjaxWarning, match="beyond the end"):
        assert fit.exceedance({"A": 60, "C": 26}).probability == 0
    with pytest.warns(TmjaxWarning, match="beyond the end"):
        assert fit.exceedance({"A": 60, "C": 26}, how="any").probability == pytest.approx(law("A").sf(60))
    assert fit.exceedance({"A": -60, "B": 30}).probability == pytest.approx(law("B").sf(30))
    with pytest.warns(TmjaxWarning), pytest.raises(InputError, match="probability of 0"):
        fit.exceedance({"A": 60}, given={"C": 26})
    with pytest.warns(TmjaxWarning, match="left out"):
        known_fit([PAIRS], location_se=2).exceedance(
            {"A": 60}, given={"C": 24}, margin_uncertainty=True, draws=20
        )


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.predict(1),
        lambda fit: fit.exceedance({"V1": 5, "V2": 5}, how="any"),
        lambda fit: fit.return_levels(lambda x: x.V1, periods=2, draws=2),
    ],
)
def test_unconverged_chains_are_warned_of(ask):
    with pytest.warns(TmjaxWarning, match="not converged"):
        ask(made_up_fit({(0, 0, 2): 1}, draws=10))


def test_ranks_warn_beyond_the_data():
    fit = empirical_fit()
    with pytest.warns(TmjaxWarning, match="ranks"):
        assert fit.predict(10_000).A.max() == fit.record.values.A.max()
    with pytest.warns(TmjaxWarning, match="ranks"):
        assert fit.exceedance({"A": 50}).probability == 0
    with pytest.warns(TmjaxWarning, match="ranks"):
        fit.return_levels("A", periods=500)


def test_a_censored_fit_predicts_rows_and_warns_below_its_thresholds():
    fit = empirical_fit(threshold=0.9)
    found = fit.exceedance({"A": fit.record.values.A.quantile(0.95)})
    assert (found.probability, found.attrs["per"]) == (pytest.approx(0.05, abs=0.003), "row of the series")
    with pytest.warns(TmjaxWarning, match="B is short of its threshold"):
        fit.exceedance({"A": 3, "B": 0})
    with pytest.warns(TmjaxWarning, match="periods under 10"):
        fit.return_levels(lambda x: x.A + x.B, periods=2)
    fit.settings["decluster"] = 2
    assert fit.predict(1).attrs["per"] == "run of 5 rows"


def test_an_undated_trend_takes_the_last_row():
    dated = known_fit([PAIRS], slope=12)
    record = Record(
        dated.record.values.reset_index(drop=True), dated.record.covariates.reset_index(drop=True)
    )
    margins = replace(dated.margins, z=record.values, design=dated.margins.design.of(record), dates=None)
    table = with_states([PAIRS], record, margins).return_levels("A", periods=2)
    assert (table.level[0], table.attrs["baseline"]["date"]) == (pytest.approx(law("A").median() + 6), "119")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.predict(0), "size"),
        (lambda fit: fit.predict(seed=-1), "seed"),
        (lambda fit: fit.predict(covariates=[1]), "by name"),
        (lambda fit: fit.predict(covariates={"cold": 1}), "no covariate 'cold'"),
        (lambda fit: fit.exceedance({}), "a level by variable"),
        (lambda fit: fit.exceedance({"E": 1}), "no variable 'E'"),
        (lambda fit: fit.exceedance({"A": np.nan}), "one number"),
        (lambda fit: fit.exceedance({"A": 1}, given={"B": "2"}), "one number"),
        (lambda fit: fit.exceedance({"A": 1}, how="some"), "one of all, any"),
        (lambda fit: fit.exceedance({"A": 1}, level=95), "such as 0.95"),
    ],
)
def test_bad_questions(fit, ask, message):
    with pytest.raises(InputError, match=message):
        ask(fit)
