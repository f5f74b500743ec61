"""Any finder's rows in our columns and units, checked, as the temporary view `their_haloes`."""

from hbt_db.compare.finders.base import Finder
from hbt_db.errors import HbtError
from hbt_db.store.histories import begin_history

COLUMNS = {
    "snapshot": "INT",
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
_BAD_VALUES = """
SELECT row, CASE WHEN source_id IS NULL THEN 'it has no ID'
                 WHEN snapshot IS NULL THEN 'it has no snapshot'
                 WHEN coalesce(m_bound, 0) <= 0 THEN 'it has no mass above 0'
                 WHEN x + y + z + vx + vy + vz IS NULL THEN 'it lacks a position or a velocity'
                 WHEN greatest(abs(x), abs(y), abs(z), r_half, r_max, r200c, r200m, r_vir) > 2 * ?::DOUBLE
                 THEN 'it reaches far outside the box, so a unit is wrong' END AS cause
FROM their_haloes WHERE cause NOT NULL
"""
_WHERE_IS = """
SELECT bad.file, bad.row - min(other.row) + 1, bad.source_id
FROM their_values AS bad JOIN their_values AS other USING (file) WHERE bad.row = ?
GROUP BY bad.file, bad.row, bad.source_id
"""


def stage(finder: Finder) -> None:
    """`their_haloes` is in order of snapshot, and its `row` is the place in `their_rows`."""
    connection = finder.connection
    begin_history(connection)
    finder.read()
    translated = ", ".join(f"{sql} AS {name}" for name, sql in finder.ours.items())
    file = "_file" if "_file" in connection.table("their_rows").columns else "0"
    connection.execute(
        f"CREATE TEMP VIEW their_values AS SELECT {_ROW} AS row, {file} AS file, {translated} FROM their_rows"
    )
    _stage_times(finder)
    present = {name: name for name in COLUMNS if name in finder.ours or name == "snapshot"}
    stored = ", ".join(f"{_tidied(name, name in finder.physical)} AS {name}" for name in present)
    sources = {"node_id": "source_id", "subhalo_id": "source_id"} | present
    every = ", ".join(f"{sources.get(name, 'NULL')}::{kind} AS {name}" for name, kind in COLUMNS.items())
    clock = "snapshot" if "snapshot" in finder.ours else "scale_factor"
    connection.execute(
        f"""CREATE TEMP TABLE their_sorted AS
            SELECT row, {stored} FROM their_values LEFT JOIN their_times AS t USING ({clock}) ORDER BY 2;
            CREATE TEMP VIEW their_all AS SELECT row, {every} FROM their_sorted;
            CREATE TEMP VIEW their_haloes AS FROM their_all WHERE is_orphan IS NOT true"""
    )
    refuse_rows(finder, _BAD_VALUES, finder.request.given.get("box_size", finder.facts.box_size))


def _tidied(name: str, is_physical: bool) -> str:
    """In our type, with NULL for whatever stands for no value."""
    kind = COLUMNS[name]
    value = "each" if kind.endswith("[]") else name
    tests = ["true"]
    if name in _LINKS:
        tests.append(f"{value} >= 0")
    if name in _SIZES:
        tests.append(f"{value} > 0")
    if kind.startswith(("REAL", "DOUBLE")):
        tests.append(f"isfinite({value})")
    if name == "most_bound_id":  # some codes store it signed
        tests, value = [f"{name} <> -1"], f"if({name} < 0, {name} + (1::HUGEINT << 64), {name})"
    tidied = f"CASE WHEN {' AND '.join(tests)} THEN {value}{' / t.scale_factor' * is_physical} END"
    return f"[{tidied} FOR each IN {name}]::{kind}" if kind.endswith("[]") else f"({tidied})::{kind}"


def _stage_times(finder: Finder) -> None:
    """Fill `their_times` and `finder.times`. Snapshots without numbers are counted from 0."""
    if "scale_factor" in finder.ours:
        number = "snapshot" if "snapshot" in finder.ours else "dense_rank() OVER (ORDER BY scale_factor) - 1"
        found = finder.connection.execute(
            f"""SELECT {number}, scale_factor, min(row) FROM their_values
                GROUP BY {"snapshot, " * (number == "snapshot")} scale_factor ORDER BY count(*) DESC, 3"""
        ).fetchall()
        for snapshot, scale_factor, row in found:
            if snapshot is None or not 0 < (scale_factor or 0) < float("inf"):
                raise _bad_row(finder, row, "it has no snapshot, or no scale factor above 0")
            if abs(finder.times.setdefault(snapshot, scale_factor) / scale_factor - 1) > _SAME_TIME:
                cause = f"its scale factor is {scale_factor:g}, and its snapshot's {finder.times[snapshot]:g}"
                raise _bad_row(finder, row, cause)
    finder.times |= dict(enumerate(finder.request.given.get("scale_factors", ())))
    finder.times = dict(sorted(finder.times.items()))
    finder.connection.execute(
        """CREATE TEMP TABLE their_times AS
           SELECT unnest(?::INT[]) AS snapshot, unnest(?::DOUBLE[]) AS scale_factor""",
        [list(finder.times), list(finder.times.values())],
    )


def refuse_rows(finder: Finder, sql: str, *parameters: object) -> None:
    """Refuse the first of a query's rows, which hold a `row` and what is wrong with it."""
    for row, cause in finder.connection.execute(f"{sql} ORDER BY 1 LIMIT 1", parameters).fetchall():
        raise _bad_row(finder, row, cause)


def _bad_row(finder: Finder, row: int, cause: str) -> HbtError:
    """Names the file, the place among that file's rows, and the halo's ID."""
    [(file, place, halo)] = finder.connection.execute(_WHERE_IS, [row]).fetchall()
    which = f"row {place:,}" if halo is None else f"row {place:,} (halo {halo})"
    return HbtError(f"{finder.files[file]}: {which}: {cause}.\nMend the row, or copy the trees again.")
