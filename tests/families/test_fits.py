"""Whole fits with families: their verdicts, predictions, checks, files and errors."""

import json
import re
from functools import cache
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import tmjax
from experiments.weakening.truths import Gaussian, InvertedLogistic, Logistic
from tests.recipes import inverted_logistic
from tests.support import ROOT, reference
from tmjax import InputError
from tmjax.report.sentences import answer

pytestmark = pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
DAYS = pd.date_range("1981-01-01", "2020-12-31", name="date")
WEAKENING, LASTING = Gaussian(0.6), Logistic(0.7)


def gumbel(truth, seed, runs=False, days=DAYS):
    return -np.log(-truth.log_uniform(np.random.default_rng(seed), len(days), runs))


TABLE = pd.DataFrame(np.hstack([gumbel(WEAKENING, 0, runs=True), gumbel(LASTING, 1)]), DAYS, list("ABCDEF"))
SHORT = TABLE.iloc[:2000]


def kinds(fit):
    return {caution.kind for caution in fit.cautions}


@pytest.fixture(scope="module", params=[2, "any"])
def fit(request):
    return tmjax.fit(TABLE, family="auto", depth=request.param, bootstrap=30)


def test_each_group_gets_its_own_family_and_its_alpha_at_the_threshold(fit):
    table = fit.families(0.5).set_index("group")
    assert table.gaussian["A, B, C"] > 0.9 and table.lasts["D, E, F"] > 0.9
    np.testing.assert_allclose(table.logistic + table.gaussian, 1)
    gaussian_alpha = np.log2(np.log(0.9 + WEAKENING.all_exceed(0.05, 2)) / np.log(0.95))
    for pair, alpha in {("A", "B"): gaussian_alpha, ("E", "F"): 0.7}.items():
        row = fit.pair_alpha(0.999).loc[pair]
        assert row.lower < alpha < row.upper < row.lower + 0.15
    assert fit.converged and not kinds(fit) & {"weakening", "misfit", "runs_of_exceedances", "one_chain"}


def test_joint_tails_hold_the_truth_far_beyond_the_data(fit):
    levels = {
        name: fit.return_levels(name, periods=[36525], margin_uncertainty=False).level[0] for name in TABLE
    }
    for names, truth in {"AB": WEAKENING, "ABC": WEAKENING, "DEF": LASTING}.items():
        event, wanted = {name: levels[name] for name in names}, truth.all_exceed(1 / 36525, len(names))
        wide, middle = (
            fit.exceedance(event, margin_uncertainty=False, level=level) / wanted for level in (0.999, 0.1)
        )
        # The other family is off by 8 times or more. A few of its draws move the mean, but not the median.
        assert wide.lower < 1 < wide.upper and 0.4 < middle.lower < middle.upper < 2.5


def test_draws_return_levels_and_probabilities_agree(fit):
    draws = fit.predict(100_000)
    for names in (list("ABC"), list("DE"), list("AF")):
        for how, happened in {
            "all": draws[names].min(axis=1) > 4,
            "any": draws[names].max(axis=1) > 4,
        }.items():
            probability = fit.exceedance(dict.fromkeys(names, 4), how=how, draws=200).probability
            assert stats.binomtest(happened.sum(), len(draws), probability).pvalue > 1e-4
    table = fit.return_levels(
        lambda x: x.min(axis=1), columns=list("ABC"), periods=[1e5], draws=60, simulations=4096
    )
    probability = fit.exceedance(dict.fromkeys("ABC", table.level[0]), draws=60).probability
    assert probability * 1e5 == pytest.approx(1, abs=3 * table.attrs["simulation_error"][0])


def test_the_answer_and_the_figures_follow_the_families(fit):
    words = " ".join(answer(fit).details)
    assert re.search("of A, B and C (probably )?weakens as the level rises, with probability", words)
    assert "The dependence of D, E and F lasts at any level, with probability" in words
    assert "passes its 0.95 quantile" in words and "very extreme" not in words
    falling, level = (ax.lines[0].get_ydata() for ax in tmjax.plot.chi(fit, Figure(), pairs=["AB", "DE"]))
    assert falling[0] > 2 * falling[-1] and level[0] == pytest.approx(level[-1], abs=0.03)
    assert "whether their dependence lasts" in fit._repr_html_()


def test_the_warning_of_weakening_gives_the_option_that_mends_it():
    days = TABLE[list("ABC")]
    for options, remedy in [
        ({"family": "logistic", "bootstrap": 5}, "fit with `family='auto'`."),
        ({"likelihood": "censored", "draws": 100}, "fit with `family='auto'` in place of `likelihood=`."),
        ({"block": "year", "draws": 100}, "fit with `family='auto'` in place of `block=`."),
    ]:
        (text,) = [one.text for one in tmjax.fit(days, **options).cautions if one.kind == "weakening"]
        assert text.endswith(remedy)


def test_a_pair_that_weakens_faster_than_its_family_is_still_warned_of():
    """The two share their moderate days, and go their own ways on the highest."""
    pair = TABLE[["D", "E"]].copy()
    highest = pair.E.quantile(0.97) < pair.E
    pair.loc[highest, "E"] = np.random.default_rng(0).permutation(pair.E[highest])
    pair.loc[highest, "E"] = np.sort(pair.E[highest])[stats.rankdata(-pair.D[highest]).astype(int) - 1]
    (caution,) = tmjax.fit(pair, family="gaussian", bootstrap=5).weakening.cautions
    assert "weakens faster than in the fit" in caution.text and "raise `threshold=`" in caution.text


def test_gaps_seasons_minima_and_sites_leave_the_dependence_as_it_is(engine):
    plain = TABLE.iloc[:5000, :4]
    season = 2 * np.cos(2 * np.pi * plain.index.day_of_year.to_numpy() / 365.25)[:, None]
    awkward = (plain + season).mask(np.random.default_rng(0).random(plain.shape) < 0.1)
    sites = pd.concat([own.assign(B=-own.B, site=name) for name, own in {"x": plain, "y": awkward}.items()])
    fits = tmjax.fit(
        sites, by="site", likelihood="pairwise", minima="B", detrend=True, bootstrap=8, engine=engine
    )
    for fit in fits.values():
        assert fit.trees().tree[1] == "A, B, C | D" and fit.settings["family"] == ["logistic", "gaussian"]
    np.testing.assert_allclose(*(fit.pair_alpha(matrix=True) for fit in fits.values()), atol=0.03)
    both = fits["y"].exceedance({"A": 3, "B": -3}, date="1990-04-02")
    assert both.lower < WEAKENING.all_exceed(-np.expm1(-np.exp(-3)), 2) < both.upper


def test_the_manuals_family_is_found_and_must_be_given_again(tmp_path):
    own, table = inverted_logistic(), pd.DataFrame(gumbel(InvertedLogistic(0.5), 0), DAYS, list("ABC"))
    fit = tmjax.fit(table, family=["logistic", own], bootstrap=10)
    assert fit.families()["inverted logistic"][1] > 0.95 and fit.families().lasts[1] < 0.05
    event = dict.fromkeys("ABC", 5)
    found = fit.exceedance(event, level=0.999)
    assert found.lower < InvertedLogistic(0.5).all_exceed(-np.expm1(-np.exp(-5)), 3) < found.upper

    fit.save(tmp_path / "fit.nc")
    bare, whole = tmjax.load(tmp_path), tmjax.load(tmp_path, family=own)
    assert bare.families().equals(fit.families()) and "without your own family" in " ".join(bare.notes)
    for ask in (lambda: bare.exceedance(event), lambda: bare.extend(10)):
        with pytest.raises(InputError, match=r"Give it again with tmjax.load\(..., family=...\)"):
            ask()
    assert (
        whole.exceedance(event, level=0.999).equals(found)
        and whole.extend(10).run["draws"] > fit.run["draws"]
    )
    with pytest.raises(InputError, match="gives other values"):
        tmjax.load(tmp_path, family=type("Other", (type(tmjax.Family.gaussian),), {"name": own.name})())
    with pytest.raises(InputError, match="made without the family gaussian"):
        tmjax.load(tmp_path, family="gaussian")


def test_a_longer_run_keeps_its_draws_and_their_families():
    short, long = (tmjax.fit(SHORT, family="auto", bootstrap=4, draws=draws) for draws in (30, 70))
    np.testing.assert_array_equal(short.extend(40).sample.family, long.sample.family)
    np.testing.assert_array_equal(short.sample.family, long.sample.family[:, :30])


def test_format_6_opens_whole_and_goes_on():
    for name, then in reference("format_6/summary").items():
        saved = tmjax.load(ROOT / "tests" / "reference" / "format_6" / f"{name}.nc")
        assert saved.settings == then["settings"] and saved.run == then["run"]
        np.testing.assert_allclose(saved.exceedance({"A": 4, "B": 4}), then["exceedance"], rtol=1e-6)
        np.testing.assert_allclose(saved.extend(10).pair_alpha(matrix=True), then["10 more"], rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "auto", "block": "month"}, "takes the series itself. Leave out `block=`"),
        ({"likelihood": "pairwise", "block": "month"}, "The pairwise likelihood takes the series itself"),
        ({"family": "auto", "likelihood": "full"}, "needs the pairwise one"),
        ({"family": "auto", "bootstrap": 0}, "only the bootstrap can tell"),
    ],
)
def test_options_that_cannot_apply_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        tmjax.fit(SHORT, **options)


def test_comparisons_and_questions_that_cannot_apply_are_refused(fit):
    censored = tmjax.fit(SHORT, likelihood="censored", draws=20)
    with pytest.raises(InputError, match="is no density of a row"):
        tmjax.compare({"censored": censored, "families": fit})
    with pytest.raises(InputError, match="fit the series with `family='auto'`"):
        censored.families()


def test_the_command_says_which_groups_last_and_saves_the_table(command, tmp_path):
    TABLE.iloc[:6000].to_csv(tmp_path / "days.csv")
    code, out, _ = command(
        "fit", tmp_path / "days.csv", "--family", "auto", "--bootstrap", 20, "--out", tmp_path / "o"
    )
    assert code == 0 and "The dependence of D, E and F" in out and "20 resamples of" in out
    saved = json.loads((tmp_path / "o" / "summary.json").read_text())["families"]
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "o" / "families.csv").lasts, [row["lasts"] for row in saved]
    )
    page = (tmp_path / "o" / "report.html").read_text(encoding="utf-8")
    assert "Independent groups and their families" in page and "could not be drawn" not in page


@cache
def irish_wind(folder):
    return tmjax.fit(folder / "extremes" / "irish_wind_daily.csv", family="auto", depth="any")


@pytest.mark.slow
def test_irish_wind_weakens(real_data):
    fit = irish_wind(real_data)
    assert fit.converged and fit.families().lasts[1] < 0.05 and "weakening" not in kinds(fit)


@pytest.mark.slow
@pytest.mark.parametrize(
    "sets",
    [
        pytest.param(None, id="the other pairs"),
        pytest.param([["KIL", "MUL", "CLO"], ["VAL", "CLA", "MAL"]], id="triples"),
        pytest.param(
            [["ROS", "BEL"]],
            id="opposite coasts",
            marks=pytest.mark.xfail(strict=True, reason="A tree gives ROS one α with all other stations."),
        ),
    ],
)
def test_irish_winds_joint_exceedances_are_predicted(real_data, sets):
    fit = irish_wind(real_data)
    wind = fit.record.values
    sets = sets or [list(pair) for pair in combinations(wind, 2) if pair != ("ROS", "BEL")]
    for names, quantile in product(sets, (0.97, 0.99, 0.998)):
        levels = wind[names].quantile(quantile)
        found, seen = fit.exceedance(levels, draws=200) * len(wind), (wind[names] > levels).all(axis=1).sum()
        assert stats.poisson.ppf(0.005, found.lower) <= seen <= stats.poisson.ppf(0.995, found.upper)


def test_the_pair_that_irish_winds_tree_misses_is_warned_of(real_data):
    fit = irish_wind(real_data)
    with pytest.warns(tmjax.TmjaxWarning, match="predicted too high"):
        fit.exceedance(fit.record.values[["ROS", "BEL"]].quantile(0.99))
