"""Write files so that a failure never leaves half of one."""

import errno
import os
import time
import uuid
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path

# A file's length and its last bytes. A saved fit ends in its checksum, so this tells any two apart.
Stamp = tuple[int, bytes]
_STAMP_BYTES = 128
_SCRATCH = ".{}.partial{}"
# A scratch file that nothing has written to for this many seconds was left by a process that was killed.
_ABANDONED = 600


class _NameTakenError(Exception):
    pass


@contextmanager
def atomic_path(path: str | os.PathLike[str], replacing: Collection[Stamp] | None = None) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` only if the block ends without an error."""
    target = with_home(path)
    if not target.name:
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(_SCRATCH.format(uuid.uuid4().hex, target.suffix))
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        with nullcontext() if replacing is None else _locked(target.parent):
            if replacing is not None and target.exists() and stamp_on_disk(target) not in replacing:
                raise _NameTakenError
            scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep other runs out for the instant between looking and renaming, where folders can be locked.

    The folder itself is locked, since a lock file would outlive a run that is killed.
    """
    with ExitStack() as held:
        with suppress(ImportError, OSError):
            import fcntl

            descriptor = os.open(folder, os.O_RDONLY)
            held.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def stamp_of(content: bytes | memoryview) -> Stamp:
    return len(content), bytes(content[-_STAMP_BYTES:])


def stamp_on_disk(path: Path) -> Stamp:
    with path.open("rb") as file:
        length = file.seek(0, os.SEEK_END)
        file.seek(max(0, length - _STAMP_BYTES))
        return length, file.read()


def write_bytes(
    path: str | os.PathLike[str], content: bytes | memoryview, replacing: Collection[Stamp] | None = None
) -> bool:
    """Write a file and return True, unless one is there that `replacing` is given and does not list."""
    try:
        with atomic_path(path, replacing) as scratch:
            scratch.write_bytes(content)
    except _NameTakenError:
        return False
    return True


def remove_abandoned(folder: Path) -> None:
    """Delete the scratch files of processes that were killed while they wrote."""
    for scratch in folder.glob(_SCRATCH.format("[0-9a-f]" * 32, "*")):
        with suppress(OSError):
            if time.time() - scratch.stat().st_mtime > _ABANDONED:
                scratch.unlink()


def blocking_path(folder: Path) -> Path | None:
    """Find what keeps files from being written to a folder, which need not exist yet."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    return None if nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK) else nearest


def with_home(path: str | os.PathLike[str]) -> Path:
    """Expand a leading tilde. One that names no user stays, where `Path.expanduser` would raise."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def expanded(path: Path | None) -> Path | None:
    """Expand an option's tilde, which a shell leaves alone in `--out=~/results`."""
    return path and with_home(path)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")
