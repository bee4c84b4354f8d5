"""The benchmark on a system that lacks what Linux has. Nothing here is timed."""

import os
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from scripts.yardsticks import compiled, ptx
from tests.support import reference
from tmjax import Tree
from tmjax.model.deep.prior import log_shape_priors

benchmark = pytest.importorskip("scripts.benchmark", reason="needs the resource module")


def test_peak_memory_is_in_megabytes_on_macos_too(monkeypatch):
    for system, counted in (("linux", 300 * 1024), ("darwin", 300 * 1024**2)):
        monkeypatch.setattr(sys, "platform", system)
        monkeypatch.setattr("resource.getrusage", lambda _, peak=counted: SimpleNamespace(ru_maxrss=peak))
        assert benchmark.peak_megabytes() == 300


def test_a_kernel_is_charged_its_dearest_branch_and_one_round_of_a_loop():
    body = """
        add.f64 %a, %a, %a;
        @%p1 bra $dear;
        add.f64 %a, %a, %a;
        bra.uni $loop;
$dear:
        add.f64 %a, %a, %a;
        add.f64 %a, %a, %a;
$loop:
        add.f64 %a, %a, %a;
        @!%p2 bra $loop;
        add.f64 %a, %a, %a;
        ret;
    """
    assert ptx.longest_path(body, lambda operation: int(operation == "add.f64")) == 5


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


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("c++"), reason="needs a C++ compiler")
def test_the_deep_yardstick_has_the_right_likelihood_and_climbs():
    case = next(
        case for case in reference("deep_likelihoods") if case["kind"] == "full" and len(case["z"][0]) > 8
    )
    z, tree = np.array(case["z"]), Tree.from_nested(case["tree"])
    arguments = z, tree.pair_alpha(), log_shape_priors(tree.size, 1)
    assert compiled.deep_sampler(*arguments, tree)(0) == pytest.approx(
        np.array(case["log_likelihood"], float).sum()
    )
    from_one_node = compiled.deep_sampler(*arguments, Tree.from_nested((0.99, list(range(tree.size)))))
    assert from_one_node(2000) > from_one_node(0)
