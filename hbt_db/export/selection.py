"""Which forests are exported, and which rows of any table they hold."""

from collections.abc import Collection
from decimal import ROUND_CEILING, ROUND_FLOOR, Context

from hbt_db.export.job import Job
from hbt_db.store.choosing import traced_snapshots
from hbt_db.store.fetching import OURS, column, in_list
from hbt_db.store.memory import MemoryBudget
from hbt_db.store.schema.relations import declared_tables

NO_ROWS = "false"
UNKNOWN_CONTAMINATION = "it does not record the mass in boundary particles", "Leave out --max-contamination"
_OWNERS = ("track_id", "subhalo_id", "central_track_id")

# A track's nodes are numbered from its head, the latest, back.
_TRACKS = """
CREATE TEMP TABLE export_tracks AS
SELECT track_id, min(forest_id) AS forest_id, min(latest_id) AS head_id, max(last_snapshot) AS snapshot,
       arg_min_null(descendant_id, latest_id) AS descendant_id, false AS redirected
FROM _stretches GROUP BY track_id
"""
# Each forest's heaviest root: its bound mass, and the share of that in a zoom's boundary particles.
_ROOTS = """
CREATE TEMP TABLE export_roots AS
SELECT forest_id, max(m_bound) AS mass, arg_max_null(m_boundary / m_bound, (m_bound, track_id)) AS share
FROM _boundary_masses('hbt-db') AS b
JOIN export_tracks AS t ON t.snapshot = b.snapshot AND t.track_id = b.subhalo_id
WHERE descendant_id IS NULL
  AND ($tracks::BIGINT[] IS NULL OR forest_id IN (SELECT forest_id FROM export_tracks WHERE track_id IN (
      SELECT unnest($tracks::BIGINT[]))))
GROUP BY forest_id
"""
_NARROW = """
DELETE FROM export_tracks WHERE forest_id NOT IN (
    SELECT forest_id FROM export_roots WHERE (mass < ?::DOUBLE OR mass > ?::DOUBLE OR share > ?) IS NOT true
)
"""


def select_forests(job: Job) -> None:
    """Make export_tracks, of the forests that meet every condition, and count those."""
    connection, options = job.connection, job.options
    connection.execute(_TRACKS)
    if options.tracks is not None:
        _require_tracks(job, options.tracks)
    connection.execute(_ROOTS, {"tracks": options.tracks})
    [(lightest, heaviest, cleanest, is_unknown)] = connection.execute(
        "SELECT min(mass), max(mass), min(share), bool_or(share IS NULL) FROM export_roots"
    ).fetchall()
    if options.max_contamination is not None and is_unknown:
        raise job.refusal(*UNKNOWN_CONTAMINATION)
    connection.execute(_NARROW, [options.min_root_mass, options.max_root_mass, options.max_contamination])
    [job.summary.forests] = column(connection, "SELECT count(DISTINCT forest_id) FROM export_tracks")
    if lightest is not None and not job.summary.forests:
        found = f"from {_rounded(lightest, ROUND_FLOOR)} to {_rounded(heaviest, ROUND_CEILING)} Msun/h"
        if options.max_contamination is not None:
            found += f", and the least contamination is {_rounded(cleanest, ROUND_CEILING)}"
        raise job.refusal("no forest is selected", f"Root masses run {found}; widen the limits")


def _rounded(value: float, direction: str) -> str:
    """Rounded outwards, so that a limit which is typed back selects the forest."""
    return f"{float(Context(prec=4, rounding=direction).create_decimal(value)):.4g}"


def _require_tracks(job: Job, tracks: tuple[int, ...]) -> None:
    if not tracks:
        raise job.refusal("tracks is empty", "Give one or more values of track_id")
    absent = "SELECT unnest(?::BIGINT[]) EXCEPT SELECT track_id FROM export_tracks ORDER BY 1 LIMIT 5"
    if unknown := ", ".join(map(str, column(job.connection, absent, [tracks]))):
        [span] = column(job.connection, "SELECT min(track_id) || ' to ' || max(track_id) FROM export_tracks")
        raise job.refusal(f"has no track {unknown}", f"Its tracks run from {span}" if span else "It has none")


def select_rows(job: Job) -> None:
    """For whole tables: select forests and snapshots, and count the subhaloes that they hold."""
    connection, summary = job.connection, job.summary
    MemoryBudget(connection).allow_lists()
    select_forests(job)
    if job.options.snapshots is not None:
        numbers = traced_snapshots(connection, job.catalogue, job.options.snapshots)
        summary.snapshots = None if numbers == traced_snapshots(connection, job.catalogue) else numbers
    [(summary.forests, summary.nodes)] = connection.execute(
        f"""SELECT count(DISTINCT forest_id), count(*) FROM export_tracks
            JOIN (FROM subhaloes WHERE {selected(job, "subhaloes", ["snapshot"])}) USING (track_id)"""
    ).fetchall()


def owner_of(columns: Collection[str]) -> str | None:
    """The column that names the track to which a row belongs."""
    return next((name for name in _OWNERS if name in columns), None)


def selected(job: Job, table: str, columns: Collection[str]) -> str:
    """SQL for a WHERE clause. A table's keys decide, so a new one needs no rule of its own."""
    has_all_forests, snapshots = job.options.takes_all_forests, job.summary.snapshots
    if has_all_forests and snapshots is None:
        return "true"
    if table.startswith("external_") or table == "matches":  # another finder has other forests
        return NO_ROWS
    tests = []
    if snapshots is not None and "snapshot" in columns:
        tests.append(f"snapshot {in_list(snapshots)}")
    if owner := owner_of(columns):
        tests.append("true" if has_all_forests else f"{owner} IN (SELECT track_id FROM export_tracks)")
    if table not in declared_tables() and not (owner or (tests and has_all_forests)):
        return NO_ROWS  # nothing says which rows of the user's own table are selected
    if "finder" in columns:
        tests.append(f"finder = '{OURS}'")
    return " AND ".join(tests) or "true"
