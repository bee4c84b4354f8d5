"""The file to which a run saves itself as it goes. Nothing heavy is imported until the first save."""

import dataclasses
import itertools
import math
import os
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING

from tmjax.base.files import Stamp, blocking_path, stamp_of, stamp_on_disk, with_home, write_bytes
from tmjax.base.interrupts import StopRequests, deferred
from tmjax.base.wording import flag
from tmjax.cautions import Caution
from tmjax.errors import InputError

if TYPE_CHECKING:
    import xarray as xr

    from tmjax.results.extendable import Extendable
    from tmjax.results.site import Site

EVERY = 60.0
# A run samples at least this many times as long as its last save took. That keeps the cost under 5%, with
# room for a file that grows from one save to the next.
_WORK_PER_SAVE = 25


class Checkpoint:
    """A run's own file. If another run takes the name meanwhile, this one moves on to a name beside it.

    Args:
        path: where to save.
        every: the least seconds between two saves; by default `EVERY`.
        replaces: the files that may be replaced, besides those that this run writes. None allows its first
            save to replace any.

    Attributes:
        path: where it saves now, which is `wanted` unless another run took that.
        saves: how many it has made, and `seconds` what the quick ones took.
        is_current: whether the file has all the draws of a run that has ended.
    """

    def __init__(self, path: Path, every: float | None, replaces: Collection[Stamp] | None = ()) -> None:
        if every is not None and (isinstance(every, bool) or not isinstance(every, Real) or not every >= 0):
            raise InputError(f"{flag('checkpoint_every')} must be a number of seconds, not {every!r}.")
        self.path = self.wanted = path
        self._every, self._replaces = EVERY if every is None else every, replaces
        self.saves, self.seconds, self.is_current = 0, 0.0, False
        self._due, self._has_failed = math.inf, False

    @classmethod
    def asked_for(
        cls, path: str | os.PathLike[str] | None, every: float | None, replaces: Collection[Stamp] = ()
    ) -> "Checkpoint | None":
        """Read the keywords of `fit`. A file that cannot be used is refused now, before any work is done."""
        if path is None:
            if every is not None:
                raise InputError("checkpoint_every= needs checkpoint=, a file to save to.")
            return None
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"checkpoint= must be the name of a file, such as 'fit.nc', not {path!r}.")
        file = with_home(path).absolute()
        file = file / "fit.nc" if file.is_dir() else file
        if blocking := blocking_path(file.parent):
            raise InputError(f"{blocking} is not a folder that can be written to. Give another checkpoint=.")
        if file.exists() and stamp_on_disk(file) not in replaces:
            raise InputError(
                f"{path} exists, and may hold other work. To go on with that, use "
                f"tmjax.load({str(path)!r}).extend(checkpoint={str(path)!r}). Otherwise delete the file, or "
                "give another checkpoint=."
            )
        return cls(file, every, replaces)

    def begin(self) -> None:
        """Start the clock."""
        self._due = time.monotonic() + self._every

    def save_if_due(self, sites: "Callable[[], Sequence[Site]]") -> None:
        """Save a run that is under way. A failure is warned of once, since the next try may succeed."""
        if time.monotonic() < self._due:
            return
        # Importing is slow, and is not part of what the next save will cost. A failure shows in the save.
        with suppress(Exception):
            import tmjax.results.storage  # noqa: F401

        began, before = time.monotonic(), self.path
        try:
            self.save(sites())
            if self.path != before:
                self.warn(self._moved())
        except InputError as error:
            if not self._has_failed:
                self.warn(Caution("not_saved", f"{error} The run goes on, and will try again."))
            self._has_failed = True
        took = time.monotonic() - began
        self._due = time.monotonic() + max(self._every, _WORK_PER_SAVE * took)

    def save(self, sites: "Sequence[Site]") -> None:
        """Save quickly: uncompressed, and without what can be worked out from the draws later."""

        def tree() -> "xr.DataTree":
            from tmjax.results.storage import runs_to_datatree

            return runs_to_datatree([_unfinished(site) for site in sites])

        began = time.monotonic()
        self._write(tree, compress=False)
        self.seconds += time.monotonic() - began

    def save_all(self, sites: "Sequence[Site]") -> None:
        """Quickly save a run that has ended, unless that is done."""
        if not self.is_current:
            self.save(sites)
            self.is_current = True

    @contextmanager
    def guarding(
        self, result: "Extendable", answer: Callable[[], None] = lambda: None, overlooked: int = 0
    ) -> Iterator[StopRequests]:
        """Let a signal end the block, but only with the draws saved. See `StopRequests` for the options."""
        with StopRequests(answer, overlooked=overlooked).taken() as stop:
            try:
                yield stop
            except KeyboardInterrupt:
                stop.hold()
                stop.has_interrupted = True
                self.save_all(result._sites())

    def finish(self, result: "Extendable") -> None:
        """Save in full, as `result.save` does."""
        self._write(result.to_datatree, compress=True)
        self.is_current = True

    def finished_with_cautions(self, result: "Extendable") -> list[Caution]:
        """Do as `finish` does, but return what went wrong, since an error would lose the result."""
        cautions = []
        try:
            with self.guarding(result) as stop:
                self.finish(result)
        except InputError as error:
            held = "The file has all the draws" if self.is_current else "The file does not have all the draws"
            cautions.append(Caution("not_saved", f"{error} {held}, and the result's `save` can try again."))
        if stop.terminated:
            raise SystemExit(stop.status)
        if self.saves:
            result._stamps |= set(self._replaces or ())
        if self.path != self.wanted:
            cautions.append(self._moved())
        return cautions

    def warn(self, caution: Caution) -> None:
        caution.warn()

    def _moved(self) -> Caution:
        text = f"Another run wrote to {self.wanted} meanwhile, so this one is saved as {self.path}."
        return Caution("saved_elsewhere", text)

    def _write(self, tree: "Callable[[], xr.DataTree]", *, compress: bool) -> None:
        """Write the file. Whatever goes wrong is an InputError, which callers keep from ending the run."""
        names = (self._beside(number) for number in itertools.count(2))
        try:
            from tmjax.results.netcdf import encoded

            content = encoded(tree(), compress=compress)
            with deferred():
                while not write_bytes(self.path, content, replacing=self._replaces):
                    self.path, self._replaces = next(name for name in names if self._is_free(name)), ()
                self._replaces = {stamp_of(content)}
                self.saves += 1
                self._saved()
        except OSError as error:
            raise InputError(
                f"Could not write {self.path}: {error.strerror or error}. Make room there, or save elsewhere."
            ) from None
        except MemoryError:
            raise InputError(f"There is too little memory to write {self.path}. Free some.") from None
        except Exception as error:
            raise InputError(
                f"The fit could not be saved as {self.path} ({type(error).__name__}: {error}). A library "
                "may be at fault: try `pip install --upgrade xarray h5netcdf pandas`."
            ) from None

    def _beside(self, number: int) -> Path:
        return self.wanted.with_stem(f"{self.wanted.stem}-{number}")

    def _is_free(self, path: Path) -> bool:
        return not os.path.lexists(path)

    def _saved(self) -> None:
        """Do whatever else a new file calls for."""


def _unfinished(site: "Site") -> "Site":
    """Count a run as cut short until its final save, so that `extend` keeps to the length asked for."""
    run = site.outcome
    if run is None or run.stopped == "converged" or not (run.goal.draws or run.goal.cap):
        return site
    return site._replace(outcome=dataclasses.replace(run, stopped="interrupted"))
