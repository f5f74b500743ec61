"""`convert`: a whole catalogue from another finder's trees, without the snapshots."""

import os
from pathlib import Path
from typing import Any

from hbt_db.compare.finders.base import Finder, Request
from hbt_db.compare.finders.facts import parse_facts
from hbt_db.compare.finders.recognition import FINDERS, choose_finder
from hbt_db.compare.hierarchy import place, wrapped_positions
from hbt_db.compare.simulation import store_simulation
from hbt_db.compare.staging import stage
from hbt_db.compare.tracks import find_tracks
from hbt_db.errors import HbtError
from hbt_db.progress import ProgressDisplay
from hbt_db.settings.words import Assignments, split_assignments
from hbt_db.store import coverage
from hbt_db.store.batches import in_batches
from hbt_db.store.connection import PathLike, new_catalogue, recorded, transaction
from hbt_db.store.fetching import OURS
from hbt_db.store.histories import store_history
from hbt_db.store.index import rebuild_index
from hbt_db.store.memory import MemoryBudget
from hbt_db.store.text import identifier

_MEMORY = 900_000_000  # for DuckDB, which spills the rest
_ROWS_AT_ONCE = 400_000

_SUBHALOES = """
INSERT INTO subhaloes BY NAME
SELECT snapshot, track_id, host_id, rank, parent_track_id, depth, m_bound, x, y, z, vx, vy, vz,
       v_max, r_max, r_half, most_bound_id, m_peak, v_peak, jx, jy, jz, spin, sigma_v, b_to_a, c_to_a,
       n_bound_by_type, m_bound_by_type,
       coalesce(n_bound, ceil(m_bound / $particle_mass::DOUBLE - 0.5)) AS n_bound,
       CASE WHEN $boundary_types::INT[] = [] THEN 0
            WHEN $boundary_types::INT[] NOT NULL
            THEN list_sum([m_bound_by_type[t + 1] FOR t IN $boundary_types::INT[]])
            WHEN coalesce(list_sum(m_bound_by_type[3:4]), 0) = 0 AND m_bound_by_type NOT NULL THEN 0
       END AS m_boundary
FROM their_placed ORDER BY snapshot, track_id
"""

_HOSTS = """
INSERT INTO hosts BY NAME
SELECT snapshot, host_id, track_id AS central_track_id, n_subhaloes, n_particles, m_fof, x, y, z, vx, vy, vz,
       m200c, r200c, m200m, r200m, m_vir, r_vir
FROM their_hosts
JOIN (SELECT snapshot, host_id, count(*) AS n_subhaloes FROM their_placed GROUP BY ALL)
    USING (snapshot, host_id)
ORDER BY snapshot, host_id
"""

_SAT_OF_SAT = """
INSERT INTO sat_of_sat BY NAME
WITH RECURSIVE parents AS MATERIALIZED (
    SELECT snapshot, track_id, parent_track_id AS ancestor_track_id FROM their_placed WHERE depth > 0
), chains AS (
    SELECT *, 1 AS levels FROM parents
    UNION ALL
    SELECT c.snapshot, c.track_id, p.ancestor_track_id, levels + 1
    FROM chains AS c JOIN parents AS p ON p.snapshot = c.snapshot AND p.track_id = c.ancestor_track_id
)
FROM chains ORDER BY snapshot, track_id, levels
"""

_GALAXIES = """
INSERT INTO galaxies BY NAME
SELECT snapshot, track_id, n_bound_by_type[1] AS n_gas, m_bound_by_type[1] AS m_gas,
       coalesce(n_bound_by_type[5], 0) AS n_star, coalesce(m_bound_by_type[5], 0) AS m_star,
       coalesce(m_bound_by_type[6], 0) AS m_black_hole, r_half_by_type[5] AS r_half_star, sfr
FROM their_placed WHERE n_gas + n_star > 0 AND m_gas NOT NULL ORDER BY snapshot, track_id
"""

# Which subhalo binds an orphan's particle is not known, so its host's central carries it.
_ORPHANS = """
INSERT INTO orphans BY NAME
SELECT o.snapshot, o.track_id, h.host_id, most_bound_id, o.x, o.y, o.z, o.vx, o.vy, o.vz,
       h.central_track_id AS carrier_track_id
FROM (SELECT * REPLACE ({}) FROM their_all WHERE is_orphan) AS o
JOIN (SELECT track_id, min(snapshot) AS birth FROM all_nodes GROUP BY ALL) USING (track_id)
LEFT JOIN hosts AS h ON h.snapshot = o.snapshot AND h.host_id = o.host_id
WHERE o.snapshot > birth ORDER BY o.snapshot, o.track_id
"""

# A stretch of the finder's rows at a time, which spares sorting or spilling the widest table.
_KEYS = """
CREATE TEMP TABLE their_keys AS
SELECT row, s.snapshot, n.track_id, s.source_id FROM their_haloes AS s JOIN all_nodes AS n USING (row)
ORDER BY row
"""
_FINDER_COLUMNS = """
INSERT INTO finder_columns SELECT k.* EXCLUDE (row){others}
FROM their_rows AS theirs JOIN their_keys AS k ON k.row = theirs.rowid
WHERE theirs.rowid BETWEEN $first AND $last AND k.row BETWEEN $first AND $last
"""


def convert(
    path_or_table: Any,
    output: PathLike,
    finder: str | None = None,
    columns: Assignments = None,
    *,
    settings: Assignments = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Path:
    output = Path(output).expanduser()
    given, mapping = parse_facts(settings), split_assignments(columns)
    if isinstance(path_or_table, str | os.PathLike):
        path, frame = Path(path_or_table).expanduser(), None
        name = choose_finder(path, finder or ("table" if mapping else None), but=OURS)
        if output.exists() and output.samefile(path):
            raise HbtError(f"{output}: these are the trees themselves.\nName a new file for the catalogue.")
    else:
        path, frame, name = Path("The table"), path_or_table, "table"
    if mapping and name != "table":
        raise HbtError(f"{path}: columns are mapped only for a table, not for {name}.\nLeave them out.")

    inputs = {"path": None if frame is not None else path.resolve(), "finder": name, "columns": mapping}
    with (
        new_catalogue(output, overwrite) as (connection, scratch),
        recorded(connection, "convert", inputs, given) as command_id,
        ProgressDisplay("Converting", shown=progress) as display,
    ):
        MemoryBudget(connection).allow_spilling(_MEMORY)
        display.say(f"Reading {path} as {name}")
        source = FINDERS[name](connection, path, Request(scratch, given, mapping, frame))
        stage(source)
        find_tracks(source)
        facts = store_simulation(source, name)
        particles = {"particle_mass": facts.particle_mass, "boundary_types": facts.boundary_types}
        for numbers in display.over(in_batches(connection, min(source.times), _ROWS_AT_ONCE, "their_sorted")):
            place(source, numbers[0], numbers[-1])
            connection.execute(_SUBHALOES, particles)
            connection.execute(";".join([_HOSTS, _SAT_OF_SAT, _GALAXIES]))
        connection.execute(_ORPHANS.format(wrapped_positions(source)))
        _store_finder_columns(source)
        connection.execute("DROP TABLE their_rows; DROP TABLE their_sorted; DROP TABLE their_keys")
        store_history(connection)
        if connection.execute("FROM galaxies LIMIT 1").fetchall():
            coverage.record(connection, "galaxies", source.times, command_id)
        with transaction(connection):
            rebuild_index(connection)
    return output


def _store_finder_columns(finder: Finder) -> None:
    connection, others = finder.connection, ""
    rows, keys = connection.table("their_rows"), connection.table("finder_columns").columns
    for theirs, kind in zip(rows.columns, rows.types, strict=True):
        if theirs not in {"_file", *finder.taken}:
            name = identifier(f"finder_{theirs}" if theirs.lower() in keys else theirs)
            others += f", theirs.{identifier(theirs)}"
            connection.execute(
                f"""ALTER TABLE finder_columns ADD COLUMN {name} {kind};
                    COMMENT ON COLUMN finder_columns.{name} IS 'As the finder wrote it, in its own unit'"""
            )
    connection.execute(_KEYS)
    for first in range(0, len(rows), _ROWS_AT_ONCE):
        stretch = {"first": first, "last": first + _ROWS_AT_ONCE - 1}
        connection.execute(_FINDER_COLUMNS.format(others=others), stretch)
