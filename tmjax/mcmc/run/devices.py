"""Find the devices that an engine runs on. `choice.py` decides between the engines."""

import os
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from tmjax.base.wording import flag
from tmjax.errors import InputError


class Placement(NamedTuple):
    engine: str  # "serial" or "batched"
    devices: list[Any]


def on_cpu(devices: Sequence[Any] | None = None) -> bool:
    return (devices or jax.devices())[0].platform == "cpu"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def describe_devices(devices: Sequence[Any]) -> str:
    """Name the devices for a message, as in "2 CPU cores" or "4 × NVIDIA A100"."""
    if on_cpu(devices):
        return f"{cores()} CPU core{'s' * (cores() > 1)}"
    kinds = Counter(device.device_kind for device in devices)
    return " and ".join(kind if count == 1 else f"{count} × {kind}" for kind, count in kinds.items())


def span_hosts(devices: Sequence[Any]) -> bool:
    return len({device.process_index for device in devices}) > 1


def place(engine: str | None, devices: Sequence[Any] | None = None) -> Placement:
    """Settle the engine, by default the one made for the devices. The serial one runs on the hosts' CPUs."""
    devices = list(devices or jax.devices())
    engine = engine or ("serial" if on_cpu(devices) else "batched")
    if engine == "serial" and not on_cpu(devices):
        try:
            devices = jax.devices("cpu") if span_hosts(devices) else jax.local_devices(backend="cpu")
        except RuntimeError:
            raise InputError(
                "The serial engine runs on the CPU, which JAX_PLATFORMS hides. Add cpu to that variable, "
                f"or leave out {flag('engine')}."
            ) from None
    return Placement(engine, devices)
