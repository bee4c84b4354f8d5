"""A task's place in a SLURM job: its share of the work, and its GPU."""

from collections.abc import Mapping, MutableMapping
from typing import NamedTuple

from tmjax.base.gpus import nvidia_gpus

# SLURM numbers the batch script, and the shell of an interactive job, as steps from here up.
_FIRST_SPECIAL_STEP = 0xFFFFFFF0


class Task(NamedTuple):
    rank: int = 0
    tasks: int = 1
    rank_on_node: int = 0
    on_node: int = 1  # the most tasks that any node has


def own_task(environment: Mapping[str, str]) -> Task:
    """Only `srun` starts several tasks. A batch script is one, though it also sees the job's SLURM_NTASKS."""
    step = environment.get("SLURM_STEP_ID") or environment.get("SLURM_STEPID")
    count = environment.get("SLURM_STEP_NUM_TASKS")
    if not (step or count) or int(step or 0) >= _FIRST_SPECIAL_STEP:
        return Task()
    # Written like "4(x2),3" for two nodes of 4 tasks and one of 3.
    by_node = environment.get("SLURM_STEP_TASKS_PER_NODE") or environment.get("SLURM_TASKS_PER_NODE") or "1"
    return Task(
        rank=int(environment.get("SLURM_PROCID", 0)),
        tasks=int(count or environment.get("SLURM_NTASKS", "1")),
        rank_on_node=int(environment.get("SLURM_LOCALID", 0)),
        on_node=max(int(node.partition("(")[0]) for node in by_node.split(",")),
    )


def take_own_gpu(task: Task, environment: MutableMapping[str, str]) -> None:
    """Hide all but one GPU from a task that has company. It must run before JAX looks for devices."""
    if task.tasks == 1:
        return
    if "CUDA_VISIBLE_DEVICES" in environment:
        visible = [name.strip() for name in environment["CUDA_VISIBLE_DEVICES"].split(",") if name.strip()]
    else:
        visible = [str(index) for index in range(len(nvidia_gpus()))]
    # SLURM may have given the task GPUs that no other task sees.
    bound = "SLURM_GPUS_PER_TASK" in environment
    if visible:
        environment["CUDA_VISIBLE_DEVICES"] = visible[task.rank_on_node % len(visible)]
    if 0 < len(visible) < task.on_node and not bound:
        # Some tasks share a GPU, and JAX would give the first of them three quarters of its memory.
        sharing = -(-task.on_node // len(visible))
        environment.setdefault("XLA_PYTHON_CLIENT_MEM_FRACTION", f"{0.75 / sharing:.3f}")
