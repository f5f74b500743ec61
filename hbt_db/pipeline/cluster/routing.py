"""Phase 1 on workers: particle lists stay where they were made, and their claims go to the particles."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from copy import deepcopy
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, I64, Array, balanced_cuts, offsets_of
from hbt_db.compute.sorting import gather, group_by
from hbt_db.engine.route import CLAIM, Destinations, Plan, Seeds, find_seeds, make_plan, write_claims
from hbt_db.engine.state import History, Lists
from hbt_db.pipeline.cluster.courier import Courier
from hbt_db.pipeline.cluster.directory import locate
from hbt_db.pipeline.cluster.slices import Spread
from hbt_db.pipeline.cluster.station import Station
from hbt_db.settings import Physics

STORED = -1  # stands for the snapshot of lists that came from the catalogue
_IDS_PER_FETCH = 1 << 18


class Piece(NamedTuple):
    """Some `Lists` that a worker holds."""

    holder: str
    key: int
    n_tracks: int
    n_ids: int


def keep_piece(station: Station, number: int, key: int, lists: Lists) -> Piece:
    station.held.setdefault(("lists", number), {})[key] = lists
    return Piece(station.address, key, len(lists), len(lists.ids))


def _store_piece(station: Station, key: int, lists: Lists) -> Piece:
    return keep_piece(station, STORED, key, deepcopy(lists))


def _fetch_pieces(station: Station, number: int, keys: list[int]) -> list[Lists]:
    return [station.held["lists", number][key] for key in keys]


@dataclass(frozen=True)
class HeldLists:
    """The lists of every living track, which are fetched a few pieces at a time when iterated."""

    courier: Courier
    number: int
    pieces: list[Piece]

    @staticmethod
    def handed_out(courier: Courier, workers: list[str], stored: Iterable[Lists]) -> "HeldLists":
        loads, pieces = dict.fromkeys(workers, 0), []
        for key, lists in enumerate(stored):
            address = min(loads, key=loads.__getitem__)
            pieces += courier.ask(_store_piece, [(address, (key, lists))])
            loads[address] += len(lists.ids)
        return HeldLists(courier, STORED, pieces)

    def __iter__(self) -> Iterator[Lists]:
        sizes = np.array([piece.n_ids for piece in self.pieces])
        for start, stop in pairwise(balanced_cuts(sizes, _IDS_PER_FETCH)):
            keys: dict[str, list[int]] = defaultdict(list)
            for piece in self.pieces[start:stop]:
                keys[piece.holder].append(piece.key)
            replies = self.courier.ask(_fetch_pieces, ((to, (self.number, own)) for to, own in keys.items()))
            fetched = dict(zip(keys, map(iter, replies), strict=True))
            yield from (next(fetched[piece.holder]) for piece in self.pieces[start:stop])


def _find_seeds(
    station: Station,
    spread: Spread,
    made: int,
    first_tracks: dict[int, int],
    watched: Lists | None,
    physics: Physics,
) -> list[Seeds]:
    pieces = _fetch_pieces(station, made, list(first_tracks)) + (
        [] if watched is None else [deepcopy(watched)]
    )
    found = locate(station, spread, np.concatenate([piece.ids for piece in pieces]))
    cuts = offsets_of(np.array([len(piece.ids) for piece in pieces]))
    station.held["located", spread.number] = pieces, cuts, found
    firsts = list(first_tracks.values())
    return station.team.map(
        lambda k: find_seeds(pieces[k], firsts[k], found.hosts[cuts[k] : cuts[k + 1]], physics),
        range(len(firsts)),
    )


def _receive_claims(station: Station, number: int, claims: Array) -> None:
    station.held.setdefault(("claims", number), []).append(claims)


def _send_claims(
    station: Station, spread: Spread, destinations: list[Destinations], physics: Physics
) -> None:
    """A claim's row is its particle's place until the slice that holds it has turned it into a row."""
    pieces, cuts, found = station.held.pop(("located", spread.number))
    claims, team = np.empty(cuts[-1], CLAIM), station.team

    def claim(k: int) -> None:
        span, to = slice(cuts[k], cuts[k + 1]), deepcopy(destinations[k])  # aligned, as kernels expect
        write_claims(pieces[k], found.places[span], found.hosts[span], to, physics, claims[span], team)

    team.map(claim, range(len(pieces)))
    order, offsets = group_by(found.slices, len(spread.workers), team)
    sends: list[tuple[str, I32]] = [
        (spread.workers[k], order[offsets[k] : offsets[k + 1]]) for k in np.flatnonzero(np.diff(offsets))
    ]
    station.ask(_receive_claims, [(to, (spread.number, gather(claims, own, team))) for to, own in sends])


def route(
    courier: Courier, spread: Spread, history: History, lists: HeldLists, host_ids: I64, physics: Physics
) -> Plan:
    """Make the plan, and leave with each slice all claims on its particles."""
    first_tracks = offsets_of(np.array([piece.n_tracks for piece in lists.pieces], np.int64)).tolist()
    watcher, watched = spread.workers[-1], history.watched(physics.revival)
    by_holder: dict[str, list[int]] = defaultdict(list, {watcher: []})
    for k, piece in enumerate(lists.pieces):
        by_holder[piece.holder].append(k)

    def seed_request(holder: str) -> tuple[str, tuple[object, ...]]:
        firsts = {lists.pieces[k].key: first_tracks[k] for k in by_holder[holder]}
        return holder, (spread, lists.number, firsts, watched if holder == watcher else None, physics)

    seeds: dict[int, Seeds] = {}
    for own, found in zip(
        by_holder.values(), courier.ask(_find_seeds, map(seed_request, by_holder)), strict=True
    ):
        seeds.update(zip(own, found, strict=True))
    plan = make_plan(history, [seeds[k] for k in sorted(seeds)], host_ids, physics)

    destinations = {
        holder: [plan.destinations(first_tracks[k], lists.pieces[k].n_tracks) for k in own]
        for holder, own in by_holder.items()
    }
    destinations[watcher].append(plan.destinations(first_tracks[-1], len(watched)))
    courier.ask(_send_claims, ((holder, (spread, to, physics)) for holder, to in destinations.items()))
    return plan
