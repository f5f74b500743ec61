"""Runs a user's function on the particles of each subhalo, as a measurement like any other."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import duckdb
import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import I64, Array, Ragged, balanced_cuts, offsets_of, ranges
from hbt_db.errors import HbtError
from hbt_db.measure.measurement import Columns, Measurement
from hbt_db.measure.particle_columns import particle_columns
from hbt_db.measure.scene import Scene
from hbt_db.measure.user.functions import Property, describe_failure
from hbt_db.measure.user.table import add_column, ledger_name, store_values
from hbt_db.model.periodic import nearest_image
from hbt_db.store.fetching import stack

_PARTICLES_PER_BATCH = 1 << 17

# What `radius` and `where` may name.
_SUBHALOES = """
SELECT * FROM (FROM subhaloes WHERE snapshot = {number:d})
LEFT JOIN (SELECT snapshot, central_track_id AS track_id, m200c, r200c, m200m, r200m, m_vir, r_vir FROM hosts)
    USING (snapshot, track_id)
JOIN (SELECT snapshot, scale_factor, redshift, time, hubble_param FROM snapshots, simulation) USING (snapshot)
"""


class SubhaloParticles(dict[str, Array]):
    """The columns of one subhalo's particles. Its attributes say whose they are, and when."""

    snapshot: int
    track_id: int
    scale_factor: float
    time: float  # Gyr
    hubble: float  # km/s per physical Mpc/h
    hubble_param: float


def as_measurement(wanted: Property, is_new: bool) -> Measurement:
    return Measurement(
        ledger_name(wanted.name),
        compute=partial(_evaluate, wanted),
        fetch=None if wanted.radius is None and wanted.where is None else partial(choose_subhaloes, wanted),
        prepare=partial(add_column, wanted) if is_new else None,
        store=partial(store_values, wanted.name),
        fields=wanted.fields,
    )


def choose_subhaloes(wanted: Property, connection: DuckDBPyConnection, number: int) -> dict[str, Array]:
    """The tracks that meet `where` and have a radius, with that radius."""
    try:
        subhaloes = connection.sql(_SUBHALOES.format(number=number))
        if wanted.where is not None:
            subhaloes = subhaloes.filter(duckdb.SQLExpression(wanted.where))
        radius = duckdb.SQLExpression(str(1 if wanted.radius is None else wanted.radius))
        chosen = subhaloes.select("track_id", radius.cast(duckdb.dtype("DOUBLE")).alias("radius"))
        columns = chosen.filter("radius > 0 AND isfinite(radius)").order("track_id").fetchnumpy()
    except duckdb.Error as error:
        cause = str(error).partition("\n")[0]
        raise HbtError(
            f"{wanted.name}: its radius or where cannot be worked out: {cause}\n"
            "Write an SQL expression of the columns of subhaloes, a central's r200c, r200m and r_vir, "
            "scale_factor and hubble_param."
        ) from None
    return {name: np.asarray(values) for name, values in columns.items()}


def _evaluate(wanted: Property, scene: Scene) -> Columns:
    chosen = scene.fetched.get(ledger_name(wanted.name), scene.subhaloes)
    places = np.searchsorted(scene.subhaloes["track_id"], chosen["track_id"])
    values = [
        _call(wanted, particles)
        for batch, lists in _batches(scene, places, None if wanted.radius is None else chosen["radius"])
        for particles in _each_subhalo(scene, batch, lists, wanted.fields)
    ]
    return {"track_id": chosen["track_id"], "value": np.array(values, np.float64)}


def _batches(scene: Scene, places: I64, radii: Array | None) -> Iterator[tuple[I64, Ragged]]:
    """A few subhaloes at a time, with the rows of their members or of their spheres."""
    if radii is None:
        rows, offsets = scene.members
        counts = np.diff(offsets)[places]
    else:
        counts = scene.matter.tree.sum_spheres(scene.centres[places], radii, scene.team)[0]
    for start, stop in pairwise(balanced_cuts(counts, _PARTICLES_PER_BATCH)):
        batch, sizes = places[start:stop], counts[start:stop]
        if radii is None:
            yield batch, Ragged(rows[ranges(offsets[batch], sizes)], offsets_of(sizes))
        else:
            yield batch, scene.matter.tree.rows_within(scene.centres[batch], radii[start:stop], scene.team)


def _owners(scene: Scene) -> I64:
    """By particle, the track that binds it, or -1."""
    rows, offsets = scene.members
    owners = np.full(len(scene.particles), -1)
    owners[rows] = np.repeat(scene.subhaloes["track_id"], np.diff(offsets))
    return owners


def _each_subhalo(
    scene: Scene, batch: I64, lists: Ragged, fields: tuple[str, ...]
) -> Iterator[SubhaloParticles]:
    columns = particle_columns(
        scene.particles.take(lists.values), scene.shared(_owners)[lists.values], fields
    )
    counts = np.diff(lists.offsets)
    for axis in "xyz":
        centres, velocities = stack(scene.subhaloes, axis, f"v{axis}")[batch].T
        columns[axis] = nearest_image(columns[axis] - np.repeat(centres, counts), scene.box)
        columns[f"v{axis}"] = columns[f"v{axis}"] - np.repeat(velocities, counts)
    epoch, tracks = scene.epoch, scene.subhaloes["track_id"][batch].tolist()
    for track_id, (start, stop) in zip(tracks, pairwise(lists.offsets.tolist()), strict=True):
        particles = SubhaloParticles({name: values[start:stop] for name, values in columns.items()})
        particles.snapshot = epoch.number
        particles.track_id = track_id
        particles.scale_factor = epoch.scale_factor
        particles.time = epoch.time
        particles.hubble = epoch.hubble
        particles.hubble_param = scene.matter.snapshot.simulation.hubble_param
        yield particles


def _call(wanted: Property, particles: SubhaloParticles) -> float:
    try:
        return _as_number(wanted.function(particles))
    except Exception as error:
        filename = getattr(getattr(wanted.function, "__code__", None), "co_filename", None)
        remedy = "Correct the function, or return None where it has no value"
        if isinstance(error, KeyError):
            remedy = f"The particles have {', '.join(particles)}; ask for more with fields"
        raise HbtError(
            f"{wanted.name}: failed on track {particles.track_id} in snapshot {particles.snapshot}, with "
            f"{describe_failure(error, filename)}.\n{remedy}. The snapshots before it are stored."
        ) from error


def _as_number(value: Any) -> float:
    if value is None or value is np.ma.masked:
        return np.nan
    if isinstance(value, str | bytes) or np.ndim(value) or np.iscomplexobj(value):
        raise TypeError(f"it returned {type(value).__name__} {value!r:.40}, which is not one real number")
    return float(value)
