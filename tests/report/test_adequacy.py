"""The warning that no tree fits: raised when that is true, and seldom otherwise."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import binom

from tests.report.made_up import deep_logistic, made_up_deep_fit, made_up_fit, nested_logistic
from tmjax import TmjaxWarning, plot
from tmjax.posterior import adequacy

LABELS, WITHIN = (0, 0, 2, 2, 4), [0.3, 0.3, 0.6, 0.6, 0.8]


def tables_under_the_model(count, rows, **options):
    fit, random = (
        made_up_fit({LABELS: 1}, within=WITHIN, rows=rows, draws=50, **options),
        np.random.default_rng(1),
    )
    for _ in range(count):
        fit.margins = replace(fit.margins, z=pd.DataFrame(nested_logistic(random, rows, LABELS, 0.8, WITHIN)))
        yield adequacy.pair_coefficients(fit.sample, fit.margins)


def test_the_model_is_averaged_over_trees(fit):
    pairs = fit.adequacy.pairs.set_index(["first", "second"])
    share = fit.coclustering().loc["$x_1$", "=A1"]
    assert pairs.model["$x_1$", "=A1"] == pytest.approx(share * 2**0.7 + (1 - share) * 2**0.8, abs=0.002)
    assert pairs.model["<script>", "[bold]"] == pytest.approx(2**0.4, abs=0.002)


@pytest.mark.parametrize(("rows", "options"), [(40, {}), (200, {}), (2000, {"threshold": 0.95})])
def test_errors_are_the_right_size_and_false_alarms_are_rare(rows, options):
    tables = list(tables_under_the_model(200, rows, **options))
    assert sum(table.missed.any() for table in tables) <= binom.isf(0.001, 200, adequacy.FALSE_ALARM)
    empirical, error = (np.array([table[name] for table in tables]) for name in ("empirical", "error"))
    # Four Monte Carlo errors of a standard deviation; the mean also has a bias of order 1 / rows.
    np.testing.assert_allclose(empirical.std(0), error.mean(0), rtol=4 / np.sqrt(2 * 200))
    assert np.all(np.abs(empirical.mean(0) - tables[0].model) < 4 * error.mean(0) / np.sqrt(200) + 1.5 / rows)


@pytest.mark.parametrize(("rows", "options"), [(200, {}), (3000, {"threshold": 0.95})])
def test_a_chain_of_dependence_is_no_tree(rows, options):
    # The middle variable shares half its extremes with each neighbour, and those two are independent.
    left, right = 1 / np.random.default_rng(0).exponential(size=(2, rows))
    z = np.column_stack([left, np.maximum(left, right) / 2, right])
    fit = made_up_fit({(0, 0, 2): 1}, ["A", "B", "C"], alpha0=0.98, within=np.log2(1.5), z=z, **options)
    with pytest.warns(TmjaxWarning, match="No two-level tree fits: for 1 of 3 .* B with C: 1.[45]"):
        ax = plot.extremal_coefficients(fit, Figure())
    assert ax.get_title("left") == "No two-level tree fits"
    np.testing.assert_allclose(ax.collections[-1].get_offsets(), [[1.97, 1.5]], atol=0.12)


def test_nested_groups_miss_two_levels_and_the_advice_mends_that():
    nested = (0.95, [(0.7, [(0.2, [0, 1]), 2]), 3])
    z = deep_logistic(np.random.default_rng(0), 1000, nested)
    (warning,) = made_up_fit({(0, 0, 0, 3): 1}, alpha0=0.95, within=0.55, z=z).adequacy.cautions
    assert (
        warning.text.startswith("No two-level tree fits")
        and "nest within groups with `depth='any'`" in warning.text
    )
    deep = made_up_deep_fit([(nested, 1)], z=z).adequacy
    assert deep.cautions == []
    assert deep.pairs.together.tolist() == [True, True, False, True, False, False]
    np.testing.assert_allclose(deep.pairs.model, 2 ** np.array([0.2, 0.7, 0.95, 0.7, 0.95, 0.95]), atol=0.005)


def test_the_advice_offers_only_what_can_help():
    left, right, other = 1 / np.random.default_rng(0).exponential(size=(3, 400))
    z = np.column_stack([left, np.maximum(left, right) / 2, right, other])
    deep, fixed = (made_up_deep_fit([((1.0, [(0.585, [0, 1]), 2, 3]), 1)], z=z) for _ in range(2))
    fixed.settings["tree"] = [["V1", "V2"], "V3", "V4"]
    three = made_up_fit({(0, 0, 2): 1}, alpha0=1, within=0.585, z=z[:, :3])
    of_deep, of_fixed, of_three = (fit.adequacy.cautions[0].text for fit in (deep, fixed, three))
    assert of_deep.startswith("Even trees of any depth do not fit: for 1 of 6") and "depth=" not in of_deep
    assert "too weak for 1 of those pairs and too strong for 0" in of_deep and "`columns=`" in of_deep
    assert of_fixed.startswith("The fixed tree does not fit") and "Leave out `tree=`" in of_fixed
    assert "Three variables have no deeper tree" in of_three


def test_pairs_that_never_overlap_are_counted():
    z = nested_logistic(np.random.default_rng(0), 100, (0, 0, 2), 0.8, [0.4] * 3)
    z[:50, 1] = z[50:, 2] = np.nan
    ax = plot.extremal_coefficients(made_up_fit({(0, 0, 2): 1}, z=z), Figure())
    assert ax.get_legend().get_texts()[-1].get_text() == "too few rows in common (1)"


def test_independence_is_the_right_model_of_opposed_variables():
    uniform = np.random.default_rng(0).random(200)
    z = -1 / np.log(np.column_stack([uniform, 1 - uniform]))
    pair = made_up_fit({(0, 1): 1}, alpha0=1, z=z).adequacy.pairs.iloc[0]
    assert pair.empirical > 2.9 and not pair.missed
