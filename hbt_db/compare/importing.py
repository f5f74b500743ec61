"""`import`: another finder's subhaloes, particle lists and trees, beside ours."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compare.finders.base import TIME_TOLERANCE, Finder, Members, Request
from hbt_db.compare.finders.recognition import FINDERS, choose_finder
from hbt_db.compare.hierarchy import place
from hbt_db.compare.staging import stage
from hbt_db.compare.tracks import find_tracks
from hbt_db.compute.id_index import IdIndex
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.settings.ranges import describe_numbers
from hbt_db.store.choosing import Progress, Selection, traced_snapshots
from hbt_db.store.commands import begin_command, finish_command
from hbt_db.store.connection import PathLike, transaction, writing
from hbt_db.store.fetching import OURS, box_size_of, column, lack_of_particles
from hbt_db.store.histories import links_among
from hbt_db.store.memory import MemoryBudget
from hbt_db.store.recording import delete
from hbt_db.store.schema.added_columns import our_columns
from hbt_db.store.traced_run import TracedSnapshot, input_settings, traced_folder

_SUBHALOES = """
INSERT INTO external_subhaloes BY NAME
SELECT $finder AS finder, $snapshot AS snapshot, subhalo_id, track_id, host_id, rank, n_bound, m_bound,
       x, y, z, vx, vy, vz, v_max, r_max, r_half, most_bound_id, m_peak, v_peak,
       n_bound_by_type, m_bound_by_type, r_half_by_type, sfr, r_half_by_type[5] AS r_half_star,
       m_bound_by_type[1] AS m_gas, coalesce(m_bound_by_type[5], 0 * m_gas) AS m_star
FROM their_placed ORDER BY subhalo_id
"""

_HOSTS = """
INSERT INTO external_hosts BY NAME
SELECT $finder AS finder, $snapshot AS snapshot, t.host_id, subhalo_id AS central_subhalo_id, t.x, t.y, t.z,
       {masses}
FROM their_hosts AS t CROSS JOIN simulation
-- Our group stands in for one that the finder does not describe, if its number and its place agree.
LEFT JOIN hosts AS h ON $borrows AND h.snapshot = $snapshot AND h.host_id = t.host_id
    AND periodic_distance(h, t, box_size) < coalesce(h.r200m, 2 * t.r_half)
ORDER BY t.host_id
""".format(
    masses=", ".join(
        f"coalesce(t.{name}, h.{name}) AS {name}"
        for name in ("n_particles", "m_fof", "m200c", "r200c", "m200m", "r200m", "m_vir", "r_vir")
    )
)

_LISTS = """
INSERT INTO external_particles BY NAME
SELECT $finder AS finder, $snapshot AS snapshot, subhalo_id, track_id, particle_ids
FROM their_lists JOIN their_placed USING (subhalo_id)
"""

_HELD = "SELECT snapshot, source_snapshot FROM external_snapshots WHERE finder = $finder"
_WHOLE = "SELECT snapshot FROM external_snapshots WHERE finder = ? AND has_all_particle_lists"
_TABLES = ("external_snapshots", "external_hosts", "external_subhaloes", "external_particles")

# The first snapshot whose subhaloes are not those that the label holds.
_DIFFERENCE = f"""
WITH held AS (FROM ({_HELD}) WHERE snapshot IN $snapshots)
SELECT min(snapshot)
FROM (FROM external_subhaloes SEMI JOIN held USING (snapshot) WHERE finder = $finder) AS old
FULL JOIN (SELECT held.snapshot, subhalo_id, m_bound
           FROM their_haloes AS t JOIN held ON t.snapshot = source_snapshot) AS new
    USING (snapshot, subhalo_id)
WHERE (abs(old.m_bound / new.m_bound - 1) < 1e-5) IS NOT true
"""

# A run's trees may come later than its catalogues, and they change as it goes on.
_RETRACK = f"""
UPDATE {{table}} AS e SET {{values}}
FROM all_nodes AS n JOIN ({_HELD}) AS held ON n.snapshot = source_snapshot
WHERE e.finder = $finder AND e.snapshot = held.snapshot AND e.subhalo_id = n.subhalo_id AND ({{changed}})
"""
_TRACKED = {"external_subhaloes": ("track_id", "m_peak", "v_peak"), "external_particles": ("track_id",)}
_LINKS = f"""INSERT INTO external_links BY NAME
             SELECT $finder AS finder, * FROM ({links_among(_HELD)}) ORDER BY ALL"""
_LINKED = """UPDATE external_snapshots SET has_links = true
             WHERE finder = $finder AND source_snapshot <= (SELECT max(snapshot) FROM all_nodes)"""
_RECORD = """
INSERT INTO external_snapshots
    (finder, snapshot, format, source_snapshot, same_run, has_all_particle_lists, has_links)
VALUES (?, ?, ?, ?, ?, ?, false)
"""
_EARLIER = """SELECT min(format),
                     EXISTS (FROM external_subhaloes WHERE finder = $finder AND track_id NOT NULL)
              FROM external_snapshots WHERE finder = $finder"""


def import_finder(
    catalogue: PathLike,
    path: PathLike,
    *,
    finder: str | None = None,
    label: str | None = None,
    snapshots: Selection = None,
    replace: bool = False,
    progress: Progress = iter,
) -> str:
    """Import the finder's snapshots that pair with ours, and return the label.

    Each snapshot commits by itself, and those that the label holds already are skipped.
    """
    start, path = time.perf_counter(), Path(path).expanduser()
    finder = choose_finder(path, finder, [name for name in FINDERS if name != "table"])
    label = _checked_label(catalogue, path, finder, label)
    with writing(catalogue) as connection:
        numbers = traced_snapshots(connection, catalogue, snapshots)
        held = {} if replace else dict(connection.execute(_HELD, {"finder": label}).fetchall())
        times = {
            number: when for number, when in _our_times(connection).items() if number in {*numbers, *held}
        }
        request = Request(
            Path(catalogue).expanduser().resolve().parent,
            times=times,
            inputs=input_settings(connection),
            traced_run=traced_folder(connection),
        )
        MemoryBudget(connection).allow_lists()
        source = FINDERS[finder](path, request)
        stage(connection, source)
        find_tracks(connection, source)
        pairs = _pair_snapshots(connection, source, numbers)
        job = _Import(connection, catalogue, source, finder, label)
        if held:
            job.require_same_source(held)
        inputs = {"path": str(path.resolve()), "finder": finder, "label": label, "snapshots": list(pairs)}
        # A snapshot that came without particle lists may have them now.
        done = [] if replace else column(connection, _WHOLE, [label])
        command_id, twins = None, []
        for number in progress([number for number in pairs if number not in done]):
            with transaction(connection):
                if command_id is None:
                    command_id = begin_command(connection, "import", {}, inputs)
                    job.forget(everything=replace)
                twins += [] if job.store(number, pairs[number]) else [number]
        with transaction(connection):
            command_id = command_id or begin_command(connection, "import", {}, inputs)
            job.link()
            finish_command(connection, command_id, {"total": time.perf_counter() - start})
    if twins:
        _warn(
            f"{path}: its particles are not where ours are in snapshot {describe_numbers(twins)}, so it is "
            "taken for a twin run. To be matched, both runs need the same initial conditions and IDs."
        )
    return label


def _warn(message: str) -> None:
    warnings.warn(message, HbtWarning, stacklevel=3)


def _checked_label(catalogue: PathLike, path: Path, finder: str, label: str | None) -> str:
    if Path(catalogue).expanduser().exists() and path.samefile(Path(catalogue).expanduser()):
        raise HbtError(f"{path}: a catalogue cannot be imported into itself.\nName another, or a copy.")
    if label is None:
        label = path.stem if finder == OURS else finder
    if label == OURS or not label.strip() or not label.isprintable():
        cause = (
            "it stands for the catalogue's own subhaloes" if label == OURS else "it is blank or unprintable"
        )
        raise HbtError(f"{label!r} cannot be a label: {cause}.\nChoose another with --as LABEL.")
    return label


def _our_times(connection: DuckDBPyConnection) -> dict[int, float]:
    clock = "SELECT snapshot, if(expanding, scale_factor, time) FROM snapshots, simulation"
    return dict(connection.execute(clock).fetchall())


def _pair_snapshots(connection: DuckDBPyConnection, source: Finder, numbers: Sequence[int]) -> dict[int, int]:
    """Our snapshot number, and the finder's, where each is the other's nearest in time."""
    path, their_box = source.path, source.facts.box_size
    [(box_size, expanding)] = connection.execute("SELECT box_size, expanding FROM simulation").fetchall()
    is_other_box = their_box and not np.isclose(their_box, box_size or 0, rtol=1e-3)
    if source.expanding is not None and (source.expanding != expanding or is_other_box):
        raise HbtError(
            f"{path}: from another simulation: {_describe(their_box, source.expanding)}, "
            f"but ours is {_describe(box_size, expanding)}.\nImport from the traced run or a twin of it."
        )
    ours, theirs = _our_times(connection), source.times
    if source.expanding is None and not expanding:  # its scale factors then mean nothing
        theirs = {number: ours[number] for number in theirs if number in ours}

    def nearest(times: dict[int, float], time: float, preferred: int) -> int:
        return min(times, key=lambda number: (abs(times[number] - time), number != preferred))

    pairs = {}
    for number in numbers if theirs else []:
        other = nearest(theirs, ours[number], number)
        is_close = abs(theirs[other] - ours[number]) <= TIME_TOLERANCE * abs(ours[number])
        if is_close and nearest(ours, theirs[other], other) == number:
            pairs[number] = other
    if not pairs:
        what = "scale factor" if expanding else "time"
        raise HbtError(
            f"{path}: has no catalogue at the {what} of our snapshot {describe_numbers(numbers)}.\n"
            f"Choose other snapshots, or import from a run with outputs at the same times."
        )
    if lacking := [number for number in numbers if number not in pairs]:
        _warn(f"{path}: has nothing at the time of our snapshot {describe_numbers(lacking)}; skipping.")
    return pairs


def _describe(box_size: float | None, expanding: bool) -> str:
    box = f"a box of {box_size:g} Mpc/h" if box_size else "no periodic box"
    return f"{box} {'with' if expanding else 'without'} expansion"


@dataclass(frozen=True)
class _Import:
    connection: DuckDBPyConnection
    catalogue: PathLike
    source: Finder
    finder: str
    label: str

    def _run(self, sql: str, **values: Any) -> list[Any]:
        return self.connection.execute(sql, {"finder": self.label, **values}).fetchall()

    def require_same_source(self, held: dict[int, int]) -> None:
        """By its content, since a run may move, and another may be written where it was."""
        source = self.source
        [(earlier, has_trees)] = self._run(_EARLIER)
        shared = [number for number, theirs in held.items() if theirs in source.times]
        [(differing,)] = self._run(_DIFFERENCE, snapshots=shared)
        if earlier != self.finder:
            cause = f"already holds a {earlier} catalogue"
        elif differing is not None:
            cause = f"holds other subhaloes than {source.path} in snapshot {differing}"
        elif has_trees and not source.has_trees:
            cause = f"holds trees, which {source.path} lacks"
        elif (lacking := set(held) - set(shared)) and source.has_trees:
            cause = f"holds snapshot {describe_numbers(lacking)}, which the trees of {source.path} lack"
        else:
            return
        raise HbtError(
            f"{self.catalogue}: the label {self.label!r} {cause}.\n"
            "Choose another with --as LABEL, or discard what it holds, and its matches, with --replace."
        )

    def forget(self, everything: bool) -> None:
        """Until the last snapshot is stored, the label's trees are not whole."""
        self._run("UPDATE external_snapshots SET has_links = false WHERE finder = $finder")
        tables = [name for name, columns in our_columns().items() if "finder" in columns]
        for table in tables if everything else ["external_links"]:
            self._run(f"DELETE FROM {table} WHERE finder = $finder")

    def store(self, number: int, theirs: int) -> bool:
        """Write one snapshot, and say whether it is of our run rather than of a twin."""
        connection, source = self.connection, self.source
        delete(connection, _TABLES, self.label, [number])
        place(connection, source, (theirs, theirs), box_size_of(connection), imported_as=number)
        watched = "SELECT most_bound_id FROM subhaloes WHERE snapshot = ? AND most_bound_id NOT NULL"
        members = source.members(
            connection, theirs, np.array(column(connection, watched, [number]), np.uint64)
        )
        same_run = self._is_same_run(number, members)
        self._run(_HOSTS, snapshot=number, borrows=same_run and source.borrows_hosts)
        [(unlisted,)] = self._run(_SUBHALOES, snapshot=number)
        for lists in members.lists:
            connection.register("their_lists", pa.table(lists))
            unlisted -= self._run(_LISTS, snapshot=number)[0][0]
        connection.execute(_RECORD, [self.label, number, self.finder, theirs, same_run, not unlisted])
        return same_run

    def _is_same_run(self, number: int, members: Members) -> bool:
        if lack_of_particles(self.connection, self.catalogue, "twins"):
            return True
        ours = TracedSnapshot.fetch(self.connection, self.catalogue, number)
        shared = np.flatnonzero(np.isin(members.known_ids, ours.most_bound_ids))
        ids, first = np.unique(members.known_ids[shared], return_index=True)  # another finder may repeat one
        index = IdIndex(ids, f"Snapshot {number}")
        if len(in_place := ours.centres_in_place(index, members.known_positions[shared[first]])):
            return bool(in_place.mean() > 0.25)  # twins agree on none, and two finders on most
        # A few subhaloes may all have another most bound particle; many cannot.
        return bool(min(len(ours.most_bound_ids), len(members.known_ids)) < 20)

    def link(self) -> None:
        """Link all of the label's snapshots anew, from the finder's whole history."""
        for table, names in _TRACKED.items():
            values = ", ".join(f"{name} = n.{name}" for name in names)
            changed = " OR ".join(f"e.{name} IS DISTINCT FROM n.{name}" for name in names)
            self._run(_RETRACK.format(table=table, values=values, changed=changed))
        self.forget(everything=False)
        self._run(_LINKS)
        self._run(_LINKED)
