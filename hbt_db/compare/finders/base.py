"""What an importer gives."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import h5py
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from hbt_db.compute.arrays import offsets_of
from hbt_db.errors import HbtError
from hbt_db.model.constants import GAS, STARS
from hbt_db.snapshots.hdf5 import open_hdf5

Columns = dict[str, Any]  # NumPy arrays, masked where NULL, or Arrow arrays


@dataclass(frozen=True)
class Output:
    """One snapshot of a finder."""

    subhaloes: Columns  # of external_subhaloes, less the label, snapshot, track and peaks; may be empty
    hosts: Columns | None  # host_id, counts, masses and radii of external_hosts; None if it stores none
    particle_ids: Any  # Arrow lists in the order of `subhaloes`, null where not kept; or None
    # Particles whose positions it knows, which tell a twin run from ours.
    known_ids: NDArray[np.uint64]
    known_positions: NDArray[Any]


@dataclass(frozen=True)
class History:
    """A piece of a finder's trees, in its own snapshot numbers.

    Consecutive nodes of a track are linked. Of a track's mergers, only the first after its last node counts.
    """

    nodes: Columns  # snapshot, subhalo_id, track_id, m_bound, v_max
    mergers: Columns  # track_id, descendant_snapshot, descendant_track_id
    splinters: Columns | None = None  # the same, and snapshot


class Finder(Protocol):
    box_size: float | None  # None if there is none, or the files do not say
    expanding: bool | None  # None if the files do not say
    times: dict[int, float]  # of each snapshot: its scale factor, or its time [Gyr] without expansion

    def read(self, number: int) -> Output: ...

    def history(self) -> Iterator[History]: ...


def as_lists(ids: NDArray[np.uint64], lengths: NDArray[Any]) -> Any:
    return pa.LargeListArray.from_arrays(pa.array(offsets_of(lengths)), pa.array(ids, pa.uint64()))


def components(prefix: str, vectors: NDArray[Any]) -> Columns:
    return {prefix + axis: np.ascontiguousarray(vectors[:, k]) for k, axis in enumerate("xyz")}


def by_type(counts: NDArray[Any], masses: NDArray[Any], radii: NDArray[Any] | None = None) -> Columns:
    """The columns that come from arrays with a row per subhalo and a column per particle type."""

    def of_type(values: NDArray[Any], kind: int) -> NDArray[Any]:
        return values[:, kind] if kind < values.shape[1] else np.zeros(len(values))

    def as_rows(values: NDArray[Any]) -> Any:
        flat = pa.array(np.ma.getdata(values).ravel(), mask=np.ma.getmaskarray(values).ravel())
        return pa.FixedSizeListArray.from_arrays(flat, values.shape[1]).cast(pa.list_(flat.type))

    columns = {
        "n_bound_by_type": as_rows(counts.astype(np.int64)),
        "m_bound_by_type": as_rows(masses),
        "m_gas": of_type(masses, GAS),
        "m_star": of_type(masses, STARS),
    }
    if radii is not None:
        columns |= {"r_half_by_type": as_rows(known(radii)), "r_half_star": known(of_type(radii, STARS))}
    return columns


def known(values: NDArray[Any]) -> NDArray[Any]:
    """The finders write 0 for a mass or radius that they could not find."""
    return np.ma.masked_where(~(np.isfinite(values) & (values > 0)), values)


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    try:
        with open_hdf5(path) as file:
            yield file
    except (OSError, KeyError, IndexError) as error:
        raise HbtError(f"{path}: cannot be read ({error}).\nCopy the file again.") from error
