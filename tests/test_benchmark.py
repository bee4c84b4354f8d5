"""The benchmark on a system that lacks what Linux has. Nothing here is timed."""

import os
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from scripts.yardsticks import compiled
from tests.support import reference

benchmark = pytest.importorskip("scripts.benchmark", reason="needs the resource module")


def test_peak_memory_is_in_megabytes_on_macos_too(monkeypatch):
    for system, counted in (("linux", 300 * 1024), ("darwin", 300 * 1024**2)):
        monkeypatch.setattr(sys, "platform", system)
        monkeypatch.setattr("resource.getrusage", lambda _, peak=counted: SimpleNamespace(ru_maxrss=peak))
        assert benchmark.peak_megabytes() == 300


def test_the_part_that_confines_cores_says_when_it_cannot(monkeypatch, capsys):
    monkeypatch.delattr(os, "sched_setaffinity", raising=False)
    benchmark.use_cores(15)
    assert "not measured" in capsys.readouterr().out


@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_the_yardstick_builds_without_a_vector_library_and_says_so(monkeypatch, capsys):
    monkeypatch.setattr(compiled, "_VECTOR_LIBRARIES", [("-lno_such_library",)])
    monkeypatch.setattr(compiled, "_function", compiled._function.__wrapped__)
    z = np.array(reference("exact_posterior")[1]["z"])
    # One cluster at α = 1 is independence, whose log density is that of the margins.
    found = compiled.repeated_log_likelihood(z, np.zeros(5, int), 1.0, np.ones(5))(1)
    assert found == pytest.approx(np.sum(-2 * np.log(z) - 1 / z))
    assert "flatter" in capsys.readouterr().out
