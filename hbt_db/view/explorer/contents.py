"""What a page holds, read from the catalogue. web/catalogue.js is the other side of this format."""

import base64
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hbt_db.compute.arrays import F64, I64
from hbt_db.store import coverage
from hbt_db.store.fetching import box_size_of
from hbt_db.view.forest import Forest
from hbt_db.view.source import Source
from hbt_db.view.subhalo_columns import JOINED_ON, Column, column_named, joined, narrow_to, numeric_columns

_ALWAYS_WHOLE = ("m_bound", "x", "y", "z")
_KEPT_BITS = 14  # over four decimal digits; the page shows three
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

_SNAPSHOTS = "SELECT snapshot, scale_factor, redshift, time FROM snapshots ORDER BY 1"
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


@dataclass(frozen=True)
class Limits:
    branches: int  # of the chosen tree
    subhaloes: int  # on those branches
    other_subhaloes: int  # on the branches of other trees
    # The heaviest branches keep every column at every snapshot, up to this many values in the chosen tree
    # and as many in the others. Lighter ones keep mass and position throughout, and the rest at their peak.
    values: int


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
            "colour": colour if colour in _CATEGORIES else column_named([*values], str(colour)).key,
            "trackCount": len(forest.track_id),
            "expanding": source.expanding,
            "boxSize": box_size_of(connection),
            "joinedOn": JOINED_ON,
            "snapshots": _lists(source, _SNAPSHOTS),
            "branches": _lists(source, _BRANCHES),
            "nodes": _nodes(source),
            "columns": [_described(column, column_values) for column, column_values in values.items()],
            "events": _lists(source, _EVENTS),
            "milestones": {"branch": []} if coverage.outdated(connection) else _lists(source, _MILESTONES),
            "unmeasured": [table for table in _MEASURED if _is_behind(source, table)],
        }


def _other_branches(source: Source, forest: Forest, tree: I64) -> I64:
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
    # A power of two, so that most bytes of a position are zero. Another finder's trees may have no softening.
    grid = 2.0 ** np.floor(np.log2(softening / 4 if softening else 1e-5))
    return {
        "step": _pack(nodes["step"]),
        "central": _pack(nodes["central_track_id"]),
        "parent": _pack(nodes["parent_track_id"]),
        "isDetailed": _pack(nodes["is_detailed"]),
        "m_bound": _pack(_shortened(nodes["m_bound"])),
        **{axis: _pack(np.round(nodes[axis] / grid) * grid) for axis in "xyz"},
    }


def _detailed_values(source: Source, columns: list[Column]) -> dict[Column, F64]:
    """Each column at the detailed nodes. One with no value there is left out."""
    values: dict[Column, F64] = {}
    for table in JOINED_ON:
        if wanted := [column for column in columns if column.table == table]:
            selected = ", ".join(f"t.{column.sql}::DOUBLE" for column in wanted)
            nodes = f"_page_nodes AS n {joined(source.connection, table)} WHERE n.is_detailed"
            found = source.table(f"SELECT {selected} FROM {nodes} ORDER BY n.node")
            values.update(zip(wanted, found.values(), strict=True))
    return {column: found for column, found in values.items() if np.isfinite(found).any()}


def _described(column: Column, values: F64) -> dict[str, Any]:
    is_whole = column.table == "subhaloes" and column.name in _ALWAYS_WHOLE
    packed = None if is_whole else _pack(values if column.is_integer else _shortened(values))
    return {**asdict(column), "key": column.key, "isLog": column.suits_log_scale(values), "packed": packed}


def _pack(values: F64) -> str:
    """Doubles, regrouped so that all first bytes come first, and so on: like bytes compress well together."""
    planes = np.ascontiguousarray(values, "<f8").view(np.uint8).reshape(-1, 8).T
    return base64.b64encode(zlib.compress(planes.tobytes())).decode()


def _shortened(values: F64) -> F64:
    """Rounded, so that most of their bytes are zero."""
    fraction, exponent = np.frexp(values)
    return np.ldexp(np.round(fraction * 2**_KEPT_BITS), exponent - _KEPT_BITS)


def _lists(source: Source, sql: str) -> dict[str, list[Any]]:
    return dict(source.connection.sql(sql).to_arrow_table().to_pydict())
