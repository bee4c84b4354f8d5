import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, genpareto

from tmjax.errors import InputError
from tmjax.estimate.pairwise import pairwise_logistic
from tmjax.margins.threshold import decluster


def storms(rng, rows, columns):
    """Independent series whose every extreme lasts three days."""
    return pd.DataFrame(rng.gumbel(size=(rows + 2, columns))).rolling(3).max()[2:]


def test_ranks_below_and_a_pareto_tail_above(fit_one):
    values = np.random.default_rng(0).pareto(4, 3000)
    margins = fit_one({"a": values}, threshold=0.95)
    row, z = margins.table().iloc[0], margins.z["a"]
    above = values > row["threshold"]
    assert above.sum() == row["exceedances"] == 150
    assert margins.thresholds == pytest.approx([-1 / np.log(0.95)])
    np.testing.assert_array_equal(z > margins.thresholds[0], above)
    np.testing.assert_allclose(np.exp(-1 / z[~above]), pd.Series(values).rank()[~above] / 3001)
    excess = values[above] - row["threshold"]
    shape, _, scale = genpareto.fit(excess, floc=0)
    assert [row["shape"], row["scale"]] == pytest.approx([shape, scale], abs=1e-3)
    assert row["shape_se"] == pytest.approx((1 + shape) / np.sqrt(150), rel=0.25)
    np.testing.assert_allclose(
        -np.expm1(-1 / z[above]), 0.05 * genpareto.sf(excess, row["shape"], 0, row["scale"])
    )
    np.testing.assert_allclose(margins.from_frechet(margins.z)[:, 0], values)
    assert margins.warnings == ()


@pytest.mark.parametrize("kind", ["gev", "rank"])
def test_ties_fall_on_one_side_of_the_threshold(fit_one, kind):
    values = np.round(3 * np.random.default_rng(1).exponential(size=3000))
    margins = fit_one({"a": values}, margins=kind, threshold=0.95)
    above = values > np.sort(values)[2849]
    assert above.mean() < 0.05
    np.testing.assert_array_equal(margins.z["a"] > margins.thresholds[0], above)
    assert np.exp(-1 / margins.thresholds[0]) == pytest.approx(1 - above.mean())
    assert margins.warnings == ()


def test_frechet_thresholds_are_those_of_the_law(fit_one):
    margins = fit_one(
        1 / np.random.default_rng(2).exponential(size=(300, 2)), margins="frechet", threshold=0.9
    )
    np.testing.assert_allclose(np.exp(-1 / margins.thresholds), [0.9, 0.9])


def test_too_few_exceedances(fit_one):
    with pytest.raises(InputError, match="a has 2 of its 40 values above"):
        fit_one({"a": np.arange(40)}, threshold=0.95)


def test_runs_are_reported_until_declustered(fit_one):
    values = storms(np.random.default_rng(3), 6000, 2)
    (warning,) = fit_one(values, margins="rank", threshold=0.97).warnings
    assert "come in runs" in warning and "`decluster=" in warning
    assert fit_one(values, margins="rank", threshold=0.97, decluster=2).warnings == ()


def test_events_by_hand():
    days = pd.Timestamp("2000-01-01") + pd.to_timedelta([0, 1, 2, 3, 4, 5, 6, 7, 100, 101], "D")
    a = [1, 6, 9, 2, 0, 3, 1, 7, 8, np.nan]
    b = [2, 1, 0, 6, 1, 0, 4, np.nan, 1, 3]
    events = decluster(pd.DataFrame({"a": a, "b": b}, days), np.array([5.0, 5.0]), 1)
    # Quiet days 0, 4 and 5 are pooled; days 7 and 100 are neighbours in the table but not in time.
    assert (events.index - days[0]).days.tolist() == [0, 2, 7, 100]
    assert events.to_numpy().tolist() == [[3, 2], [9, 6], [7, 4], [8, 3]]


@pytest.fixture(scope="module")
def declustered_pairs(fit_one):
    """The logistic fit to each of 10 pairs of independent series."""
    fits = []
    for seed in range(100, 110):
        values = storms(np.random.default_rng(seed), 60_000, 2)
        margins = fit_one(values, margins="rank", threshold=0.95, decluster=2)
        assert any("slightly dependent" in note for note in margins.notes)
        fits.append(pairwise_logistic(margins.z, thresholds=margins.thresholds))
    return pd.concat(fits)


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="declustering lowers α from 1 to about 0.987")
def test_declustering_leaves_independent_series_independent(declustered_pairs):
    """Under independence a 95% interval leaves out α = 1 one time in 40, since 1 is on the boundary."""
    assert (declustered_pairs.upper < 1).sum() <= binom.isf(0.001, len(declustered_pairs), 0.025)


def test_declustering_makes_no_more_dependence_than_it_is_known_to(declustered_pairs):
    """A regression floor. On 40 other pairs α had the mean 0.9865 and the standard deviation 0.0065."""
    error = 0.0065 * np.sqrt(1 / len(declustered_pairs) + 1 / 40)
    assert declustered_pairs.alpha.mean() > 0.9865 - 3 * error


@pytest.mark.parametrize("events_a_year", [8, 30, None])
def test_a_sorted_list_of_events_has_no_runs_to_merge(fit_one, events_a_year):
    floods = pd.DataFrame(np.random.default_rng(0).gumbel(size=(480, 2)), columns=["a", "b"])
    floods = floods.assign(year=np.arange(480) // (events_a_year or 480)).sort_values(["year", "a"])
    dates = pd.to_datetime((1950 + floods.pop("year")).astype(str))
    floods = floods.set_index(dates) if events_a_year else floods.reset_index(drop=True)
    assert "runs_of_exceedances" not in [caution.kind for caution in fit_one(floods, threshold=0.8).cautions]
    assert "unordered_rows" in [
        caution.kind for caution in fit_one(floods, threshold=0.8, decluster=2).cautions
    ]


def test_days_that_are_dated_only_by_year_still_have_runs(fit_one):
    days = pd.DataFrame(np.random.default_rng(0).gumbel(size=(3650, 2))).rolling(3, min_periods=1).max()
    days.index = pd.date_range("2001", periods=10, freq="YS").repeat(365)
    assert "runs_of_exceedances" in [caution.kind for caution in fit_one(days, threshold=0.9).cautions]
