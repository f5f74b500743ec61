"""Runs a user's function on the particles of each subhalo, as a measurement like any other."""

import threading
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import I64, Array, Ragged, balanced_cuts, offsets_of, ranges
from hbt_db.errors import HbtError
from hbt_db.measure.measurement import Columns, Measurement
from hbt_db.measure.particle_columns import particle_columns
from hbt_db.measure.scene import Scene
from hbt_db.measure.sites import Sites
from hbt_db.measure.user.functions import Property, describe_failure
from hbt_db.measure.user.table import ledger_name, prepare_column, store_values
from hbt_db.measure.user.values import plain_value
from hbt_db.model.periodic import nearest_image

_PARTICLES_PER_BATCH = 1 << 17
_one_at_a_time = threading.Lock()  # a user's function need not be thread-safe

# What `radius` and `where` may name.
_SUBHALOES = """
SELECT * FROM (FROM subhaloes WHERE snapshot = {number:d})
LEFT JOIN (SELECT snapshot, central_track_id AS track_id, m200c, r200c, m200m, r200m, m_vir, r_vir
           FROM hosts WHERE snapshot = {number:d}) USING (snapshot, track_id)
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


def as_measurement(wanted: Property, is_new: bool = False, twice: bool = False) -> Measurement:
    """With `twice`, each value is worked out once more, for the column `again`."""
    return Measurement(
        ledger_name(wanted.name),
        compute=partial(_evaluate, wanted, ("value", "again") if twice else ("value",)),
        fetch=partial(_fetch_chosen, wanted),
        prepare=partial(prepare_column, wanted, is_new),
        store=partial(store_values, wanted.name),
        starts_anew=is_new,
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


def _fetch_chosen(
    wanted: Property, connection: DuckDBPyConnection, number: int, ours: Sites
) -> dict[str, Sites]:
    chosen = choose_subhaloes(wanted, connection, number)
    sites = ours.take(np.searchsorted(ours.columns["track_id"], chosen["track_id"]))
    spheres = sites.reaching(0.0 if wanted.radius is None else chosen["radius"])
    return {ledger_name(wanted.name): spheres.without_lists(radius=chosen["radius"])}


def _evaluate(wanted: Property, names: tuple[str, ...], scene: Scene) -> Columns:
    chosen = scene.fetched[ledger_name(wanted.name)].columns
    columns = {"track_id": chosen["subhalo_id"]}
    places, radii = scene.rows_of(chosen["subhalo_id"]), None if wanted.radius is None else chosen["radius"]
    for name in names:
        values, kind = [], pa.null()
        for batch, lists in _batches(scene, places, radii):
            with _one_at_a_time:
                for particles in _each_subhalo(scene, batch, lists, wanted.fields):
                    value, kind = _call(wanted, particles, kind)
                    values.append(value)
        columns[name] = pa.array(values, kind, from_pandas=True)  # which makes NaN NULL
    return columns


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
            near, lists = scene.matter.tree.rows_within(scene.centres[batch], radii[start:stop], scene.team)
            # In order of ID, since the tree's order depends on how the snapshot was cut.
            yield batch, Ragged(_by_id(near, lists, scene.particles.ids), lists)


def _by_id(rows: Array, offsets: I64, ids: Array) -> Array:
    for start, stop in pairwise(offsets.tolist()):
        rows[start:stop] = rows[start:stop][np.argsort(ids[rows[start:stop]])]
    return rows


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
        centres, velocities = (scene.subhaloes[name][batch].astype(np.float64) for name in (axis, f"v{axis}"))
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
        particles.hubble_param = scene.simulation.hubble_param
        yield particles


def _call(wanted: Property, particles: SubhaloParticles, usual: pa.DataType) -> tuple[Any, pa.DataType]:
    """Its value, and the type that this shares with those before, which is `usual`."""
    try:
        returned = wanted.function(particles)
        value, kind = plain_value(returned, wanted.unit or "", particles.hubble_param, particles.scale_factor)
        if value is None or value != value:  # NaN may stand for a missing array too
            return None, usual
        if usual not in (kind, pa.null()):
            raise TypeError(f"it returned {kind}, but {usual} for another subhalo")
        return value, kind
    except Exception as error:
        filename = getattr(getattr(wanted.function, "__code__", None), "co_filename", None)
        remedy = "Correct the function, or return None where it has no value"
        if isinstance(error, KeyError):
            remedy = f"The particles have {', '.join(particles)}; ask for more with fields"
        raise HbtError(
            f"{wanted.name}: failed on track {particles.track_id} in snapshot {particles.snapshot}, with "
            f"{describe_failure(error, filename)}.\n{remedy}. Finished snapshots are stored."
        ) from error
