"""From paths to streams of bytes: folders, archives, compression and the limits on size."""

import bz2
import gzip
import io
import lzma
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from tmjax.errors import InputError

MAX_BYTES = 2 * 2**30
MAX_WORKBOOK_BYTES = 2**29
_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".json", ".xlsx", ".xlsm", ".zip", ".gz", ".bz2", ".xz")
_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"%PDF": "a PDF",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 or netCDF file",
    b"CDF\x01": "a netCDF file",
    b"CDF\x02": "a netCDF file",
    b"\x93NUMPY": "a NumPy file",
    b"RDX": "an R data file",
}


@dataclass(frozen=True)
class Source:
    """One table's bytes, which can be opened more than once."""

    name: str
    opener: Callable[[], IO[bytes]]
    workbook: bool = False

    def open(self) -> IO[bytes]:
        return io.BufferedReader(_Bounded(self.opener(), self.name), 2**18)


class _Bounded(io.RawIOBase):
    """Stops a compressed file that unpacks to more than it declares."""

    def __init__(self, stream: IO[bytes], name: str) -> None:
        self._stream, self._name, self._seen = stream, name, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        chunk = self._stream.read(len(buffer))
        self._seen += len(chunk)
        _check_size(self._seen, self._name, MAX_BYTES)
        buffer[: len(chunk)] = chunk
        return len(chunk)

    def close(self) -> None:
        self._stream.close()
        super().close()


@contextmanager
def readable(name: str) -> Iterator[None]:
    """Turn the ways in which a file fails to open or unpack into one plain error."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"There is no file {name}. Check the path.") from None
    except PermissionError:
        raise InputError(f"{name} may not be read. Check its permissions, or close it elsewhere.") from None
    except (OSError, EOFError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, NotImplementedError) as error:
        raise InputError(f"{name} is damaged or cut short ({error}). Download or save it again.") from None


def find_sources(paths: Sequence[str | os.PathLike[str]]) -> list[Source]:
    """Every table in the given files, folders and zip archives, each once."""
    files: dict[Path, Path] = {}
    for given in paths:
        with readable(str(given)):
            path = Path(given).expanduser()
            inside = sorted(p for p in path.iterdir() if _is_table(p.name)) if path.is_dir() else [path]
            if not inside:
                raise InputError(f"The folder {path} holds no data file. Name a CSV, xlsx or zip file.")
            files |= {file.resolve(): file for file in inside}
    sources = []
    for path in files.values():
        with readable(str(path)):
            sources += _unpack(path)
    return sources


def _is_table(name: str) -> bool:
    lower = PurePosixPath(name).name.lower()
    return lower.endswith(_SUFFIXES) and not lower.startswith((".", "~$", "readme", "license", "licence"))


def _unpack(path: Path) -> list[Source]:
    _check_size(path.stat().st_size, path.name, MAX_BYTES)
    opener: Callable[[], IO[bytes]] = partial(io.FileIO, path)
    if not path.is_file():  # A pipe can be read only once.
        with Source(path.name, opener).open() as pipe:
            opener = partial(io.BytesIO, pipe.read())
    return _identify(Source(path.name, opener))


def _identify(source: Source, nested: bool = False) -> list[Source]:
    with source.opener() as stream:
        magic = stream.read(8)
        if magic.startswith(b"\x1f\x8b") and not nested:
            stream.seek(-4, os.SEEK_END)  # gzip ends with its unpacked size; a cut file ends with noise.
            declared = int.from_bytes(stream.read(4), "little")
            if declared < 100 * stream.tell() and stream.tell() > MAX_BYTES // 50:
                _check_size(declared, source.name, MAX_BYTES)
    for start, kind in _FOREIGN.items():
        if magic.startswith(start):
            raise InputError(f"{source.name} is {kind}. Save it as CSV or xlsx, or pass a DataFrame.")
    for start, unpacker in _COMPRESSED.items():
        if magic.startswith(start):
            return [Source(source.name, partial(_within, source.opener, unpacker))]
    return _members(source, nested) if magic.startswith(b"PK\x03\x04") else [source]


def _members(source: Source, nested: bool) -> list[Source]:
    with source.opener() as stream, zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
    size = sum(member.file_size for member in members)
    if any(member.filename == "xl/workbook.xml" for member in members):
        _check_size(size, source.name, MAX_WORKBOOK_BYTES)
        return [Source(source.name, source.opener, workbook=True)]
    _check_size(size, source.name, MAX_BYTES)
    tables = sorted(member.filename for member in members if _is_table(member.filename))
    if nested or not tables or any(member.flag_bits & 1 for member in members):
        raise InputError(f"{source.name} holds no table that can be opened. Unpack it, or save it as CSV.")
    unpackers = {name: partial(_member, name=name) for name in tables}
    inner = [Source(name, partial(_within, source.opener, unpack)) for name, unpack in unpackers.items()]
    return [found for member in inner for found in _identify(member, nested=True)]


def _member(stream: IO[bytes], name: str) -> IO[bytes]:
    return zipfile.ZipFile(stream).open(name)


def _within(opener: Callable[[], IO[bytes]], unpacker: Callable[..., Any]) -> IO[bytes]:
    """An unpacked stream that closes the file beneath it."""
    outer = opener()
    try:
        inner = unpacker(outer)
    except BaseException:
        outer.close()
        raise
    close_inner = inner.close

    def close() -> None:
        close_inner()
        outer.close()

    inner.close = close
    return inner


def _check_size(size: int, name: str, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"{name} is larger than the limit of {limit / 2**20:,.0f} MiB, unpacked. "
            "Keep only the sites and columns that you need, or split it into several files."
        )
