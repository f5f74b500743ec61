"""Two ways to read a dataset: through HDF5, which knows every layout, or by inflating its chunks here."""

import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from h5py.h5z import FILTER_DEFLATE, FILTER_FLETCHER32, FILTER_SHUFFLE, filter_avail
from numpy.typing import NDArray

from hbt_db.errors import HbtError
from hbt_db.snapshots.parts import Column, damaged

# h5py maps the library's failures onto all of these.
FAILURES = (OSError, KeyError, ValueError, TypeError, RuntimeError, zlib.error)
_SMALLEST_INFLATED = 4096  # values in a chunk; below that, the calls cost more than the threads gain
_CHECKSUM_BYTES = 4


@contextmanager
def reading(path: Path, name: str) -> Iterator[None]:
    try:
        yield
    except FAILURES as error:
        raise damaged(path, f"{name} cannot be read ({error})") from None


def raw_type(dataset: h5py.Dataset) -> str:
    """How its bytes can be read without HDF5's conversions, such as "<f4"; empty if they cannot."""
    stored = dataset.id.get_type()
    if not dataset.shape:
        raise ValueError("not an array")
    if isinstance(stored, h5py.h5t.TypeIntegerID) and stored.get_precision() == 8 * stored.get_size() == 48:
        return "<u6" if stored.get_order() == h5py.h5t.ORDER_LE else ">u6"  # GADGET-4's IDs
    if (dtype := dataset.dtype).kind not in "iuf":
        raise ValueError("not numbers")
    return dtype.str if stored == h5py.h5t.py_create(dtype) else ""


def dataset_column(path: Path, name: str, dataset: h5py.Dataset, stored_type: str) -> Column:
    filters = _filters(path, dataset)
    dtype = np.dtype(np.uint64) if stored_type.endswith("u6") else dataset.dtype.newbyteorder("=")
    chunk = dataset.chunks or (1,)
    known = [code for code in (FILTER_SHUFFLE, FILTER_DEFLATE, FILTER_FLETCHER32) if code in filters]
    is_deflated = filters == known and FILTER_DEFLATE in filters and stored_type == dtype.str
    is_inflated_here = is_deflated and math.prod(chunk) >= _SMALLEST_INFLATED

    def fill(out: NDArray[Any], rows: slice) -> None:
        with reading(path, name):
            if not (is_inflated_here and _inflate(dataset, chunk, filters, out, rows)):
                dataset.read_direct(out, rows)

    return Column(name, dtype, dataset.shape, fill, chunk[0])


def _filters(path: Path, dataset: h5py.Dataset) -> list[int]:
    """In the order in which they were applied."""
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]
    if not all(map(filter_avail, filters)):
        import hdf5plugin  # noqa: F401  (registers Blosc, Zstandard and others)
    if lacking := [str(code) for code in filters if not filter_avail(code)]:
        raise HbtError(
            f"{path}: {dataset.name} is compressed by HDF5 filter {', '.join(lacking)}, "
            "which neither h5py nor hdf5plugin has.\nInstall it, and set HDF5_PLUGIN_PATH to its folder."
        )
    return filters


def _inflate(
    dataset: h5py.Dataset, chunk: tuple[int, ...], filters: list[int], out: NDArray[Any], rows: slice
) -> bool:
    """zlib releases the GIL, so all threads inflate at once. False if a chunk has skipped a filter."""
    out_bytes = out.view(np.uint8).reshape(*out.shape, out.itemsize)
    origin = np.array([rows.start, *[0] * (out.ndim - 1)])
    for corner in product(*map(range, origin - origin % chunk, origin + out.shape, chunk)):
        skipped_filters, packed = dataset.id.read_direct_chunk(corner)
        if skipped_filters:
            return False
        end = len(packed) - _CHECKSUM_BYTES * (FILTER_FLETCHER32 in filters)  # zlib's own stands in for it
        inflated = zlib.decompress(memoryview(packed)[:end], bufsize=math.prod(chunk) * out.itemsize)
        first = corner - origin  # the chunk may stick out of `out` at either end
        low, high = np.maximum(first, 0), np.minimum(first + chunk, out.shape)
        target, source = tuple(map(slice, low, high)), tuple(map(slice, low - first, high - first))
        if FILTER_SHUFFLE in filters:  # the first bytes of all values, then their second bytes, and so on
            for byte, plane in enumerate(np.frombuffer(inflated, np.uint8).reshape(-1, *chunk)):
                out_bytes[target][..., byte] = plane[source]
        else:
            out[target] = np.frombuffer(inflated, out.dtype).reshape(chunk)[source]
    return True
