"""`import`: another finder's subhaloes, particle lists and trees, beside ours."""

import json
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compare.finders.base import Finder, Output
from hbt_db.compare.histories import stage_history, write_links
from hbt_db.compute.id_index import IdIndex
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.model.periodic import stored_positions
from hbt_db.settings.ranges import describe_numbers
from hbt_db.store.choosing import Progress, Selection, traced_snapshots
from hbt_db.store.connection import PathLike, reading, writing
from hbt_db.store.fetching import OURS, box_size_of, column
from hbt_db.store.insert import insert
from hbt_db.store.recording import delete, recorded
from hbt_db.store.traced_run import TracedSnapshot, input_settings, traced_folder

FORMATS = ("subfind", "hbt-plus", "hbt-db")
_TABLES = ("external_snapshots", "external_hosts", "external_subhaloes", "external_particles")
_DERIVED = ("matches", "sizes", "profiles", "measured")
_TIME_TOLERANCE = 0.005  # twin runs write their outputs at slightly different steps

_STAGING = """
CREATE TEMP TABLE their_hosts (
    host_id BIGINT, n_particles BIGINT, m_fof DOUBLE,
    m200c DOUBLE, r200c REAL, m200m DOUBLE, r200m REAL, m_vir DOUBLE, r_vir REAL
);
CREATE TEMP TABLE their_lists (subhalo_id BIGINT, particle_ids UBIGINT[]);
CREATE TEMP TABLE their_subhaloes AS FROM external_subhaloes LIMIT 0;
"""

# Our group stands in for one that the finder does not describe, if its number and its place agree.
_BORROW_HOSTS = """
INSERT INTO their_hosts BY NAME
SELECT h.host_id, h.n_particles, h.m_fof, h.m200c, h.r200c, h.m200m, h.r200m, h.m_vir, h.r_vir
FROM hosts AS h JOIN their_subhaloes AS s ON s.host_id = h.host_id CROSS JOIN simulation
WHERE h.snapshot = $snapshot AND s.rank = 0
  AND periodic_distance(h, s, simulation.box_size) < coalesce(h.r200m, 2 * s.r_half)
"""

_PEAKS = "LEFT JOIN (FROM their_peaks WHERE snapshot = $theirs) AS p USING (subhalo_id)"
_STORE_SUBHALOES = f"""
INSERT INTO external_subhaloes BY NAME
SELECT $finder AS finder, $snapshot AS snapshot, {{columns}}, p.track_id, p.m_peak, p.v_peak
FROM their_subhaloes {_PEAKS} ORDER BY subhalo_id
"""
_STORE_LISTS = f"""
INSERT INTO external_particles BY NAME
SELECT $finder AS finder, $snapshot AS snapshot, subhalo_id, track_id, particle_ids
FROM their_lists {_PEAKS} WHERE particle_ids NOT NULL
"""
_STORE_HOSTS = """
INSERT INTO external_hosts BY NAME
SELECT $finder AS finder, $snapshot AS snapshot, *
FROM (SELECT host_id, subhalo_id AS central_subhalo_id, x, y, z FROM their_subhaloes
      WHERE rank = 0 AND host_id NOT NULL)
LEFT JOIN their_hosts USING (host_id) ORDER BY host_id
"""
_RECORD = """
INSERT INTO external_snapshots
    (finder, snapshot, format, source_snapshot, same_run, has_all_particle_lists, has_links)
VALUES (?, ?, ?, ?, ?, ?, ?)
"""


def import_finder(
    catalogue: PathLike,
    path: PathLike,
    *,
    finder: str,
    label: str | None = None,
    snapshots: Selection = None,
    progress: Progress = iter,
) -> str:
    """Import the finder's snapshots that pair with ours, and return the label.

    The label is the finder's name by default; for another hbt-db catalogue, the file's. Importing
    a snapshot again replaces it, and removes the label's matches and sizes there.
    """
    path = Path(path).expanduser()
    label = _checked_label(catalogue, path, finder, label)
    with writing(catalogue) as connection, ExitStack() as stack:
        numbers = traced_snapshots(connection, catalogue, snapshots)
        source = stack.enter_context(_opened(connection, path, finder, numbers))
        pairs = _pair_snapshots(connection, source, path, numbers)
        inputs = {"path": str(path.resolve()), "finder": finder, "label": label, "snapshots": list(pairs)}
        earlier = _earlier_source(connection, catalogue, finder, label)
        is_new_source = earlier not in (None, inputs["path"])  # then nothing old may stay beside it
        replaced = traced_snapshots(connection, catalogue) if is_new_source else list(pairs)
        with recorded(connection, "import", inputs):
            delete(connection, _TABLES + _DERIVED, label, replaced)
            last_linked = stage_history(connection, source.history())
            connection.execute(_STAGING)
            twins = []
            for number in progress(list(pairs)):
                output = source.read(pairs[number])
                same_run = _is_same_run(connection, catalogue, number, output)
                twins += [] if same_run else [number]
                has_lists = _store(connection, label, number, pairs[number], output, same_run)
                has_links = last_linked is not None and pairs[number] <= last_linked
                connection.execute(
                    _RECORD, [label, number, finder, pairs[number], same_run, has_lists, has_links]
                )
            write_links(connection, label)
    if is_new_source:
        _warn(f"{catalogue}: replaced all that {label!r} held from {earlier}.")
    if twins:
        _warn(
            f"{path}: its particles are not where ours are in snapshot {describe_numbers(twins)}, so it is "
            "taken for a twin run. To be matched, both runs need the same initial conditions and IDs."
        )
    return label


def _warn(message: str) -> None:
    warnings.warn(message, HbtWarning, stacklevel=3)


def _checked_label(catalogue: PathLike, path: Path, finder: str, label: str | None) -> str:
    if finder not in FORMATS:
        raise HbtError(f"{finder!r} is not a finder that can be imported.\nChoose {', '.join(FORMATS)}.")
    if not path.exists():
        raise HbtError(f"{path}: no such file or folder.\nCheck the name.")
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


@contextmanager
def _opened(connection: DuckDBPyConnection, path: Path, finder: str, numbers: list[int]) -> Iterator[Finder]:
    if finder == OURS:
        from hbt_db.compare.finders.own import OwnFinder

        with reading(path) as other:
            yield OwnFinder(other)
    elif finder == "hbt-plus":
        from hbt_db.compare.finders.hbt_plus import HbtPlusFinder

        yield HbtPlusFinder(path)
    else:
        from hbt_db.compare.finders.subfind import SubfindFinder

        yield SubfindFinder(path, input_settings(connection), traced_folder(connection), numbers)


def _pair_snapshots(
    connection: DuckDBPyConnection, source: Finder, path: Path, numbers: Sequence[int]
) -> dict[int, int]:
    """Our snapshot number, and the finder's, where each is the other's nearest in time."""
    [(box_size, expanding)] = connection.execute("SELECT box_size, expanding FROM simulation").fetchall()
    if source.expanding is not None and (
        source.expanding != expanding or not np.isclose(source.box_size or 0, box_size or 0, rtol=1e-3)
    ):
        raise HbtError(
            f"{path}: from another simulation: {_describe(source.box_size, source.expanding)}, "
            f"but ours is {_describe(box_size, expanding)}.\nImport from the traced run or a twin of it."
        )
    clock = "scale_factor" if expanding else "time"
    ours = dict(connection.execute(f"SELECT snapshot, {clock} FROM snapshots").fetchall())
    theirs = source.times
    if source.expanding is None and not expanding:  # its scale factors then mean nothing
        theirs = {number: ours[number] for number in theirs if number in ours}

    def nearest(times: dict[int, float], time: float, preferred: int) -> int:
        return min(times, key=lambda number: (abs(times[number] - time), number != preferred))

    pairs = {}
    for number in numbers if theirs else []:
        other = nearest(theirs, ours[number], number)
        is_close = abs(theirs[other] - ours[number]) <= _TIME_TOLERANCE * abs(ours[number])
        if is_close and nearest(ours, theirs[other], other) == number:
            pairs[number] = other
    if not pairs:
        what = clock.replace("_", " ")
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


def _earlier_source(
    connection: DuckDBPyConnection, catalogue: PathLike, finder: str, label: str
) -> str | None:
    """Where the label's rows came from, if it has any."""
    records = column(
        connection, "SELECT inputs FROM commands WHERE command = 'import' ORDER BY command_id DESC"
    )
    earlier = next((record for record in map(json.loads, records) if record.get("label") == label), None)
    if earlier and earlier["finder"] != finder:
        raise HbtError(
            f"{catalogue}: the label {label!r} already holds a {earlier['finder']} catalogue.\n"
            "Choose another with --as LABEL."
        )
    return earlier["path"] if earlier else None


def _is_same_run(connection: DuckDBPyConnection, catalogue: PathLike, number: int, output: Output) -> bool:
    ours = TracedSnapshot.fetch(connection, catalogue, number)
    shared = np.flatnonzero(np.isin(output.known_ids, ours.most_bound_ids))
    ids, first = np.unique(output.known_ids[shared], return_index=True)  # another finder may repeat one
    in_place = ours.centres_in_place(
        IdIndex(ids, f"Snapshot {number}"), output.known_positions[shared[first]]
    )
    if len(in_place):  # two runs agree on none; two finders may differ on the centre's type
        return bool(in_place.mean() > 0.25)
    # A few subhaloes may all have another most bound particle; many cannot.
    return bool(min(len(ours.most_bound_ids), len(output.known_ids)) < 20)


def _store(
    connection: DuckDBPyConnection, label: str, number: int, their_number: int, output: Output, same_run: bool
) -> bool:
    """Write one snapshot, and say whether each subhalo came with its particles."""
    subhaloes, box_size = dict(output.subhaloes), box_size_of(connection)
    if not len(subhaloes.get("subhalo_id", ())):
        return True
    for axis in "xyz":
        subhaloes[axis] = stored_positions(np.asarray(subhaloes[axis]), box_size)
    insert(connection, "their_subhaloes", subhaloes)
    if output.hosts is not None:
        insert(connection, "their_hosts", output.hosts)
    elif same_run:
        connection.execute(_BORROW_HOSTS, {"snapshot": number})
    lists: pa.Array | None = output.particle_ids
    if lists is not None:
        insert(connection, "their_lists", {"subhalo_id": subhaloes["subhalo_id"], "particle_ids": lists})
    key = {"finder": label, "snapshot": number}
    connection.execute(_STORE_SUBHALOES.format(columns=", ".join(subhaloes)), key | {"theirs": their_number})
    connection.execute(_STORE_LISTS, key | {"theirs": their_number})
    connection.execute(_STORE_HOSTS, key)
    connection.execute("TRUNCATE their_subhaloes; TRUNCATE their_hosts; TRUNCATE their_lists")
    return lists is not None and lists.null_count == 0
