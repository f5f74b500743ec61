"""The arrays of ChaNGa, Gasoline and PKDGRAV. Reading some of their rows costs only what those hold."""

from collections.abc import Callable
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hbt_db.snapshots.parts import damaged
from hbt_db.snapshots.records import BinaryFile

Rows = NDArray[np.int64]  # ascending
_LINES_PER_BLOCK = 1 << 16
_BYTES_PER_SCAN = 1 << 24
_NCHILADA_HEADER = ("idqii", 28)
_NCHILADA_MAGIC = 1062053
_NCHILADA_TYPES = dict(enumerate(("i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"), start=1))


class Stored(NamedTuple):
    """One array of one family."""

    dtype: np.dtype[Any]
    row_shape: tuple[int, ...]
    take: Callable[[Rows], NDArray[Any]]


def mapped(path: Path, offset: int, count: int, dtype: np.dtype[Any], field: str | None = None) -> Stored:
    """Rows of this dtype, or one field of them."""

    def take(rows: Rows) -> NDArray[Any]:
        records = np.memmap(path, dtype, "r", offset, (count,))
        return (records[field] if field else records)[rows]

    of_row = dtype[field] if field else dtype
    return Stored(of_row.base.newbyteorder("="), of_row.shape, take)


def side_array(path: Path, first: int, count: int, total: int, is_integer: bool) -> Stored:
    """A family's rows of a file such as run.000512.iord: the total and a value each, binary or text."""
    kind = "i" if is_integer else "f"
    with BinaryFile(path) as file:
        for file.order in "><":
            for width in (4, 8):
                if file.size == 4 + width * total and file.unpack("I", 0)[0] == total % 2**32:
                    return mapped(path, 4 + width * first, count, np.dtype(f"{file.order}{kind}{width}"))
    n_lines, starts = _index_lines(path, version_of(path))
    if n_lines < total:
        raise damaged(path, f"does not hold one value for each of {total:,} particles")
    return Stored(np.dtype(f"{kind}8"), (), partial(_read_lines, path, starts, f"{kind}8", first, total))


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


def _read_lines(
    path: Path, starts: list[int], dtype: str, first: int, total: int, rows: Rows
) -> NDArray[Any]:
    blocks, lines = np.divmod(first + rows, _LINES_PER_BLOCK)
    pieces = []
    with path.open("rb") as file:
        for block in np.unique(blocks).tolist():
            file.seek(starts[block])
            wanted = lines[blocks == block]
            try:
                pieces.append(np.loadtxt(file, dtype, max_rows=wanted[-1] + 1, ndmin=1)[wanted])
            except (ValueError, IndexError):
                raise damaged(path, f"does not hold one number for each of {total:,} particles") from None
    return np.concatenate(pieces)


def nchilada_field(path: Path) -> tuple[float, int, Stored]:
    """The time, the number of rows, and the values. They follow the extremes, unless those are equal."""
    layout, size = _NCHILADA_HEADER
    with BinaryFile(path) as file:
        file.order = ">"
        magic, time, count, width, code = file.unpack(layout, 0)
    if magic != _NCHILADA_MAGIC or code not in _NCHILADA_TYPES or width not in (1, 3):
        raise damaged(path, "is not an NChilada field")
    dtype = np.dtype((f">{_NCHILADA_TYPES[code]}", (3,) if width == 3 else ()))
    if file.size >= size + (2 + count) * dtype.itemsize:
        return time, count, mapped(path, size + 2 * dtype.itemsize, count, dtype)
    extremes = mapped(path, size, 2, dtype)
    if file.size != size + 2 * dtype.itemsize or np.ptp(extremes.take(np.arange(2)), axis=0).any():
        raise damaged(path, "is truncated")
    return time, count, extremes._replace(take=lambda rows: extremes.take(np.zeros_like(rows)))
