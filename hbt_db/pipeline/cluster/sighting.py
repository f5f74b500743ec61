"""Fetches the particles by which orphans are followed."""

import numpy as np

from hbt_db.compute.arrays import I32, U64
from hbt_db.compute.id_index import IdIndex
from hbt_db.engine.rows import Sightings
from hbt_db.engine.step import sight
from hbt_db.model.snapshot import Particles
from hbt_db.pipeline.cluster.directory import locate
from hbt_db.pipeline.cluster.slices import Parcel, Spread, pack, unpack
from hbt_db.pipeline.cluster.station import Station


def _particles_at(station: Station, spread: Spread, places: I32) -> Parcel:
    rows = station.held["order", spread.number][places]
    names = ("ids", "positions", "velocities", "masses", "types", "groups")
    return pack(station.held["slice", spread.number], rows, names, spread)


def sight_on_workers(station: Station, spread: Spread, ids: U64) -> Sightings:
    found = locate(station, spread, np.unique(ids))
    order = np.argsort(found.slices)
    cuts = np.searchsorted(found.slices[order], np.arange(len(spread.workers) + 1))
    requests = (
        (address, (spread, found.places[order[cuts[k] : cuts[k + 1]]]))
        for k, address in enumerate(spread.workers)
    )
    particles = Particles(**unpack(station.ask(_particles_at, requests), spread))
    return sight(particles, IdIndex(particles.ids, "orphans"), ids.copy())
