"""Studies of a user's own design."""

import itertools
import shutil
from dataclasses import dataclass, replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tmjax
from tests.recipes import blocks_of
from tests.report.made_up import deep_logistic, made_up_deep_fit
from tests.support import ROOT
from tmjax import InputError, Tree, study
from tmjax.mcmc import Proposal
from tmjax.study import batch, running
from tmjax.study.cells import datasets_of
from tmjax.study.checksums import code_checksum
from tmjax.study.folder import OF_THE_MACHINE

pytestmark = pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
NESTED = (0.9, [(0.3, [0, 1]), (0.4, [2, 3, 4])])
TRUTH = Tree.from_nested(NESTED)
COUNT = itertools.count(1)
SHORT = study.Sampler(warmup=50, draws=100, rungs=1)


def by_numpy(key, truth, rows):
    return deep_logistic(np.random.default_rng(np.asarray(jax.random.key_data(key))), rows, truth.to_nested())


def first_value(replicate):
    return {"first": replicate.z[0, 0], "text": "=NA" if replicate.number else "NA"}


CELL = study.Cell("007", TRUTH, by_numpy, 40)


def design(cells=CELL, samplers=None, **options):
    usual = {"replicates": 4, "scores": [study.recovery, study.efficiency, first_value]}
    return study.Design(cells, samplers or {"a": SHORT, "b": replace(SHORT, draws=50)}, **usual | options)


def run(whole, folder, **options):
    return study.run(whole, folder, progress=False, **options)


def same_rows(one, other):
    pd.testing.assert_frame_equal(*(x.replicates.drop(columns=OF_THE_MACHINE) for x in (one, other)))


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return run(design(), folder), folder


@pytest.fixture
def copied(whole, tmp_path):
    return shutil.copytree(whole[1], tmp_path / "copy")


def test_samplers_share_their_data_and_a_finished_run_is_one_table(whole):
    results, folder = whole
    first = results.replicates.pivot(index="replicate", columns="sampler", values="first")
    assert first.a.equals(first.b) and first.a.nunique() == 4
    assert results.summary().true_found.tolist() == [1, 1]
    assert (results.replicates.seconds > 0).all() and (
        results.replicates.seconds < results.replicates.cpu_seconds
    ).all()
    assert sorted(path.name for path in folder.rglob("*.*")) == ["replicates.csv", "settings.json"]
    assert set(results.replicates.cell) == {"007"} and set(results.replicates.text) == {"NA", "=NA"}
    assert ",'=NA," in (folder / "replicates.csv").read_text()
    same_rows(study.load(folder), results)


def test_a_replicate_is_the_fit_of_its_data(whole):
    (dataset,) = datasets_of(CELL, [2], 0)
    target = tmjax.mcmc.make_target(dataset.z, incremental=True, dtype=np.float64)
    alone = tmjax.mcmc.sample(
        tmjax.mcmc.auto_kernel(5), target, warmup=50, draws=100, rungs=1, streams=[CELL.stream(2)]
    )
    assert whole[0].replicates.ess[2] == pytest.approx(alone.diagnostics.table.ess.min())


def test_it_resumes_grows_and_is_shared_with_the_same_results(whole, tmp_path, monkeypatch):
    made = []

    def run_batch(arm, replicates, *rest):
        if len(made) == 1:
            made.append(None)
            raise KeyboardInterrupt
        made.append((arm.name, replicates))
        return batch.run_batch(arm, replicates, *rest)

    monkeypatch.setattr(running, "run_batch", run_batch)
    small = design(samplers={"a": SHORT}, replicates=2)
    with pytest.raises(KeyboardInterrupt):
        run(small, tmp_path, batch=1)
    assert len(study.load(tmp_path).replicates) == 1
    run(small, tmp_path)
    assert len(run(design(), tmp_path, hosts=2, host=1).replicates) == 6
    same_rows(run(design(), tmp_path, hosts=2, host=0), whole[0])
    assert made[2:] == [("a", [1]), ("a", [2, 3]), ("b", [2, 3]), ("b", [0, 1])]
    assert len(run(small, tmp_path).replicates) == 2 and not any(tmp_path.glob("batches/*"))


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        (design(seed=1), "seed is 0, not 1"),
        (design(scores=study.recovery), "scores is"),
        (design(samplers={"a": replace(SHORT, prior=tmjax.Prior(0.1))}), "in sampler 'a', prior is"),
        (design(samplers={"a": replace(SHORT, moves=first_value)}), r"moves is \[\], not \['first_value'\]"),
        (design(replace(CELL, generator=study.nested_logistic)), "the generator makes other data"),
        (design(replace(CELL, truth=Tree.from_nested((0.8, NESTED[1])))), "truth is"),
    ],
)
def test_a_folder_refuses_a_change(copied, changed, words):
    before = {path: path.read_bytes() for path in copied.glob("*.*")}
    with pytest.raises(InputError, match=words):
        run(changed, copied)
    assert before == {path: path.read_bytes() for path in copied.glob("*.*")}


def test_an_edit_to_code_is_noticed_and_a_comment_is_not(copied):
    def first_value(replicate):
        # Only this comment is new.
        return {"first": replicate.z[0, 0], "text": "=NA" if replicate.number else "NA"}

    assert len(run(design(scores=[study.recovery, study.efficiency, first_value]), copied).replicates) == 8

    def first_value(replicate):
        return {"first": replicate.z[0, 1]}

    with pytest.raises(InputError, match="the code of first_value has changed"):
        run(design(scores=[study.recovery, study.efficiency, first_value]), copied)


def test_a_checksum_follows_the_values_that_code_reads():
    @dataclass(frozen=True)
    class Near:
        reach: float

        def __call__(self, state):
            return self.reach

    def helper(state, table=0):
        return reach * table

    def near(state):
        return helper(state)

    sums = []
    for reach in (1, 1.0, np.int64(9)):
        functions = near, partial(first_value, table=np.full(2, reach)), Near(reach)
        sums.append([code_checksum(function) for function in functions])
    assert sums[0] == sums[1] and None not in sums[0] and not set(sums[0]) & set(sums[2])
    assert code_checksum(study.recovery) is None


def test_a_move_that_fails_can_be_mended_under_its_name(copied):
    def mine(key, state, context):
        return state

    with pytest.raises(InputError, match="must return Proposal"):
        run(design(samplers={"c": replace(SHORT, moves=mine)}), copied)

    def mine(key, state, context):
        return Proposal(state, np.nan)

    with pytest.warns(tmjax.TmjaxWarning, match="rejected in 4 replicates: 4 of sampler c in 007"):
        run(design(samplers={"c": replace(SHORT, moves=mine)}), copied)
    assert list(study.load(copied).summary().index.unique("sampler")) == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda text: text.replace(",", ";"), "not as the study wrote it"),
        (
            lambda text: text[: text.rindex("True") if "True" in text else text.rindex("False")],
            "not as the study",
        ),
        (lambda text: text + text.splitlines()[1].replace("NA", "other"), "twice"),
        (lambda text: "", "no table of results"),
    ],
)
def test_a_damaged_table_is_refused(copied, damage, words):
    (copied / "replicates.csv").write_text(damage((copied / "replicates.csv").read_text()))
    with pytest.raises(InputError, match=words):
        study.load(copied)


def test_a_folder_of_format_3_opens_whole():
    results = study.load(ROOT / "tests" / "reference" / "study_format_3")
    assert results.replicates.replicate.tolist() == [0, 1, 2, 4] and results.settings["replicates"] == 6


def test_maxima_of_blocks_have_their_law_and_both_likelihoods_see_them():
    cells = study.grid(
        {"t": TRUTH}, blocks=2000, block_size=10, likelihoods=["full", "stephenson-tawn", "censored"]
    )
    full, timed, censored = (datasets_of(cell, [3], 0)[0] for cell in cells)
    assert np.array_equal(full.z, timed.z) and full.times is None
    assert stats.kstest(np.exp(-1 / full.z[:, 0]), "uniform").pvalue > 0.001
    assert stats.binomtest(int((censored.z[:, 0] > censored.thresholds[0]).sum()), 2000, 0.05).pvalue > 0.001
    # In the limit a pair's maxima fall together with the probability 1 - α, and else by chance.
    together = int((timed.times[:, 0] == timed.times[:, 1]).sum())
    assert stats.binomtest(together, 2000, 0.7 + 0.3 / 10).pvalue > 0.001


def test_recovery_counts_the_clades_of_known_draws():
    deep, other = (0.9, [(0.6, [(0.3, [0, 1]), 2]), 3]), (0.9, [(0.6, [(0.3, [0, 2]), 1]), 3])
    draws = made_up_deep_fit([(deep, 0.3), (other, 0.7)], draws=5000).sample
    run_of = type("Run", (), {"sample": draws})
    row = study.recovery(
        study.Replicate(study.Cell("c", Tree.from_nested(deep, "wxyz")), 0, np.ones((1, 4)), run_of)
    )
    assert list(row.values())[:5] == [2, 1, 1, 1, 0]
    # Two of the six pairs are off by 0.7 · 0.3.
    assert list(row.values())[5:] == pytest.approx([0.7, 0.21 / np.sqrt(3)], abs=0.01)


def test_the_summary_pairs_speeds_and_has_known_intervals():
    speed = np.exp(np.random.default_rng(0).normal(size=263))
    rows = {"cell": "c", "replicate": range(263), "true_clades": 2, "false_above_half": 0, "device": "cpu"}
    rows |= {
        "true_above_half": 2 * (np.arange(263) < 81),
        "ess": speed,
        "converged": speed > 0.2,
        "own": speed,
    }
    rows = pd.concat(
        pd.DataFrame(rows).assign(sampler=name, seconds=x) for name, x in [("old", 2), ("new", 0.5)]
    )
    results = study.Results(rows, {"samplers": {"old": {}, "new": {}}})
    new = results.summary(intervals=True).loc["c", "new"]
    # Newcombe (1998), Statistics in Medicine 17, table I.
    assert [new.true_found_low, new.true_found_high] == pytest.approx([0.2553, 0.3662], abs=5e-5)
    assert [new.speedup_low, new.speedup, new.speedup_high] == pytest.approx([4] * 3)
    assert new.ess_per_second == pytest.approx(2 * stats.gmean(speed))
    assert [new.own_low, new.own_high] == pytest.approx(
        list(stats.ttest_1samp(speed, 0).confidence_interval())
    )

    figure = results.figure()
    assert [line.get_xdata()[0] for line in figure.axes[2].lines] == pytest.approx(
        [new.ess_per_second / x for x in (4, 1)]
    )
    assert f"{2 * (speed <= 0.2).sum()} of 526 runs did NOT converge" in figure.get_suptitle()
    mixed = study.Results(rows.assign(device=np.where(rows.sampler == "new", "A100", "cpu")))
    assert [caution.kind for caution in mixed.cautions] == ["not_converged", "mixed_devices"]
    gappy = study.Results(rows.assign(own=[None, *[True] * 525])).summary().own["c"]
    assert np.isnan(gappy.old) and gappy.new == 1
    assert np.isnan(mixed.summary().speedup["c", "old"])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: design(replace(CELL, name="../up")), "Rename '../up'"),
        (lambda: design([replace(CELL, name="A"), replace(CELL, name="a")]), "2 cells have the name"),
        (lambda: design(replace(CELL, truth=NESTED)), "must be one Tree"),
        (lambda: design(replace(CELL, likelihood="stephenson-tawn")), "block_size"),
        (lambda: design(replace(CELL, generator=lambda *given: by_numpy(*given).T)), r"shape \(40, 5\)"),
        (lambda: design(replace(CELL, generator=lambda *given: np.log(by_numpy(*given)))), "not positive"),
        (
            lambda: design(replace(CELL, generator=lambda key, *rest: by_numpy(jax.random.key(0), *rest))),
            "same data",
        ),
        (lambda: design(replace(CELL, generator=lambda *given: by_numpy(*given) * next(COUNT))), "each time"),
        (lambda: design(samplers=study.Sampler("paper", depth="any")), "two levels"),
        (lambda: design(samplers=study.Sampler(prior=tmjax.Prior(node_weight=2))), "no effect"),
        (lambda: design(scores=lambda replicate: {"seconds": 1}), "is taken"),
        (lambda: design(scores=lambda replicate: {"z": replicate.z}), "one number or text"),
    ],
)
def test_a_bad_design_is_refused_and_leaves_nothing(make, words, tmp_path):
    with pytest.raises(InputError, match=words):
        run(make(), tmp_path)
    assert not any(tmp_path.iterdir())


def test_other_margins_are_warned_of(tmp_path):
    uniform = replace(CELL, generator=lambda *given: np.exp(-1 / by_numpy(*given)))
    with pytest.warns(tmjax.TmjaxWarning, match="far from unit Fréchet"):
        run(design(uniform, SHORT, replicates=1), tmp_path)


@pytest.mark.parametrize(
    "cut", [True, pytest.param(False, marks=pytest.mark.slow)], ids=["cut down", "whole"]
)
def test_the_manuals_example(cut, tmp_path, monkeypatch):
    (example,) = blocks_of("own-study.md")
    if cut:
        example = example.replace("[30, 100]", "100").replace("replicates=20", "replicates=2")
    monkeypatch.chdir(tmp_path)
    exec(example, page := {"__name__": "manual"})
    summary = page["results"].summary().loc["deep-noisy-N100"]
    assert list(summary.index) == ["default", "exchange"]
    assert (summary.true_found > 0.85).all() and (summary.ess_per_second > 0).all()
    assert (tmp_path / "exchange.png").stat().st_size > 10_000
