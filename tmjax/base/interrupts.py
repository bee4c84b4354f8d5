"""Let Ctrl-C and SIGTERM stop a run only where that loses nothing."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

_SIGNALS = signal.SIGINT, signal.SIGTERM
# A shell gives this status to a process that a signal ended, with the signal's number added.
_SIGNAL_STATUS = 128
STOPPED_STATUSES = tuple(_SIGNAL_STATUS + number for number in _SIGNALS)


@contextmanager
def _handled_by(handlers: dict[signal.Signals, Any]) -> Iterator[None]:
    """Set signal handlers for a while. Only the main thread may, and only it is ever interrupted."""
    if threading.current_thread() is not threading.main_thread():
        handlers = {}
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextmanager
def intercepted(decide: Callable[[Callable[[], None]], None]) -> Iterator[None]:
    """Hand each interrupt to `decide`, as a function that does what the signal would have done."""

    def handle(usual: Callable[..., None], *arguments: Any) -> None:
        decide(partial(usual, *arguments))

    usual = {number: signal.getsignal(number) for number in _SIGNALS}
    with _handled_by({number: partial(handle, one) for number, one in usual.items() if callable(one)}):
        yield


@contextmanager
def deferred() -> Iterator[None]:
    """Hold interrupts back until the block ends, so that what it changes never gets out of step."""
    held: list[Callable[[], None]] = []
    try:
        with intercepted(held.append):
            yield
    finally:
        for interrupt in held:
            interrupt()


class StopRequests:
    """Turns the first Ctrl-C or SIGTERM into a KeyboardInterrupt, and keeps later ones from doing harm.

    Args:
        answer: called at once for every signal.
        sigterm: whether SIGTERM is caught as well. Otherwise it ends the process as usual.
        overlooked: how many presses of Ctrl-C are only answered, before one interrupts.

    Attributes:
        requested: whether any signal has come. Python drops an interrupt that hits a finaliser, so look here.
        terminated: whether one of the signals was SIGTERM.
        has_interrupted: whether one of them raised KeyboardInterrupt.
    """

    def __init__(
        self, answer: Callable[[], None] = lambda: None, *, sigterm: bool = True, overlooked: int = 0
    ) -> None:
        self._answer, self._signals = answer, _SIGNALS if sigterm else _SIGNALS[:1]
        self._interrupts, self._overlooked = True, overlooked
        self.requested = self.terminated = self.has_interrupted = False

    @contextmanager
    def taken(self) -> Iterator["StopRequests"]:
        """Take the signals over, except for any that the caller ignores or handles itself."""
        usual = signal.SIG_DFL, signal.default_int_handler
        with _handled_by({n: self._receive for n in self._signals if signal.getsignal(n) in usual}):
            yield self

    def hold(self) -> None:
        """Let no signal interrupt from now on."""
        self._interrupts = False

    @property
    def status(self) -> int:
        """The exit status of a process that this stopped."""
        return _SIGNAL_STATUS + (signal.SIGTERM if self.terminated else signal.SIGINT)

    def _receive(self, number: int, frame: Any) -> None:
        self.requested = True
        self.terminated |= number == signal.SIGTERM
        self._overlooked -= 1
        interrupts = self._interrupts and (self.terminated or self._overlooked < 0)
        if interrupts:
            self._interrupts, self.has_interrupted = False, True
        # The signal may have come in the middle of other printing, or from a terminal that has closed.
        with suppress(RuntimeError, OSError):
            self._answer()
        if interrupts:
            raise KeyboardInterrupt
