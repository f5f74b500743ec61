"""Two ways to read a dataset: through HDF5, which knows every layout, or by inflating its chunks here."""

import math
import zlib
from itertools import product
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py.h5z import FILTER_DEFLATE, FILTER_FLETCHER32, FILTER_SHUFFLE
from numpy.typing import NDArray

from hbt_db.snapshots.parts import damaged

# h5py maps the library's failures onto all of these.
FAILURES = (OSError, KeyError, ValueError, TypeError, RuntimeError)
_SMALLEST_INFLATED = 4096  # values in a chunk; below that, the calls cost more than the threads gain
_CHECKSUM_BYTES = 4


def filters_of(dataset: h5py.Dataset) -> tuple[int, ...]:
    """In the order in which they were applied."""
    properties = dataset.id.get_create_plist()
    return tuple(properties.get_filter(index)[0] for index in range(properties.get_nfilters()))


class LibraryColumn:
    def __init__(self, path: Path, name: str, dataset: h5py.Dataset) -> None:
        self.path = path
        self.name = name
        self.dataset = dataset
        self.shape: tuple[int, ...] = dataset.shape or ()
        self.chunk_shape: tuple[int, ...] = dataset.chunks or (1,)
        self.chunk_rows = self.chunk_shape[0]
        # How the bytes can be read without HDF5's conversions, such as "<f4"; empty if they cannot.
        self.stored_type = ""
        stored = dataset.id.get_type()
        if isinstance(stored, h5py.h5t.TypeIntegerID) and stored.get_size() not in (1, 2, 4, 8):
            self.dtype: np.dtype[Any] = np.dtype(np.uint64)  # NumPy has no type for GADGET-4's 48-bit IDs
            if stored.get_precision() == 8 * stored.get_size() == 48:
                self.stored_type = "<u6" if stored.get_order() == h5py.h5t.ORDER_LE else ">u6"
        else:
            self.dtype = dataset.dtype.newbyteorder("=")
            if self.dtype.kind in "iuf" and stored == h5py.h5t.py_create(dataset.dtype):
                self.stored_type = dataset.dtype.str
        if self.dtype.kind not in "iuf" or not self.shape:
            raise ValueError("not an array of numbers")

    def read_into(self, out: NDArray[Any], start: int) -> None:
        try:
            self.dataset.read_direct(out, np.s_[start : start + len(out)])
        except FAILURES as error:
            raise damaged(self.path, f"{self.name} cannot be read ({error})") from None


class DeflatedColumn:
    """zlib releases the GIL, so all threads inflate at once. Its own checksum stands in for HDF5's."""

    def __init__(self, column: LibraryColumn, filters: tuple[int, ...]) -> None:
        self._column = column
        self._filters = filters
        self.name = column.name
        self.dtype = column.dtype
        self.shape = column.shape
        self.chunk_rows = column.chunk_rows

    @staticmethod
    def can_read(column: LibraryColumn, filters: tuple[int, ...]) -> bool:
        known = tuple(code for code in (FILTER_SHUFFLE, FILTER_DEFLATE, FILTER_FLETCHER32) if code in filters)
        is_large = math.prod(column.chunk_shape) >= _SMALLEST_INFLATED
        return (
            filters == known
            and FILTER_DEFLATE in filters
            and is_large
            and column.stored_type == column.dtype.str
        )

    def read_into(self, out: NDArray[Any], start: int) -> None:
        chunk_shape = self._column.chunk_shape
        first_rows = range(start - start % self.chunk_rows, start + len(out), self.chunk_rows)
        other_axes = (
            range(0, size, step) for size, step in zip(self.shape[1:], chunk_shape[1:], strict=True)
        )
        for corner in product(first_rows, *other_axes):
            try:
                skipped_filters, packed = self._column.dataset.id.read_direct_chunk(corner)
                if skipped_filters:
                    return self._column.read_into(out, start)
                self._inflate(packed, (corner[0] - start, *corner[1:]), out)
            except (*FAILURES, zlib.error) as error:
                raise damaged(self._column.path, f"{self.name} cannot be read ({error})") from None

    def _inflate(self, packed: bytes, corner: tuple[int, ...], out: NDArray[Any]) -> None:
        """`corner` is where the chunk begins in `out`. It may stick out at either end."""
        shape, width = self._column.chunk_shape, self.dtype.itemsize
        end = len(packed) - _CHECKSUM_BYTES * (FILTER_FLETCHER32 in self._filters)
        inflated = zlib.decompress(memoryview(packed)[:end], bufsize=math.prod(shape) * width)
        lows = [max(first, 0) for first in corner]
        highs = np.minimum(np.add(corner, shape), out.shape).tolist()
        target = tuple(map(slice, lows, highs))
        source = tuple(
            slice(low - first, high - first) for low, high, first in zip(lows, highs, corner, strict=True)
        )
        if FILTER_SHUFFLE not in self._filters:
            out[target] = np.frombuffer(inflated, self.dtype).reshape(shape)[source]
            return
        # A shuffled chunk holds the first bytes of all values, then their second bytes, and so on.
        planes = np.frombuffer(inflated, np.uint8).reshape(width, *shape)
        out_bytes = out.view(np.uint8).reshape(*out.shape, width)[target]
        for byte, plane in enumerate(planes):
            out_bytes[..., byte] = plane[source]
