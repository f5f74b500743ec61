"""Cuts particles into pieces for other tasks, and joins such pieces."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, Array
from hbt_db.compute.dealing import Dealing
from hbt_db.compute.sorting import gather, group_by
from hbt_db.compute.threads import Team
from hbt_db.model.particles import Particles, is_uniform
from hbt_db.parallel.scratch import Kept

_FIELD = "field "


class Piece(NamedTuple):
    """Some particles. A column that is the same for all of them may have one row."""

    size: int
    columns: dict[str, Array]  # named as in Particles; its fields have a prefix

    def only(self, *names: str) -> "Piece":
        return Piece(self.size, {name: self.columns[name] for name in names})

    def without(self, name: str) -> "Piece":
        return self.only(*(each for each in self.columns if each != name))

    def particles(self) -> Particles:
        columns: dict[str, Any] = {"groups": None, **self.columns}
        names = [name for name in self.columns if name.startswith(_FIELD)]
        fields = {name.removeprefix(_FIELD): columns.pop(name) for name in names}
        return Particles(**columns, fields=fields)


def take_column(column: Array, rows: I32, team: Team) -> Array:
    return column[:1].copy() if is_uniform(column) and len(rows) else gather(column, rows, team)


def join_column(pieces: Sequence[Array], sizes: Sequence[int]) -> Array:
    """The inverse of `take_column`, for pieces of these sizes."""
    filled = [(piece, size) for piece, size in zip(pieces, sizes, strict=True) if size]
    if not filled:
        return pieces[0][:0].copy()
    first = filled[0][0]
    if len(first) == sum(sizes):
        return first
    if all(len(piece) == 1 and piece.tobytes() == first.tobytes() for piece, _ in filled):
        return np.broadcast_to(first[0].copy(), (sum(sizes), *first.shape[1:]))
    return np.concatenate([np.broadcast_to(piece, (size, *piece.shape[1:])) for piece, size in filled])


def as_piece(particles: Particles) -> Piece:
    """All of them, without a copy."""
    columns = {name: column for name, column in vars(particles).items() if isinstance(column, np.ndarray)}
    return Piece(len(particles), columns | {_FIELD + name: each for name, each in particles.fields.items()})


def take_piece(whole: Piece, rows: I32, team: Team) -> Piece:
    return Piece(len(rows), {name: take_column(column, rows, team) for name, column in whole.columns.items()})


def deal_piece(whole: Piece, partitions: I32, count: int, team: Team) -> list[Piece]:
    """A piece for each partition, but none for -1. `whole` is emptied as it goes, to save memory."""
    dealing = Dealing(partitions, count, team)
    pieces = [Piece(size, {}) for size in dealing.sizes.tolist()]
    for name in list(whole.columns):
        column = whole.columns.pop(name)
        parts = [column[:1].copy()] * count if is_uniform(column) else dealing.split(column)
        for piece, part in zip(pieces, parts, strict=True):
            piece.columns[name] = part[: piece.size]
    return pieces


def join_pieces(pieces: Sequence[Piece]) -> Piece:
    sizes = [piece.size for piece in pieces]
    names = pieces[0].columns
    return Piece(sum(sizes), {name: join_column([p.columns[name] for p in pieces], sizes) for name in names})


def load_pieces(kept: Sequence[Kept[Piece]], *names: str) -> Piece:
    """Joined. If columns are named, the others are not touched."""
    return join_pieces([each.load().only(*names) if names else each.load() for each in kept])


def rows_by_partition(partitions: I32, count: int, team: Team) -> list[I32]:
    """Those whose partition is -1 are left behind."""
    rows, offsets = group_by(partitions, count, team)
    return np.split(rows, offsets[1:-1])
