"""Most tests share the shape (ROWS, 5), so that they share one compiled program."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import binom, chi2

from tmjax.errors import InputError, TmjaxWarning
from tmjax.estimate.maximum_likelihood import maximum_likelihood
from tmjax.estimate.pairwise import pairwise_logistic
from tmjax.model.distribution import NestedLogistic
from tmjax.model.likelihood import log_likelihood

ROWS = 120
LABELS = np.array([0, 0, 1, 1, 2])
TREE = [["a", "b"], ["c", "d"]]


@jax.jit
def _draw(key, alpha0, alpha):
    return NestedLogistic(LABELS, alpha0, alpha).sample(key, (ROWS,))


def simulate(seed, alpha0=0.7, alpha=(0.5, 0.8, 1.0)):
    with jax.enable_x64(True):
        return pd.DataFrame(
            np.array(_draw(jax.random.key(seed), alpha0, np.array(alpha))), columns=list("abcde")
        )


def total(z, table_values, **extra):
    alpha0, *within = table_values
    alpha = np.minimum(np.r_[within, alpha0] / alpha0, 1)
    with jax.enable_x64(True):
        return np.sum(np.asarray(log_likelihood(z.to_numpy(), LABELS, alpha0, alpha, **extra)))


def scipy_maximum(z, held=None, value=None, **extra):
    """An independent optimiser, on α0 and the α_k themselves, with one row of the table held at a value."""

    def table_values(x):
        values = x[0] * np.r_[1, x[1:]]
        return values if not held else np.where(np.arange(3) == held, value, values)

    bounds = [(0.05 if held is None else value, value if held == 0 else 1), (0.05, 1), (0.05, 1)]
    found = minimize(
        lambda x: -total(z, table_values(x), **extra) / ROWS,
        [0.95, 0.7, 0.7],
        method="L-BFGS-B",
        bounds=bounds,
        options={"ftol": 1e-14, "gtol": 1e-6},
    )
    return table_values(found.x), -found.fun * ROWS


def assert_profile_intervals(z, fit, **extra):
    for row, ends in enumerate(fit.table[["lower", "upper"]].to_numpy()):
        for end in ends:
            deviance = 2 * (fit.log_likelihood - scipy_maximum(z, row, end, **extra)[1])
            assert deviance < chi2.ppf(0.95, 1) if end == 1 else abs(deviance - chi2.ppf(0.95, 1)) < 2e-3


@pytest.mark.parametrize(
    "kind",
    [
        "full",
        pytest.param("times", marks=pytest.mark.slow),
        pytest.param("thresholds", marks=pytest.mark.slow),
    ],
)
def test_estimates_errors_and_intervals_match_an_independent_optimiser(kind):
    rng = np.random.default_rng(0)
    z = simulate(0).mask(rng.random((ROWS, 5)) < 0.1)
    times = np.where(rng.random((ROWS, 5)) < 0.7, LABELS, rng.integers(0, 3, (ROWS, 5)))
    extra = {"full": {}, "times": {"times": times}, "thresholds": {"thresholds": np.arange(2.0, 7.0)}}[kind]
    fit = maximum_likelihood(z, TREE, **extra)
    best, value = scipy_maximum(z, **extra)
    assert fit.converged
    assert list(fit.table.index) == ["alpha0", "alpha0*alpha[a, b]", "alpha0*alpha[c, d]"]
    np.testing.assert_allclose(fit.table["estimate"], best, atol=1e-5)
    assert fit.log_likelihood == pytest.approx(value, abs=1e-7)
    steps = 1e-4 * np.eye(3)
    signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(s * t * total(z, best + s * u + t * v, **extra) for s, t in signs) / 4e-8 for u in steps]
        for v in steps
    ]
    np.testing.assert_allclose(fit.table["se"], np.sqrt(-np.diag(np.linalg.inv(hessian))), rtol=1e-3)
    assert_profile_intervals(z, fit, **extra)


def test_independent_clusters_give_alpha0_exactly_one():
    z = simulate(1)
    # Sorting the clusters against each other makes their dependence negative, which the model cannot be.
    z[["c", "d"]] = z.sort_values("c")[["c", "d"]].to_numpy()
    z[["a", "b"]] = z.sort_values("a", ascending=False)[["a", "b"]].to_numpy()
    fit = maximum_likelihood(z, TREE)
    assert fit.alpha0 == 1
    assert fit.table["boundary"].tolist() == [True, False, False]
    assert fit.table["se"].isna().tolist() == [True, False, False]
    # The likelihood then factorises into bivariate ones.
    pairs = pairwise_logistic(z).iloc[[0, 7]]
    np.testing.assert_allclose(fit.table[["estimate", "se"]][1:], pairs[["alpha", "se"]], atol=1e-6)
    assert_profile_intervals(z, fit)


def test_a_wrong_cluster_dissolves():
    z = simulate(2, 1.0, (0.3, 0.3, 1.0)).set_axis(list("acbde"), axis=1)[list("abcde")]
    fit, plain = maximum_likelihood(z, TREE), maximum_likelihood(z, [])
    assert fit.table["boundary"].tolist() == [False, True, True]
    assert (fit.alpha == 1).all()
    np.testing.assert_allclose(fit.table["estimate"], plain.alpha0, atol=1e-6)
    assert fit.table["se"].iloc[0] == pytest.approx(plain.table["se"].iloc[0], rel=1e-4)
    assert_profile_intervals(z, fit)


def test_ways_to_write_a_tree():
    z = simulate(3)
    fit = maximum_likelihood(z, [["e"], ["d", "b"]])
    assert fit.clusters == [["b", "d"]]
    for same in (maximum_likelihood(z, [9, 4, 2, 4, 7]), maximum_likelihood(z.to_numpy(), [[1, 3]])):
        np.testing.assert_array_equal(same.table.astype(float), fit.table.astype(float))
    with jax.enable_x64(True):
        rows = log_likelihood(z.to_numpy(), fit.labels, fit.alpha0, fit.alpha)
    assert np.sum(np.asarray(rows)) == pytest.approx(fit.log_likelihood)
    pd.testing.assert_frame_equal(
        maximum_likelihood(z, [list("abcde")]).table, maximum_likelihood(z, []).table
    )


def test_a_cluster_never_seen_together_is_not_identified():
    z = simulate(4)
    z.loc[:59, "a"] = z.loc[60:, "b"] = np.nan
    with pytest.warns(TmjaxWarning, match=r"alpha\[a, b\]"):
        fit = maximum_likelihood(z, TREE)
    np.testing.assert_allclose(fit.table.iloc[1, :4].astype(float), [np.nan, np.nan, 0, 1])
    pd.testing.assert_frame_equal(fit.table.iloc[[0, 2]], maximum_likelihood(z, TREE[1:]).table, atol=1e-5)


def test_clusters_never_seen_together_leave_only_the_products():
    z = simulate(5)
    z.loc[:59, ["a", "b"]] = z.loc[60:, ["c", "d"]] = z["e"] = np.nan
    with pytest.warns(TmjaxWarning) as caught:
        fit, pairs = maximum_likelihood(z, TREE), pairwise_logistic(z).iloc[[0, 7]]
    assert "bears on alpha0," in str(caught[0].message)
    assert np.isnan(fit.table["estimate"].iloc[0])
    np.testing.assert_allclose(fit.table.iloc[1:, :4], pairs[["alpha", "se", "lower", "upper"]], atol=1e-5)


def test_copies_do_not_converge_and_say_so():
    z = simulate(6).assign(b=lambda frame: frame["a"])
    with pytest.warns(TmjaxWarning, match="did not converge"):
        fit = maximum_likelihood(z, TREE)
    assert not fit.converged
    assert fit.table[["se", "lower", "upper"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("tree", "message"),
    [(3, "list of clusters"), ([0, 0], "2 labels"), ([["a", "x"]], "'x'"), (["a", "b"], "not a list")],
)
def test_bad_trees(tree, message):
    with pytest.raises(InputError, match=message):
        maximum_likelihood(pd.DataFrame(np.ones((3, 5)), columns=list("abcde")), tree)


@pytest.mark.slow
@pytest.mark.parametrize(("alpha0", "alpha"), [(0.7, (0.5, 0.8, 1.0)), (1.0, (0.5, 1.0, 1.0))])
def test_intervals_cover(alpha0, alpha):
    truth, runs = alpha0 * np.array([1, *alpha[:2]]), 300
    tables = np.array([maximum_likelihood(simulate(seed, alpha0, alpha), TREE).table for seed in range(runs)])
    covered = np.sum((tables[..., 2] <= truth) & (truth <= tables[..., 3]), axis=0)
    print(covered / runs)
    assert (covered >= binom.ppf(0.001, runs, 0.95)).all()
    assert (covered[truth < 1] <= binom.ppf(0.999, runs, 0.95)).all()
