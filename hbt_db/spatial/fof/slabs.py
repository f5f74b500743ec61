"""Friends-of-friends for a snapshot that is not held whole. The groups and their labels are the same.

Each task links one slab of the box, padded with ghosts: copies of the dark matter just beyond its faces.
A set of friends that has a ghost is then joined to the set of the original.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F64, I32, I64, U64, Array
from hbt_db.compute.id_index import IdIndex
from hbt_db.compute.threads import Team
from hbt_db.model.particles import NO_GROUP, Particles
from hbt_db.model.snapshot import Snapshot
from hbt_db.parallel.executor import Executor
from hbt_db.parallel.particles import (
    Piece,
    as_piece,
    deal_piece,
    join_pieces,
    load_pieces,
    rows_by_partition,
    take_piece,
)
from hbt_db.parallel.scratch import Kept, Shelf, by_destination
from hbt_db.settings import InputSettings
from hbt_db.spatial.fof import groups
from hbt_db.spatial.fof.groups import Linking
from hbt_db.spatial.fof.links import join
from hbt_db.spatial.fof.nearest import distance_to_slab, slab_edges, slabs_of

Slice = Callable[..., Snapshot]  # takes the keywords of Run.read
Sent = tuple[U64, I64]  # the IDs of ghosts, and the names of their sets

_PADDING = 1.5  # of a slab's particles, with its ghosts, in the worst case
_SAMPLED = 1024  # particles of each slice
_ROUNDING = 1.001
_COLUMNS = ("ids", "positions", "types")
_SLAB_SHIFT = 32  # a set's name has its slab above its number there


class _Seams(NamedTuple):
    """What one slab knows of the sets that are large, or reach beyond it."""

    names: I64  # ascending
    sizes: I64
    lowest_ids: U64
    pairs: I64  # of names that are one set


def _sample(read: Slice, inputs: InputSettings, team: Team) -> tuple[Array, Linking]:
    snapshot = read(velocities=False, team=team)
    x = snapshot.particles.positions[:, 0]
    return x[:: len(x) // _SAMPLED + 1].copy(), Linking.of(snapshot, inputs)


def _deal(
    read: Slice, edges: F64, pad: float, linking: Linking, shelf: Shelf, team: Team
) -> tuple[list[Kept[Piece]], list[Kept[Piece]]]:
    """For each slab, its own particles and its ghosts."""
    particles = read(team=team).particles
    whole, x = as_piece(particles), particles.positions[:, 0].astype(np.float64)
    slabs = slabs_of(x, edges)
    is_near = (x - edges[slabs] <= pad) | (edges[slabs + 1] - x <= pad)
    near = np.flatnonzero(is_near & linking.is_linked(particles.types)).astype(np.int32)
    x = x[near]
    copied = Piece(whole.size, whole.only(*_COLUMNS).columns | {"slabs": slabs})

    def ghosts_of(slab: int) -> Piece:
        is_ghost = distance_to_slab(x, edges, slab, linking.box_size) <= pad
        return take_piece(copied, near[is_ghost & (slabs[near] != slab)], team)

    count = len(edges) - 1
    own = shelf.keep_each(deal_piece(whole, slabs, count, team))
    return own, shelf.keep_each(map(ghosts_of, range(count)))


def _link_slab(
    slab: int,
    own: list[Kept[Piece]],
    ghosts: list[Kept[Piece]],
    count: int,
    linking: Linking,
    shelf: Shelf,
    team: Team,
) -> tuple[Kept[tuple[I32, I64]], list[Kept[Sent]]]:
    """The set of each own particle, and those that have ghosts; and for each slab, the ghosts from it."""
    padding = load_pieces(ghosts)
    padded = join_pieces([*(each.load().only(*_COLUMNS) for each in own), padding])
    ids, positions, types = (padded.columns[name] for name in _COLUMNS)
    sets = groups.find_sets(ids, positions, types, linking, team)
    sets, of_ghosts = np.split(sets, [padded.size - padding.size])
    slabs = np.where(np.isin(of_ghosts, sets, kind="table"), padding.columns["slabs"], np.int32(-1))
    sent = (
        (padding.columns["ids"][rows], slab << _SLAB_SHIFT | of_ghosts[rows])
        for rows in rows_by_partition(slabs, count, team)
    )
    return shelf.keep((sets.astype(np.int32), np.unique(of_ghosts[slabs >= 0]))), shelf.keep_each(sent)


def _find_seams(
    slab: int,
    own: list[Kept[Piece]],
    linked: Kept[tuple[I32, I64]],
    received: list[Kept[Sent]],
    linking: Linking,
    team: Team,
) -> _Seams:
    columns = load_pieces(own, "ids", "types").columns
    sets, with_ghosts = linked.load()
    ghost_ids, their_names = map(np.concatenate, zip(*(each.load() for each in received), strict=True))
    wanted, places = np.unique(ghost_ids, return_inverse=True)
    found = IdIndex(wanted, linking.origin).rows(columns["ids"], team)
    our_sets = np.empty(len(wanted), np.int64)
    our_sets[found[found >= 0]] = sets[found >= 0]
    pairs = np.unique(np.column_stack([slab << _SLAB_SHIFT | our_sets[places], their_names]), axis=0)
    sizes, lowest_ids = groups.tally(sets.astype(np.int64), columns["ids"], columns["types"], linking)
    told = np.unique(np.concatenate([np.flatnonzero(sizes >= linking.min_size), our_sets, with_ghosts]))
    return _Seams(slab << _SLAB_SHIFT | told, sizes[told], lowest_ids[told], pairs)


def _label_sets(seams: Sequence[_Seams], min_size: int) -> list[I32]:
    """For each slab, the group of each set that it has named."""
    names, sizes, lowest_ids, pairs = map(np.concatenate, zip(*seams, strict=True))
    roots = np.arange(len(names))
    join(roots, np.searchsorted(names, pairs[:, 0]), np.searchsorted(names, pairs[:, 1]))
    np.minimum.at(lowest_ids, roots, lowest_ids.copy())
    labels = groups.number_groups(
        np.bincount(roots, sizes, len(roots)).astype(np.int64), lowest_ids, min_size
    )
    return np.split(labels[roots], np.cumsum([len(each.names) for each in seams[:-1]], dtype=int))


def _labelled(
    own: list[Kept[Piece]], linked: Kept[tuple[I32, I64]], names: I64, labels: I32, origin: str, team: Team
) -> tuple[Particles, str]:
    sets, _ = linked.load()
    label_of_set = np.full(sets.max(initial=0) + 2, NO_GROUP, np.int32)  # NO_GROUP indexes the last
    label_of_set[names & (1 << _SLAB_SHIFT) - 1] = labels
    piece = load_pieces(own)
    return Piece(piece.size, piece.columns | {"groups": label_of_set[sets]}).particles(), origin


def find_groups_in_slabs(
    slices: Sequence[Slice], n_particles: int, inputs: InputSettings, executor: Executor
) -> list[Callable[[Team], tuple[Particles, str]]]:
    """For each slab, what gives its particles with their groups, and the file to name in an error."""
    samples, linkings = zip(*executor.map(_sample, slices, inputs=inputs), strict=True)
    linking = linkings[0]._replace(types=set().union(*(each.types for each in linkings)))
    count = executor.count_partitions(_PADDING * groups.BYTES_TO_LINK * n_particles)
    edges = slab_edges(np.concatenate(samples), count, linking.box_size)
    pad = _ROUNDING * linking.length * (1 if linking.links_all else groups.ATTACHMENT_REACH)

    shelf = executor.shelf()
    dealt = executor.map(_deal, slices, edges=edges, pad=pad, linking=linking, shelf=shelf)
    own, ghosts = map(by_destination, zip(*dealt, strict=True))
    done = executor.map(_link_slab, range(count), own, ghosts, count=count, linking=linking, shelf=shelf)
    linked, sent = zip(*done, strict=True)
    seams = executor.map(_find_seams, range(count), own, linked, by_destination(sent), linking=linking)
    labels = _label_sets(seams, linking.min_size)
    return [
        partial(_labelled, own[k], linked[k], seams[k].names, labels[k], linking.origin) for k in range(count)
    ]
