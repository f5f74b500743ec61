"""`import`: another finder's subhaloes, particle lists and trees, beside ours."""

import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hbt_db.compare.finders.base import TIME_TOLERANCE, Finder, Members, Request
from hbt_db.compare.finders.recognition import FINDERS, choose_finder
from hbt_db.compare.hierarchy import place
from hbt_db.compare.staging import stage
from hbt_db.compare.tracks import find_tracks
from hbt_db.compute.id_index import IdIndex
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.progress import ProgressDisplay
from hbt_db.settings.ranges import describe_numbers
from hbt_db.store.choosing import Selection, traced_snapshots
from hbt_db.store.commands import begin_command, finish_command
from hbt_db.store.connection import PathLike, transaction, writing
from hbt_db.store.fetching import OURS, column, lack_of_particles
from hbt_db.store.histories import links_among
from hbt_db.store.memory import MemoryBudget
from hbt_db.store.schema.relations import declared_tables
from hbt_db.store.traced_run import TracedSnapshot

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

# Where a finder's earlier snapshots are not read again, each track goes on from the last node that is held.
_EARLIER_NODES = f"""
CREATE TEMP TABLE earlier_nodes AS
SELECT track_id, max(source_snapshot) AS snapshot, arg_max(subhalo_id, source_snapshot) AS subhalo_id,
       max(m_peak) AS m_bound, max(v_peak) AS v_max
FROM external_subhaloes JOIN ({_HELD}) USING (snapshot)
WHERE finder = $finder AND source_snapshot IN $skipped GROUP BY track_id
"""

# A run's trees may come later than its catalogues, and they change as it goes on.
_RETRACK = f"""
UPDATE {{table}} AS e SET {{values}}
FROM all_nodes AS n JOIN ({_HELD}) AS held ON n.snapshot = source_snapshot
WHERE e.finder = $finder AND e.snapshot = held.snapshot AND e.subhalo_id = n.subhalo_id AND ({{changed}})
"""
_TRACKED = {"external_subhaloes": ("track_id", "m_peak", "v_peak"), "external_particles": ("track_id",)}

# The links up to snapshot $after stay, but for the merger of a track that turns out to live on.
_UNLINK = (
    "UPDATE external_snapshots SET has_links = false WHERE finder = $finder AND snapshot > $after",
    f"""DELETE FROM external_links WHERE finder = $finder AND (descendant_snapshot > $after OR kind = 'merger'
            AND track_id IN (SELECT track_id FROM all_nodes WHERE snapshot > (
                SELECT source_snapshot FROM ({_HELD}) WHERE snapshot = $after)))""",
)
_LINK = (
    f"""INSERT INTO external_links BY NAME SELECT $finder AS finder, * FROM ({links_among(_HELD)})
        ANTI JOIN (FROM external_links WHERE finder = $finder AND kind = 'merger')
            USING (snapshot, subhalo_id, kind)
        WHERE descendant_snapshot > $after ORDER BY ALL""",
    """UPDATE external_snapshots SET has_links = true
       WHERE finder = $finder AND snapshot > $after
         AND source_snapshot <= (SELECT max(snapshot) FROM all_nodes)""",
)
_RECORD = """
INSERT INTO external_snapshots
    (finder, snapshot, format, source_snapshot, same_run, has_all_particle_lists, has_links)
VALUES (?, ?, ?, ?, ?, ?, false)
"""
_EARLIER = """
SELECT min(format), map(list(snapshot), list(source_snapshot)),
       map(list(source_snapshot), list(has_all_particle_lists)), bool_and(has_links),
       EXISTS (FROM external_subhaloes WHERE finder = $finder AND track_id NOT NULL)
FROM external_snapshots WHERE finder = $finder HAVING count(*) > 0
"""
_TIMES = "SELECT snapshot, if(expanding, scale_factor, time) FROM snapshots, simulation"


class _Earlier(NamedTuple):
    """What the label holds already."""

    finder: str
    held: dict[int, int]  # for each of our snapshots, the finder's
    has_lists: dict[int, bool]  # by the finder's snapshot
    is_linked: bool
    has_trees: bool


def import_finder(
    catalogue: PathLike,
    path: PathLike,
    *,
    finder: str | None = None,
    label: str | None = None,
    snapshots: Selection = None,
    replace: bool = False,
    progress: bool = False,
) -> str:
    """Import the finder's snapshots that pair with ours, and return the label.

    Each snapshot commits by itself, and those that the label holds already are skipped.
    """
    start, path = time.perf_counter(), Path(path).expanduser()
    finder = choose_finder(path, finder, but="table")
    label = _checked_label(catalogue, path, finder, label)
    with writing(catalogue) as connection, ProgressDisplay("Importing", shown=progress) as display:
        MemoryBudget(connection).allow_lists()
        numbers = traced_snapshots(connection, catalogue, snapshots)
        found = None if replace else connection.execute(_EARLIER, {"finder": label}).fetchone()
        earlier = _Earlier(*found or (finder, {}, {}, False, False))
        times = dict(
            connection.execute(f"{_TIMES} WHERE snapshot IN ?", [[*numbers, *earlier.held]]).fetchall()
        )
        was_cut_short = earlier.has_trees and not earlier.is_linked
        folder = Path(catalogue).expanduser().resolve().parent
        request = Request(folder, times=times, held={} if was_cut_short else earlier.has_lists)
        stage(source := FINDERS[finder](connection, path, request))
        skipped = list(source.skipped) if "track_id" in source.ours else []
        connection.execute(_EARLIER_NODES, {"finder": label, "skipped": skipped})
        find_tracks(source, "(FROM their_haloes UNION ALL BY NAME FROM earlier_nodes)")
        pairs = _pair_snapshots(source, numbers)
        if difference := _difference(source, finder, label, earlier):
            raise HbtError(
                f"{catalogue}: the label {label!r} {difference}.\n"
                "Choose another with --as LABEL, or discard what it holds, and its matches, with --replace."
            )

        inputs = {"path": str(path.resolve()), "finder": finder, "label": label, "snapshots": list(pairs)}
        listless = {theirs for theirs in source.listed if not earlier.has_lists.get(theirs)}  # so far
        due = [number for number in pairs if number not in earlier.held or pairs[number] in listless]
        of_finders = [name for name, table in declared_tables().items() if "finder" in table.columns]
        relinked = {"finder": label, "after": max(earlier.held) if skipped else -1}
        command_id, twins = None, []
        for number in display.over(due):
            with transaction(connection):
                if command_id is None:
                    command_id = begin_command(connection, "import", {}, inputs)
                    for table in of_finders if replace else ():
                        connection.execute(f"DELETE FROM {table} WHERE finder = ?", [label])
                    for sql in _UNLINK:  # until the last snapshot is stored, the trees are not whole
                        connection.execute(sql, relinked)
                twins += [] if _store(source, finder, label, number, pairs[number]) else [number]
        with transaction(connection):
            command_id = command_id or begin_command(connection, "import", {}, inputs)
            _retrack(source, label)
            for sql in (*_UNLINK, *_LINK):
                connection.execute(sql, relinked)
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
        cause = "stands for the catalogue's own subhaloes" if label == OURS else "is blank or unprintable"
        raise HbtError(f"{label!r} cannot be a label: it {cause}.\nChoose another with --as LABEL.")
    return label


def _pair_snapshots(source: Finder, numbers: list[int]) -> dict[int, int]:
    """Our snapshot number, and the finder's, where each is the other's nearest in time."""
    [(box_size, expanding)] = source.connection.execute(
        "SELECT box_size, expanding FROM simulation"
    ).fetchall()
    their_box = source.facts.box_size
    is_other_box = their_box and not np.isclose(their_box, box_size or 0, rtol=1e-3)
    if source.expanding is not None and (source.expanding != expanding or is_other_box):
        runs = f"{_describe(their_box, source.expanding)}, but ours is {_describe(box_size, expanding)}"
        raise source.refusal(f"from another simulation: {runs}", "Import from the traced run or a twin of it")
    ours, theirs = dict(source.connection.execute(_TIMES).fetchall()), source.times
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
    if lacking := [number for number in numbers if number not in pairs]:
        cause = f"has no catalogue at the time of our snapshot {describe_numbers(lacking)}"
        if not pairs:
            raise source.refusal(cause, "Choose other snapshots, or a run with outputs at the same times")
        _warn(f"{source.path}: {cause}; skipping.")
    return pairs


def _describe(box_size: float | None, expanding: bool) -> str:
    box = f"a box of {box_size:g} Mpc/h" if box_size else "no periodic box"
    return f"{box} {'with' if expanding else 'without'} expansion"


def _difference(source: Finder, finder: str, label: str, earlier: _Earlier) -> str | None:
    """A source is known by its content, since a run may move, and another may be written where it was."""
    if finder != earlier.finder:
        return f"already holds a {earlier.finder} catalogue"
    unread = source.skipped - set(column(source.connection, "SELECT DISTINCT snapshot FROM their_haloes"))
    read = [number for number, theirs in earlier.held.items() if theirs in set(source.times) - unread]
    [differing] = column(source.connection, _DIFFERENCE, {"finder": label, "snapshots": read})
    if differing is not None:
        return f"holds other subhaloes than {source.path} in snapshot {differing}"
    if earlier.has_trees and not source.has_trees:
        return f"holds trees, which {source.path} lacks"
    lacking = sorted(number for number, theirs in earlier.held.items() if theirs not in source.times)
    if lacking and source.has_trees:
        return f"holds snapshot {describe_numbers(lacking)}, which the trees of {source.path} lack"
    return None


def _store(source: Finder, finder: str, label: str, number: int, theirs: int) -> bool:
    """Write one snapshot, and say whether it is of our run rather than of a twin."""
    connection, key = source.connection, {"finder": label, "snapshot": number}
    for table in _TABLES:
        connection.execute(f"DELETE FROM {table} WHERE finder = ? AND snapshot = ?", [label, number])
    place(source, theirs, theirs, imported_as=number)
    if lack_of_particles(connection, "", "twins"):
        members, same_run = source.members(theirs, np.empty(0, np.uint64)), True
    else:
        ours = TracedSnapshot.fetch(connection, "", number)
        members = source.members(theirs, ours.most_bound_ids)
        same_run = _is_same_run(ours, members)
    connection.execute(_HOSTS, key | {"borrows": same_run and source.borrows_hosts})
    [(unlisted,)] = connection.execute(_SUBHALOES, key).fetchall()
    for lists in members.lists:
        unlisted -= connection.register("their_lists", lists).execute(_LISTS, key).fetchall()[0][0]
    connection.execute(_RECORD, [label, number, finder, theirs, same_run, not unlisted])
    return same_run


def _is_same_run(ours: TracedSnapshot, members: Members) -> bool:
    shared, rows, _ = np.intersect1d(members.known_ids, ours.most_bound_ids, return_indices=True)
    in_place = ours.centres_in_place(
        IdIndex(shared, f"Snapshot {ours.number}"), members.known_positions[rows]
    )
    if len(in_place):
        return bool(in_place.mean() > 0.25)  # twins agree on none, and two finders on most
    # A few subhaloes may all have another most bound particle; many cannot.
    return min(len(ours.most_bound_ids), len(members.known_ids)) < 20


def _retrack(source: Finder, label: str) -> None:
    for table, names in _TRACKED.items():
        values = ", ".join(f"{name} = n.{name}" for name in names)
        changed = " OR ".join(f"e.{name} IS DISTINCT FROM n.{name}" for name in names)
        source.connection.execute(
            _RETRACK.format(table=table, values=values, changed=changed), {"finder": label}
        )
