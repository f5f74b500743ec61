"""Has the workers read a snapshot and index its IDs."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I64
from hbt_db.pipeline.cluster.capacity import Capacity
from hbt_db.pipeline.cluster.crew import Crew
from hbt_db.pipeline.cluster.directory import build_part, deal_slice
from hbt_db.pipeline.cluster.slices import Spread, Summary, read_slice, uniform_in_all
from hbt_db.pipeline.cluster.station import Station
from hbt_db.readers import Run


class Loaded(NamedTuple):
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


def load(crew: Crew, run: Run, workers: list[str], number: int, finished: int | None) -> Loaded:
    """The workers first make room, by dropping all but the lists of the `finished` snapshot."""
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
    return Loaded(spread, host_ids, Capacity(origin, members, n_particles), only_label)
