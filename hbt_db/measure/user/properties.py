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

from hbt_db.compute.arrays import I64, Array, balanced_cuts
from hbt_db.errors import HbtError
from hbt_db.measure.measurement import Columns, Measurement
from hbt_db.measure.members import Members
from hbt_db.measure.particles import particle_columns
from hbt_db.measure.scene import Scene
from hbt_db.measure.sites import Sites
from hbt_db.measure.user.functions import Property, describe_failure
from hbt_db.measure.user.table import prepare_column, store_values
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


def as_measurement(wanted: Property, is_new: bool = False) -> Measurement:
    return Measurement(
        wanted.ledger_name,
        compute=partial(_evaluate, wanted),
        add_inputs=partial(_add_radii, wanted),
        prepare=partial(prepare_column, wanted, is_new),
        store=partial(store_values, wanted.name),
        starts_anew=is_new,
        fields=wanted.field_names,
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


def _add_radii(wanted: Property, connection: DuckDBPyConnection, number: int, subhaloes: Sites) -> None:
    chosen = choose_subhaloes(wanted, connection, number)
    subhaloes.add_column(wanted.ledger_name, chosen["track_id"], chosen["radius"])
    if wanted.radius is not None:
        subhaloes.widen(subhaloes.columns[wanted.ledger_name])


def _evaluate(wanted: Property, scene: Scene) -> Columns:
    """A few subhaloes at a time, with their members or their spheres."""
    radii = scene.subhaloes[wanted.ledger_name]
    chosen = np.flatnonzero(radii > 0)
    if wanted.radius is None:
        counts = scene.bound.counts[chosen]
    else:
        counts = scene.matter.tree.sum_spheres(scene.centres[chosen], radii[chosen])[0].astype(np.int64)
    values, kind = [], pa.null()
    for batch in np.split(chosen, balanced_cuts(counts, _PARTICLES_PER_BATCH)[1:-1]):
        members = (
            scene.bound.take(batch) if wanted.radius is None else _by_id(scene.within(batch, radii[batch]))
        )
        with _one_at_a_time:
            for particles in _each_subhalo(scene, batch, members, wanted.field_names):
                value, kind = _call(wanted, particles, kind)
                values.append(value)
    return {"track_id": scene.ids[chosen], "value": pa.array(values, kind, from_pandas=True)}  # NaN is NULL


def _by_id(members: Members) -> Members:
    """Since the tree's order depends on how the snapshot was cut."""
    for rows in np.split(members.rows, members.offsets[1:-1]):
        rows[:] = rows[np.argsort(members.particles.ids[rows])]
    return members


def _owners(scene: Scene) -> I64:
    """By particle, the track that binds it, or -1."""
    owners = np.full(len(scene.particles), -1)
    owners[scene.bound.rows] = np.repeat(scene.ids, scene.bound.counts)
    return owners


def _each_subhalo(
    scene: Scene, batch: I64, members: Members, fields: tuple[str, ...]
) -> Iterator[SubhaloParticles]:
    columns = particle_columns(
        scene.particles.take(members.rows), scene.shared(_owners)[members.rows], fields
    )
    for name in ("x", "y", "z", "vx", "vy", "vz"):
        gaps = columns[name] - np.repeat(scene.subhaloes[name][batch].astype(np.float64), members.counts)
        columns[name] = gaps if name.startswith("v") else nearest_image(gaps, scene.box)
    epoch = scene.epoch
    for track_id, (start, stop) in zip(
        scene.ids[batch].tolist(), pairwise(members.offsets.tolist()), strict=True
    ):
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
        remedy = "Correct the function, or return None where it has no value"
        if isinstance(error, KeyError):
            remedy = f"The particles have {', '.join(particles)}; ask for more with fields"
        raise HbtError(
            f"{wanted.name}: failed on track {particles.track_id} in snapshot {particles.snapshot}, with "
            f"{describe_failure(error, wanted.filename)}.\n{remedy}. Finished snapshots are stored."
        ) from error
