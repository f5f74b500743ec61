"""Steps through a run on a cluster. This process keeps the tracks, and the workers every particle."""

from collections.abc import Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from hbt_db.arrays import I32, I64, U64
from hbt_db.engine.bodies import Context
from hbt_db.engine.link import link
from hbt_db.engine.rows import Sightings, host_spheres, make_rows, orphan_particles
from hbt_db.engine.state import History, Lists
from hbt_db.engine.step import sight
from hbt_db.id_index import IdIndex
from hbt_db.pipeline.advice import warn_of_one_group
from hbt_db.pipeline.cluster.capacity import Capacity
from hbt_db.pipeline.cluster.crew import Crew
from hbt_db.pipeline.cluster.directory import build_part, deal_slice, locate
from hbt_db.pipeline.cluster.regions import overdensity_masses
from hbt_db.pipeline.cluster.resolving import resolve_all
from hbt_db.pipeline.cluster.routing import HeldLists, route
from hbt_db.pipeline.cluster.slices import Parcel, Spread, Summary, pack, read_slice, uniform_in_all, unpack
from hbt_db.pipeline.cluster.station import Station
from hbt_db.pipeline.writer import Traced
from hbt_db.readers import Run
from hbt_db.settings import Settings
from hbt_db.snapshot import Particles
from hbt_db.stopwatch import Stopwatch


class _Loaded(NamedTuple):
    spread: Spread
    host_ids: I64
    capacity: Capacity
    only_label: int | None


def _read(station: Station, number: int, piece: int, pieces: int, finished: int | None) -> Summary:
    if finished is not None:  # and the writer is done with all lists before its own
        for name, of in list(station.held):
            if of < finished or (of == finished and name != "lists"):
                del station.held[name, of]
    summary = read_slice(station, number, piece, pieces)
    deal_slice(station, number, pieces)
    return summary


def _load(crew: Crew, run: Run, workers: list[str], number: int, finished: int | None) -> _Loaded:
    """Have the workers read a snapshot and index its IDs, in the room that an earlier one leaves."""
    members, n_particles = (
        {address: crew.members[address] for address in workers},
        run.epoch(number).n_particles,
    )
    Capacity(f"{run.path}, snapshot {number}", members, n_particles).require_room_for_slices()
    summaries = crew.courier.ask(
        _read, ((address, (number, k, len(workers), finished)) for k, address in enumerate(workers))
    )
    spread, origin = Spread(number, workers, uniform_in_all(summaries)), summaries[0].origin
    host_ids = np.unique(np.concatenate([summary.labels for summary in summaries]))
    crew.courier.ask(
        build_part, ((address, (spread, k, host_ids, origin)) for k, address in enumerate(workers))
    )
    labels = {summary.only_label for summary in summaries if summary.size}
    only_label = labels.pop() if len(labels) == 1 else None
    return _Loaded(spread, host_ids, Capacity(origin, members, n_particles), only_label)


def _particles_at(station: Station, spread: Spread, places: I32) -> Parcel:
    rows = station.held["order", spread.number][places]
    names = ("ids", "positions", "velocities", "masses", "types", "groups")
    return pack(station.held["slice", spread.number], rows, names, spread)


def _sight(station: Station, spread: Spread, ids: U64) -> Sightings:
    found = locate(station, spread, np.unique(ids))
    order = np.argsort(found.slices)
    cuts = np.searchsorted(found.slices[order], np.arange(len(spread.workers) + 1))
    requests = (
        (address, (spread, found.places[order[cuts[k] : cuts[k + 1]]]))
        for k, address in enumerate(spread.workers)
    )
    particles = Particles(**unpack(station.ask(_particles_at, requests), spread))
    return sight(particles, IdIndex(particles.ids, "orphans"), ids.copy())


def trace_on(
    crew: Crew,
    run: Run,
    numbers: list[int],
    settings: Settings,
    history: History,
    stored: Iterable[Lists],
    stopwatch: Stopwatch,
) -> Generator[Traced, None, None]:
    courier, physics, warned = crew.courier, settings.physics, False

    def load(workers: list[str], number: int, finished: int | None) -> _Loaded:
        with stopwatch("read"):
            return _load(crew, run, workers, number, finished)

    reader = ThreadPoolExecutor(1, "hbt-db-read")
    try:
        upcoming = reader.submit(load, workers := crew.muster(), numbers[0], None)
        lists = HeldLists.handed_out(courier, workers, stored)
        for number, following in zip(numbers, [*numbers[1:], None], strict=True):
            spread, host_ids, capacity, label = upcoming.result()
            if following is not None:
                upcoming = reader.submit(load, crew.muster(), following, lists.number)
            if label is not None and not warned:
                warn_of_one_group(capacity.origin, label)
                warned = True
            context = Context(run.simulation, run.epoch(number), physics)
            with stopwatch("engine"):
                with stopwatch("route"):
                    plan = route(courier, spread, history, lists, host_ids, physics)
                with stopwatch("resolve"):
                    found, lists = resolve_all(crew, context, spread, plan, capacity)
                spheres = host_spheres(plan, found)
                weighing = courier.start(
                    overdensity_masses, [(spread.workers[-1], (context, spread, spheres))]
                )
                with stopwatch("link"):
                    linked = link(context, history, plan, found)
                    orphans = orphan_particles(context, linked)
                    [sightings] = courier.ask(_sight, [(spread.workers[0], (spread, orphans))])
                with stopwatch("host_masses"):
                    [masses] = weighing()
                rows, history = make_rows(context, plan, found, linked, masses, sightings), linked.history
            del plan, found, linked
            yield Traced(number, rows, lists)
    finally:
        # It ends when the crew is disbanded, which must wait until the writer has fetched its lists.
        reader.shutdown(wait=False, cancel_futures=True)
