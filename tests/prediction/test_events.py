"""Events through `Fit`: counts, bounds, many sets, conditional draws and isolines."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import binomtest, kstest, norm

import tmjax
from tests.prediction.known import (
    INDEPENDENT,
    NAMES,
    PAIRS,
    TRIPLE,
    exact,
    fit_with_tree,
    frechet,
    kinds_of,
    known_fit,
    law,
)
from tmjax import Event, InputError

pytestmark = pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
STATES = [PAIRS, TRIPLE, INDEPENDENT]


def levels(probability, names=NAMES):
    return {name: law(name).isf(probability) for name in names}


def mean_exact(required, optional=None):
    return np.mean([exact(state, frechet(required), optional and frechet(optional)) for state in STATES])


@pytest.fixture(scope="module")
def fit():
    return known_fit(STATES)


def test_at_least_three_of_four_by_levels_and_by_periods(fit):
    truth = sum(mean_exact(levels(1e-4, names)) for names in combinations(NAMES, 3)) - 3 * mean_exact(
        levels(1e-4)
    )
    assert fit.exceedance(levels(1e-4), at_least=3, draws=30).probability == pytest.approx(truth)
    found = fit.exceedance(levels(1e-4, "A"), periods=dict.fromkeys("BCD", 1e4), at_least=3, draws=30)
    assert found.probability == pytest.approx(truth)
    assert found.attrs["levels_of_periods"] == pytest.approx(levels(1e-4, "BCD"))


def test_a_period_is_that_of_each_draws_own_margin():
    found = known_fit([PAIRS], location_se=5).exceedance(periods={"A": 100, "B": 100})
    np.testing.assert_allclose(found, exact(PAIRS, frechet(levels(0.01, "AB"))))


def test_some_above_while_others_stay_below(fit):
    high, mild = levels(1e-3, "AB"), levels(0.5, "CD")
    truth = mean_exact(high) - mean_exact(high, mild)
    assert fit.exceedance(high, below=mild, draws=30).probability == pytest.approx(truth)
    between = fit.exceedance(levels(0.1, "A"), below=levels(0.01, "A")).probability
    assert between == pytest.approx(0.09)
    close = known_fit([((0, 0, 0, 3), 1.0, (0.1, 1, 1, 1))])
    assert "lost_digits" in kinds_of(lambda: close.exceedance(high, below=levels(0.5, "C"), draws=4))[1]


def test_many_sets_give_what_each_gives_alone(fit):
    sets = pd.DataFrame({"A": [70.0, 90, 120], "B": [30.0, 35, 30]}, list("xyz"))
    table = fit.exceedance(sets, given={"C": 8}, draws=30)
    alone = [fit.exceedance(row, given={"C": 8}, draws=30) for _, row in sets.iterrows()]
    np.testing.assert_allclose(table[["probability", "lower", "upper"]], alone)
    assert table["median"].tolist() == [one["median"] for one in alone]
    assert table.event.to_dict() == {
        "x": "A > 70 and B > 30",
        "y": "A > 90 and B > 35",
        "z": "A > 120 and B > 30",
    }
    mixed = fit.exceedance([{"A": 70}, Event(periods={"C": 50})]).probability
    assert mixed.tolist() == pytest.approx([law("A").sf(70), 0.02])
    assert len(fit.exceedance({"A": [70, 80], "B": 30})) == 2


def test_the_median_stands_beside_the_mean_and_a_few_draws_are_warned_of():
    fit, high = known_fit([INDEPENDENT] * 99 + [PAIRS]), levels(1e-4)
    found, warned = kinds_of(lambda: fit.exceedance(high, draws=20))
    mean, _, _ = found
    assert (mean, found["median"]) == pytest.approx(
        (exact(PAIRS, frechet(high)) / 100, 1e-16), rel=1e-6, abs=0
    )
    assert "median is 1e-16" in warned["few_draws"] and "median       1e-16" in repr(found)
    assert not kinds_of(lambda: known_fit([PAIRS], location_se=2).exceedance(levels(0.01), draws=50))[1]


@pytest.mark.parametrize(
    "condition",
    [
        Event(levels(1e-5, "A")),
        Event(levels(1e-4, "A"), periods={"C": 1e4}),
        Event(periods=dict.fromkeys("ACD", 1e4), at_least=2),
        Event(levels(1e-4, "A"), below=levels(0.01, "C")),
    ],
    ids=str,
)
def test_draws_given_an_event_have_its_conditional_probabilities(fit, condition):
    draws = fit.predict(10_000, given=condition, margin_uncertainty=False)
    for names in ("A", "B", "C", "D", "BD"):
        high = draws[list(names)].quantile(0.7)
        wanted = fit.exceedance(high, given=condition, margin_uncertainty=False).probability
        assert binomtest((draws[list(names)] > high).all(axis=1).sum(), len(draws), wanted).pvalue > 1e-4


@pytest.mark.parametrize("values", [{"A": 150.0}, {"A": 90.0, "C": 10.0}])
def test_draws_at_values_are_those_given_a_narrow_range(values):
    """That weighs the trees, and the draws of the margins, by their densities."""
    fit = known_fit(STATES, location_se=1.5)
    narrow = Event(values, below={name: value + 0.01 for name, value in values.items()})
    draws = fit.predict(10_000, at=values)
    assert (draws[list(values)] == pd.Series(values)).all(axis=None)
    high = draws[["B"]].quantile(0.6)
    assert binomtest(4000, 10_000, fit.exceedance(high, given=narrow).probability).pvalue > 1e-3


def test_values_and_levels_together(fit):
    draws = fit.predict(20_000, at={"A": 90}, margin_uncertainty=False)
    both = fit.predict(3000, at={"A": 90}, given={"C": 8}, seed=1, margin_uncertainty=False)
    assert both.C.min() > 8
    assert kstest(both.D, draws.D[draws.C > 8]).pvalue > 1e-3


def test_a_stated_bound_is_kept_and_a_missing_one_is_warned_of():
    flows = pd.DataFrame(
        100 * np.exp(0.55 * np.random.default_rng(0).normal(size=(51, 2))), columns=["A", "B"]
    )
    fit = fit_with_tree(flows, ((0, 1), 0.5, (1, 1)))
    free, warned = kinds_of(lambda: fit.predict(20_000))
    assert free.min(axis=None) < 0 and "lower_bound=0" in warned["crosses_zero"]
    bounded, warned = kinds_of(lambda: fit.predict(20_000, lower_bound=0, upper_bound={"B": 900}))
    assert "crosses_zero" not in warned
    pd.testing.assert_frame_equal(bounded, free.clip(0).assign(B=free.B.clip(0, 900)))
    assert fit.exceedance({"A": -1}, lower_bound=0).probability == 1
    assert fit.exceedance({"B": 900}, upper_bound=900).probability == 0
    assert fit.return_levels("B", periods=1e9, upper_bound=900).level[0] == pytest.approx(900)
    with pytest.raises(InputError, match="in the data, beyond its `lower_bound=` of 100"):
        fit.predict(lower_bound=100)


@pytest.mark.parametrize("minima", [(), ("B",)])
@pytest.mark.parametrize("how", ["and", "or"])
def test_an_isoline_has_its_period_and_its_design_point_the_highest_density(how, minima):
    table = known_fit([PAIRS], minima=minima).isoline(["A", "B"], 200, how=how, draws=4)
    sign = -1 if minima else 1

    def probability(a, b):
        z = frechet({"A": a, "B": b})
        return exact(PAIRS, z) if how == "and" else exact(PAIRS, frechet({}), z)

    def density(a, b):
        return abs(
            np.diff(
                np.diff([[probability(a + i, b + j) for i in (-0.01, 0.01)] for j in (-0.01, 0.01)]), axis=0
            ).item()
        )

    points = np.column_stack([table.A, sign * table.B])
    np.testing.assert_allclose([probability(*point) for point in points], 1 / 200, rtol=2e-3)
    densities, design = np.array([density(*point) for point in points]), table.attrs["design_point"]
    assert density(design["A"], sign * design["B"]) > 0.995 * densities.max()
    np.testing.assert_allclose(table.density, densities / densities.max(), atol=0.02)
    ax = tmjax.plot.isolines(table, Figure())
    assert [design["A"], design["B"]] in [line.get_xydata()[0].tolist() for line in ax.lines]


def test_the_band_of_an_isoline_ends_as_that_of_one_variable():
    table = known_fit([PAIRS], location_se=3).isoline(["A", "B"], 100, draws=1000)
    ends = law("A").isf(0.01) + 3 * norm.ppf([0.025, 0.975])
    np.testing.assert_allclose(table.loc[0, ["A_lower", "A_upper"]].astype(float), ends, atol=0.1)
    assert (table.A_upper > table.A).all()
    # The band is squared off at the curve's lowest level of A, which is its last point.
    assert (table.A_lower < table.A).iloc[:-1].all()
    assert table.A_lower.min() == table.A.iloc[-1]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.exceedance(), "a level by variable"),
        (lambda fit: fit.exceedance({"A": 1, "B": 1}, at_least=3), "from 1 to 2"),
        (lambda fit: fit.exceedance({"A": 1}, at_least=1, how="any"), "only one of the two"),
        (lambda fit: fit.exceedance({"A": 1}, periods={"A": 10}), "both a level and a return period"),
        (lambda fit: fit.exceedance(periods={"A": 1}), "above 1"),
        (lambda fit: fit.exceedance(periods=[10, 100]), "a level by variable"),
        (lambda fit: fit.exceedance({"A": [1, 2]}, below={"B": [1, 2, 3]}), "same number of sets"),
        (lambda fit: fit.exceedance(Event({"A": 1}), below={"B": 1}), "complete as it is"),
        (lambda fit: fit.exceedance({"A": 1}, per="decade"), "block, year, or a number"),
        (lambda fit: fit.predict(per="year"), "make an event set"),
        (lambda fit: fit.predict(at={"A": 60}, given={"A": 50}), "in both"),
        (lambda fit: fit.predict(at={"C": 26}), "probability of 0"),
        (lambda fit: fit.predict(at={"A": 40}, given={"B": 200}, margin_uncertainty=False), "too rare"),
        (lambda fit: fit.isoline("A"), "two variables"),
        (lambda fit: fit.isoline(["A", "B"], period=[10, 100]), "one number"),
        (lambda fit: fit.event_set(10, draw=1000), "from 0 to 999"),
        (lambda fit: fit.event_set(10**13), "do not fit in memory"),
        (lambda fit: fit.predict(lower_bound={"E": 0}), "no such variable"),
    ],
)
def test_bad_questions(fit, ask, message):
    with pytest.raises(InputError, match=message):
        ask(fit)
