"""What a page holds, read from the catalogue. web/catalogue.js is the other side of this format."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from hbt_db.store import coverage
from hbt_db.store.choosing import one_snapshot
from hbt_db.view.explorer.limits import Limits
from hbt_db.view.explorer.packing import on_grid, pack, shortened
from hbt_db.view.forest import Forest, Indices
from hbt_db.view.subhalo_columns import (
    JOINED_ON,
    Column,
    column_named,
    measured_rows,
    narrow_to,
    numeric_columns,
)

_ALWAYS_WHOLE = ("m_bound", "x", "y", "z")
_CATEGORIES = (None, "role", "fate")  # colours that are not columns

_HOUSEMATES = """
SELECT DISTINCT track_id FROM subhaloes
SEMI JOIN (SELECT snapshot, host_id FROM subhaloes WHERE track_id = ?) USING (snapshot, host_id)
"""

_NUMBER_THE_NODES = """
CREATE OR REPLACE TEMP TABLE _page_nodes AS
SELECT row_number() OVER (ORDER BY b.branch, snapshot) - 1 AS node, snapshot, track_id, host_id,
       coalesce(h.central_track_id, track_id) AS central_track_id, s.parent_track_id,
       s.m_bound, s.x, s.y, s.z, b.is_detailed OR snapshot = t.m_peak_snapshot AS is_detailed
FROM _page_branches AS b JOIN tracks AS t USING (track_id) JOIN subhaloes AS s USING (track_id)
LEFT JOIN hosts AS h USING (snapshot, host_id)
"""

_STEPS = "(SELECT snapshot, row_number() OVER (ORDER BY snapshot) - 1 AS step FROM snapshots)"


def read_contents(
    connection: DuckDBPyConnection, path: Path, track_id: int, colour: str | None, attempts: Sequence[Limits]
) -> Iterator[dict[str, Any]]:
    """The contents within each of the limits in turn. The first are the widest."""
    forest = Forest(connection, one_snapshot(connection, path, None))
    columns = numeric_columns(connection)
    tree = forest.tree_of(track_id)
    rest = _other_branches(connection, forest, tree)
    for limits in attempts:
        own = forest.first_within(tree[: limits.branches], limits.subhaloes)
        others = forest.first_within(rest, limits.other_subhaloes)
        if limits is attempts[0]:
            narrow_to(connection, forest.track_id[np.concatenate([own, others])])
        _number_nodes(connection, forest, own, others, most_detailed=limits.values // len(columns))
        yield {
            "summary": _summary(track_id, len(own), len(tree)),
            "root": track_id,
            "trackCount": len(forest.track_id),
            **_read_nodes(connection, path, columns, colour),
        }


def _other_branches(connection: DuckDBPyConnection, forest: Forest, tree: Indices) -> Indices:
    """First the tree's splinters and the tracks that ever share a host with its root, then all the rest."""
    housemates = connection.execute(_HOUSEMATES, [int(forest.track_id[tree[0]])]).fetchnumpy()["track_id"]
    related = np.concatenate([forest.splinters_of(tree), forest.find(np.asarray(housemates))])
    others = forest.heaviest_first(np.delete(np.arange(len(forest.track_id)), tree))
    is_related = np.isin(others, related)
    return np.concatenate([others[is_related], others[~is_related]])


def _number_nodes(
    connection: DuckDBPyConnection, forest: Forest, own: Indices, others: Indices, most_detailed: int
) -> None:
    held = np.concatenate([own, others])
    detailed = [forest.first_within(branches, most_detailed) for branches in (own, others)]
    branches = {
        "branch": np.arange(len(held)),
        "track_id": forest.track_id[held],
        "tree_size": forest.tree_size[held],
        "is_detailed": np.isin(held, np.concatenate(detailed)),
    }
    connection.register("_page_branches", pa.table(branches))
    connection.execute(_NUMBER_THE_NODES)


def _read_nodes(
    connection: DuckDBPyConnection, path: Path, columns: list[Column], colour: str | None
) -> dict[str, Any]:
    values = _detailed_values(connection, columns)
    is_outdated = bool(coverage.outdated(connection))
    [run] = _records(connection, "SELECT expanding, box_size FROM simulation")
    return {
        "name": path.name,
        "colour": colour if colour in _CATEGORIES else column_named(list(values), str(colour), path).key,
        "joinedOn": JOINED_ON,
        "expanding": run["expanding"],
        "boxSize": run["box_size"],
        "snapshots": _records(
            connection, "SELECT snapshot, scale_factor, redshift, time FROM snapshots ORDER BY 1"
        ),
        "branches": _branches(connection),
        "nodes": _nodes(connection),
        "columns": [_described(column, column_values) for column, column_values in values.items()],
        "events": _events(connection),
        "milestones": {"branch": []} if is_outdated else _milestones(connection),
        "unmeasured": _unmeasured(connection, path),
    }


def _unmeasured(connection: DuckDBPyConnection, path: Path) -> list[str]:
    """The tables that were measured, but not up to the last snapshot."""
    tables = ("galaxies", "halo_properties", *coverage.HISTORIES)
    return [
        each
        for each in tables
        if coverage.covered(connection, each) and coverage.shortfall(connection, path, each)
    ]


def _summary(track_id: int, held: int, whole: int) -> str:
    if held < whole:
        return f"the tree of track {track_id}, thinned to the heaviest {held:,} of its {whole:,} branches"
    return f"the tree of track {track_id}, with {whole:,} branch{'es' * (whole > 1)}"


def _branches(connection: DuckDBPyConnection) -> dict[str, list[Any]]:
    return _lists(
        connection,
        """SELECT track_id, t.n_snapshots, b.tree_size, b.is_detailed, t.fate, t.origin_track_id,
                  t.descendant_track_id, s.parent_track_id,
                  if(s.rank = 0 AND t.fate = 'alive', coalesce(h.n_subhaloes, 1) - 1, NULL) AS n_satellites
           FROM _page_branches AS b JOIN tracks AS t USING (track_id) JOIN subhaloes AS s USING (track_id)
           LEFT JOIN hosts AS h USING (snapshot, host_id)
           WHERE snapshot = t.last_snapshot ORDER BY b.branch""",
    )


def _nodes(connection: DuckDBPyConnection) -> dict[str, str]:
    """What every subhalo in the page keeps, branch after branch and in order of time."""
    nodes = _doubles(connection, f"SELECT * FROM _page_nodes JOIN {_STEPS} USING (snapshot) ORDER BY node")
    [(softening,)] = connection.sql("SELECT min(softening) FROM snapshots").fetchall()
    tolerance = softening / 4 if softening else 1e-5  # another finder's trees may not state it
    return {
        "step": pack(nodes["step"]),
        "central": pack(nodes["central_track_id"]),
        "parent": pack(nodes["parent_track_id"]),
        "isDetailed": pack(nodes["is_detailed"]),
        "m_bound": pack(shortened(nodes["m_bound"])),
        **{axis: pack(on_grid(nodes[axis], tolerance)) for axis in "xyz"},
    }


def _detailed_values(
    connection: DuckDBPyConnection, columns: list[Column]
) -> dict[Column, NDArray[np.float64]]:
    """Each column at the detailed nodes. One with no value there is left out."""
    detailed = """(SELECT snapshot, track_id, host_id, row_number() OVER (ORDER BY node) - 1 AS _place
                   FROM _page_nodes WHERE is_detailed)"""
    [(count,)] = connection.sql(f"SELECT count(*) FROM {detailed}").fetchall()
    values = {}
    for table, keys in JOINED_ON.items():
        wanted = [column for column in columns if column.table == table]
        if not wanted:
            continue
        selected = ", ".join(f"t.{column.sql} AS value_{k}" for k, column in enumerate(wanted))
        joined = f"{detailed} AS d JOIN {measured_rows(connection, table)} AS t USING ({keys})"
        rows = _doubles(connection, f"SELECT d._place, {selected} FROM {joined}")
        for k, column in enumerate(wanted):
            found = np.full(count, np.nan)
            found[rows["_place"].astype(int)] = rows[f"value_{k}"]
            if np.isfinite(found).any():
                values[column] = found
    return values


def _described(column: Column, values: NDArray[np.float64]) -> dict[str, Any]:
    is_whole = column.table == "subhaloes" and column.name in _ALWAYS_WHOLE
    return {
        "key": column.key,
        "table": column.table,
        "name": column.name,
        "sql": column.sql,
        "meaning": column.meaning,
        "unit": column.unit,
        "isInteger": column.is_integer,
        "isLog": column.suits_log_scale(values),
        "packed": None if is_whole else pack(values if column.is_integer else shortened(values)),
    }


def _events(connection: DuckDBPyConnection) -> dict[str, list[Any]]:
    return _lists(
        connection,
        f"""SELECT b.branch, s.step, e.kind, e.other_track_id
            FROM _page_branches AS b JOIN events AS e USING (track_id) JOIN {_STEPS} AS s USING (snapshot)
            ORDER BY ALL""",
    )


def _milestones(connection: DuckDBPyConnection) -> dict[str, list[Any]]:
    """Crossings of R200m and turning points, which fall between snapshots. `measure` finds them."""
    return _lists(
        connection,
        """WITH milestones AS (
               SELECT track_id, 'crossing' AS kind, time, scale_factor, host_track_id,
                      NULL AS distance, true AS is_well_sampled FROM infalls
               UNION ALL
               SELECT track_id, kind, time, scale_factor, host_track_id, physical_distance, is_well_sampled
               FROM passages)
           SELECT branch, kind, time, 1 / scale_factor - 1 AS redshift, host_track_id AS other_track_id,
                  distance, is_well_sampled
           FROM _page_branches JOIN milestones USING (track_id) WHERE is_detailed ORDER BY branch, time""",
    )


def _records(connection: DuckDBPyConnection, sql: str) -> list[dict[str, Any]]:
    return list(connection.sql(sql).to_arrow_table().to_pylist())


def _lists(connection: DuckDBPyConnection, sql: str) -> dict[str, list[Any]]:
    return dict(connection.sql(sql).to_arrow_table().to_pydict())


def _doubles(connection: DuckDBPyConnection, sql: str) -> dict[str, NDArray[np.float64]]:
    """NULL becomes NaN."""
    columns: dict[str, Any] = connection.sql(sql).fetchnumpy()
    return {name: np.ma.filled(values.astype(float), np.nan) for name, values in columns.items()}
