"""Section 2.1: a subhalo continues the track whose main source it came from."""

from dataclasses import dataclass

import numpy as np

from hbt_db.compute.arrays import I32, I64, Bools, Records
from hbt_db.engine.host.results import Results
from hbt_db.engine.state import ALIVE, DISRUPTED, SUNK


@dataclass(frozen=True)
class Ties:
    """Between old tracks, which are rows of the last history, and this snapshot's subhaloes."""

    predecessors: I64  # by subhalo: its own old track
    successors: I64  # by old track: its own subhalo
    statuses: I32  # by old track


def continue_tracks(old: Records, found: Results) -> Ties:
    """The living tracks that no subhalo continues have ended."""
    predecessors = np.where(found.subhaloes["is_splinter"], -1, found.subhaloes["track"]).astype(np.int64)
    continued = np.flatnonzero(predecessors >= 0)
    successors = np.full(len(old), -1)
    successors[predecessors[continued]] = continued
    was_alive = old["status"] == ALIVE
    statuses = np.where(was_alive, np.int32(DISRUPTED), old["status"])
    statuses[successors >= 0] = ALIVE
    sunk = found.sinkings["track"]
    statuses[sunk[was_alive[sunk]]] = SUNK  # one that sinks as it revives was never separate again
    return Ties(predecessors, successors, statuses)


def lacks_descendant(tracks: Records) -> Bools:
    return (tracks["status"] == ALIVE) | (tracks["awaits_descendant"] > 0)
