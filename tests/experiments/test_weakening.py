"""The experiments on dependence that weakens: their truths, their tables, and the manual's figures."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from experiments.eva2023.__main__ import main as eva2023
from experiments.weakening.__main__ import main
from experiments.weakening.answers import summary
from experiments.weakening.truths import TRUTHS
from tests.support import ROOT

MANUAL = ROOT / "docs" / "background" / "weakening.md"
RESULTS = ROOT / "experiments" / "weakening" / "results"
WITH_TARGETS = "gaussian-0.6", "gaussian-0.85", "logistic-0.7", "logistic-0.93"


@pytest.mark.parametrize("runs", [False, True])
@pytest.mark.parametrize("name", TRUTHS)
def test_simulated_days_have_uniform_margins_and_the_stated_joint_tails(name, runs):
    above = TRUTHS[name].log_uniform(np.random.default_rng(0), 200_000, runs) > np.log(0.95)
    for count in (1, 2, 3):
        batches = above[:, :count].all(1).reshape(100, -1).mean(1)
        assert abs(batches.mean() - TRUTHS[name].all_exceed(0.05, count)) < 4 * stats.sem(batches)
    followed = above[1:, 0][above[:-1, 0]].mean()
    assert followed > 0.07 if runs else followed == pytest.approx(0.05, abs=0.01)


def test_a_run_gives_the_committed_answers_and_resumes(tmp_path, monkeypatch):
    arguments = [f"--out={tmp_path}", f"--steps={tmp_path}", "--only", "gaussian-0.85", "--replicates", "1"]
    assert main(arguments) == 0
    found = pd.read_csv(tmp_path / "answers.csv")
    then = pd.read_csv(RESULTS / "answers.csv").query("truth == 'gaussian-0.85' and replicate == 0")
    # Other hardware may make other draws, of the same resamples.
    np.testing.assert_allclose(found.ratio, then.ratio, rtol=0.25)
    monkeypatch.setattr("tmjax.fit", None)
    assert main(arguments) == 0


@pytest.fixture(scope="module")
def committed():
    table = summary(pd.read_csv(RESULTS / "answers.csv"))
    assert len(table) == 8 * len(TRUTHS) and (table.data_sets == 100).all()
    return table


def test_the_manual_has_the_committed_ratios_and_coverage(committed):
    manual = MANUAL.read_text(encoding="utf-8")
    for _, rows in committed.groupby(["truth", "levels"]):
        cells = (f"{row.median_ratio:.2f} ({row.covered:.0%})" for row in rows.itertuples())
        assert f"| {' | '.join(cells)} |" in manual


@pytest.mark.parametrize(
    "levels",
    [
        "own",
        pytest.param("true", marks=pytest.mark.xfail(strict=True, reason="The margins' errors lower it.")),
    ],
)
def test_the_committed_answers_are_close_and_covered(committed, levels):
    rows = committed[committed.truth.isin(WITH_TARGETS) & (committed.levels == levels)]
    assert rows.median_ratio.between(1 / 1.5, 1.5).all() and (rows.covered >= 0.9).all()


def test_the_manual_has_the_committed_answers_to_the_challenge():
    answers = pd.read_csv(ROOT / "experiments" / "eva2023" / "results" / "answers.csv", dtype={"depth": str})
    for row in answers.query("data != 'utopula-10x'").itertuples():
        assert f"{row.probability:.1e}".replace("e-0", "e-") in MANUAL.read_text(encoding="utf-8")
    utopula = answers.query("data == 'utopula'")
    assert utopula.ratio.between(1 / 50, 50).all()
    assert (utopula[["least_of_true_groups", "least_of_true_kinds"]] > 0.5).all(axis=None)


def test_the_challenge_without_its_data_gets_one_error(tmp_path, capsys):
    assert eva2023([f"--data={tmp_path}", f"--out={tmp_path}"]) == 2
    assert "Give its parent with --data" in capsys.readouterr().err
