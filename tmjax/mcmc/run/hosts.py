"""Keep the hosts of a distributed run in agreement.

They make the same collective calls only while they decide alike. Whatever could differ between them (free
memory, rounding, the moment of a Ctrl-C) is therefore settled here. On one host nothing here does anything.
"""

import signal
import socket
import threading
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import Shaped
from numpy.typing import ArrayLike

from tmjax.base.memory import available_bytes
from tmjax.mcmc.run.devices import span_hosts


class Hosts:
    """The processes that own some devices. All of them must make the same calls, in the same order."""

    def __init__(self, devices: Sequence[Any]) -> None:
        self.several = span_hosts(devices)
        self.interrupted = False

    def gather(self, value: ArrayLike) -> Shaped[np.ndarray, "hosts ..."]:
        """Every host's value. It travels as bytes, which no setting of JAX rounds."""
        value = np.asarray(value)
        if not self.several:
            return value[None]
        gathered = np.array(multihost_utils.process_allgather(np.frombuffer(value.tobytes(), np.uint8)))
        return gathered.view(value.dtype).reshape(-1, *value.shape)

    def leading(self, value: ArrayLike) -> np.ndarray:
        """The first host's value."""
        return self.gather(value)[0]

    def smallest(self, value: int) -> int:
        return int(self.gather(np.int64(value)).min())

    def agree_on(self, description: str) -> bool:
        return len(set(self.gather(np.int64(zlib.crc32(description.encode()))))) == 1

    def available_bytes(self) -> int:
        """The memory that each may take. Those on one machine share what it has free."""
        machine = zlib.crc32(socket.gethostname().encode())
        sharing = int((self.gather(np.int64(machine)) == machine).sum())
        return self.smallest(available_bytes() // sharing)

    @contextmanager
    def noting_interrupts(self) -> Iterator[None]:
        """Turn the first Ctrl-C into `interrupted`, so that all hosts can stop after the same chunk."""
        if not self.several or threading.current_thread() is not threading.main_thread():
            yield
            return

        def note(number: int, frame: Any) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        before = signal.signal(signal.SIGINT, note)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, before)
