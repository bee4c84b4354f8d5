"""Maximum likelihood under trees of any depth. Most tests share the shape (ROWS, 5)."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import binom, chi2

from tmjax import InputError, NestedLogistic, Tree, log_likelihood, maximum_likelihood
from tmjax.errors import TmjaxWarning
from tmjax.estimate import deep_surface

slow = pytest.mark.slow
ROWS, NAMES = 120, list("abcde")
SHAPE = [[["a", "d"], "b", "e"], "c"]
TRUTH = np.array([0.8, 0.55, 0.3])


def tree_at(alphas):
    return Tree.from_nested((alphas[0], [(alphas[1], [(alphas[2], ["a", "d"]), "b", "e"]), "c"]))


def simulate(seed, alphas=TRUTH):
    with jax.enable_x64(True):
        z = NestedLogistic.from_tree(tree_at(alphas)).sample(jax.random.key(seed), (ROWS,))
    return pd.DataFrame(np.array(z), columns=NAMES)


by_row = jax.jit(log_likelihood)


def total(z, tree, **extra):
    with jax.enable_x64(True):
        return np.sum(np.asarray(by_row(z.to_numpy(), Tree(tree.order, tree.heights), **extra)))


def total_at(z, alphas, **extra):
    """Under `tree_at(alphas)`, written out since searches call it often."""
    return total(z, Tree(np.array([0, 3, 1, 4, 2], np.int32), alphas[[2, 1, 1, 0]]), **extra)


def scipy_maximum(z, held=None, value=None, **extra):
    """An independent search without gradients, in a box: each α is a share of the room that it has."""

    def alphas(shares):
        found = [1.0]
        for node, share in enumerate(shares):
            floor = value if held is not None and node <= held else 0
            found.append(min(found[-1], floor + (found[-1] - floor) * share * (node != held)))
        return np.array(found[1:])

    lowest = [0 if held is not None and node < held else 0.05 for node in range(3)]
    found = minimize(
        lambda shares: -total_at(z, alphas(shares), **extra) / ROWS,
        [0.7, 0.7, 0.7],
        method="L-BFGS-B",
        bounds=[(low, 1 - 1e-9) for low in lowest],
        options={"ftol": 1e-14, "gtol": 1e-6},
    )
    return alphas(found.x), -found.fun * ROWS


def assert_matches_scipy(z, fit, **extra):
    best, value = scipy_maximum(z, **extra)
    assert fit.converged
    np.testing.assert_allclose(fit.table["estimate"], best, atol=1e-5)
    assert fit.log_likelihood == pytest.approx(value, abs=1e-6)
    assert total(z, fit.tree, **extra) == pytest.approx(fit.log_likelihood, abs=1e-7)
    for row, ends in enumerate(fit.table[["lower", "upper"]].to_numpy()):
        for end in ends:
            deviance = 2 * (fit.log_likelihood - scipy_maximum(z, row, end, **extra)[1])
            assert deviance < chi2.ppf(0.95, 1) if end == 1 else abs(deviance - chi2.ppf(0.95, 1)) < 2e-3


def options(kind):
    rng = np.random.default_rng(0)
    times = np.where(rng.random((ROWS, 5)) < 0.7, [0, 0, 1, 0, 0], rng.integers(0, 3, (ROWS, 5)))
    return {
        "full": {},
        "censored": {"thresholds": np.arange(2.0, 7.0)},
        "times": {"times": times},
        "corrected": {"times": times, "block_size": 12},
    }[kind]


KINDS = ["full", *(pytest.param(kind, marks=slow) for kind in ("censored", "times", "corrected"))]


@pytest.mark.parametrize("kind", KINDS)
def test_estimates_errors_and_intervals_match_an_independent_optimiser(kind):
    z, extra = simulate(0).mask(np.random.default_rng(1).random((ROWS, 5)) < 0.1), options(kind)
    fit = maximum_likelihood(z, SHAPE, **extra)
    assert list(fit.table.index) == ["alpha0", "alpha[a, b, d, e]", "alpha[a, d]"]
    assert fit.clusters == fit.tree.clades() == [["a", "b", "d", "e"], ["a", "d"]]
    assert (fit.labels, fit.alpha0, fit.alpha) == (None, fit.table["estimate"].iloc[0], None)
    assert_matches_scipy(z, fit, **extra)
    best, steps, signs = (
        fit.table["estimate"].to_numpy(),
        1e-4 * np.eye(3),
        [(1, 1), (1, -1), (-1, 1), (-1, -1)],
    )
    hessian = [
        [sum(s * t * total_at(z, best + s * u + t * v, **extra) for s, t in signs) / 4e-8 for u in steps]
        for v in steps
    ]
    np.testing.assert_allclose(fit.table["se"], np.sqrt(-np.diag(np.linalg.inv(hessian))), rtol=1e-3)
    if "times" not in extra:
        assert np.all(np.abs(best - TRUTH) < 4 * fit.table["se"])


def test_a_wrong_clade_dissolves_and_an_independent_root_is_exactly_one():
    z = simulate(1).rename(columns={"b": "d", "d": "b"})[NAMES]
    # Sorted against the others, c has a negative dependence, which the model cannot have.
    z = z.sort_values("a", ignore_index=True).assign(c=np.sort(z["c"])[::-1])
    fit = maximum_likelihood(z, SHAPE)
    assert fit.table["boundary"].tolist() == fit.table["se"].isna().tolist() == [True, False, True]
    assert fit.tree.to_nested() == (1, [(fit.table["estimate"].iloc[1], ["a", "b", "d", "e"]), "c"])
    assert_matches_scipy(z, fit)


@slow
def test_intervals_push_the_nodes_above_and_below():
    z = simulate(2, [0.97, 0.95, 0.93])
    fit = maximum_likelihood(z, SHAPE)
    assert fit.table["upper"].iloc[2] > fit.table["estimate"].iloc[1]
    assert fit.table["lower"].iloc[0] < fit.table["estimate"].iloc[1]
    assert_matches_scipy(z, fit)


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_without_its_middle_node_it_is_the_fit_of_two_levels(kind):
    """No row has a pair that meets at the middle node."""
    z, extra = simulate(3), options(kind)
    z.loc[:79, ["b", "e"]] = z.loc[80:, ["a", "d", "e"]] = np.nan
    with pytest.warns(TmjaxWarning, match=r"bears on alpha\[a, b, d, e\],"):
        fit = maximum_likelihood(z, SHAPE, **extra)
    two = maximum_likelihood(z, [["a", "d"]], **extra)
    np.testing.assert_allclose(fit.table.iloc[1, :4].astype(float), [np.nan, np.nan, 0, 1])
    np.testing.assert_allclose(fit.table.iloc[[0, 2]].astype(float), two.table.astype(float), atol=1e-5)
    assert fit.log_likelihood == pytest.approx(two.log_likelihood, abs=1e-7)
    assert fit.tree.clades() == two.tree.clades() == [["a", "d"]]
    assert total(z, two.tree, **extra) == pytest.approx(two.log_likelihood, abs=1e-7)


@slow
def test_one_pair_alone_identifies_its_node():
    z = simulate(4).assign(b=np.nan, c=np.nan, e=np.nan)
    with pytest.warns(TmjaxWarning, match="bears on alpha0"):
        fit, two = maximum_likelihood(z, SHAPE), maximum_likelihood(z, [["a", "d"]])
    np.testing.assert_allclose(fit.table.iloc[2].astype(float), two.table.iloc[1].astype(float), atol=1e-5)


def test_copies_do_not_converge_and_say_so():
    with pytest.warns(TmjaxWarning, match="did not converge"):
        fit = maximum_likelihood(simulate(5).assign(d=lambda frame: frame["a"]), SHAPE)
    assert not fit.converged
    assert fit.table[["se", "lower", "upper"]].isna().all(axis=None)


def test_ways_to_write_a_tree():
    z = simulate(6)
    table = maximum_likelihood(z, SHAPE).table
    for tree in (tree_at(TRUTH), tree_at(TRUTH).to_nested(), "(c,(e,(d,a),b));", [[[0, 3], 1, 4]]):
        pd.testing.assert_frame_equal(maximum_likelihood(z, tree).table, table)
    backwards = maximum_likelihood(z[NAMES[::-1]], tree_at(TRUTH))
    np.testing.assert_allclose(backwards.table.astype(float), table.astype(float), atol=1e-5)
    assert backwards.tree.names == tuple(NAMES[::-1])
    assert maximum_likelihood(z.to_numpy(), tree_at(TRUTH)).tree.clades() == [[0, 1, 3, 4], [0, 3]]

    table = maximum_likelihood(z, [["a", "d"]]).table
    for tree in ("((a,d),b,c,e);", [["a", "d"], "b"], (0.9, [(0.5, ["a", "d"]), "b"]), [{"a", "d"}]):
        pd.testing.assert_frame_equal(maximum_likelihood(z, tree).table, table)
    assert list(maximum_likelihood(z, NAMES).table.index) == ["alpha0"]
    tuples = z.set_axis(pd.MultiIndex.from_product([["site"], NAMES]), axis=1)
    assert maximum_likelihood(tuples, [[("site", "a"), ("site", "d")]]).alpha0 == table["estimate"].iloc[0]


@slow
def test_batches_of_rows_add_up(monkeypatch):
    whole = maximum_likelihood(simulate(7), SHAPE)
    monkeypatch.setattr(deep_surface, "_NUMBERS_IN_A_BATCH", 18 * 5**3)
    pd.testing.assert_frame_equal(maximum_likelihood(simulate(7), SHAPE).table, whole.table, atol=1e-5)


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        ([[["a", "x"], "b"]], "'x' in the node over a, x"),
        ([[["a", "b"], "a"]], "'a' twice"),
        ([[["a", "b"], 0.5, "c"]], r"tree\[0\]\[1\] is 0.5"),
        ((0.5, [(0.6, ["a", "b"]), "c"]), "node over a, b is 0.6"),
        ("((a,b),c", "character 9"),
        (Tree.from_nested((0.5, [0, 1])), "2 variables, and the data 5"),
        (dict.fromkeys(NAMES, "x"), "not a list"),
    ],
)
def test_bad_trees(tree, message):
    with pytest.raises(InputError, match=message):
        maximum_likelihood(pd.DataFrame(np.ones((3, 5)), columns=NAMES), tree)


@slow
@pytest.mark.parametrize("truth", [TRUTH, np.array([1, 0.5, 0.5])])
def test_intervals_cover(truth):
    runs = 300
    tables = np.array([maximum_likelihood(simulate(seed, truth), SHAPE).table for seed in range(runs)])
    covered = np.sum((tables[..., 2] <= truth) & (truth <= tables[..., 3]), axis=0)
    print(covered / runs)
    assert (covered >= binom.ppf(0.001, runs, 0.95)).all()
    assert truth[0] == 1 or (covered <= binom.ppf(0.999, runs, 0.95)).all()


@slow
@pytest.mark.filterwarnings("error::tmjax.errors.TmjaxWarning")
def test_the_danube_is_close_to_its_posterior(real_data):
    known = json.loads((real_data / "extremes" / "danube_clades.json").read_text())
    clades = [set(clade["members"]) for clade in known["clades"] if clade["probability"] > 0.5]

    def nest(members):
        inside = [c for c in clades if c < members and not any(c < other < members for other in clades)]
        return [*map(nest, inside), *members.difference(*inside)]

    fit = maximum_likelihood(known["z"], nest(set(range(31))))
    assert fit.converged
    assert np.abs(fit.tree.pair_alpha() - known["mean_pair_alpha"]).mean() < fit.table["se"].mean()
