"""Array types, and ragged arrays: item i owns values[offsets[i]:offsets[i + 1]]."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[np.bool_]
F32: TypeAlias = NDArray[np.float32]
F64: TypeAlias = NDArray[np.float64]
I32: TypeAlias = NDArray[np.int32]
I64: TypeAlias = NDArray[np.int64]
U8: TypeAlias = NDArray[np.uint8]
U64: TypeAlias = NDArray[np.uint64]
Records: TypeAlias = NDArray[Any]  # an array with a dtype from `record`
Record: TypeAlias = Any  # one of its elements, which a kernel may change in place


def record(**fields: str | tuple[str, int]) -> np.dtype[Any]:
    """The type of a record with these fields, which are attributes of each element."""
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))


def joined_records(parts: "list[Records]") -> Records:
    """As bytes, since NumPy copies records field by field."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)


def offsets_of(counts: Array) -> I64:
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def first_of_each(groups: Array, *keys: Array) -> I64:
    """For each distinct value of `groups`, the index that sorts first by `keys`, then by index."""
    order = np.lexsort((*keys[::-1], groups))
    starts = np.ones(len(order), bool)
    starts[1:] = groups[order[1:]] != groups[order[:-1]]
    return order[starts]


def follow(table: Array, index: Array) -> Array:
    """`table[index]`, but -1 where the index is -1."""
    extended = np.empty(len(table) + 1, table.dtype)
    extended[:-1], extended[-1] = table, -1
    return extended[index]


def balanced_cuts(sizes: Array, target: int) -> I64:
    """Offsets that cut items into runs of about `target` in total size; a bigger item stands alone."""
    run = offsets_of(sizes)[:-1] // target
    starts = np.ones(len(sizes), bool)
    starts[1:] = (run[1:] != run[:-1]) | (sizes[1:] > target)
    return np.append(np.flatnonzero(starts), len(sizes))


class Ragged(NamedTuple):
    """A column of lists."""

    values: Array
    offsets: I64


class Coded(NamedTuple):
    """A column of text, as indices into a few names."""

    codes: Array
    names: tuple[str, ...]


def or_null(values: Array) -> Array:
    """Masked where an integer is negative or a float is NaN."""
    missing = np.isnan(values) if values.dtype.kind == "f" else values < 0
    return np.ma.MaskedArray(values, missing) if missing.any() else values


def ranges(starts: Array, counts: Array) -> I64:
    """The indices starts[i]..starts[i] + counts[i], for each i in turn."""
    offsets = offsets_of(counts)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], counts)
