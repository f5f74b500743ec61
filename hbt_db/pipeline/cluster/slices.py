"""Each worker reads one slice of a snapshot, and keeps it until the step is over."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, I64, Array
from hbt_db.compute.sorting import gather
from hbt_db.compute.threads import SERIAL
from hbt_db.engine.hosts import distinct_labels
from hbt_db.errors import HbtError
from hbt_db.model.snapshot import Particles, is_uniform
from hbt_db.pipeline.advice import only_label
from hbt_db.pipeline.cluster.courier import Request
from hbt_db.pipeline.cluster.station import Station

_MAY_BE_UNIFORM = ("masses", "types")


class Summary(NamedTuple):
    origin: str
    size: int
    labels: I64
    only_label: int | None
    uniform: dict[str, Any]


@dataclass(frozen=True)
class Spread:
    """A snapshot as it lies on the workers: slice k and part k of the ID directory are on worker k."""

    number: int
    workers: list[str]
    # Columns with one value in all slices. Kernels must see the same columns as uniform as in one process.
    uniform: dict[str, Any]

    def to_all(self, *arguments: Any) -> list[Request]:
        return [(address, arguments) for address in self.workers]


class Parcel(NamedTuple):
    """Some columns of some particles, but for those that are uniform."""

    size: int
    columns: dict[str, Array]


def read_slice(station: Station, number: int, piece: int, pieces: int) -> Summary:
    snapshot = station.run.read(number, piece, pieces)
    particles = station.held["slice", number] = snapshot.particles
    if particles.groups is None:
        raise HbtError(
            f"{snapshot.origin}: has no FoF groups, and on Dask the input needs its own.\n"
            "Start with --snapshots at the first that has some, or trace those before it without Dask."
        )
    columns = {name: getattr(particles, name) for name in _MAY_BE_UNIFORM}
    return Summary(
        snapshot.origin,
        len(particles),
        distinct_labels(particles.groups, station.team),
        only_label(snapshot),
        {name: column[0] for name, column in columns.items() if is_uniform(column)},
    )


def uniform_in_all(summaries: list[Summary]) -> dict[str, Any]:
    first, *others = (summary.uniform for summary in summaries if summary.size)
    return {name: value for name, value in first.items() if all(each.get(name) == value for each in others)}


def pack(particles: Particles, rows: I32, names: Iterable[str], spread: Spread) -> Parcel:
    columns = {name: getattr(particles, name) for name in names if name not in spread.uniform}
    return Parcel(
        len(rows),
        {
            name: np.full(len(rows), column[0]) if is_uniform(column) else gather(column, rows, SERIAL)
            for name, column in columns.items()
            if column is not None
        },
    )


def unpack(parcels: list[Parcel], spread: Spread) -> dict[str, Array]:
    """The parcels' columns, end to end. It empties the parcels, so that nothing is held twice for long."""
    size = sum(parcel.size for parcel in parcels)
    columns = {name: np.broadcast_to(value, size) for name, value in spread.uniform.items()}
    for name in list(parcels[0].columns):
        columns[name] = joined([parcel.columns.pop(name) for parcel in parcels])
    return columns


def joined(arrays: list[Array]) -> Array:
    """One aligned and writable array, which one that has come over the network may not be."""
    filled = [array for array in arrays if len(array)]
    if len(filled) == 1:
        return np.require(filled[0], requirements=["C", "A", "W"])
    if arrays[0].dtype.names:  # as bytes, since NumPy copies records field by field
        return np.concatenate([array.view(np.uint8) for array in arrays]).view(arrays[0].dtype)
    return np.concatenate(arrays)
