import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import binom, chi2, genextreme

from tmjax.errors import InputError, TmjaxWarning
from tmjax.estimate.pairwise import madogram, pairwise_logistic
from tmjax.model.likelihood import log_likelihood


def logistic_pairs(rng, alpha, rows, pairs=1):
    """Shi's exact method; columns 2k and 2k + 1 are a pair."""
    size = (rows, pairs)
    radius, share = rng.gamma(1 + (rng.random(size) < alpha)), rng.random(size)
    return (1 / (radius[..., None] * np.stack([share, 1 - share], -1) ** alpha)).reshape(rows, -1)


def test_matches_r_with_its_margins_plugged_in(real_data):
    cases = json.loads((real_data / "extremes/evd_fits.json").read_text())["fbvevd"]
    z = np.full((max(case["n_rows"] for case in cases), 2 * len(cases)), np.nan)
    for number, case in enumerate(cases):
        fitted = case["tight"]["estimate"]
        for side, values in enumerate(np.array(case["x"], float).T):
            shape, loc, scale = (fitted[f"{name}{side + 1}"] for name in ("shape", "loc", "scale"))
            z[: len(values), 2 * number + side] = -1 / genextreme.logcdf(values, -shape, loc, scale)
    table = pairwise_logistic(z).set_index(["first", "second"])
    for number, case in enumerate(cases):
        row = table.loc[2 * number, 2 * number + 1]
        assert row["n"] == case["n_complete"]
        assert row["alpha"] == pytest.approx(case["tight"]["dep"], abs=1e-5)


@pytest.mark.parametrize("kind", [pytest.param("full", marks=pytest.mark.slow), "times", "thresholds"])
def test_agrees_with_the_general_likelihood(kind, x64):
    rng = np.random.default_rng(1)
    z = np.c_[logistic_pairs(rng, 0.5, 150), 1 / rng.exponential(size=150)]
    z[rng.random(z.shape) < 0.1] = np.nan
    extra = {"times": rng.integers(0, 3, z.shape), "thresholds": np.array([2.0, 3.0, 1.0])}
    extra = {name: value for name, value in extra.items() if name == kind}
    for row in pairwise_logistic(z, level=0.9, **extra).itertuples():
        pair = [row.first, row.second]

        def total(alpha, pair=pair):
            more = {name: value[..., pair] for name, value in extra.items()}
            return np.sum(np.asarray(log_likelihood(z[:, pair], [0, 1], alpha, [1.0, 1.0], **more)))

        best = minimize_scalar(lambda a: -total(a), bounds=(0.05, 1), options={"xatol": 1e-9})
        assert row.alpha == pytest.approx(best.x, abs=1e-6)
        for end in {row.lower, row.upper} - {1}:
            assert 2 * (total(row.alpha) - total(end)) == pytest.approx(chi2.ppf(0.9, 1), abs=1e-4)
        if not row.boundary:
            bend = (total(row.alpha + 1e-5) - 2 * total(row.alpha) + total(row.alpha - 1e-5)) / 1e-10
            assert row.se == pytest.approx((-bend) ** -0.5, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("alpha", "coverage"), [(0.4, 0.95), (1.0, 0.975)])
def test_intervals_cover_inside_and_on_the_boundary(alpha, coverage):
    rng = np.random.default_rng(2)
    tables = [pairwise_logistic(logistic_pairs(rng, alpha, 60, pairs=2)).iloc[[0, 5]] for _ in range(300)]
    table = pd.concat(tables)
    covered = np.sum((table["lower"] <= alpha) & (alpha <= table["upper"]))
    assert binom.ppf(0.001, 600, coverage) <= covered <= binom.ppf(0.999, 600, coverage)
    assert table["boundary"].any() == (alpha == 1)
    assert (table["se"].isna() == table["boundary"]).all()
    assert (table.loc[table["boundary"], ["alpha", "upper"]] == 1).all(axis=None)


def test_copies_and_pairs_without_common_rows():
    z = pd.DataFrame(logistic_pairs(np.random.default_rng(3), 0.5, 60, pairs=2), columns=list("abcd"))
    z["b"] = z["a"]
    z.loc[:29, "c"] = z.loc[30:, "d"] = np.nan
    with pytest.warns(TmjaxWarning, match="c and d"):
        table = pairwise_logistic(z).set_index(["first", "second"])
    assert table.loc[("a", "b"), ["alpha", "lower", "boundary"]].tolist() == [0, 0, True]
    assert table.loc[("c", "d"), ["n", "lower", "upper"]].tolist() == [0, 0, 1]
    assert table["alpha"].isna().sum() == 1
    with pytest.warns(TmjaxWarning, match="c and d"):
        coefficients = madogram(z)
    assert coefficients.loc["a", "b"] == 1
    assert coefficients.isna().to_numpy().sum() == 2


def test_madogram_by_hand():
    # On the three shared rows the ranks are (1, 2, 3) and (2, 1, 3): twice the madogram is (2/3) / 4.
    z = np.array([[1, 5], [3, 4], [2, np.nan], [4, 6]])
    np.testing.assert_allclose(madogram(z), [[1, 7 / 5], [7 / 5, 1]])


@pytest.mark.parametrize("alpha", [0.3, 0.7, 1.0])
def test_madogram_estimates_the_extremal_coefficient(alpha):
    rng = np.random.default_rng(4)
    estimates = [madogram(logistic_pairs(rng, alpha, 3000)).iloc[0, 1] for _ in range(20)]
    assert np.mean(estimates) == pytest.approx(2**alpha, abs=4 * np.std(estimates) / np.sqrt(20))


@pytest.mark.parametrize(
    ("z", "arguments", "message"),
    [
        (np.ones((5, 1)), {}, "two variables"),
        (np.ones((0, 2)), {}, "two variables"),
        (np.array([[1, -1.0]]), {}, "positive"),
        (pd.DataFrame({"a": ["x"], "b": [1]}), {}, "only numbers"),
        (pd.DataFrame([[1, 2]], columns=["a", "a"]), {}, "same name"),
        (pd.DataFrame({"a": [1], "b": [1]}), {"thresholds": {"a": 1}}, "no entry for 'b'"),
        (np.ones((1, 2)), {"times": [[1, None]]}, "times is missing"),
        (np.ones((5, 2)), {"level": 95}, "level"),
    ],
)
def test_bad_input(z, arguments, message):
    with pytest.raises(InputError, match=message):
        pairwise_logistic(z, **arguments)
