"""The bytes of a saved fit: netCDF, and then a line with a checksum of all that comes before it.

HDF5, in which netCDF is written, records its own length and reads no further, so other programs open the
file as usual. It never touches the disk here, since it can crash on a full one and hang on a damaged file.
"""

import hashlib
import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from tmjax.base import interrupts
from tmjax.errors import InputError

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_LABEL = b"\ntmjax sha256 "
_SEAL_LENGTH = len(_LABEL) + 64 + 1
# The attribute that says that a file was written with a checksum, so that the loss of one is noticed.
_SEALED = "tmjax_checksum"
# By the version of HDF5's superblock, where it has the file's length.
_LENGTH_AT = {0: 40, 1: 44, 2: 28, 3: 28}
_UNDECODED: dict[str, Any] = {"engine": "h5netcdf", "decode_times": False, "decode_timedelta": False}
# A compressed piece of this many float64 values is 1 MiB, the default size of HDF5's cache.
_VALUES_IN_A_PIECE = 2**17


def encoded(tree: xr.DataTree, *, compress: bool = True) -> memoryview:
    """Make the whole content of a file."""
    tree.attrs[_SEALED] = "SHA-256, in the file's last line"
    encoding = {
        node.path: {name: _packed(array.shape) for name, array in node.data_vars.items() if array.size > 1000}
        for node in tree.subtree
        if compress
    }
    content = io.BytesIO()
    # To HDF5 an interrupt would be a write that failed.
    with interrupts.deferred():
        tree.to_netcdf(content, engine="h5netcdf", encoding=encoding)
    seal = _seal(content.getbuffer())
    content.seek(0, io.SEEK_END)
    content.write(seal)
    return content.getbuffer()


def _packed(shape: tuple[int, ...]) -> dict[str, Any]:
    """Compress in pieces of whole draws, since a draw repeats its own α's and those of the draw before."""
    piece, room = [], _VALUES_IN_A_PIECE
    for length in reversed(shape):
        piece.append(min(length, room))
        room //= piece[-1]
    return {"zlib": True, "complevel": 1, "chunksizes": tuple(reversed(piece))}


def _seal(content: memoryview) -> bytes:
    return _LABEL + hashlib.sha256(content).hexdigest().encode() + b"\n"


@contextmanager
def opened(content: bytes, file: Path) -> Iterator[tuple[xr.DataTree, bool]]:
    """Check the content of a file, and only then parse it.

    Yields the groups, and whether another program has written the file anew, so that its checksum is gone.
    """
    damaged = InputError(
        f"{file} is damaged, or was changed after it was saved: it does not match its checksum. Restore it "
        "from a copy, or fit the data again."
    )
    is_sealed, spare = content[-_SEAL_LENGTH:].startswith(_LABEL), _spare_bytes(content)
    if is_sealed and content[-_SEAL_LENGTH:] != _seal(memoryview(content)[:-_SEAL_LENGTH]):
        raise damaged
    if not is_sealed and spare == _SEAL_LENGTH:
        raise damaged
    if not is_sealed and spare < 0:
        raise OSError("its end is missing")
    with xr.open_datatree(io.BytesIO(content), **_UNDECODED) as tree:
        lost_its_seal = _SEALED in tree.attrs and not is_sealed
        if lost_its_seal and spare:
            raise damaged
        yield tree, lost_its_seal


def _spare_bytes(content: bytes) -> int:
    """Count the bytes beyond the length that HDF5 recorded."""
    if not content.startswith(_SIGNATURE) or len(content) < 64 or content[8] not in _LENGTH_AT:
        raise OSError("it does not begin as netCDF-4 does")
    at = _LENGTH_AT[content[8]]
    return len(content) - int.from_bytes(content[at : at + 8], "little")
