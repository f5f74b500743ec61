"""Binary files: arrays at known offsets, and Fortran records that frame them."""

import math
import os
import struct
from collections.abc import Iterator
from io import FileIO
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from hbt_db.snapshots.parts import Column, cannot_open, damaged

_MARKER = 4
_LABEL_RECORD = 8


class BinaryFile(FileIO):
    """Several threads may read it at once."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.order = "<"
        try:
            super().__init__(path)
        except OSError as error:
            raise cannot_open(path, error) from None
        self.size = os.fstat(self.fileno()).st_size

    def _read_into(self, buffer: Any, offset: int) -> None:
        view = memoryview(buffer).cast("B")
        try:
            while view and offset < self.size and (count := os.preadv(self.fileno(), [view], offset)):
                view = view[count:]
                offset += count
        except OSError as error:
            raise cannot_open(self.path, error) from None
        if view:
            raise damaged(self.path, f"is truncated at {self.size:,} bytes")

    def unpack(self, layout: str, offset: int) -> tuple[Any, ...]:
        buffer = bytearray(struct.calcsize(self.order + layout))
        self._read_into(buffer, offset)
        return struct.unpack(self.order + layout, buffer)

    def column(self, name: str, offset: int, stored_type: str, *shape: int) -> Column:
        """`stored_type` is such as "f4" or "u6", in the file's byte order unless it begins with its own."""
        order = stored_type[0] if stored_type[0] in "<>" else self.order
        code = stored_type.lstrip("<>|")
        row_bytes = int(code[1:]) * math.prod(shape[1:])
        if offset + shape[0] * row_bytes > self.size:
            raise damaged(self.path, f"is truncated: {name} should have {shape[0]:,} rows")

        def fill(out: NDArray[Any], rows: slice) -> None:
            stored = np.empty((out.size, 6), np.uint8) if code == "u6" else out
            self._read_into(stored, offset + rows.start * row_bytes)
            if code == "u6":  # 48-bit IDs are padded with zeros at their high end
                out[:] = np.pad(stored, [(0, 0), (0, 2) if order == "<" else (2, 0)]).view(out.dtype)[:, 0]
            if not np.dtype(f"{order}u2").isnative:
                out.byteswap(inplace=True)

        return Column(name, np.dtype(code.replace("u6", "u8")), shape, fill)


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
            raise damaged(file.path, f"the two length markers of the block at byte {offset:,} differ")
        yield Record(label, start, size)
        offset = start + size + _MARKER
