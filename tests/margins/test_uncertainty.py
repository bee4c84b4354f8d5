import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom, spearmanr

from tests.report.made_up import nested_logistic
from tmjax.data.record import Record
from tmjax.margins.fit import fit_margins
from tmjax.margins.options import MarginOptions


def levels(margins, z, count, date=None):
    return np.array([one.from_frechet(np.full(len(one.laws), z), date) for one in margins.resample(0, count)])


def test_draws_have_the_standard_errors_of_the_table(fitted):
    # At z = 1 a GEV level is its location.
    spread = levels(fitted, 1.0, 500, "2007-06")[:, 0].std()
    assert spread == pytest.approx(fitted.table().loc["flat", "location_se"], rel=4 / np.sqrt(1000))


@pytest.mark.parametrize("kind", ["gev", "rank"])
def test_draws_follow_the_dependence_between_variables(fit_one, kind):
    first, other = np.random.default_rng(0).gumbel(size=(2, 180))
    margins = fit_one({"a": first, "twin": 3 * first + 1, "other": other}, margins=kind)
    correlation = np.corrcoef(levels(margins, 5.0, 400).T)[0]
    # The draws of a GEV keep a little of their starts, which are independent.
    assert correlation[1] > (0.9 if kind == "gev" else 1 - 1e-6)
    assert abs(correlation[2]) < 4 * np.sqrt(1 / 400 + 1 / 180)


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "rows"), [(0.5, 30), (0.8, 30), (0.5, 100)])
def test_high_levels_are_correlated_as_their_errors_are(alpha, rows):
    samples = nested_logistic(np.random.default_rng(2), 400 * rows, (0, 1), alpha, (alpha, alpha))
    records = [Record(pd.DataFrame(np.log(z), columns=["a", "b"])) for z in np.split(samples, 400)]
    draws = [levels(one, 20.0, 200) for one in fit_margins(records, MarginOptions())]
    within = np.mean([spearmanr(one).statistic for one in draws])
    between = spearmanr(np.median(draws, axis=1)).statistic
    print(f"α = {alpha}, {rows} rows: {within:.2f} in a posterior, {between:.2f} between data sets")
    assert abs(within - between) < 4 * (1 - between**2) / np.sqrt(400)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "rows", "z"),
    [
        ({"location": "trend", "scale": "none"}, 180, 50.0),
        ({"margins": "rank", "location": "trend", "scale": "none"}, 180, 5.0),
        ({"threshold": 0.95, "location": "trend", "scale": "none"}, 3000, 200.0),
    ],
)
def test_bands_cover_the_true_level(options, rows, z):
    rng, runs = np.random.default_rng(1), 400
    trend = np.linspace(0, 3, rows)
    records = [Record(pd.DataFrame({"a": trend + rng.gumbel(size=rows)})) for _ in range(runs)]
    fits = fit_margins(records, MarginOptions(**options))
    bands = np.array([np.quantile(levels(one, z, 200, rows - 1), [0.05, 0.95]) for one in fits])
    covered = np.sum((bands[:, 0] < 3 + np.log(z)) & (3 + np.log(z) < bands[:, 1]))
    print(options, covered / runs)
    assert binom.ppf(0.001, runs, 0.9) <= covered <= binom.ppf(0.999, runs, 0.9)


def test_the_margins_uncertainty_keeps_twin_gauges_together(fit_one):
    """The true probability is 0.95. With independent starts that one step did not forget, it was 0.79."""
    alpha, found = 0.07, []
    new = nested_logistic(np.random.default_rng(9), 400_000, (0, 1), alpha, (alpha, alpha))
    for z in np.split(nested_logistic(np.random.default_rng(0), 12 * 51, (0, 1), alpha, (alpha, alpha)), 12):
        flows = pd.DataFrame(1000 + 3000 * (z**0.1 - 1), columns=["a", "b"])
        drawn = fit_one(flows, location="none", scale="none").resample(0, 1000)
        floods = np.vstack(
            [one.from_frechet(part) for one, part in zip(drawn, np.split(new, 1000), strict=True)]
        )
        rare = floods > np.quantile(floods, 0.999, axis=0)
        found.append(rare[rare[:, 0], 1].mean())
    assert np.mean(found) > 0.9 - 3 * np.std(found) / np.sqrt(len(found))
