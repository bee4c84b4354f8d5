"""From paths to streams of bytes: folders, archives, compression and the limits on size."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

import pandas as pd

from tmjax.base.files import with_home
from tmjax.base.wording import require_known
from tmjax.data.formats import binaries
from tmjax.data.formats.layout import Sheet
from tmjax.errors import InputError

MAX_BYTES = 2 * 2**30
MAX_WORKBOOK_BYTES = 2**29
_SUFFIXES = (
    *(".csv", ".tsv", ".tab", ".txt", ".dat", ".rdb", ".json", ".xlsx", ".xlsm", ".xls"),
    *(".nc", ".nc4", ".cdf", ".parquet", ".pq", ".zip", ".gz", ".bz2", ".xz"),
)
_DOCUMENT_SUFFIXES = (".pdf", ".html", ".htm", ".md", ".doc", ".docx", ".png", ".jpg", ".py", ".r", ".ipynb")
_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


@dataclass(frozen=True)
class Source:
    """One table's bytes, which can be opened more than once.

    Attributes:
        container: the kind of binary file, as `binaries` names it; None for text.
        packed: whether it is compressed, or in an archive.
        folder: the name of the folder or archive that holds it.
        size: its bytes, if it was found in a folder or archive; None if the user named it.
    """

    name: str
    opener: Callable[[], IO[bytes]]
    container: str | None = None
    packed: bool = False
    folder: str = ""
    size: int | None = None

    def open_seekable(self) -> IO[bytes]:
        """Open the bytes for a reader that seeks.

        A packed file is unpacked into memory, since each seek backwards would otherwise unpack it anew.
        """
        if not self.packed:
            return self.opener()
        with self.open() as stream:
            return io.BytesIO(stream.read())

    def open(self) -> IO[bytes]:
        return io.BufferedReader(_Bounded(self.opener(), self.name), 2**18)

    def sheet(self, cells: pd.DataFrame, kind: str) -> Sheet:
        return Sheet(self.name, cells, kind, self.folder)


class NotDataError(InputError):
    """A file has none of the data that are asked for. Among several files it is skipped, with a warning."""


def require_some(wanted: Sequence[str], known: Sequence[str], option: str, noun: str = "column") -> None:
    """Refuse a file that has none of the wanted names. Some are enough, as other files may have the rest."""
    if not set(wanted) & set(known):
        try:
            require_known(wanted, known, option, noun)
        except InputError as error:
            raise NotDataError(str(error)) from None


class _Bounded(io.RawIOBase):
    """A stream that stops at the size limit, in case a compressed file unpacks to more than it declares."""

    def __init__(self, stream: IO[bytes], name: str) -> None:
        self._stream, self._name, self._seen = stream, name, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        chunk = self._stream.read(len(buffer))
        self._seen += len(chunk)
        check_size(self._seen, self._name)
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


class Found(NamedTuple):
    """The tables that were found, and the names of the other entries of their folders and archives."""

    sources: list[Source]
    passed_over: list[str]


def find_sources(paths: Sequence[str | os.PathLike[str]], encoding_given: bool = False) -> Found:
    """Find every table in the given files, folders and zip archives, each once."""
    files: dict[Path, Path] = {}
    others: list[Path] = []
    named = set()
    for given in paths:
        with readable(str(given)):
            path = with_home(given)
            inside = [path]
            named.add(path.resolve())
            if path.is_dir():
                entries = sorted(entry for entry in path.iterdir() if _may_be_data(entry.name))
                inside = [entry for entry in entries if _is_table(entry.name) and not entry.is_dir()]
                others += sorted(set(entries) - set(inside))
            if not inside:
                raise InputError(
                    f"The folder {path} holds no data file with a usual ending, such as .csv, .txt, .xlsx or "
                    f".nc. Name the files themselves, as in {path / '*'}."
                )
            files |= {file.resolve(): file for file in inside}
    found = Found([], [other.name for other in others if other.resolve() not in files])
    for resolved, path in files.items():
        with readable(str(path)):
            size = None if resolved in named else path.stat().st_size
            _identify(replace(_opened(path), size=size), found, encoding_given)
    return found


def _may_be_data(name: str) -> bool:
    """Whether a name is not that of a hidden file, a document or the like, which are skipped in silence."""
    lower = PurePosixPath(name).name.lower()
    aside = (".", "~$", "__", "readme", "license", "licence", "thumbs.db", "desktop.ini")
    return not lower.startswith(aside) and not lower.endswith(_DOCUMENT_SUFFIXES) and not name.endswith("/")


def _is_table(name: str) -> bool:
    return _may_be_data(name) and name.lower().endswith(_SUFFIXES)


def _opened(path: Path) -> Source:
    check_size(path.stat().st_size, path.name)
    opener: Callable[[], IO[bytes]] = partial(io.FileIO, path)
    if not path.is_file():  # A pipe can be read only once.
        with Source(path.name, opener).open() as pipe:
            opener = partial(io.BytesIO, pipe.read())
    return Source(path.name, opener, folder=path.resolve().parent.name)


def _identify(source: Source, found: Found, encoding_given: bool, layers: int = 0) -> None:
    """Add the tables of a source to `found`. `layers` counts the archives and compressions around it."""
    with source.opener() as stream:
        start = stream.read(binaries.SNIFFED_BYTES)
        if start.startswith(b"\x1f\x8b") and not layers:
            stream.seek(-4, os.SEEK_END)  # gzip ends with its unpacked size; a cut file ends with noise.
            declared = int.from_bytes(stream.read(4), "little")
            if declared < 100 * stream.tell() and stream.tell() > MAX_BYTES // 50:
                check_size(declared, source.name)
    unpacker = next((unpack for magic, unpack in _COMPRESSED.items() if re.match(magic, start)), None)
    if unpacker and layers < 2:
        inner = replace(source, opener=partial(_within, source.opener, unpacker), packed=True)
        _identify(inner, found, encoding_given, layers + 1)
    elif start.startswith(b"PK\x03\x04"):
        _identify_members(source, found, encoding_given, layers)
    elif container := binaries.container(start):
        found.sources.append(replace(source, container=container))
    elif verdict := binaries.foreign(start, encoding_given):
        raise InputError(f"{source.name} {verdict}")
    else:
        found.sources.append(source)


def _identify_members(source: Source, found: Found, encoding_given: bool, layers: int) -> None:
    """Add a zip archive to `found`: as a workbook if it is one, and otherwise member by member."""
    with source.open_seekable() as stream, zipfile.ZipFile(stream) as archive:
        members = archive.infolist()
    size, names = sum(member.file_size for member in members), [member.filename for member in members]
    if "xl/workbook.xml" in names:
        check_size(size, source.name, MAX_WORKBOOK_BYTES)
        found.sources.append(replace(source, container=binaries.WORKBOOK))
        return
    if verdict := binaries.zipped_document(names):
        raise InputError(f"{source.name} {verdict}")
    check_size(size, source.name)
    tables = sorted(filter(_is_table, names))
    if layers or not tables or any(member.flag_bits & 1 for member in members):
        raise InputError(f"{source.name} holds no table that can be opened. Unpack it, or save it as CSV.")
    found.passed_over.extend(name for name in names if _may_be_data(name) and not _is_table(name))
    sizes = {member.filename: member.file_size for member in members}
    for name in tables:
        folder = PurePosixPath(name).parent.name or PurePosixPath(source.name).stem
        opener = partial(_within, source.opener, partial(_member, name=name))
        member = Source(name, opener, packed=True, folder=folder, size=sizes[name])
        try:
            _identify(member, found, encoding_given, layers + 1)
        except InputError:
            if 10 * sizes[name] >= size:
                raise
            found.passed_over.append(name)


def _member(stream: IO[bytes], name: str) -> IO[bytes]:
    return zipfile.ZipFile(stream).open(name)


def _within(opener: Callable[[], IO[bytes]], unpacker: Callable[..., Any]) -> IO[bytes]:
    """Open an unpacked stream that, when closed, also closes the file beneath it."""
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


def check_size(size: int, name: str, limit: int | None = None) -> None:
    limit = limit or MAX_BYTES
    if size > limit:
        raise InputError(
            f"{name} is larger than the limit of {limit / 2**20:,.0f} MiB, unpacked. "
            "Keep only the sites and columns that you need, or split it into several files."
        )
