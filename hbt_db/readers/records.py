"""Binary files: arrays at known offsets, and Fortran records that frame them."""

import os
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from hbt_db.readers.parts import damaged

_MARKER = 4
_LABEL_RECORD = 8


class BinaryFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.order = "<"
        try:
            self._file = path.open("rb", buffering=0)
        except OSError as error:
            raise damaged(path, f"cannot be opened ({error.strerror})") from None
        self.size = os.fstat(self._file.fileno()).st_size

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._file.close()

    def read_into(self, buffer: Any, offset: int) -> None:
        view = memoryview(buffer).cast("B")
        try:
            self._file.seek(min(offset, self.size))
            while view and (count := self._file.readinto(view)):
                view = view[count:]
        except OSError as error:
            raise damaged(self.path, f"cannot be read ({error.strerror})") from None
        if view:
            raise damaged(self.path, f"is truncated at {self.size:,} bytes")

    def unpack(self, layout: str, offset: int) -> tuple[Any, ...]:
        buffer = bytearray(struct.calcsize(self.order + layout))
        self.read_into(buffer, offset)
        return struct.unpack(self.order + layout, buffer)

    def column(self, name: str, offset: int, dtype: str, *shape: int) -> "BinaryColumn":
        column = BinaryColumn(self, name, offset, np.dtype(dtype), shape)
        if offset + shape[0] * column.row_bytes > self.size:
            raise damaged(self.path, f"is truncated: {name} should have {shape[0]:,} rows")
        return column


@dataclass
class BinaryColumn:
    file: BinaryFile
    name: str
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    chunk_rows: int = 1

    @property
    def row_bytes(self) -> int:
        return self.dtype.itemsize * (self.shape[1] if len(self.shape) > 1 else 1)

    def read_into(self, out: NDArray[Any], start: int) -> None:
        self.file.read_into(out, self.offset + start * self.row_bytes)
        if not np.dtype(f"{self.file.order}u4").isnative:
            out.byteswap(inplace=True)


class Record(NamedTuple):
    label: str | None  # only format 2 has labels
    offset: int  # of the payload
    size: int


def detect_framing(file: BinaryFile, header_sizes: range | tuple[int, ...]) -> int | None:
    """Set the file's byte order from its first record. Returns the format, 1 or 2, or None if neither."""
    if file.size < _MARKER:
        return None
    for order in "<>":
        file.order = order
        (first,) = file.unpack("I", 0)
        if first == _LABEL_RECORD or first in header_sizes:
            return 2 if first == _LABEL_RECORD else 1
    return None


def records(file: BinaryFile, labelled: bool) -> Iterator[Record]:
    """The file's blocks in order, each checked against its closing marker."""
    offset = 0
    while offset < file.size:
        label = None
        if labelled:
            opening, name, _, closing = file.unpack("I4sII", offset)
            if opening != _LABEL_RECORD or closing != _LABEL_RECORD:
                raise damaged(file.path, f"the block label at byte {offset:,} is corrupt")
            label = name.decode("latin-1").strip(" \0")
            offset += _LABEL_RECORD + 2 * _MARKER
        (marker,) = file.unpack("I", offset)
        start = offset + _MARKER
        if start + marker + _MARKER > file.size:
            raise damaged(file.path, f"is truncated: the block at byte {offset:,} claims {marker:,} bytes")
        # The marker of a block above 4 GiB holds only the low bits of its size.
        sizes = range(marker, file.size - start - _MARKER + 1, 2**32)
        size = next((size for size in sizes if file.unpack("I", start + size)[0] == marker), None)
        if size is None:
            raise damaged(
                file.path, f"the block at byte {offset:,} is corrupt: its two length markers differ"
            )
        yield Record(label, start, size)
        offset = start + size + _MARKER
