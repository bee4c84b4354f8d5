"""How the benchmark times rivals, and judges a figure against its target."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from tmjax.mcmc.run.devices import on_cpu

ROUNDS = 9
# How many times the full likelihood's target each kind may take.
ALLOWANCES = {"full": 1, "missing": 1.5, "censored": 1.5, "stephenson-tawn": 3}


def clock(job: Callable[[], Any]) -> np.ndarray:
    """Read the CPU clock and the wall clock, in seconds."""
    cpu, wall = time.process_time(), time.perf_counter()
    jax.block_until_ready(job())
    return np.array([time.process_time() - cpu, time.perf_counter() - wall])


def in_turns(*jobs: Callable[[], Any]) -> np.ndarray:
    """Time the jobs in turns, and return the seconds by job, round and clock."""
    return np.array([[clock(job) for job in jobs] for _ in range(ROUNDS)]).swapaxes(0, 1)


def ratio(first: np.ndarray, second: np.ndarray) -> float:
    """Compare CPU times on a CPU, and wall times on an accelerator."""
    return float(np.median((first / second)[:, 0 if on_cpu() else 1]))


def verdict(value: float, limit: float | None, at_least: bool = False) -> str:
    if limit is None:
        return ""
    met = value >= limit if at_least else value <= limit
    return f" [target {'≥' if at_least else '≤'} {limit:g}: {'met' if met else 'MISSED'}]"
