"""Build and call the C++ yardsticks."""

import ctypes
import os
import platform
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

_FLAGS = "-O3", "-ffast-math", "-std=c++17", "-shared", "-fPIC"
# Vectorised exp and log, from glibc or from macOS.
_VECTOR_LIBRARIES = ("-lmvec", "-lm"), ("-fveclib=Darwin_libsystem_m",)
_DOUBLES, _INTEGERS = (np.ctypeslib.ndpointer(kind, flags="C") for kind in (np.float64, np.int32))


def _build(library: Path, name: str) -> None:
    """Compile with the best flags that the compiler takes. CXX names another compiler than c++."""
    compiler, source = os.environ.get("CXX", "c++"), Path(__file__).with_name(name)
    tuning = "-mcpu=native" if platform.machine() in ("arm64", "aarch64") else "-march=native"
    for flags in (*((tuning, *vectorised) for vectorised in _VECTOR_LIBRARIES), ()):
        try:
            built = subprocess.run(
                [compiler, *_FLAGS, "-o", library, source, *flags], capture_output=True, text=True
            )
        except OSError as error:
            raise SystemExit(
                f"The yardstick needs a C++ compiler ({error}). Install one, or name it in CXX."
            ) from None
        if built.returncode == 0:
            if not flags:
                print("The C++ here is neither tuned nor vectorised, so the ratios to it flatter tmjax.")
            return
    raise SystemExit(f"{compiler} could not build the yardstick:\n{built.stderr}")


@cache
def _function(source: str, name: str, *own_arguments: Any) -> Any:
    """Each C++ function takes a count and then log z with its shape, and returns a log-likelihood."""
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / "yardstick.so"
        _build(library, source)
        function = getattr(ctypes.CDLL(str(library)), name)
    function.argtypes = ctypes.c_int, _DOUBLES, ctypes.c_int, ctypes.c_int, *own_arguments
    function.restype = ctypes.c_double
    return function


def repeated_log_likelihood(
    z: Float[np.ndarray, "N D"], labels: Int[np.ndarray, " D"], alpha0: float, alpha: Float[np.ndarray, " K"]
) -> Callable[[int], float]:
    """Return a function of the number of evaluations to make."""
    function = _function("loglik.cpp", "loglik_repeated", _INTEGERS, ctypes.c_double, _DOUBLES)
    log_z = np.ascontiguousarray(np.log(z).T)
    return lambda repeats: function(repeats, log_z, *log_z.shape, labels.astype(np.int32), alpha0, alpha)


def deep_sampler(
    z: Float[np.ndarray, "N D"],
    pairs: Float[np.ndarray, "D D"],
    log_shape: Float[np.ndarray, " D"],
    start: Any,
) -> Callable[[int], float]:
    """Return a function that evaluates so many proposals, sampling from the tree `start` on."""
    function = _function("deep_sampler.cpp", "sample_deep", _DOUBLES, _DOUBLES, _INTEGERS, _DOUBLES)
    log_z, tree = (
        np.ascontiguousarray(np.log(z).T),
        (np.array(start.order, np.int32), np.array(start.heights)),
    )
    return lambda evaluations: function(evaluations, log_z, *log_z.shape, pairs, log_shape, *tree)
