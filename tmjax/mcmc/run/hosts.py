"""Bring the hosts of a distributed run together, and keep them in agreement.

They make the same collective calls only while they decide alike. Whatever could differ between them (free
memory, rounding, the moment of a Ctrl-C) is therefore settled here. On one host `Hosts` does nothing.
"""

import os
import socket
import zlib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from importlib.util import find_spec
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Shaped
from numpy.typing import ArrayLike

from tmjax.base.interrupts import intercepted
from tmjax.base.memory import available_bytes
from tmjax.errors import InputError
from tmjax.mcmc.run.devices import span_hosts

# The mpirun of Open MPI sets the first, and that of MPICH or Intel MPI the second. SLURM's srun sets neither.
_MPIRUN_VARIABLES = "OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS"


def join_job() -> None:
    """Join the other tasks of the SLURM or MPI job that started this process."""
    # JAX knows the mpirun of Open MPI up to version 4 by this variable. Any other needs mpi4py, or JAX may
    # take each task for the first of the SLURM job around it.
    known = "OMPI_MCA_orte_hnp_uri" in os.environ
    needs_mpi4py = not known and any(name in os.environ for name in _MPIRUN_VARIABLES)
    if needs_mpi4py and find_spec("mpi4py") is None:
        raise InputError(
            "--distributed needs mpi4py under this mpirun, as under any but that of Open MPI 4 or older. "
            "Run `pip install mpi4py`, or start the tasks with srun."
        )
    try:
        jax.distributed.initialize(cluster_detection_method="mpi4py" if needs_mpi4py else None)
    except ValueError as error:
        raise InputError(
            f"--distributed found no job to join ({error}). Start it with srun or mpirun."
        ) from None


class Hosts:
    """The processes that own some devices. All of them must make the same calls, in the same order."""

    def __init__(self, devices: Sequence[Any]) -> None:
        self.several = span_hosts(devices)
        self.interrupted = False

    def gather(self, value: ArrayLike) -> Shaped[np.ndarray, "hosts ..."]:
        """Collect every host's value. It travels as bytes, which no setting of JAX rounds."""
        value = np.asarray(value)
        if not self.several:
            return value[None]
        gathered = np.array(multihost_utils.process_allgather(np.frombuffer(value.tobytes(), np.uint8)))
        return gathered.view(value.dtype).reshape(-1, *value.shape)

    def leading(self, value: ArrayLike) -> np.ndarray:
        """Return the first host's value."""
        return self.gather(value)[0]

    def smallest(self, value: int) -> int:
        return int(self.gather(np.int64(value)).min())

    def available_bytes(self) -> int:
        """Find the memory that each host may take. Those on one machine share what it has free."""
        machine = zlib.crc32(socket.gethostname().encode())
        sharing = int((self.gather(np.int64(machine)) == machine).sum())
        return self.smallest(available_bytes() // sharing)

    def common(self, arrays: Any, settings: str) -> Any:
        """Return the first host's arrays. Each host fits its own margins, and may round them differently."""
        different = InputError(
            "The hosts have different data or settings. Start every task with the same files and options."
        )
        description = settings + repr(jax.tree.map(np.shape, arrays))
        if len(set(self.gather(np.int64(zlib.crc32(description.encode()))))) > 1:
            raise different

        def first_copy(values: np.ndarray) -> np.ndarray:
            copies = self.gather(values)
            if not np.allclose(copies[1:], copies[0], rtol=1e-3, equal_nan=True):
                raise different
            return copies[0]

        return jax.tree.map(first_copy, arrays)

    def noting_interrupts(self) -> AbstractContextManager[None]:
        """Turn the first interrupt into `interrupted`, so that all hosts can stop after the same chunk."""

        def note(interrupt: Callable[[], None]) -> None:
            try:
                interrupt()
            except KeyboardInterrupt:
                if self.interrupted:
                    raise
                self.interrupted = True

        return intercepted(note) if self.several else nullcontext()
