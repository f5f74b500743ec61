"""The arrays of ChaNGa, Gasoline and PKDGRAV. Reading some of their rows costs only what those hold."""

from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hbt_db.snapshots.parts import damaged
from hbt_db.snapshots.records import BinaryFile

Rows = NDArray[np.int64]  # ascending
_LINES_PER_BLOCK = 1 << 16
_BYTES_PER_SCAN = 1 << 24
_NCHILADA_HEADER_BYTES = 28
_NCHILADA_MAGIC = 1062053
# By their codes. No integer is stored in fewer than four bytes.
_NCHILADA_TYPES = dict(enumerate(("i4", "u4", "i4", "u4", "i4", "u4", "i8", "u8", "f4", "f8"), start=1))


def read_side_array(path: Path, rows: Rows, total: int, kind: str) -> NDArray[Any]:
    """From a file such as run.000512.iord: the total and a value each, binary or text. `kind` is i or f."""
    with BinaryFile(path) as file:
        for file.order, width in product("><", (4, 8)):
            if file.size == 4 + width * total and file.unpack("I", 0)[0] == total % 2**32:
                return np.memmap(path, f"{file.order}{kind}{width}", "r", 4)[rows]
    n_lines, starts = _index_lines(path, version_of(path))
    fault = damaged(path, f"does not hold one number for each of {total:,} particles")
    if n_lines < total:
        raise fault
    blocks, lines = np.divmod(rows, _LINES_PER_BLOCK)
    pieces = []
    with path.open("rb") as text:
        for block in np.unique(blocks).tolist():
            text.seek(starts[block])
            wanted = lines[blocks == block]
            try:
                pieces.append(np.loadtxt(text, f"{kind}8", max_rows=wanted[-1] + 1, ndmin=1)[wanted])
            except (ValueError, IndexError):
                raise fault from None
    return np.concatenate(pieces)


def version_of(path: Path) -> tuple[int, int]:
    """For a cache, so that it forgets a file which has changed."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@lru_cache(maxsize=8)
def _index_lines(path: Path, version: tuple[int, int]) -> tuple[int, list[int]]:
    """The number of lines after the first, and the byte at which each block of them starts."""
    starts: list[int] = []
    n_lines = 0
    with path.open("rb") as file:
        for offset in range(0, version[0], _BYTES_PER_SCAN):
            text = np.frombuffer(file.read(_BYTES_PER_SCAN), np.uint8)
            ends = offset + 1 + np.flatnonzero(text == ord("\n"))
            ends = ends[ends < version[0]]
            starts += ends[-n_lines % _LINES_PER_BLOCK :: _LINES_PER_BLOCK].tolist()
            n_lines += len(ends)
    return n_lines, starts


def nchilada_field(path: Path) -> tuple[float, NDArray[Any]]:
    """The time, and a map of the values. They follow the extremes, unless those are equal."""
    with BinaryFile(path) as file:
        file.order = ">"
        magic, time, count, width, code = file.unpack("idqii", 0)
    # ChaNGa fills in the header when it has written the values.
    if magic != _NCHILADA_MAGIC or code not in _NCHILADA_TYPES or width not in (1, 3) or count < 0:
        raise damaged(path, "is not an NChilada field, or not all of it was written")
    dtype = np.dtype((f">{_NCHILADA_TYPES[code]}", (3,) if width == 3 else ()))
    n_stored = (file.size - _NCHILADA_HEADER_BYTES) // dtype.itemsize
    stored = np.memmap(path, dtype, "r", _NCHILADA_HEADER_BYTES, n_stored)
    if n_stored == 2 and np.array_equal(stored[0], stored[1]):
        return time, np.broadcast_to(stored[0], (count, *dtype.shape))
    if n_stored < 2 + count:
        raise damaged(path, "is truncated")
    return time, stored[2 : 2 + count]
