"""Binary files: arrays at known offsets, and Fortran records that frame them."""

import math
import os
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from hbt_db.snapshots.parts import cannot_open, damaged

_MARKER = 4
_LABEL_RECORD = 8


class BinaryFile:
    """Several threads may read it at once."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.order = "<"
        try:
            self._file = path.open("rb", buffering=0)
        except OSError as error:
            raise cannot_open(path, error) from None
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
            while view and offset < self.size and (count := os.preadv(self._file.fileno(), [view], offset)):
                view = view[count:]
                offset += count
        except OSError as error:
            raise cannot_open(self.path, error) from None
        if view:
            raise damaged(self.path, f"is truncated at {self.size:,} bytes")

    def unpack(self, layout: str, offset: int) -> tuple[Any, ...]:
        buffer = bytearray(struct.calcsize(self.order + layout))
        self.read_into(buffer, offset)
        return struct.unpack(self.order + layout, buffer)

    def column(self, name: str, offset: int, stored_type: str, *shape: int) -> "BinaryColumn":
        """`stored_type` is such as "f4" or "u6", in the file's byte order unless it begins with its own."""
        order = stored_type[0] if stored_type[0] in "<>" else self.order
        column = BinaryColumn(self, name, offset, order + stored_type.lstrip("<>|"), shape)
        if offset + shape[0] * column.row_bytes > self.size:
            raise damaged(self.path, f"is truncated: {name} should have {shape[0]:,} rows")
        return column


class BinaryColumn:
    chunk_rows = 1

    def __init__(
        self, file: BinaryFile, name: str, offset: int, stored_type: str, shape: tuple[int, ...]
    ) -> None:
        self.name = name
        self.shape = shape
        self._file = file
        self._offset = offset
        self._order = stored_type[0]
        self._width = int(stored_type[2:])
        self.dtype: np.dtype[Any] = np.dtype(stored_type[1:].replace("u6", "u8"))
        self.row_bytes = self._width * math.prod(shape[1:])

    def read_into(self, out: NDArray[Any], start: int) -> None:
        offset = self._offset + start * self.row_bytes
        if self._width == out.itemsize:
            self._file.read_into(out, offset)
        else:  # 48-bit IDs are padded with zeros at their high end
            narrow = np.empty((out.size, self._width), np.uint8)
            self._file.read_into(narrow, offset)
            out.fill(0)
            wide = out.view(np.uint8).reshape(out.size, out.itemsize)
            wide[:, slice(self._width) if self._order == "<" else slice(-self._width, None)] = narrow
        if not np.dtype(f"{self._order}u2").isnative:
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
