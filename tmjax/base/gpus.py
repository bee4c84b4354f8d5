"""Find the machine's GPUs without asking JAX, and say why JAX might not see them."""

import os
import re
import shutil
import subprocess
from collections.abc import Mapping
from importlib import metadata
from pathlib import Path


def nvidia_gpus() -> list[str]:
    """Their names, from the driver. Empty if there is no driver."""
    if program := shutil.which("nvidia-smi"):
        try:
            listing = subprocess.run([program, "-L"], capture_output=True, text=True, timeout=20).stdout
        except (OSError, subprocess.TimeoutExpired):
            listing = ""
        if names := re.findall(r"^GPU \d+: (.+?)(?: \(UUID.*)?$", listing, re.MULTILINE):
            return names
    # A container may have the devices and not the program.
    return ["NVIDIA GPU" for _ in Path("/dev").glob("nvidia[0-9]*")]


def installed_plugins() -> dict[str, str]:
    """The versions of JAX's CUDA plugins, by package."""
    packages = ((package.name.lower().replace("_", "-"), package) for package in metadata.distributions())
    return {name: package.version for name, package in packages if re.fullmatch(r"jax-cuda\d+-plugin", name)}


def why_unseen(
    plugins: Mapping[str, str], jaxlib_version: str, environment: Mapping[str, str] = os.environ
) -> str:
    """The likeliest reason that JAX does not see a GPU that is there, with the remedy."""
    install = "pip install 'jax[cuda13]', or 'jax[cuda12]' if nvidia-smi shows a CUDA version below 13"
    for name in ("JAX_PLATFORMS", "JAX_PLATFORM_NAME"):
        if environment.get(name) and not re.search("cuda|gpu", environment[name]):
            return f"{name} is set to {environment[name]!r}. Unset it."
    if environment.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles"):
        return "CUDA_VISIBLE_DEVICES hides it. Unset that, or ask your scheduler for a GPU."
    if not plugins:
        return f"JAX's CUDA plugin is not installed. Run {install}."
    if len(plugins) > 1:
        return (
            f"{' and '.join(sorted(plugins))} are both installed, and collide. Uninstall one, with its -pjrt."
        )
    ((plugin, version),) = plugins.items()
    if version != jaxlib_version:
        return f"{plugin} is {version} but jaxlib is {jaxlib_version}. Run {install}."
    return (
        f"{plugin} could not start: its CUDA libraries may be missing, or the driver too old. Run {install}."
    )
