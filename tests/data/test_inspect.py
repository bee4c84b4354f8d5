"""`tmjax inspect`."""

import json
import subprocess
import sys

import pytest

from tests.data.test_agency_files import FILES
from tmjax.cli import main


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as stopped:
        main(["inspect", *map(str, arguments)])
    return stopped.value.code, *capsys.readouterr()


def test_it_shows_what_was_understood_without_jax():
    code = (
        "import sys, tmjax.cli\n"
        "try: tmjax.cli.main(['inspect', sys.argv[1], '--block', 'year'])\n"
        "finally: assert 'jax' not in sys.modules"
    )
    done = subprocess.run(
        [sys.executable, "-c", code, FILES / "prose_header.txt"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    for part in (
        "header in row 4",
        "dated by yyyy, mm",
        "5 blocks of a year",
        "Set aside: yyyy",
        "First maxima",
    ):
        assert part in done.stdout


def test_json_and_repeated_flags(capsys, daily, saved):
    path = saved(daily.assign(CO=daily.CO.fillna(-999), NO=daily.NO.mask(daily.CO.isna(), 77777)).to_csv())
    code, out, _ = run(
        capsys, path, "--missing", "CO=-999", "--missing", "NO=77777", "--block", "month", "--json"
    )
    found = json.loads(out)
    assert (code, found["files"][0]["header_row"], found["files"][0]["dated_by"]) == (0, 1, ["date"])
    assert found["first_maxima"][0] == {
        "block": "2001-01-01",
        "values": daily[:31].drop("2001-01-06").max().to_dict(),
    }
    assert found["left_out"]["NO"]["missing values"] == 2


def test_an_error_follows_what_was_understood(capsys):
    code, out, error = run(capsys, FILES / "stations")
    assert code == 2 and "header in row 3, dated by DATE" in out and "--names-from" in error


def test_names_stay_text_and_sites_are_shown(capsys, maxima, saved):
    named = maxima.set_axis(["[bold]x", "\x1b[2Jy", "z"], axis=1)
    paths = [saved((k * named[:12]).to_csv(), f"s{k}.csv") for k in range(1, 6)]
    code, out, _ = run(capsys, *paths, "--by", "file")
    assert code == 0 and "[bold]x" in out and "\x1b" not in out
    assert "Site s5: 12 blocks" in out and out.count("Few blocks") == 1
