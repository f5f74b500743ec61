"""What a page holds, read from the catalogue. web/catalogue.js is the other side of this format."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from hbt_db.compute.arrays import F64
from hbt_db.store import coverage
from hbt_db.store.fetching import box_size_of
from hbt_db.view.explorer.limits import Limits
from hbt_db.view.explorer.packing import on_grid, pack, shortened
from hbt_db.view.forest import Forest, Indices
from hbt_db.view.source import Source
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
_MEASURED = ("galaxies", "halo_properties", *coverage.HISTORIES)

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

_BRANCHES = """
SELECT track_id, t.n_snapshots, b.tree_size, b.is_detailed, t.fate, t.origin_track_id,
       t.descendant_track_id, s.parent_track_id,
       if(s.rank = 0 AND t.fate = 'alive', coalesce(h.n_subhaloes, 1) - 1, NULL) AS n_satellites
FROM _page_branches AS b JOIN tracks AS t USING (track_id) JOIN subhaloes AS s USING (track_id)
LEFT JOIN hosts AS h USING (snapshot, host_id)
WHERE snapshot = t.last_snapshot ORDER BY b.branch
"""

_EVENTS = f"""
SELECT branch, step, kind, other_track_id
FROM _page_branches JOIN events USING (track_id) JOIN {_STEPS} USING (snapshot) ORDER BY ALL
"""

# Crossings of R200m and turning points, which fall between snapshots. `measure` finds them.
_MILESTONES = """
SELECT branch, kind, time, 1 / scale_factor - 1 AS redshift, host_track_id AS other_track_id,
       if(kind = 'crossing', NULL, physical_distance) AS distance, is_well_sampled
FROM _page_branches JOIN (SELECT *, 'crossing' AS kind FROM infalls UNION ALL BY NAME FROM passages)
    USING (track_id)
WHERE is_detailed ORDER BY branch, time
"""


def read_contents(
    source: Source, track_id: int, colour: str | None, attempts: Sequence[Limits]
) -> Iterator[dict[str, Any]]:
    """The contents within each of the limits in turn. The first are the widest."""
    connection = source.connection
    forest = Forest(connection, source.snapshot())
    columns = numeric_columns(connection)
    tree = forest.tree_of(track_id)
    rest = _other_branches(source, forest, tree)
    for limits in attempts:
        own = forest.first_within(tree[: limits.branches], limits.subhaloes)
        others = forest.first_within(rest, limits.other_subhaloes)
        held = np.concatenate([own, others])
        detailed = [forest.first_within(each, limits.values // len(columns)) for each in (own, others)]
        if limits is attempts[0]:
            narrow_to(connection, forest.track_id[held])
        branches = {
            "branch": np.arange(len(held)),
            "track_id": forest.track_id[held],
            "tree_size": forest.tree_size[held],
            "is_detailed": np.isin(held, np.concatenate(detailed)),
        }
        connection.register("_page_branches", branches)
        connection.execute(_NUMBER_THE_NODES)
        values = _detailed_values(source, columns)
        yield {
            "name": source.path.name,
            "summary": _summary(track_id, len(own), len(tree)),
            "root": track_id,
            "colour": colour
            if colour in _CATEGORIES
            else column_named([*values], str(colour), source.path).key,
            "trackCount": len(forest.track_id),
            "expanding": source.expanding,
            "boxSize": box_size_of(connection),
            "joinedOn": JOINED_ON,
            "snapshots": _lists(
                source, "SELECT snapshot, scale_factor, redshift, time FROM snapshots ORDER BY 1"
            ),
            "branches": _lists(source, _BRANCHES),
            "nodes": _nodes(source),
            "columns": [_described(column, column_values) for column, column_values in values.items()],
            "events": _lists(source, _EVENTS),
            "milestones": {"branch": []} if coverage.outdated(connection) else _lists(source, _MILESTONES),
            "unmeasured": [table for table in _MEASURED if _is_behind(source, table)],
        }


def _other_branches(source: Source, forest: Forest, tree: Indices) -> Indices:
    """First the tree's splinters and the tracks that ever share a host with its root, then all the rest."""
    housemates = source.table(_HOUSEMATES, [int(forest.track_id[tree[0]])])["track_id"]
    related = np.concatenate([forest.splinters_of(tree), forest.find(housemates)])
    others = forest.heaviest_first(np.delete(np.arange(len(forest.track_id)), tree))
    is_related = np.isin(others, related)
    return np.concatenate([others[is_related], others[~is_related]])


def _is_behind(source: Source, table: str) -> bool:
    """Whether it was measured, but not up to the last snapshot."""
    done = coverage.covered(source.connection, table)
    return bool(done) and source.snapshot() not in done


def _summary(track_id: int, held: int, whole: int) -> str:
    if held < whole:
        return f"the tree of track {track_id}, thinned to the heaviest {held:,} of its {whole:,} branches"
    return f"the tree of track {track_id}, with {whole:,} branch{'es' * (whole > 1)}"


def _nodes(source: Source) -> dict[str, str]:
    """What every subhalo in the page keeps, branch after branch and in order of time."""
    nodes = source.table(f"FROM _page_nodes JOIN {_STEPS} USING (snapshot) ORDER BY node")
    [softening] = source.column("SELECT min(softening) FROM snapshots")
    tolerance = softening / 4 if softening else 1e-5  # another finder's trees may not state it
    return {
        "step": pack(nodes["step"]),
        "central": pack(nodes["central_track_id"]),
        "parent": pack(nodes["parent_track_id"]),
        "isDetailed": pack(nodes["is_detailed"]),
        "m_bound": pack(shortened(nodes["m_bound"])),
        **{axis: pack(on_grid(nodes[axis], tolerance)) for axis in "xyz"},
    }


def _detailed_values(source: Source, columns: list[Column]) -> dict[Column, F64]:
    """Each column at the detailed nodes. One with no value there is left out."""
    values: dict[Column, F64] = {}
    for table, keys in JOINED_ON.items():
        if wanted := [column for column in columns if column.table == table]:
            selected = ", ".join(f"t.{column.sql}::DOUBLE" for column in wanted)
            joined = (
                f"_page_nodes AS n LEFT JOIN {measured_rows(source.connection, table)} AS t USING ({keys})"
            )
            found = source.table(f"SELECT {selected} FROM {joined} WHERE n.is_detailed ORDER BY n.node")
            values.update(zip(wanted, found.values(), strict=True))
    return {column: found for column, found in values.items() if np.isfinite(found).any()}


def _described(column: Column, values: F64) -> dict[str, Any]:
    is_whole = column.table == "subhaloes" and column.name in _ALWAYS_WHOLE
    packed = None if is_whole else pack(values if column.is_integer else shortened(values))
    return {**asdict(column), "key": column.key, "isLog": column.suits_log_scale(values), "packed": packed}


def _lists(source: Source, sql: str) -> dict[str, list[Any]]:
    return dict(source.connection.sql(sql).to_arrow_table().to_pydict())
