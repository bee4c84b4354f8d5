"""The experiment on depth. By default made-up draws stand in for the sampler's."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import rankdata

import tmjax
from experiments.depth import recovery
from experiments.depth.__main__ import main
from experiments.depth.bagged import ring
from experiments.depth.held_out import SOURCES
from experiments.steps import fit_together
from tests.report.made_up import deep_logistic, made_up_deep_fit, made_up_fit
from tests.support import ROOT

DEEP = (0.9, [(0.6, [(0.3, [0, 1]), 2]), 3])
OTHER = (0.9, [(0.6, [(0.3, [0, 2]), 1]), 3])
NAMES = ["V1", "V2", "V3", "V4"]


@pytest.fixture
def rain(tmp_path):
    maxima = pd.DataFrame(np.log(deep_logistic(np.random.default_rng(0), 81, DEEP)), columns=NAMES)
    path = tmp_path / "data" / SOURCES["swiss-rain"].file
    path.parent.mkdir(parents=True)
    maxima.to_csv(path, index=False)
    return maxima


def run(folder, *arguments):
    folders = [f"--{name}={folder / name}" for name in ("data", "out", "steps")]
    return main([*folders, *arguments])


def test_each_half_is_scored_by_the_other_and_a_second_run_fits_nothing(rain, tmp_path, monkeypatch):
    seen = []

    def made_up(table, depth, **options):
        sites = {site: rows[NAMES].to_numpy() for site, rows in table.groupby("site")}
        seen.append(sites)
        independent = {"trees": {(0, 1, 2, 3): 1}, "alpha0": 1}
        make, given = (made_up_fit, independent) if depth == 2 else (made_up_deep_fit, {})
        given = given or {"trees": [(DEEP, 0.3), (OTHER, 0.7)]}
        return tmjax.Fits({site: make(**given, z=z, draws=100) for site, z in sites.items()})

    monkeypatch.setattr(tmjax, "fit", made_up)
    arguments = "--only", "swiss-rain"
    assert run(tmp_path, *arguments) == 0

    z = -1 / np.log(rankdata(rain, axis=0) / 82)
    np.testing.assert_allclose(seen[0]["set 0"], z[1::2])
    independent = (-1 / z - 2 * np.log(z)).sum(1)
    fits = pd.read_csv(tmp_path / "out" / "held_out_fits.csv").set_index(["depth", "scored_half"])
    assert fits.score["two", "odd"] == pytest.approx(independent[::2].sum(), abs=1e-3)
    gain = pd.read_csv(tmp_path / "out" / "held_out.csv").iloc[0]
    assert gain.gain == pytest.approx(fits.score["any"].sum() - independent.sum(), abs=2e-3)
    assert (gain.blocks, gain.variables, gain.credit) == (81, 4, SOURCES["swiss-rain"].credit)
    assert len(seen) == 2 and run(tmp_path, *arguments) == 0 and len(seen) == 2
    assert run(tmp_path, *arguments, "--seed", "1") == 0 and len(seen) == 4


def test_the_simulated_data_sets_get_the_fits_that_fit_gives(tmp_path, monkeypatch):
    monkeypatch.setitem(recovery.TRUTHS, "four-levels", DEEP)
    assert run(tmp_path, "--only", "four-levels", "--replicates", "11", "--max-draws", "100") == 0
    with jax.enable_x64(True):
        law = tmjax.NestedLogistic.from_tree(tmjax.Tree.from_nested(DEEP))
        z = np.asarray(law.sample(jax.random.fold_in(jax.random.key(0), 2), (11, 100)))
    fits = fit_together([pd.DataFrame(one, columns=NAMES) for one in z], depth="any", max_draws=100)
    rows = pd.read_csv(next(tmp_path.glob("steps/*/replicates.csv")))
    np.testing.assert_allclose(rows.ess, [fit.diagnostics().ess.min() for fit in fits])
    counts = pd.read_csv(tmp_path / "out" / "clades.csv").iloc[0]
    assert (counts.data_sets, counts.true_clades, counts.true_above_half) == (11, 22, 22)


def test_a_step_that_an_older_release_kept_is_not_run_again(tmp_path):
    committed = ROOT / "experiments" / "depth" / "results"
    rows = pd.read_csv(committed / "clades_by_data_set.csv").query("truth == 'logistic'")
    (tmp_path / "steps").mkdir()
    rows.to_csv(tmp_path / "steps" / "logistic-835e988987.csv", index=False)
    assert run(tmp_path, "--only", "logistic") == 0
    assert len(list((tmp_path / "steps").iterdir())) == 1
    assert (tmp_path / "out" / "clades.csv").read_text().splitlines()[1] in (
        committed / "clades.csv"
    ).read_text()


def test_missing_data_gets_one_error(tmp_path, capsys):
    assert run(tmp_path, "--only", "danube") == 2
    assert "danube_declustered.csv. Check --data" in capsys.readouterr().err


def test_the_manual_has_the_committed_gains():
    manual = (ROOT / "docs" / "background" / "depth-study.md").read_text(encoding="utf-8")
    results = pd.read_csv(ROOT / "experiments" / "depth" / "results" / "held_out.csv")
    assert results.data.tolist() == list(SOURCES)
    for row in results.itertuples():
        assert f"| {row.gain:.0f} | {row.gain_se:.0f} |" in manual


def test_the_manual_has_the_bootstraps_committed_results_and_they_meet_their_targets():
    manual = (ROOT / "docs" / "background" / "depth-study.md").read_text(encoding="utf-8")
    results = ROOT / "experiments" / "depth" / "results"
    for row in pd.read_csv(results / "held_out_bagged.csv").itertuples():
        assert f"| −{-row.score_bagged:,.0f} | {row.gain:.0f} | {row.gain_se:.0f} |" in manual
    clades = pd.read_csv(results / "clades_bagged.csv", index_col=["truth", "method"])
    for level in (0.5, 0.9, 0.95):
        assert f"above {level} | {' | '.join(map(str, clades[f'false_above_{level}']))} |" in manual
    tree, ring = clades.loc["four-levels", "bootstrap"], clades.loc["ring", "bootstrap"]
    assert tree["true_above_0.5"] >= 0.95 * tree.true_clades and ring["false_above_0.95"] <= 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
def test_on_the_ring_the_posterior_is_sure_and_advises_the_bootstrap_which_is_not():
    with pytest.warns(tmjax.TmjaxWarning, match="use `bootstrap=200`"):
        plain = tmjax.fit(ring(1), margins="rank", depth="any", draws=500, rungs=1)
    bagged = tmjax.fit(ring(1), margins="rank", depth="any", bootstrap=200)
    assert bagged.clades().probability.max() < 0.95 < plain.clades().probability.max()


@pytest.mark.slow
def test_the_sampler_finds_the_gain_and_the_clades(rain, tmp_path):
    assert run(tmp_path, "--only", "swiss-rain", "four-levels", "--replicates", "3") == 0
    gain, counts = (pd.read_csv(tmp_path / "out" / name).iloc[0] for name in ("held_out.csv", "clades.csv"))
    assert gain.gain > 0
    assert counts.true_above_half >= 15 and counts.true_clades == 18
