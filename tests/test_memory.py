from types import SimpleNamespace

import pytest

import tmjax
from tests.support import reference
from tmjax.base.memory import available_bytes
from tmjax.mcmc.run import hosts

JOB = "sys/fs/cgroup/slurm/job_7"
OLD_JOB = "sys/fs/cgroup/memory/slurm/job_7"
LIMITS = {
    "version 2, on the job above the task": {
        "proc/self/cgroup": "0::/slurm/job_7/task_0\n",
        f"{JOB}/task_0/memory.max": "max\n",
        f"{JOB}/memory.max": "9000\n",
        f"{JOB}/memory.current": "5000\n",
        f"{JOB}/memory.stat": "anon 4000\ninactive_file 1000\n",
    },
    "version 2, in a container": {
        "proc/self/cgroup": "0::/\n",
        "sys/fs/cgroup/memory.max": "6000\n",
        "sys/fs/cgroup/memory.current": "1000\n",
    },
    "version 1": {
        "proc/self/cgroup": "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7\n0::/\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "9223372036854771712\n",
        f"{OLD_JOB}/memory.limit_in_bytes": "9000\n",
        f"{OLD_JOB}/memory.usage_in_bytes": "5000\n",
        f"{OLD_JOB}/memory.stat": "inactive_file 3\ntotal_inactive_file 1000\n",
    },
    "version 1, in a container that hides its own path": {
        "proc/self/cgroup": "4:memory:/docker/abc\n",
        "sys/fs/cgroup/memory/memory.limit_in_bytes": "5000\n",
    },
}


def root_with(files, root):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)
    return root


@pytest.mark.parametrize("files", LIMITS.values(), ids=LIMITS)
def test_a_cgroups_limit_is_respected(tmp_path, files):
    assert available_bytes(root_with(files, tmp_path)) == 5000


@pytest.mark.parametrize("files", [{}, LIMITS["version 1"]], ids=["no cgroups", "a higher limit"])
def test_the_machines_free_memory_is_respected(tmp_path, monkeypatch, files):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=8000, available=3000))
    assert available_bytes(root_with(files, tmp_path)) == 3000


def test_a_fit_that_exceeds_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(hosts, "available_bytes", lambda: 10**8)
    with pytest.raises(tmjax.InputError, match=r"0\.1 GB is free"):
        tmjax.fit(reference("exact_posterior")[1]["z"], margins="frechet", draws=10**6)
