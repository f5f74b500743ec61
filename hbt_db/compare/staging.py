"""Any finder's rows in our columns and units, checked, as the temporary view `their_haloes`."""

from duckdb import DuckDBPyConnection

from hbt_db.compare.finders.base import Finder
from hbt_db.errors import HbtError
from hbt_db.store.histories import begin_history
from hbt_db.store.text import literal

COLUMNS = {
    "snapshot": "INT",
    "scale_factor": "DOUBLE",
    "source_id": "BIGINT",  # the finder's own ID
    "subhalo_id": "BIGINT",  # what an import calls it; source_id by default
    "node_id": "BIGINT",  # what the links below call it; likewise
    # Its history: a track, or links. Without a word on the main progenitor, that is the heaviest.
    "track_id": "BIGINT",
    "descendant_id": "BIGINT",
    "main_progenitor_id": "BIGINT",
    "is_main": "BOOLEAN",
    "is_orphan": "BOOLEAN",
    # Its host: a group, whose central has the lowest rank, or links to the haloes that it lies in.
    "host_id": "BIGINT",
    "rank": "BIGINT",
    "central_id": "BIGINT",
    "parent_id": "BIGINT",
    # The rest are as in subhaloes, hosts and external_subhaloes.
    **dict.fromkeys(["n_bound", "n_particles"], "BIGINT"),
    "most_bound_id": "UBIGINT",
    **dict.fromkeys(["m_bound", "x", "y", "z", "sfr", "m_fof", "m200c", "m200m", "m_vir"], "DOUBLE"),
    **dict.fromkeys(["vx", "vy", "vz", "jx", "jy", "jz", "v_max", "sigma_v", "spin"], "REAL"),
    **dict.fromkeys(["r_max", "r_half", "r200c", "r200m", "r_vir", "b_to_a", "c_to_a"], "REAL"),
    "n_bound_by_type": "BIGINT[]",
    "m_bound_by_type": "DOUBLE[]",
    "r_half_by_type": "REAL[]",
}
# The finders write -1 for a link or a host that is not there, and 0 for a size that they could not find.
_LINKS = ("descendant_id", "main_progenitor_id", "host_id", "central_id", "parent_id")
_SIZES = (
    *("n_bound", "n_particles", "m_fof", "m200c", "m200m", "m_vir", "r200c", "r200m", "r_vir"),
    *("v_max", "r_max", "r_half", "r_half_by_type", "b_to_a", "c_to_a"),
)
_ROW = "rowid - (SELECT min(rowid) FROM their_rows)"  # rowids start high in an open transaction
_SAME_TIME = 1e-5
_MEND = "Mend the row, or copy the trees again."


def stage(connection: DuckDBPyConnection, finder: Finder) -> None:
    """`their_haloes` is in order of snapshot, and its `row` is the place in `their_rows`."""
    begin_history(connection)
    columns = finder.columns = finder.stage(connection)
    ours = {"node_id": "source_id", "subhalo_id": "source_id"} | {name: name for name in columns.ours}
    translated = ", ".join(f"{sql} AS {name}" for name, sql in columns.ours.items())
    file = "_file" if "_file" in connection.table("their_rows").columns else "0"
    connection.execute(
        f"CREATE TEMP VIEW their_values AS SELECT {_ROW} AS row, {file} AS file, {translated} FROM their_rows"
    )
    _stage_times(connection, finder)
    stored = ", ".join(
        f"{_tidied(name, name in columns.physical)}::{COLUMNS[name]} AS {name}"
        for name in columns.ours
        if name not in ("snapshot", "scale_factor")
    )
    clock = "snapshot" if "snapshot" in columns.ours else "scale_factor"
    snapshot = "v.snapshot::INT" if clock == "snapshot" else "t.snapshot"
    connection.execute(
        f"""CREATE TEMP TABLE their_sorted AS SELECT row, {snapshot} AS snapshot, {stored}
            FROM their_values AS v LEFT JOIN their_times AS t USING ({clock}) ORDER BY 2"""
    )
    ours |= {"snapshot": "snapshot", "scale_factor": "NULL"}
    every = ", ".join(f"{ours.get(name, 'NULL')}::{kind} AS {name}" for name, kind in COLUMNS.items())
    connection.execute(
        f"""CREATE TEMP VIEW their_orphans AS FROM (SELECT row, {every} FROM their_sorted) WHERE is_orphan;
            CREATE TEMP VIEW their_haloes AS
            FROM (SELECT row, {every} FROM their_sorted) WHERE is_orphan IS NOT true"""
    )
    _require_values(connection, finder)


def _tidied(name: str, is_physical: bool) -> str:
    is_list = COLUMNS[name].endswith("[]")
    value = "each" if is_list else f"v.{name}"
    if name in _LINKS:
        return f"(CASE WHEN {value} >= 0 THEN {value} END)"
    if name == "most_bound_id":  # some codes store it signed
        return (
            f"(CASE WHEN {value} < -1 THEN {value} + (1::HUGEINT << 64) WHEN {value} >= 0 THEN {value} END)"
        )
    tests = [f"isfinite({value})"] * COLUMNS[name].startswith(("REAL", "DOUBLE")) + [f"{value} > 0"] * (
        name in _SIZES
    )
    value += " / t.scale_factor" * is_physical
    if tests:
        value = f"CASE WHEN {' AND '.join(tests)} THEN {value} END"
    return f"[{value} FOR each IN v.{name}]" if is_list else f"({value})"


def _stage_times(connection: DuckDBPyConnection, finder: Finder) -> None:
    """Fill `their_times` and `finder.times`. Snapshots without numbers are counted from 0."""
    if "scale_factor" in (ours := finder.columns.ours):
        number = "snapshot" if "snapshot" in ours else "dense_rank() OVER (ORDER BY scale_factor) - 1"
        found = connection.execute(
            f"""SELECT {number}, scale_factor, min(row) FROM their_values
                GROUP BY {"snapshot, " * (number == "snapshot")} scale_factor ORDER BY count(*) DESC, 3"""
        ).fetchall()
        for snapshot, scale_factor, row in found:
            if snapshot is None or not 0 < (scale_factor or 0) < float("inf"):
                raise bad_row(connection, finder, row, "it has no snapshot, or no scale factor above 0")
            if abs(finder.times.setdefault(snapshot, scale_factor) / scale_factor - 1) > _SAME_TIME:
                cause = f"its scale factor is {scale_factor:g}, and its snapshot's {finder.times[snapshot]:g}"
                raise bad_row(connection, finder, row, cause)
    finder.times |= dict(enumerate(finder.request.given.get("scale_factors", ())))
    finder.times = dict(sorted(finder.times.items()))
    connection.execute(
        """CREATE TEMP TABLE their_times AS
           SELECT unnest(?::INT[]) AS snapshot, unnest(?::DOUBLE[]) AS scale_factor""",
        [list(finder.times), list(finder.times.values())],
    )


def _require_values(connection: DuckDBPyConnection, finder: Finder) -> None:
    box_size = finder.request.given.get("box_size", finder.facts.box_size)
    bad = connection.execute(
        f"""SELECT row, CASE WHEN source_id IS NULL THEN 'it has no ID'
                             WHEN snapshot IS NULL THEN 'it has no snapshot'
                             WHEN coalesce(m_bound, 0) <= 0 THEN 'it has no mass above 0'
                             WHEN x + y + z + vx + vy + vz IS NULL THEN 'it lacks a position or a velocity'
                             WHEN greatest(abs(x), abs(y), abs(z)) > 2 * {literal(box_size)}
                             THEN 'it lies far outside the box, so a unit is wrong' END AS cause
            FROM their_haloes WHERE cause NOT NULL ORDER BY row LIMIT 1"""
    ).fetchone()
    if bad:
        raise bad_row(connection, finder, *bad)


def bad_row(connection: DuckDBPyConnection, finder: Finder, row: int, cause: str) -> HbtError:
    """Names the file, the place among that file's rows, and the halo's ID."""
    [(number, first_row, halo)] = connection.execute(
        """SELECT bad.file, min(other.row), bad.source_id
           FROM their_values AS bad JOIN their_values AS other USING (file) WHERE bad.row = ? GROUP BY ALL""",
        [row],
    ).fetchall()
    which = "" if halo is None else f" (halo {halo})"
    return HbtError(f"{finder.files[number]}: row {row - first_row + 1:,}{which}: {cause}.\n{_MEND}")
