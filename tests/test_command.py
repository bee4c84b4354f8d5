import dataclasses
import json
import os
import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import tmjax
from tests.report.made_up import deep_logistic
from tests.support import ROOT, reference
from tmjax.commands.flags import with_flags_of
from tmjax.data.options import DataOptions
from tmjax.margins.options import MarginOptions
from tmjax.mcmc.run.plan import Plan

NAMES = ["[bold]", "<script>", "=A1", "$x_1$", ":smile:"]
QUICK = ["--margins", "frechet", "--warmup", "200", "--draws", "600"]


@pytest.fixture
def file(tmp_path):
    pd.DataFrame(reference("exact_posterior")[1]["z"], columns=NAMES).to_csv(
        tmp_path / "maxima.csv", index=False
    )
    return tmp_path / "maxima.csv"


def test_two_variables_get_one_tree_and_its_alpha(command, file):
    status, out, _ = command("fit", file, *QUICK, "--sampler", "paper", "--columns", "<script>,:smile:")
    assert status == 0
    assert "<script> and :smile:: the only tree" in out
    assert re.search(r" α +0\.\d\d \(", out)


def test_json_is_alone_on_standard_output_and_is_saved(command, file, tmp_path):
    status, out, err = command("fit", file, *QUICK, "--json", "--out", tmp_path / "run")
    summary = json.loads(out)
    assert status == 0
    assert "sampling" in err
    assert (
        summary
        == json.loads((tmp_path / "run" / "summary.json").read_text())
        == tmjax.load(tmp_path / "run").to_dict()
    )
    assert (summary["variables"], summary["n_blocks"], summary["run"]["draws"]) == (NAMES, 40, 600)
    assert summary["trees"][0]["clusters"] == [["[bold]"], ["<script>", ":smile:"], ["=A1"], ["$x_1$"]]
    np.testing.assert_array_equal(np.diag(summary["coclustering"]), 1)
    assert "'=A1" in (tmp_path / "run" / "coclustering.csv").read_text()

    saved = (tmp_path / "run" / "fit.nc").read_bytes()
    status, _, err = command("fit", file, *QUICK, "--out", tmp_path / "run")
    assert (status, (tmp_path / "run" / "fit.nc").read_bytes()) == (2, saved)
    assert "--overwrite" in err
    assert command("fit", file, *QUICK, "--tally", "--out", tmp_path / "run", "--overwrite")[0] == 0
    assert isinstance(tmjax.load(tmp_path / "run"), tmjax.Tally)


def test_the_table_shows_names_as_text(command, file, monkeypatch):
    monkeypatch.setenv("COLUMNS", "120")
    status, out, _ = command("fit", file, *QUICK, "--tree", "<script>,:smile:")
    assert status == 0
    assert "[bold] | <script>, :smile: | =A1 | $x_1$" in out
    assert re.search(r"α0·α_k of <script>, :smile: +0\.\d\d \(0\.\d\d–0\.\d\d\)", out)
    assert re.search(r"0\.\d\d \(0\.\d\d–0\.\d\d\)  ├─● <script>, :smile:", out)
    assert "The chains agree" in out


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tmjax.errors.TmjaxWarning")
@pytest.mark.parametrize("flags", [[], ["--tally"], ["--by", "site"], ["--tree", "(((a,c),e),(b,d));"]])
def test_any_depth_prints_and_saves_the_true_tree(command, tmp_path, flags):
    z = deep_logistic(np.random.default_rng(0), 400, (0.9, [(0.6, [(0.25, [0, 2]), 4]), (0.4, [1, 3])]))
    table = pd.DataFrame(z, columns=list("abcde"))
    table = table.assign(site=np.repeat(["north", "south"], 200)) if "--by" in flags else table
    table.to_csv(tmp_path / "z.csv", index=False)
    status, out, err = command("fit", tmp_path / "z.csv", *QUICK, "--depth", "any", *flags, "--out", tmp_path)
    trees = (tmp_path / "consensus.nwk").read_text().splitlines()
    assert (status, len(trees)) == (0, 2 if "--by" in flags else 1)
    assert "could not be" not in err and (tmp_path / "report.html").exists() == ("--tally" not in flags)
    assert out.count("│ ├─● a, c\n") == out.count("└─● b, d\n") == len(trees)
    for tree in trees:
        assert tmjax.Tree.from_newick(tree).clades() == [["a", "c", "e"], ["a", "c"], ["b", "d"]]


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--columns", "nope,=A1"], "nope"),
        (["--block", "week"], "--block"),
        (["--chains", "0"], "--chains"),
        (["--atom", "1"], "--atom"),
    ],
)
def test_bad_input_is_one_message_and_status_2(command, file, flags, words):
    status, out, err = command("fit", file, *flags)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert words in err


def test_an_output_path_that_is_a_file_is_refused_before_the_run(command, file):
    status, _, err = command("fit", file, "--out", file / "run")
    assert status == 2
    assert "not a folder" in err


@pytest.mark.parametrize("failure", [TypeError("a broken library"), OSError(28, "No space left on device")])
def test_the_answer_is_printed_whatever_stops_the_saving(command, file, tmp_path, monkeypatch, failure):
    def fail(*arguments):
        raise failure

    monkeypatch.setattr(tmjax.Fit, "to_datatree", fail)
    status, out, err = command("fit", file, *QUICK, "--json", "--out", tmp_path / "out")
    assert json.loads(out)["variables"] == NAMES
    assert status == 2
    assert failure.args[-1] in err
    assert "Traceback" not in err


def test_the_engine_is_a_flag_and_is_reported(command, file):
    serial, batched = (
        json.loads(command("fit", file, *QUICK, "--sampler", "paper", "--json", *flags)[1])
        for flags in ([], ["--engine", "batched"])
    )
    assert (serial["run"]["engine"], batched["run"]["engine"]) == ("serial", "batched")
    assert batched["coclustering"] == serial["coclustering"]


def test_a_newer_jax_does_without_the_hint_says_so_and_gives_the_same_fit(command, file):
    """In a new process, where the hint and the compiler's options cannot be used unnoticed."""
    program = """
import sys, jax, tmjax.model.native as native, tmjax.cli
jax.__version__, jax.__version_info__ = "0.99.0", (0, 99, 0)
native._CPU_OPTIONS["an_option_that_was_removed"] = 1
sys.modules["jax.experimental.xla_metadata"] = sys.modules["jax.experimental.scheduling_groups"] = None
tmjax.cli.main(sys.argv[1:])
"""
    arguments = ["fit", str(file), *QUICK, "--sampler", "paper", "--json"]
    ended = subprocess.run(
        [sys.executable, "-c", program, *arguments], capture_output=True, text=True, cwd=ROOT
    )
    assert ended.returncode == 0, ended.stderr
    assert "JAX 0.99.0 is newer than tmjax was tested with" in ended.stderr
    assert json.loads(ended.stdout)["coclustering"] == json.loads(command(*arguments)[1])["coclustering"]


def test_help_does_not_import_jax():
    code = "import sys, atexit; atexit.register(lambda: print(sorted(sys.modules))); "
    code += "from tmjax.cli import main; main(['--help'])"
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "demo" in out
    assert "'jax'" not in out


def test_the_list_of_commands_cuts_no_summary_short(command):
    listed = " ".join(command("--help")[1].split("Commands:")[1].split())
    assert "..." not in listed
    assert "what is set aside, and the first maxima." in listed


def test_the_help_of_a_flag_goes_on_over_several_lines():
    @dataclasses.dataclass
    class Options:
        """Two options.

        Attributes:
            first: it begins here and
                goes: on
                to the end.
            second: it is short.

        Examples:
            second: this is no help.
        """

        first: int | None = None
        second: int | None = None

    app = typer.Typer(rich_markup_mode=None)
    app.command()(with_flags_of(Options)(lambda file, **options: None))
    shown = " ".join(CliRunner().invoke(app, "--help").output.split())
    assert re.search(
        r"--first \S+ It begins here and goes: on to the end. --second \S+ It is short. --", shown
    )


def test_every_option_has_a_flag_in_the_manual(command):
    pages = "reference/command.md", "tasks/data.md"
    manual = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in pages)
    shown = command("fit", "--help")[1]
    flags = {
        "--" + f.name.replace("_", "-")
        for c in (DataOptions, MarginOptions, Plan)
        for f in dataclasses.fields(c)
    }
    listed = set(re.findall(r"^  (--[a-z-]+)", shown, re.MULTILINE)) - {"--help"}
    assert flags <= listed
    assert [flag for flag in listed if not re.search(rf"[` ]{flag}\b", manual)] == []


@pytest.mark.skipif(sys.platform != "linux", reason="sets the cache folder the Linux way")
@pytest.mark.parametrize("off", ["", "1"])
def test_compiled_programs_go_to_the_users_cache_unless_it_is_off(tmp_path, off):
    code = (
        "import jax; from tmjax.base.cache import use_compilation_cache as use; use(); "
        "jax.config.update('jax_persistent_cache_min_compile_time_secs', 0); jax.jit(lambda x: x + 1)(1)"
    )
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "TMJAX_NO_CACHE": off}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    assert any(tmp_path.glob("tmjax/jax/*-cache")) == (not off)


def test_the_demo_finds_its_tree(command):
    status, out, err = command("demo", "--json")
    summary = json.loads(out)
    assert (status, summary["converged"]) == (0, True)
    assert "simulated" in err
    assert summary["trees"][0]["clusters"] == [["CO", "NO", "NO2"], ["O3", "temperature"], ["wind"]]
