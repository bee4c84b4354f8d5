"""Output that is piped in a code page without Greek letters."""

import io
import os
import subprocess
import sys

import pytest

import tmjax
from tests.report.made_up import made_up_fit
from tmjax.report.console import plain_console
from tmjax.report.terminal import print_summary


def printed(result, encoding):
    """The stream is strict, so that a character it lacks is an error."""
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    print_summary(result.to_dict(), plain_console(stream))
    stream.seek(0)
    return stream.read()


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_tables_stay_aligned_in_plain_words(encoding):
    fit = made_up_fit({(0, 0, 2): 0.8, (0, 1, 2): 0.2}, ["Zürich", "東京", "c"])
    for result in (fit, tmjax.Fits({"Łódź": fit, "b": fit})):
        rows = [line for line in printed(result, encoding).splitlines() if line.startswith(("|", "+"))]
        assert len(rows) > 4
        assert len(set(map(len, rows))) == 1
    shown = printed(fit, encoding)
    assert "\\u03b1" not in shown and "\\u6771" in shown
    assert ("α0" if encoding == "cp437" else "alpha0") in shown


def test_utf_8_keeps_the_symbols():
    assert "α0·α_k of V1, V2" in printed(made_up_fit({(0, 0, 2): 1}), "utf-8")


def test_the_help_falls_back_too():
    command = [sys.executable, "-m", "tmjax", "fit", "--help"]
    ended = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert "an alpha is exactly 1" in " ".join(ended.stdout.decode("cp1252").split())
