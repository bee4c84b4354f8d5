import json
import socket
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import tmjax
from tests.mcmc.sharded_run import deep_draws, draws, likelihood_of_divided_rows
from tests.support import ROOT
from tmjax.mcmc.run.devices import place
from tmjax.mcmc.run.hosts import join_job


def run_together(commands):
    processes = [
        subprocess.Popen([sys.executable, "-m", "tests.mcmc.sharded_run", *c], cwd=ROOT) for c in commands
    ]
    try:
        assert [process.wait(300) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def results_of(commands):
    run_together(commands)
    return [json.loads(output.read_text()) for output, *_ in commands]


def test_the_batched_engine_is_made_for_a_gpu_and_the_serial_one_runs_on_its_host():
    gpus = [SimpleNamespace(platform="gpu", process_index=0)]
    assert place(None, gpus) == ("batched", gpus)
    assert place("serial", gpus) == place(None) == ("serial", jax.devices("cpu"))


def test_two_devices_in_lockstep_give_the_draws_of_one_in_turn(tmp_path):
    (found,) = results_of([[tmp_path / "out"]])
    np.testing.assert_allclose(found["draws"], draws("serial"), rtol=1e-12)
    np.testing.assert_allclose(found["rows"], likelihood_of_divided_rows(), rtol=1e-5)


def test_a_users_shard_map_needs_no_options(tmp_path):
    (found,) = results_of([[tmp_path / "out", "shard_map"]])
    assert set(found["chains"].values()) == {4}
    for divided, whole in found["values"]:
        assert whole[:2] != whole[2:]
        np.testing.assert_allclose(divided, whole, rtol=1e-5)


@pytest.mark.slow
def test_two_devices_give_the_deep_trees_of_one(tmp_path):
    (found,) = results_of([[tmp_path / "out", "deep"]])
    np.testing.assert_allclose(found, deep_draws(), rtol=1e-9)


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    address, folder = free_address(), tmp_path_factory.mktemp("hosts")
    return results_of([[folder / str(process), address, str(process)] for process in range(2)])


def test_two_processes_give_the_draws_of_one(hosts):
    for host in hosts:
        np.testing.assert_allclose(host["draws"], draws("serial"), rtol=1e-12)


@pytest.mark.parametrize("difference", ["data", "shape", "seed"])
def test_every_host_refuses_a_run_that_differs_between_them(hosts, difference):
    assert all("different data or settings" in host[difference] for host in hosts)


def test_hosts_share_the_smallest_memory_and_the_first_ones_decisions(hosts):
    assert hosts[0]["capped"] == hosts[1]["capped"]
    stopped, made, _ = hosts[0]["capped"]
    assert stopped == "cap"
    assert 1000 < made < 6_000_000 / 2 / (4 * 48 * 5)


def test_ctrl_c_on_one_host_stops_all_after_the_same_chunk(hosts):
    assert hosts[0]["interrupted"] == hosts[1]["interrupted"]
    stopped, made = hosts[0]["interrupted"]
    assert stopped == "interrupted"
    assert 0 < made <= 100


def test_the_first_host_may_take_its_time_to_save(tmp_path):
    address = free_address()
    run_together([[tmp_path / str(process), address, str(process), "command"] for process in range(2)])
    assert tmjax.load(tmp_path / "0").sample.draws == 50
    assert (tmp_path / "0" / "report.html").exists()
    assert not (tmp_path / "1").exists()


@pytest.mark.parametrize(
    ("environment", "method"),
    [
        ({"SLURM_STEP_NUM_TASKS": "8"}, None),
        ({"SLURM_STEP_NUM_TASKS": "8", "PMI_SIZE": "8"}, None),
        ({"OMPI_COMM_WORLD_SIZE": "8", "OMPI_MCA_orte_hnp_uri": "1.0;tcp://127.0.0.1:1"}, None),
        ({"OMPI_COMM_WORLD_SIZE": "8"}, "mpi4py"),
        ({"PMI_SIZE": "8", "MPI_LOCALNRANKS": "8", "SLURM_STEP_NUM_TASKS": "8"}, "mpi4py"),
    ],
    ids=["srun", "srun with PMI", "Open MPI 4", "Open MPI 5", "MPICH within SLURM"],
)
def test_launchers_that_jax_does_not_know_go_through_mpi4py(monkeypatch, environment, method):
    asked = []
    monkeypatch.setattr("os.environ", environment)
    monkeypatch.setattr(jax.distributed, "initialize", lambda **options: asked.append(options))
    monkeypatch.setattr("tmjax.mcmc.run.hosts.find_spec", lambda name: object())
    join_job()
    assert asked == [{"cluster_detection_method": method}]
    if method:
        monkeypatch.setattr("tmjax.mcmc.run.hosts.find_spec", lambda name: None)
        with pytest.raises(tmjax.InputError, match="pip install mpi4py"):
            join_job()


@pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
def test_sigterm_on_one_host_saves_the_run_and_ends_all(tmp_path):
    address = free_address()
    run_together([[tmp_path / "out", address, str(process), "terminated"] for process in range(2)])
    unbroken = tmjax.fit(tmp_path / "data0.csv", margins="frechet", sampler="paper", warmup=10, draws=200)
    np.testing.assert_allclose(tmjax.load(tmp_path / "out").sample.alpha, unbroken.sample.alpha, rtol=1e-12)
