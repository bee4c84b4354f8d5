"""How the study's work is divided among hosts, GPUs and batches."""

from collections import Counter
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from experiments.simulation_study import design
from experiments.simulation_study.__main__ import parse
from tmjax.mcmc.run.devices import Placement
from tmjax.mcmc.run.plan import Plan
from tmjax.study import Sampler, jobs, slurm
from tmjax.study.design import Arm

GRID = design.grid(["clayton", "student"], [4, 10, 15], design.ALPHA0, design.BLOCKS, None)
CELLS = [cell.for_study() for cell in GRID]
LARGEST = Arm(CELLS[-1], "default", Sampler("paper"))
BATCH_SCRIPT = {"SLURM_JOB_ID": "7", "SLURM_NTASKS": "8", "SLURM_PROCID": "0", "SLURM_LOCALID": "0"}
SRUN = BATCH_SCRIPT | {
    "SLURM_STEP_ID": "0",
    "SLURM_STEP_NUM_TASKS": "8",
    "SLURM_STEP_TASKS_PER_NODE": "4(x2)",
    "SLURM_PROCID": "6",
    "SLURM_LOCALID": "2",
}


@given(
    st.lists(st.sampled_from(CELLS), min_size=1, max_size=5, unique=True),
    st.integers(1, 60),
    st.lists(st.integers(1, 70), min_size=1, max_size=9),
    st.sets(st.integers(0, 59)),
)
def test_whatever_the_hosts_batches_each_missing_replicate_is_run_once(cells, replicates, sizes, done):
    run = []
    for host, size in enumerate(sizes):
        share = jobs.shares(cells, replicates, host, len(sizes))
        for job in jobs.make_jobs(share, lambda cell: done, lambda cell, size=size: size):
            assert 0 < len(job.replicates) <= size
            run += [(job.arm, replicate) for replicate in job.replicates]
    assert Counter(run) == Counter((cell, r) for cell in cells for r in range(replicates) if r not in done)


def test_hosts_get_equal_work_in_whole_cells():
    shares = [jobs.shares(CELLS, 1000, host, 8) for host in range(8)]
    costs = [sum(cell.cost * len(replicates) for cell, replicates in share.items()) for share in shares]
    assert max(costs) < 1.001 * min(costs)
    assert all(sum(0 < len(replicates) < 1000 for replicates in share.values()) <= 2 for share in shares)


def test_a_gpu_takes_as_many_replicates_as_fit_it_and_its_host(monkeypatch):
    def batch(device_bytes, host_bytes, **plan):
        gpu = SimpleNamespace(
            platform="gpu", process_index=0, memory_stats=lambda: {"bytes_limit": device_bytes}
        )
        monkeypatch.setattr(jobs, "place", lambda engine, devices: Placement("batched", [gpu]))
        monkeypatch.setattr(jobs, "available_bytes", lambda: host_bytes)
        return jobs.default_batch(LARGEST, Plan("paper", **{"chains": 1} | plan))

    assert jobs.default_batch(LARGEST, Plan("paper")) == 25
    assert batch(12e9, 10e9) >= 1000
    assert 25 < batch(1e9, 10e9) < 1000
    assert 25 < batch(12e9, 1e9) < 1000
    assert batch(12e9, 10e9, chains=4) == batch(12e9, 10e9) // 4


@pytest.mark.parametrize(
    ("environment", "share"),
    [
        ({}, (0, 1)),
        (BATCH_SCRIPT, (0, 1)),
        (BATCH_SCRIPT | {"SLURM_STEP_ID": "4294967290"}, (0, 1)),
        (SRUN, (6, 8)),
        (SRUN | {"SLURM_STEP_NUM_TASKS": "1", "SLURM_PROCID": "0"}, (0, 1)),
    ],
    ids=["no SLURM", "batch script", "interactive shell", "srun", "srun -n 1"],
)
def test_only_srun_divides_the_work(monkeypatch, environment, share):
    monkeypatch.setattr("os.environ", environment)
    options = parse(["--out", "unused"])
    assert (options.host, options.hosts) == share


@pytest.mark.parametrize(
    ("given", "visible", "fraction"),
    [
        (SRUN | {"CUDA_VISIBLE_DEVICES": "4,5,6,7"}, "6", None),
        (SRUN, "2", None),
        (SRUN | {"CUDA_VISIBLE_DEVICES": "3", "SLURM_GPUS_PER_TASK": "1"}, "3", None),
        (SRUN | {"CUDA_VISIBLE_DEVICES": "GPU-a,GPU-b"}, "GPU-a", "0.375"),
        (SRUN | {"CUDA_VISIBLE_DEVICES": ""}, "", None),
        (BATCH_SCRIPT | {"CUDA_VISIBLE_DEVICES": "0,1,2,3"}, "0,1,2,3", None),
    ],
    ids=["the node's", "not confined", "bound by SLURM", "fewer than tasks", "none", "batch script"],
)
def test_each_task_takes_its_own_gpu(monkeypatch, given, visible, fraction):
    monkeypatch.setattr(slurm, "nvidia_gpus", lambda: ["A100"] * 4)
    environment = dict(given)
    slurm.take_own_gpu(slurm.own_task(environment), environment)
    assert environment["CUDA_VISIBLE_DEVICES"] == visible
    assert environment.get("XLA_PYTHON_CLIENT_MEM_FRACTION") == fraction
