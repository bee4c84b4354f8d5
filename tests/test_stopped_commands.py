"""The command loses no work to a signal, a full disk or another run, and `tmjax extend` goes on."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tmjax
from tests.support import ROOT, full_disk, reference
from tmjax.base import interrupts
from tmjax.checkpoint import Checkpoint
from tmjax.commands import places
from tmjax.mcmc.output.collect import KeepDraws

pytestmark = pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
TABLE = pd.DataFrame(reference("exact_posterior")[1]["z"], columns=list("ABCDE"))
OPTIONS = {"margins": "frechet", "warmup": 40, "rungs": 1}
FLAGS = [*(word for name, value in OPTIONS.items() for word in (f"--{name}", str(value))), "--quiet"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("data.csv", index=False)
    # The report takes longer than all the rest.
    monkeypatch.setattr(places, "save_report", lambda result, folder: (folder / "report.html").touch())
    # A shell makes its background jobs ignore Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def fit(command):
    return lambda *more: command("fit", "data.csv", *FLAGS, "--chunk-size", 20, "--out", "my out", *more)


@pytest.fixture
def signal_in(monkeypatch):
    """Send a signal to this process, once, when a method is next called."""

    def arrange(owner, name, number):
        method, sent = getattr(owner, name), []

        def signalled(*arguments, **keywords):
            if not sent:
                sent.append(number)
                signal.raise_signal(number)
            return method(*arguments, **keywords)

        monkeypatch.setattr(owner, name, signalled)

    return arrange


def files_in(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def assert_is_unbroken(folder, draws):
    unbroken = tmjax.fit("data.csv", draws=draws, **OPTIONS)
    np.testing.assert_array_equal(tmjax.load(folder).sample.alpha, unbroken.sample.alpha)
    np.testing.assert_allclose(
        pd.read_csv(f"{folder}/coclustering.csv", index_col=0), unbroken.coclustering()
    )


def test_a_killed_run_is_finished_by_extend(command):
    arguments = ["fit", "data.csv", *FLAGS, "--draws", "400000", "--checkpoint-every", "0", "--out", "out"]
    with subprocess.Popen([sys.executable, "-m", "tmjax", *arguments]) as process:
        try:
            while process.poll() is None and not (
                Path("out/fit.nc").exists() and tmjax.load("out").run["draws"]
            ):
                time.sleep(0.2)
        finally:
            process.kill()
    saved = tmjax.load("out").run
    assert saved["stopped"] == "interrupted" and "summary.json" not in files_in("out")
    assert command("extend", "out", "--draws", 50)[0] == 0
    assert_is_unbroken("out", saved["draws"] + 50)


def test_sigterm_saves_and_exits_before_any_summary(fit, command, signal_in):
    signal_in(KeepDraws, "add", signal.SIGTERM)
    status, printed, said = fit("--draws", 100)
    assert (status, printed, files_in("my out")) == (143, "", ["fit.nc"])
    assert "being saved" in said and "\"tmjax extend 'my out'\"" in said
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert "tmjax extend 'my out'" in fit("--draws", 100)[2]
    assert command("extend", "my out")[0] == 0
    assert_is_unbroken("my out", 100)


def test_sigterm_in_the_warm_up_saves_too(fit, command, signal_in):
    signal_in(Checkpoint, "save_if_due", signal.SIGTERM)
    assert fit("--draws", 100)[0] == 143
    for reader in ("predict", "report"):
        status, _, said = command(reader, "my out")
        assert status == 2 and "no draws yet. Go on with \"tmjax extend 'my out'\"" in said
    assert command("extend", "my out")[0] == 0
    assert_is_unbroken("my out", 100)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_early_in_the_warm_up_replaces_nothing(number, fit, signal_in):
    fit("--draws", 30)
    signal_in(Checkpoint, "save_if_due", number)
    assert fit("--draws", 100, "--overwrite")[0] == 128 + number
    assert_is_unbroken("my out", 30)


@pytest.mark.parametrize("fails", [False, True], ids=["in a finaliser", "in a write that fails"])
def test_a_signal_whose_interrupt_is_dropped_still_stops_the_run(fails, fit, monkeypatch):
    def save_if_due(self, sites):
        if fails:
            with suppress(OSError), interrupts.deferred():
                signal.raise_signal(signal.SIGTERM)
                raise OSError
        with suppress(KeyboardInterrupt):
            if not fails:
                signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Checkpoint, "save_if_due", save_if_due)
    assert fit("--draws", 100)[0] == 143 and tmjax.load("my out").run["draws"] == 0


def test_a_report_of_a_stopped_run_is_replaced_when_it_goes_on(fit, command, signal_in):
    signal_in(KeepDraws, "add", signal.SIGTERM)
    fit("--draws", 100)
    Path("my out/report.html").write_text('<meta name="generator" content="tmjax 1">')
    assert command("extend", "my out")[0] == 0 and Path("my out/report.html").read_text() == ""
    assert_is_unbroken("my out", 100)


@pytest.mark.parametrize(
    ("owner", "name"),
    [(Checkpoint, "save"), (KeepDraws, "sample"), (tmjax.Fit, "to_dict"), (Checkpoint, "finish")],
)
def test_a_second_ctrl_c_loses_nothing_wherever_it_comes(owner, name, fit, signal_in):
    signal_in(KeepDraws, "add", signal.SIGINT)
    signal_in(owner, name, signal.SIGINT)
    status, printed, said = fit("--draws", 100)
    assert status == 0 and said.startswith("Stopping. Any draws so far are being saved")
    assert "interrupted after 20 draws" in printed + said
    assert_is_unbroken("my out", 20)


def test_a_second_ctrl_c_does_not_lose_an_answer_that_is_not_saved(command, signal_in):
    signal_in(KeepDraws, "add", signal.SIGINT)
    signal_in(tmjax.Fit, "to_dict", signal.SIGINT)
    status, printed, _ = command("fit", "data.csv", *FLAGS, "--chunk-size", 20, "--json")
    assert (status, json.loads(printed)["run"]["draws"]) == (0, 20)


def test_insisting_on_ctrl_c_skips_only_the_tables(fit, command, signal_in):
    signal_in(tmjax.Fit, "to_dict", signal.SIGINT)
    signal_in(Checkpoint, "finish", signal.SIGINT)
    assert (fit("--draws", 2000)[0], files_in("my out")) == (130, ["fit.nc"])
    status, _, said = command("extend", "my out")
    assert status == 0 and "No draws were added" in said
    assert_is_unbroken("my out", 2000)


@pytest.mark.parametrize(("owner", "name"), [(KeepDraws, "sample"), (tmjax.Fit, "to_datatree")])
def test_python_keeps_the_result_through_two_ctrl_cs_and_saves_on_sigterm(owner, name, signal_in):
    signal_in(KeepDraws, "add", signal.SIGINT)
    signal_in(owner, name, signal.SIGINT)
    options = OPTIONS | {"draws": 100, "chunk_size": 20}
    assert (
        tmjax.fit(TABLE, checkpoint="a.nc", **options).sample.draws == tmjax.load("a.nc").sample.draws == 20
    )
    signal_in(owner, name, signal.SIGTERM)
    with pytest.raises(SystemExit, match="143"):
        tmjax.fit(TABLE, checkpoint="b.nc", **options)
    assert tmjax.load("b.nc").sample.draws == 100


def test_the_warning_names_the_command_with_the_folder(fit, command):
    _, printed, said = fit("--draws", 20, "--json")
    assert "Go on with \"tmjax extend 'my out'\"." in said
    assert 'Go on with "tmjax extend DIR".' in json.loads(printed)["warnings"][0]
    assert "needs a fit that was run with --out" in "".join(
        command("fit", "data.csv", *FLAGS, "--draws", 20)[1:]
    )
    status, printed, _ = command("extend", "my out", "--json")
    assert status == 0 and json.loads(printed)["converged"]


def test_a_tally_is_extended_and_refused_where_draws_are_needed(fit, command):
    fit("--draws", 20, "--tally")
    assert command("extend", "my out", "--draws", 30)[0] == 0
    unbroken = tmjax.tally("data.csv", draws=50, **OPTIONS).coclustering()
    np.testing.assert_allclose(pd.read_csv("my out/coclustering.csv", index_col=0), unbroken)
    for reader in ("predict", "report"):
        status, _, said = command(reader, "my out")
        assert status == 2 and "holds a tally" in said


def test_extend_leaves_a_users_own_files_alone(command, tmp_path):
    tmjax.fit(TABLE, draws=20, checkpoint="fit.nc", **OPTIONS)
    (tmp_path / "margins.csv").write_text("mine")
    for draws, saved in ((25, "fit.nc"), (30, ".")):
        assert command("extend", saved, "--draws", 5)[0] == 0 and tmjax.load("fit.nc").sample.draws == draws
    assert files_in(".") == ["data.csv", "fit.nc", "margins.csv"]
    assert (tmp_path / "margins.csv").read_text() == "mine"


def test_a_full_disk_gives_the_answer_one_error_and_no_partial_file(fit, command):
    fit("--draws", 20)
    with full_disk():
        for arguments in (["fit", "data.csv", *FLAGS, "--draws", 20, "--out", "new"], ["extend", "my out"]):
            status, printed, said = command(*arguments)
            assert status == 2 and "A, B" in printed and said.count("Error: Could not write") == 1
    assert files_in("new") == []
    assert_is_unbroken("my out", 20)


@pytest.mark.parametrize("first", [["fit", "data.csv", *FLAGS, "--out"], ["extend"]], ids=["fit", "extend"])
def test_of_two_runs_into_one_folder_both_are_kept(first, command, monkeypatch):
    if first == ["extend"]:
        command("fit", "data.csv", *FLAGS, "--draws", 10, "--out", "out")
    begin = Checkpoint.begin

    def let_another_finish_first(self):
        monkeypatch.setattr(Checkpoint, "begin", begin)
        assert command(*first, "out", "--draws", 20)[0] == 0

    monkeypatch.setattr(Checkpoint, "begin", let_another_finish_first)
    status, _, said = command(*first, "out", "--draws", 40)
    assert status == 2 and "they were kept" in said and "out-2" in said
    earlier = 10 * (first == ["extend"])
    assert_is_unbroken("out", earlier + 20)
    assert_is_unbroken("out-2", earlier + 40)


def test_an_interval_without_a_folder_is_refused(command):
    status, _, said = command("fit", "data.csv", "--checkpoint-every", 5)
    assert status == 2 and "needs --out" in said


@pytest.mark.parametrize(
    ("given", "run"),
    [("a.csv --out x", "fit a.csv --out x"), ("extend x", "extend x")],
    ids=["fit", "extend"],
)
def test_the_slurm_script_starts_or_extends(given, run, tmp_path):
    (tmp_path / "srun").write_text('#!/bin/sh\necho "$@"\n')
    (tmp_path / "srun").chmod(0o755)
    script, path = ROOT / "scripts" / "slurm_fit.sh", f"{tmp_path}{os.pathsep}{os.environ['PATH']}"
    said = subprocess.check_output(
        ["bash", script, *given.split()], env=os.environ | {"PATH": path}, text=True
    )
    assert said == f"--wait=0 tmjax {run} --distributed\n"
    for name in ("slurm_fit.sh", "slurm_study.sh"):
        assert "#SBATCH --signal=TERM@120\n" in script.with_name(name).read_text().partition("set -e")[0]
