"""The choice between a GPU and its host, with a stand-in for JAX's list of devices."""

from types import SimpleNamespace

import jax
import numpy as np
import pytest

import tmjax
from experiments.simulation_study import design
from tests.support import reference
from tmjax.base.host import float64_on_host
from tmjax.commands.output import deliver
from tmjax.mcmc.run import choice
from tmjax.mcmc.run.choice import Load, choose_placement, loads_of
from tmjax.mcmc.run.plan import Plan
from tmjax.mcmc.target import space_of
from tmjax.model.likelihood.observations import Dataset
from tmjax.study import Sampler, jobs
from tmjax.study.design import Arm

LARGE = [Load(1, 400, 15)]


def gpu(host=0):
    return SimpleNamespace(platform="gpu", device_kind="NVIDIA A100", process_index=host)


@pytest.fixture(autouse=True)
def machine_with_a_gpu(monkeypatch):
    devices, local_devices = jax.devices, jax.local_devices
    monkeypatch.setattr(jax, "devices", lambda backend=None: devices(backend) if backend else [gpu()])
    monkeypatch.setattr(
        jax, "local_devices", lambda backend=None: local_devices(backend=backend) if backend else [gpu()]
    )
    monkeypatch.setattr(choice, "cores", lambda: 8)


@pytest.mark.parametrize(
    ("plan", "work", "depth", "engine"),
    [
        (Plan(), [Load(1, 382, 7)], 2, "serial"),
        (Plan(), [Load(1, 382, 7)], "any", "serial"),
        (Plan(), [Load(1, 47, 79)], "any", "serial"),
        (Plan("paper"), LARGE, 2, "serial"),
        (Plan(chains=1024), LARGE, 2, "batched"),
        (Plan(), [Load(250, 400, 15)], 2, "batched"),
        (Plan("paper", chains=1), [Load(1000, 400, 15)], 2, "batched"),
        (Plan(chains=1024), [Load(1, 40, 4)], 2, "serial"),
    ],
    ids=[
        "plain",
        "deep",
        "wide",
        "paper",
        "many chains",
        "many sites",
        "a study",
        "too short to compile for",
    ],
)
def test_only_much_work_goes_to_the_gpu(plan, work, depth, engine):
    placement, why = choose_placement(plan, work, space_of(depth))
    assert (placement.engine, placement.devices[0].platform) == (
        engine,
        "cpu" if engine == "serial" else "gpu",
    )
    assert all(words in why for words in (f"the {engine} engine", "NVIDIA A100", "CPU core", "`engine="))


def test_more_cores_keep_more_work_on_the_cpu(monkeypatch):
    monkeypatch.setattr(choice, "cores", lambda: 256)
    assert choose_placement(Plan(chains=1024), LARGE).placement.engine == "serial"


@pytest.mark.parametrize(("engine", "chains", "platform"), [("batched", 4, "gpu"), ("serial", 1024, "cpu")])
def test_the_option_overrides_the_choice(engine, chains, platform):
    placement, why = choose_placement(Plan(chains=chains, engine=engine), LARGE)
    assert (placement.engine, placement.devices[0].platform) == (engine, platform)
    assert "asks" in why


def test_hosts_do_not_each_choose_for_themselves():
    placement, why = choose_placement(Plan(), LARGE, devices=[gpu(0), gpu(1)])
    assert (placement.engine, len(placement.devices), "several hosts" in why) == ("batched", 2, True)


def test_a_hidden_cpu_leaves_the_gpu(monkeypatch):
    def hidden(backend):
        raise RuntimeError("Unknown backend cpu")

    monkeypatch.setattr(jax, "local_devices", hidden)
    placement, why = choose_placement(Plan(), LARGE)
    assert (placement.engine, "JAX_PLATFORMS" in why) == ("batched", True)
    with float64_on_host():
        assert (jax.config.jax_enable_x64, jax.config.jax_default_device) == (True, None)


def test_without_a_gpu_there_is_nothing_to_explain():
    assert choose_placement(Plan(chains=1024), LARGE, devices=jax.devices("cpu")) == (
        ("serial", jax.devices("cpu")),
        None,
    )


def test_rows_that_are_wholly_censored_or_missing_are_no_work():
    z = np.array([[1, 9], [1, 1], [np.nan, np.nan], [9, np.nan]])
    datasets = [Dataset(z, thresholds=np.full(2, 5)), Dataset(z), Dataset(np.ones((7, 3)))]
    assert loads_of(datasets) == [Load(2, 2.5, 2), Load(1, 7, 3)]


def test_the_study_chooses_by_its_replicates():
    (cell,) = design.grid(["clayton"], [15], [0.9], [400], ["full"])
    arm = Arm(cell.for_study(), "default", Sampler("paper"))
    engines = [jobs.with_engine(Plan("paper", chains=1), arm, count).engine for count in (8, 1000)]
    assert engines == ["serial", "batched"]


@pytest.mark.filterwarnings("ignore::tmjax.errors.TmjaxWarning")
def test_a_plain_fit_samples_on_the_cpu_and_says_why(capsys, tmp_path):
    fit = tmjax.fit(
        np.array(reference("exact_posterior")[1]["z"]), margins="frechet", draws=100, progress=True
    )
    assert (fit.run["engine"], fit.run["device"], fit.settings["engine"]) == ("serial", "cpu", None)
    assert "4 chains should take" in fit.run["why"]
    assert fit.run["why"] in capsys.readouterr().err


@pytest.fixture
def default_device_of_each_program():
    seen = {}

    def note(event, seconds, fun_name=None, **_):
        if event.endswith("backend_compile_duration"):
            seen[fun_name] = jax.config.jax_default_device

    jax.monitoring.register_event_duration_secs_listener(note)
    yield seen
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.mark.filterwarnings("ignore::tmjax.errors.TmjaxWarning")
def test_the_rest_of_a_plain_fit_stays_on_the_cpu_too(default_device_of_each_program, tmp_path):
    fit = tmjax.fit(10 + np.log(reference("exact_posterior")[1]["z"]), draws=100)
    deliver(fit, tmp_path, as_json=True)
    fit.exceedance({"V1": 12, "V2": 12})
    # The sampler's arguments are put on its device, so it needs no default.
    default_device_of_each_program.pop("jit(run_chunk)", None)
    assert len(default_device_of_each_program) >= 4  # the margins, their effect, the scores and the pairs
    assert set(default_device_of_each_program.values()) == {jax.devices("cpu")[0]}
