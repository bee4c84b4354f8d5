import json
import shutil
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

from experiments.simulation_study import design, tables
from experiments.simulation_study.__main__ import main, parse
from tests.model.test_simulate import both_below
from tests.support import ROOT
from tmjax import study
from tmjax.model.simulate import student_t
from tmjax.study.folder import FORMAT_VERSION, OF_THE_MACHINE

SMOKE = ["--preset", "smoke", "--generator", "student"]
COMMITTED = ROOT / "experiments" / "simulation_study" / "results"
GENERATOR_NAMES = {"clayton": "Clayton", "student": "Student-*t*"}


def results(folder):
    return study.load(folder).replicates.drop(columns=OF_THE_MACHINE, errors="ignore")


def test_the_default_grid_is_the_papers():
    options = parse(["--preset", "paper", "--out", "unused"])
    cells = design.grid(
        options.generator, options.variables, options.alpha0, options.blocks, options.likelihood
    )
    assert len(set(cells)) == 90
    assert (options.replicates, options.warmup + options.draws, options.warmup) == (1000, 15_000, 3000)


def assert_kept(saved, folder):
    """A replicate that was run again would have other times."""
    now = saved[["cell", "replicate"]].merge(study.load(folder).replicates)
    pd.testing.assert_frame_equal(now[saved.columns], saved, check_dtype=False)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    assert main([*SMOKE, "--out", str(folder)]) == 0
    return folder


class TestSmoke:
    def test_it_finds_the_strong_cluster_and_draws(self, finished):
        table = results(finished)
        assert len(table) == 18
        assert table.partition_found_1.all()
        assert table.within_1_median.nunique() > 12
        # Blocks of 100 Student-t rows are more dependent than their limit, whose α is 0.3.
        coefficient = -100 * np.log(both_below(student_t, np.exp(-1 / 100), None, 0.98))
        assert abs(table.within_1_median.mean() - np.log2(coefficient)) < 4.5 * table.within_1_median.sem()
        assert any(finished.glob("figures/*.png"))

    def test_it_resumes_after_a_kill_with_the_same_results(self, finished, tmp_path):
        command = [sys.executable, "-m", "experiments.simulation_study", *SMOKE, "--out", str(tmp_path)]
        with subprocess.Popen(command, cwd=ROOT) as process:
            while process.poll() is None and not any(tmp_path.glob("batches/[!.]*.csv")):
                time.sleep(0.005)
            process.kill()
        saved = study.load(tmp_path).replicates
        assert 0 < len(saved) < 18
        assert main([*SMOKE, "--out", str(tmp_path)]) == 0
        assert_kept(saved, tmp_path)
        pd.testing.assert_frame_equal(results(tmp_path), results(finished))

    def test_hosts_run_each_replicate_once(self, finished, tmp_path):
        for host in "01":
            assert main([*SMOKE, "--out", str(tmp_path / host), "--hosts", "2", "--host", host]) == 0
        both = pd.concat([results(tmp_path / host) for host in "01"])
        pd.testing.assert_frame_equal(
            both.sort_values(["alpha0", "replicate"], ignore_index=True),
            results(finished).sort_values(["alpha0", "replicate"], ignore_index=True),
        )

    @pytest.mark.parametrize("version", [1, 2, 3])
    def test_a_folder_of_each_format_resumes_with_another_batch_and_engine(self, finished, tmp_path, version):
        folder = shutil.copytree(ROOT / "tests" / "reference" / f"study_format_{version}", tmp_path / "run")
        saved = study.load(folder).replicates
        assert 0 < len(saved) < 6
        flags = ["--alpha0", "0.9", "--batch", "5", "--engine", "batched" if version == 1 else "serial"]
        assert main([*SMOKE, *flags, "--out", str(folder)]) == 0
        assert_kept(saved, folder)
        assert not any(folder.glob("batches/*.csv"))
        wanted = results(finished).query("alpha0 == 0.9").reset_index(drop=True)
        pd.testing.assert_frame_equal(results(folder), wanted, check_dtype=False, check_like=True)

    def test_a_later_format_is_refused(self, finished, tmp_path, capsys):
        folder = shutil.copytree(finished, tmp_path / "run")
        (folder / "settings.json").write_text(json.dumps({"format_version": FORMAT_VERSION + 1}))
        for flags in ([], ["--figures-only"]):
            assert main([*SMOKE, "--out", str(folder), *flags]) == 2
            assert "Upgrade tmjax" in capsys.readouterr().err

    def test_a_result_that_two_hosts_made_counts_once(self, finished, tmp_path):
        folder = shutil.copytree(finished, tmp_path / "run")
        pd.read_csv(folder / "replicates.csv").assign(cpu_seconds=1).to_csv(
            folder / "batches/x.csv", index=False
        )
        pd.testing.assert_frame_equal(results(folder), results(finished))

    def test_it_says_that_it_is_short_and_whether_chains_are_stuck(self, finished, tmp_path, capsys):
        folder = shutil.copytree(finished, tmp_path / "run")
        assert main([*SMOKE, "--out", str(folder)]) == 0
        before, after = capsys.readouterr().err.split("Running the")
        assert "short: 200 + 400 iterations" in before
        assert "short: 200 + 400 iterations" in after
        assert "No chain of the 18 replicates was stuck" in after

        rows = pd.read_csv(folder / "replicates.csv")
        rows.loc[:1, "partition"] = "1 2 3 4"
        rows.to_csv(folder / "replicates.csv", index=False)
        # With no preset named, the folder's own settings must be the ones reported.
        assert main(["--out", str(folder), "--figures-only"]) == 0
        said = capsys.readouterr().err
        assert "short: 200 + 400 iterations" in said
        assert "2 of 18 replicates were stuck" in said
        assert "student-D4-a0.8-N100-full (2 of 6)" in said

    def test_other_settings_are_refused(self, finished, capsys):
        assert main([*SMOKE, "--out", str(finished), "--seed", "1"]) == 2
        assert "seed is 0, not 1" in capsys.readouterr().err
        assert main([*SMOKE, "--out", str(finished), "--sampler", "auto"]) == 2
        assert "sampler is paper, not auto" in capsys.readouterr().err

    def test_a_users_move_joins_the_sampler(self, finished, tmp_path, capsys):
        (tmp_path / "mine.py").write_text(
            "def faulty(key, state, context):\n    return state, float('nan')\n"
        )
        flags = [*SMOKE, "--alpha0", "1", "--moves", f"{tmp_path / 'mine.py'}:faulty", "--out"]
        assert main([*flags, str(finished)]) == 2
        assert main([*flags, str(tmp_path / "run")]) == 0
        assert (results(tmp_path / "run").invalid > 100).all()
        assert "Warning: Proposals with a NaN ratio" in capsys.readouterr().err


@pytest.fixture(scope="module")
def committed():
    return results(COMMITTED / "all")


@pytest.fixture(scope="module")
def manual():
    return (ROOT / "docs" / "background" / "simulation-study.md").read_text(encoding="utf-8")


class TestCommittedResults:
    def test_their_seeds_still_give_them(self, committed, tmp_path):
        cell = design.Cell("student", 4, 1.0, 100, "full")
        saved = committed.merge(pd.DataFrame([cell])).head(4)
        four = study.Design(
            cell.for_study(), study.Sampler("paper", chains=1), replicates=4, scores=study.clusters
        )
        again = study.run(four, tmp_path).replicates
        # Other hardware may make other draws. Their medians would differ by about 0.002, and those of other
        # data by 0.03 or more.
        medians = ["within_1_median", "within_2_median"]
        np.testing.assert_allclose(again[medians], saved[medians], atol=0.01)

    def test_the_manual_has_their_counts(self, committed, manual):
        cells = tables.cells(committed.assign(cpu_seconds=0))
        assert (len(cells), set(cells.replicates)) == (90, {100})
        full = cells.query("likelihood == 'full' and variables > 4")
        others = full.query("blocks > 100 or alpha0 > 0.8")
        assert (
            len(others) == len(full) - 4 and f"in {100 * others.partition_right.min():.0f} or more" in manual
        )
        for (variables, blocks), row in cells.query("likelihood != 'full'").groupby(["variables", "blocks"]):
            found = 100 * row.partition_right.sum()
            assert f"| {variables} | {blocks} | {row.stuck.sum()} | {found:.0f} |" in manual

    def test_the_manual_has_the_rates_of_the_large_cells(self, manual):
        weak = tables.rates(results(COMMITTED / "paper")).query("within == 0.7")
        assert weak.replicates.tolist() == [1000] * 22
        for (variables, generator, blocks), row in weak.groupby(["variables", "generator", "blocks"]):
            cell = f"| {variables} | {GENERATOR_NAMES[generator]} |" + f" {blocks} |" * (variables == 4)
            assert f"{cell} {' | '.join(f'{100 * share:.3g}%' for share in row.partition_rate)} |" in manual


def test_jax_looks_for_devices_only_after_a_task_has_chosen_its_own():
    program = "import experiments.simulation_study.__main__, jax; jax.config.update('jax_num_cpu_devices', 2)"
    assert subprocess.run([sys.executable, "-c", program], cwd=ROOT).returncode == 0
