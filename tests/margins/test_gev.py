import json

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy.stats import genextreme, norm

from tmjax.data.record import Record
from tmjax.margins import gev
from tmjax.margins.bayes.density import gev_scores
from tmjax.margins.fit import fit_margins
from tmjax.margins.options import MarginOptions


def test_matches_r(real_data, monthly):
    cases = json.loads((real_data / "extremes/evd_fits.json").read_text())["fgev"]
    records = []
    for case in cases:
        values = pd.DataFrame({case["name"]: case["x"]}, dtype=float)
        records.append(Record(values, pd.DataFrame(case["nsloc"]) if "nsloc" in case else None))
    location = {case["name"]: "trend" if "nsloc" in case else "none" for case in cases}
    columns = {"loc": "location", "loctrend": "location[trend]", "scale": "scale", "shape": "shape"}
    # One longer record lets this share the compiled program of the other tests.
    fits = fit_margins([*records, Record(monthly[["flat"]])], MarginOptions(location=location, scale="none"))[
        :-1
    ]
    for case, margins in zip(cases, fits, strict=True):
        row = margins.table().iloc[0]
        for name, estimate in case["tight"]["estimate"].items():
            error = case["tight"]["std_err"][name]
            assert abs(row[columns[name]] - estimate) < 1e-3 * error, (case["name"], name)
            assert row[columns[name] + "_se"] == pytest.approx(error, rel=0.01), (case["name"], name)


@pytest.mark.parametrize("pareto", [False, True])
def test_density_and_scores_are_exact_through_shape_zero(pareto, x64):
    def exact(residual, shape):
        log_z = mpmath.log1p(shape * residual) / shape if shape else residual
        return (1 + shape) * log_z + (0 if pareto else mpmath.exp(-log_z))

    ours = jax.jit(jax.value_and_grad(gev.negative_log_density, (0, 1)))
    for shape in (0.0, 1e-12, -1e-7, 1e-6, 4.9e-4, -5.1e-4, 0.3, -0.4):
        with mpmath.workdps(60):
            point = (mpmath.mpf(2), mpmath.mpf(shape))
            truth = [float(mpmath.diff(exact, point, order)) for order in ((0, 0), (1, 0), (0, 1))]
        value, slopes = ours(2.0, shape, float(not pareto))
        np.testing.assert_allclose([value, *slopes], truth, rtol=1e-11, atol=1e-11)
        if abs(shape) >= 1e-6:  # The posterior moves any smaller shape to 1e-6.
            scores = gev_scores(np.array(2.0), np.array(shape), pareto)
            np.testing.assert_allclose(scores, [truth[1], 2 * truth[1] - 1, -truth[2]], atol=1e-7)


def test_reaches_the_maximum_from_bounded_to_very_heavy_tails(fit_one):
    shapes = [-0.7, -0.3, 0.0, 0.5, 1.0, 2.0]
    values = genextreme.rvs(-np.array(shapes), 5, 2, (150, 6), random_state=np.random.default_rng(1))
    margins = fit_one(values)
    assert any("below -0.5" in warning for warning in margins.warnings)
    for column, shape, row in zip(values.T, shapes, margins.table().itertuples(), strict=True):
        ours = (-row.shape, row.location, row.scale)
        scipys = genextreme.fit(column, -shape, loc=5, scale=2)
        assert genextreme.nnlf(ours, column) <= genextreme.nnlf(scipys, column) + 1e-9
        np.testing.assert_allclose(margins.z[row.Index], -1 / genextreme.logcdf(column, *ours), rtol=1e-9)


def test_bic_finds_the_terms_and_their_coefficients(fitted):
    table = fitted.table()
    chosen = np.array([[terms[:2] for terms in part.model] for part in fitted.parts]).reshape(5, 4)
    orders = np.array([[0, 0, 0, 0], [1, 0, 0, 0], [0, 1, 0, 0], [1, 1, 1, 1], [0, 3, 0, 0]])
    # At 170 values BIC adds a needless term to about one variable in twenty.
    assert (chosen >= orders).all() and (chosen > orders).sum() <= 1
    truth = {"location": 30, "location[t]": -8, "location[cos1]": 6, "location[sin1]": 0, "scale": 2}
    for name, value in (truth | {"log_scale[t]": -1, "log_scale[cos1]": 0.6, "shape": 0.1}).items():
        assert abs(table.loc["both", name] - value) < 3.5 * table.loc["both", f"{name}_se"]
    assert fitted.warnings == ()


@pytest.mark.parametrize(("factor", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e6)])
def test_units_do_not_matter(fit_one, monthly, fitted, factor, shift):
    other = fit_one(factor * monthly + shift)
    np.testing.assert_allclose(other.z, fitted.z, rtol=1e-4)
    np.testing.assert_allclose(other.table()["scale_se"], factor * fitted.table()["scale_se"], rtol=1e-4)


def test_covariates_are_chosen_one_by_one_in_any_units(fit_one):
    rng = np.random.default_rng(2)
    heat, wind, noise = rng.normal(size=(3, 180))
    covariates = pd.DataFrame({"heat": 1e6 + 1e4 * heat, "wind": 1e-6 * wind, "noise": noise, "still": 1.0})
    values = {"a": 2 * heat + rng.gumbel(size=180), "b": 3 * wind + np.exp(wind / 2) * rng.gumbel(size=180)}
    table = fit_one(values, covariates).table()
    assert table[["location_terms", "scale_terms"]].to_numpy().tolist() == [
        ["heat", "none"],
        ["wind", "wind"],
    ]
    assert abs(table.loc["a", "location[heat]"] - 2e-4) < 3.5 * table.loc["a", "location[heat]_se"]


def test_sites_of_any_length_fit_together_as_they_do_alone(fit_one, monthly, fitted, monkeypatch):
    short = monthly.iloc[20:160, [3, 1]]
    alone = fit_one(short)
    monkeypatch.setattr(gev, "descend", lambda *_: pytest.fail("compiled again"))
    together = fit_margins([Record(short), Record(monthly)], MarginOptions())
    np.testing.assert_allclose(together[0].z, alone.z, rtol=1e-4)
    np.testing.assert_allclose(together[1].z, fitted.z, rtol=1e-4)


def test_without_a_maximum_ranks_stand_in_and_say_so(fit_one):
    rng = np.random.default_rng(3)
    values = {"floored": np.maximum(rng.gumbel(size=150), 1.5), "capped": -(rng.exponential(size=150) ** 2)}
    margins = fit_one(values | {"fine": rng.gumbel(size=150)})
    assert margins.laws == ["rank", "rank", "gev"]
    assert "did not converge for floored, capped" in margins.warnings[0]
    np.testing.assert_allclose(np.exp(-1 / margins.z["capped"]), pd.Series(values["capped"]).rank() / 151)


@pytest.fixture(scope="module")
def leeds(real_data, fit_one):
    """Monthly maxima, and the same on the unit Fréchet scale."""
    path = real_data / "pollution/leeds_centre_daily_1993_2024.csv"
    months = pd.read_csv(path, index_col=0, parse_dates=True).resample("MS")
    maxima = months.max().where(months.count() >= 20)
    margins = fit_one(maxima)
    assert set(margins.laws) == {"gev"}
    return maxima, margins.z


def rank_correlations(values):
    """Of each variable with time and with the two waves of a year, in absolute value."""
    angle = 2 * np.pi * values.index.month / 12
    patterns = np.arange(len(values)), np.cos(angle), np.sin(angle)
    return pd.DataFrame([values.rank().corrwith(pd.Series(x, values.index)).abs() for x in patterns])


@pytest.mark.xfail(
    strict=True,
    raises=AssertionError,
    reason="CO keeps 0.19 with the season and SO2 0.18, where chance gives 0.16",
)
def test_leeds_keeps_no_more_trend_or_season_than_chance(leeds):
    """With none left, each of the 21 correlations would be about N(0, 1 / (n - 1))."""
    _, z = leeds
    scores = rank_correlations(z) * np.sqrt(z.count() - 1)
    assert scores.max(axis=None) < norm.isf(0.05 / (2 * scores.size))


def test_leeds_keeps_no_more_trend_or_season_than_it_is_known_to(leeds):
    """A regression floor beside the shortfall above, and no claim that 0.19 is good enough."""
    before, after = (rank_correlations(values).max(axis=None) for values in leeds)
    assert before > 0.8
    assert after < 0.19
