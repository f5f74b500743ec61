"""Cuts particles into pieces for other tasks, and joins such pieces."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hbt_db.compute.arrays import I32, Array
from hbt_db.compute.sorting import gather
from hbt_db.compute.threads import Team
from hbt_db.model.particles import Particles, is_uniform


class Piece(NamedTuple):
    """Some particles. A column that is the same for all of them has one row."""

    size: int
    columns: dict[str, Array]  # named as in Particles
    fields: dict[str, Array]


def take_column(column: Array, rows: I32, team: Team) -> Array:
    return column[:1].copy() if is_uniform(column) and len(rows) else gather(column, rows, team)


def join_column(pieces: Sequence[Array], sizes: Sequence[int]) -> Array:
    """The inverse of `take_column`, for pieces of these sizes."""
    filled = [(piece, size) for piece, size in zip(pieces, sizes, strict=True) if size]
    if not filled:
        return pieces[0][:0].copy()
    first = filled[0][0]
    if all(len(piece) == 1 and piece.tobytes() == first.tobytes() for piece, _ in filled):
        return np.broadcast_to(first[0].copy(), (sum(sizes), *first.shape[1:]))
    return np.concatenate([np.broadcast_to(piece, (size, *piece.shape[1:])) for piece, size in filled])


def take_piece(particles: Particles, rows: I32, team: Team) -> Piece:
    columns = {name: column for name, column in vars(particles).items() if isinstance(column, np.ndarray)}
    return Piece(
        len(rows),
        {name: take_column(column, rows, team) for name, column in columns.items()},
        {name: take_column(column, rows, team) for name, column in particles.fields.items()},
    )


def join_named(pieces: Sequence[Piece], name: str) -> Array:
    """One column, without touching the others."""
    return join_column([piece.columns[name] for piece in pieces], [piece.size for piece in pieces])


def join_pieces(pieces: Sequence[Piece]) -> Particles:
    sizes = [piece.size for piece in pieces]
    columns: dict[str, Any] = {"groups": None} | {
        name: join_named(pieces, name) for name in pieces[0].columns
    }
    fields = {name: join_column([each.fields[name] for each in pieces], sizes) for name in pieces[0].fields}
    return Particles(**columns, fields=fields)
