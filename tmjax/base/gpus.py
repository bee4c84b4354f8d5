"""Find the machine's GPUs without asking JAX, and say why JAX might not see them."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

# JAX's installation guide gives the lowest compute capability and driver for each version of CUDA.
_NEEDS = {13: (7.5, 580), 12: (5.2, 525)}


class Hardware(NamedTuple):
    """The compute capability of the machine's oldest GPU, and the major version of its driver."""

    capability: float
    driver: int


def _ask_nvidia_smi(*arguments: str) -> str:
    """Return what nvidia-smi prints, or an empty string if it is missing or does not answer."""
    if not (program := shutil.which("nvidia-smi")):
        return ""
    try:
        return subprocess.run([program, *arguments], capture_output=True, text=True, timeout=20).stdout
    except (OSError, subprocess.TimeoutExpired):
        return ""


def nvidia_gpus() -> list[str]:
    """Return the names of the machine's NVIDIA GPUs. Without a driver the list is empty."""
    names = re.findall(r"^GPU \d+: (.+?)(?: \(UUID.*)?$", _ask_nvidia_smi("-L"), re.MULTILINE)
    # A container may have the device files but lack nvidia-smi.
    return names or ["NVIDIA GPU" for _ in Path("/dev").glob("nvidia[0-9]*")]


def nvidia_hardware() -> Hardware | None:
    """Describe the machine's oldest GPU, or return None if nvidia-smi is missing or too old to tell."""
    answer = _ask_nvidia_smi("--query-gpu=compute_cap,driver_version", "--format=csv,noheader")
    found = re.findall(r"^(\d+\.\d+), *(\d+)\.", answer, re.MULTILINE)
    return min((Hardware(float(capability), int(driver)) for capability, driver in found), default=None)


def installed_plugins() -> dict[str, str]:
    """Return the version of each CUDA plugin of JAX that is installed, by the name of its package."""
    packages = ((package.name.lower().replace("_", "-"), package) for package in metadata.distributions())
    return {name: package.version for name, package in packages if re.fullmatch(r"jax-cuda\d+-plugin", name)}


def why_unseen(
    plugins: Mapping[str, str],
    jaxlib_version: str,
    environment: Mapping[str, str] = os.environ,
    hardware: Hardware | None = None,
    system: str = sys.platform,
) -> str:
    """Return the likeliest reason that JAX does not see the machine's GPU, with the remedy."""
    if system == "win32":
        return "JAX has no CUDA on Windows itself. Install tmjax under WSL 2, where that is experimental."
    for name in ("JAX_PLATFORMS", "JAX_PLATFORM_NAME"):
        if environment.get(name) and not re.search("cuda|gpu", environment[name]):
            return f"{name} is set to {environment[name]!r}. Unset it."
    if environment.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles"):
        return "CUDA_VISIBLE_DEVICES hides it. Unset that, or ask your scheduler for a GPU."
    usable = [cuda for cuda in _NEEDS if hardware is None or not _lacks(hardware, cuda)]
    if hardware and not usable:
        return f"{_lacks(hardware, min(_NEEDS))} Update the driver if that is at fault, or use the CPU."
    install = f"pip install 'jax[cuda{usable[0]}]'"
    if hardware is None:
        install += ", or 'jax[cuda12]' for a driver below 580 or a GPU older than a T4, such as a V100"
    return _fault_of_plugins(plugins, jaxlib_version, hardware, install)


def _lacks(hardware: Hardware, cuda: int) -> str | None:
    """Say why this version of CUDA cannot run on the hardware, or return None if it can."""
    capability, driver = _NEEDS.get(cuda, (0, 0))
    if hardware.capability < capability:
        return f"CUDA {cuda} needs compute capability {capability}, and this GPU has {hardware.capability}."
    if hardware.driver < driver:
        return f"CUDA {cuda} needs driver {driver} or later, and this one is {hardware.driver}."
    return None


def _fault_of_plugins(
    plugins: Mapping[str, str], jaxlib_version: str, hardware: Hardware | None, install: str
) -> str:
    if not plugins:
        return f"JAX's CUDA plugin is not installed. Run {install}."
    if len(plugins) > 1:
        return (
            f"{' and '.join(sorted(plugins))} are both installed, and collide. Uninstall both, each with its "
            f"-pjrt, and run {install}."
        )
    ((plugin, version),) = plugins.items()
    cuda = int(re.sub(r"\D", "", plugin))
    if hardware and (lack := _lacks(hardware, cuda)):
        return f"{lack} Uninstall {plugin} and jax-cuda{cuda}-pjrt, and run {install}."
    # Advise the same version of CUDA again, since a second plugin would collide with this one.
    mend = f"pip install 'jax[cuda{cuda}]'"
    if version != jaxlib_version:
        return f"{plugin} is {version} but jaxlib is {jaxlib_version}. Run {mend}."
    advice = f"{plugin} could not start, perhaps for lack of its CUDA libraries. Run {mend}."
    if hardware is None and cuda in _NEEDS:
        capability, driver = _NEEDS[cuda]
        advice += f" It also needs compute capability {capability} and driver {driver}, or later ones."
    return advice
