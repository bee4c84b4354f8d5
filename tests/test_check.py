"""`tmjax check` passes on a right device, and fails on a wrong one."""

import jax
import numpy as np
import pytest

from tests.support import reference
from tmjax import Prior
from tmjax.base import gpus
from tmjax.mcmc.run.devices import place
from tmjax.selfcheck import answers, speed


@pytest.fixture
def gpu(tmp_path, monkeypatch):
    """A driver that lists a GPU."""
    program = tmp_path / "nvidia-smi"
    program.write_text('#!/bin/sh\necho "GPU 0: Tesla [bold]T4 (UUID: GPU-1)"\n')
    program.chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")


def test_the_known_values_are_the_references():
    known = answers.known()
    assert all(case in reference("likelihoods") for case in known["likelihoods"])
    assert known["posterior"].items() <= reference("exact_posterior")[0].items()


def test_this_machine_is_right_and_a_gpu_that_jax_misses_is_named(command, gpu):
    status, out, err = command("check")
    assert (status, out.count("  ok  ")) == (0, 4)
    assert "are right" in out
    assert "This machine has a GPU (Tesla [bold]T4), but JAX does not see it." in err
    assert "Your GPU was not tested" in out


def test_a_wrong_likelihood_a_wrong_sampler_and_a_failing_device_are_caught(command, monkeypatch):
    def fail(*arguments):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: out of memory")

    right = answers.log_likelihood
    monkeypatch.setattr(answers, "log_likelihood", lambda *given, **options: right(*given, **options) + 1e-7)
    monkeypatch.setattr(answers, "Prior", lambda: Prior(atom=0.55))
    monkeypatch.setattr(speed, "WarmChains", fail)
    status, out, _ = command("check")
    assert (status, out.count("FAILED")) == (1, 3)
    assert "WRONG: do not trust" in out
    assert "out of memory" in out


def test_draws_that_do_not_repeat_are_caught(monkeypatch):
    plan, seeds = answers.Plan, iter(range(2))
    monkeypatch.setattr(answers, "Plan", lambda **options: plan(seed=next(seeds), **options))
    assert not answers.check_repetition(place(None)).passed


def test_nan_is_never_close():
    assert answers.relative_error(np.array([-np.inf, np.nan]), np.array([-np.inf, 1])) == np.inf
    assert answers.relative_error(np.array([-np.inf, 1]), np.array([-np.inf, 1])) == 0


@pytest.mark.parametrize(
    ("gains", "words"),
    [
        ((30, 0), "It is worth using: "),
        ((1.2, 9), "only with --precision float32"),
        ((0.3, 1), "not worth using"),
    ],
)
def test_the_verdict_on_speed(gains, words):
    assert words in speed.advice(*gains, "8 CPU cores")


@pytest.mark.parametrize(
    ("plugins", "environment", "words"),
    [
        ({}, {}, "plugin is not installed"),
        ({}, {"JAX_PLATFORMS": "cpu"}, "JAX_PLATFORMS is set to 'cpu'"),
        ({"jax-cuda13-plugin": "0.12.1"}, {"CUDA_VISIBLE_DEVICES": ""}, "CUDA_VISIBLE_DEVICES hides it"),
        ({"jax-cuda12-plugin": "0.12.1", "jax-cuda13-plugin": "0.12.1"}, {}, "both installed"),
        ({"jax-cuda13-plugin": "0.10.2"}, {}, "is 0.10.2 but jaxlib is 0.12.1"),
        ({"jax-cuda13-plugin": "0.12.1"}, {"JAX_PLATFORMS": "cuda,cpu"}, "could not start"),
    ],
)
def test_the_reason_that_jax_misses_a_gpu(plugins, environment, words):
    assert words in gpus.why_unseen(plugins, "0.12.1", environment, system="linux")


@pytest.mark.parametrize(
    ("hardware", "plugins", "words"),
    [
        ((8.0, 580), {}, "Run pip install 'jax[cuda13]'."),
        ((7.5, 590), {}, "Run pip install 'jax[cuda13]'."),
        ((8.0, 550), {}, "Run pip install 'jax[cuda12]'."),
        ((7.0, 580), {}, "Run pip install 'jax[cuda12]'."),
        (
            (7.0, 580),
            {"jax-cuda13-plugin": "0.12.1"},
            "7.5, and this GPU has 7.0. Uninstall jax-cuda13-plugin",
        ),
        ((8.0, 550), {"jax-cuda13-plugin": "0.12.1"}, "needs driver 580 or later"),
        ((8.0, 580), {"jax-cuda12-plugin": "0.10.2"}, "Run pip install 'jax[cuda12]'."),
        ((3.7, 470), {}, "CUDA 12 needs compute capability 5.2"),
        ((8.0, 470), {}, "CUDA 12 needs driver 525"),
    ],
)
def test_the_advice_suits_both_the_gpu_and_its_driver(hardware, plugins, words):
    assert words in gpus.why_unseen(plugins, "0.12.1", {}, gpus.Hardware(*hardware), "linux")


def test_windows_is_sent_to_wsl_and_to_no_plugin():
    advice = gpus.why_unseen({}, "0.12.1", {}, gpus.Hardware(8.9, 581), "win32")
    assert ("WSL 2" in advice, "pip" in advice) == (True, False)


@pytest.mark.parametrize(
    ("answer", "hardware"),
    [("8.0, 580.65.06\n7.0, 580.65.06\n", (7.0, 580)), ('Field "compute_cap" is not a valid field.', None)],
)
def test_the_oldest_gpu_decides(monkeypatch, answer, hardware):
    monkeypatch.setattr(gpus, "_ask_nvidia_smi", lambda *arguments: answer)
    assert gpus.nvidia_hardware() == hardware


def test_an_unknown_engine_is_refused(command):
    status, _, err = command("check", "--engine", "gpu")
    assert (status, "batched, serial" in err) == (2, True)
