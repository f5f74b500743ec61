"""Finds the run that a catalogue was traced from, and reads its snapshots again."""

import json
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import F64, I64, U64, Array, Bools
from hbt_db.compute.id_index import IdIndex
from hbt_db.compute.threads import SERIAL, Team
from hbt_db.errors import HbtError
from hbt_db.model.periodic import nearest_image
from hbt_db.model.snapshot import Snapshot
from hbt_db.settings import InputSettings, Settings
from hbt_db.snapshots import Run, open_run
from hbt_db.snapshots.run import no_such_field
from hbt_db.store.connection import PathLike
from hbt_db.store.fetching import box_size_of, lack_of_particles, stack

RunSource = PathLike | Sequence[Snapshot] | None

WITNESSES = 64  # so many subhaloes' centres are enough to recognise a snapshot by
_SLACK = 1e-3  # softenings


class Trace(NamedTuple):
    version: str
    settings: dict[str, Any]
    inputs: dict[str, Any]


def earlier_traces(connection: DuckDBPyConnection) -> list[Trace]:
    traces = "SELECT version, settings, inputs FROM commands WHERE command = 'trace' ORDER BY command_id"
    return [
        Trace(version, *map(json.loads, texts)) for version, *texts in connection.execute(traces).fetchall()
    ]


def input_settings(connection: DuckDBPyConnection) -> InputSettings:
    traces = earlier_traces(connection)
    return Settings.from_dict(traces[-1].settings if traces else {}).inputs


def traced_folder(connection: DuckDBPyConnection) -> str | None:
    traces = earlier_traces(connection)
    return traces[-1].inputs.get("run") if traces else None


def traced_run(connection: DuckDBPyConnection, path: PathLike, run: RunSource) -> Run:
    """The run that the catalogue was traced from, read with the same settings."""
    if refusal := lack_of_particles(connection, path, "this"):
        raise HbtError(refusal)
    remedy = "Say where the snapshots are with --run FOLDER (run= in Python)."
    if run is None:
        run = traced_folder(connection)
        if run is None:
            raise HbtError(f"{path}: a subset, or a trace of arrays in memory, names no run.\n{remedy}")
        if not os.path.exists(run):
            raise HbtError(f"{run}: no longer there, but {path} was traced from it.\n{remedy}")
    return open_run(run, input_settings(connection))


def require_fields(run: Run, fields: Sequence[str]) -> None:
    """Refuse a field that no snapshot of the run has."""
    missing = list(fields)
    for number in reversed(run.numbers):
        if missing:
            present = run.field_names(number)
            missing = [name for name in missing if name not in present]
    if missing:
        raise no_such_field(run.path or "The snapshots", missing[0], run.field_names(run.numbers[-1]))


@dataclass(frozen=True)
class TracedSnapshot:
    """What the catalogue knows of a snapshot, by which its file is recognised."""

    catalogue: str
    number: int
    scale_factor: float
    time: float
    n_particles: int
    softening: float  # comoving Mpc/h
    box: float  # 0 without periodic boundaries
    most_bound_ids: U64
    centres: F64
    host_ids: I64  # -1 for none
    remedy: str = "Name the right one with --run FOLDER (run= in Python)."

    @classmethod
    def fetch(
        cls, connection: DuckDBPyConnection, path: PathLike, number: int, heaviest: int | None = None
    ) -> "TracedSnapshot":
        """With the centres of so many of its subhaloes; by default of all."""
        [(scale_factor, time, n_particles, softening)] = connection.execute(
            "SELECT scale_factor, time, n_particles, softening FROM snapshots WHERE snapshot = ?", [number]
        ).fetchall()
        subhaloes = connection.execute(
            """SELECT most_bound_id, x, y, z, coalesce(host_id, -1) AS host_id FROM subhaloes
               WHERE snapshot = ? ORDER BY m_bound DESC LIMIT ?""",
            [number, heaviest],
        ).fetchnumpy()
        return cls(
            catalogue=str(path),
            number=number,
            scale_factor=scale_factor,
            time=time,
            n_particles=n_particles,
            softening=softening,
            box=box_size_of(connection) or 0.0,
            most_bound_ids=np.asarray(subhaloes["most_bound_id"], np.uint64),
            centres=stack(subhaloes, "x", "y", "z"),
            host_ids=np.asarray(subhaloes["host_id"]),
        )

    def centres_in_place(self, index: IdIndex, positions: Array) -> Bools:
        """For each most bound particle that the index has: is it where the catalogue says?"""
        rows = index.rows(self.most_bound_ids)
        centres = self.centres[rows >= 0]
        gaps = np.abs(nearest_image(positions[rows[rows >= 0]] - centres, self.box))
        rounding = 4 * np.finfo(np.float32).eps * (self.box or np.abs(centres).max(initial=0))
        return np.all(gaps <= rounding + _SLACK * self.softening, axis=1)

    def require_header(self, run: Run) -> None:
        number = self.number
        if number not in run.numbers:
            raise self.refusal(run, f"it has no snapshot {number}")
        epoch = run.epoch(number)
        if not np.allclose([epoch.scale_factor, epoch.time], [self.scale_factor, self.time], rtol=1e-5):
            raise self.refusal(run, f"snapshot {number} is at {epoch.time:.5g} Gyr, not {self.time:.5g}")
        if epoch.n_particles != self.n_particles:
            cause = f"snapshot {number} has {epoch.n_particles:,} particles, not {self.n_particles:,}"
            raise self.refusal(run, cause)

    def read_slice(
        self, run: Run, piece: int, pieces: int, fields: Sequence[str], team: Team, groups: bool = False
    ) -> tuple[Snapshot, int]:
        """With the number of centres that it has in their places, for `require_centres`.

        Those of `fields` that it lacks are left out: before the first star forms, stars have no fields.
        """
        present = run.field_names(self.number) if fields else []
        wanted = [name for name in fields if name in present]
        snapshot = run.read(self.number, piece, pieces, groups, fields=wanted, team=team)
        found = snapshot.particles
        may_be_centre = np.zeros(1 << 16, bool)  # by the low bits of an ID, which is quicker than an index
        may_be_centre[self.most_bound_ids.astype(np.uint16)] = True
        rows = np.flatnonzero(may_be_centre.take(found.ids.astype(np.uint16)))
        in_place = self.centres_in_place(IdIndex(found.ids[rows], snapshot.origin), found.positions[rows])
        return snapshot, int(in_place.sum())

    def require_centres(self, run: Run, n_in_place: int) -> None:
        if 2 * n_in_place < len(self.centres):
            cause = f"the subhaloes' most bound particles lie elsewhere in snapshot {self.number}"
            raise self.refusal(run, cause)

    def refusal(self, run: Run, cause: str) -> HbtError:
        return HbtError(
            f"{run.path or 'The snapshots'}: not the run traced in {self.catalogue}: {cause}.\n{self.remedy}"
        )

    def read(self, run: Run, fields: Sequence[str] = (), team: Team = SERIAL) -> Snapshot:
        """The whole snapshot, once it has proved to be the one that was traced."""
        self.require_header(run)
        snapshot, n_in_place = self.read_slice(run, 0, 1, fields, team)
        self.require_centres(run, n_in_place)
        return snapshot
