"""Each of a finder's haloes in its host: its central, parent, depth and rank."""

from hbt_db.compare.finders.base import Finder
from hbt_db.compare.staging import refuse_rows
from hbt_db.store.fetching import box_size_of

# A finder with groups: all their members lie below the one of lowest rank.
_BELOW_FIRST = """CASE WHEN host_id NOT NULL THEN
    first(node_id) OVER (PARTITION BY snapshot, host_id ORDER BY rank, m_bound DESC, node_id) END"""

# A halo's host may itself be a subhalo, so both chains are followed down from the top.
_PLACE = """
CREATE OR REPLACE TEMP TABLE their_places AS
WITH RECURSIVE here AS MATERIALIZED (
    SELECT row, snapshot, node_id, source_id, host_id, rank, m_bound, parent_id,
           nullif({above}, node_id) AS above
    FROM (SELECT * REPLACE (coalesce(node_id, subhalo_id) AS node_id) FROM their_haloes WHERE {snapshots})
), tops AS (
    SELECT row, snapshot, node_id, node_id AS central, {host} AS host_id FROM here WHERE above IS NULL
    UNION ALL  -- in part of a box, a host may be in another part
    SELECT row, snapshot, node_id, node_id, NULL FROM here AS h
    WHERE {is_part} AND above NOT NULL AND (snapshot, above) NOT IN (SELECT (snapshot, node_id) FROM here)
), below AS (
    FROM tops
    UNION ALL
    SELECT h.row, h.snapshot, h.node_id, b.central, b.host_id
    FROM below AS b JOIN here AS h ON h.snapshot = b.snapshot AND h.above = b.node_id
), grouped AS MATERIALIZED (
    FROM below
), members AS MATERIALIZED (
    SELECT g.row, g.snapshot, g.node_id, g.host_id, h.rank, h.m_bound,
           CASE WHEN g.host_id IS NULL OR g.node_id = g.central THEN NULL
                WHEN p.central = g.central AND p.node_id <> g.node_id THEN p.node_id
                ELSE g.central END AS parent
    FROM grouped AS g JOIN here AS h USING (row)
    LEFT JOIN grouped AS p ON p.snapshot = g.snapshot AND p.node_id = h.parent_id
), levels AS (
    SELECT *, NULL::BIGINT AS parent_row, 0 AS depth FROM members WHERE parent IS NULL
    UNION ALL
    SELECT m.*, l.row, l.depth + 1
    FROM levels AS l JOIN members AS m ON m.snapshot = l.snapshot AND m.parent = l.node_id
)
SELECT row, host_id, parent_row, depth,
       if(depth = 0, 0, row_number() OVER satellites) AS rank
FROM levels WINDOW satellites AS (PARTITION BY snapshot, host_id, depth = 0 ORDER BY {order}, node_id)
"""

_PLACED = """
CREATE OR REPLACE TEMP TABLE their_placed AS
WITH nodes AS MATERIALIZED (SELECT row, track_id, m_peak, v_peak FROM all_nodes WHERE {snapshots})
SELECT h.* EXCLUDE (track_id, host_id, rank) REPLACE ({positions}),
       n.track_id, n.m_peak, n.v_peak, p.host_id, p.rank, p.depth, parent.track_id AS parent_track_id
FROM (FROM their_haloes WHERE {snapshots}) AS h
LEFT JOIN nodes AS n USING (row) LEFT JOIN their_places AS p USING (row)
LEFT JOIN nodes AS parent ON parent.row = p.parent_row
"""

# A sphere's radius follows from its mass.
_HOSTS = """
CREATE OR REPLACE TEMP TABLE their_hosts AS
WITH spheres AS (
    SELECT snapshot, 4 / 3 * pi() * critical_density * scale_factor ** 3 AS unit_mass, virial_overdensity,
           omega_m / scale_factor ** 3 * (100 / nullif(hubble, 0)) ** 2 AS omega_now
    FROM snapshots, simulation
)
SELECT p.* REPLACE (
    CASE WHEN m200c NOT NULL THEN coalesce(r200c, cbrt(m200c / (200 * unit_mass))) END AS r200c,
    CASE WHEN m200m NOT NULL THEN coalesce(r200m, cbrt(m200m / (200 * omega_now * unit_mass))) END AS r200m,
    CASE WHEN m_vir NOT NULL THEN coalesce(r_vir, cbrt(m_vir / (virial_overdensity * unit_mass))) END AS r_vir
)
FROM their_placed AS p LEFT JOIN spheres ON spheres.snapshot = {ours} WHERE rank = 0 AND host_id NOT NULL
"""
_LOST = """
SELECT row, 'the haloes that it lies in lead to no central: one is not in its snapshot, or they form a cycle'
FROM their_placed WHERE depth IS NULL
"""


def wrapped_positions(finder: Finder) -> str:
    """A tiny negative coordinate would round up to the box size, so the remainder is taken twice."""
    box = box_size_of(finder.connection)
    wrapped = "if({0} >= 0 AND {0} < {1}, {0}, ({0} % {1} + {1}) % {1})" if box else "{0}"
    return ", ".join(f"{wrapped.format(axis, f'{box!r}::DOUBLE')} AS {axis}" for axis in "xyz")


def place(finder: Finder, first: int, last: int, imported_as: int | None = None) -> None:
    """Fill `their_placed` and `their_hosts` for the finder's snapshots from the first to the last.

    An import keeps the order of the finder's own ranks. In a catalogue of our own, mass decides.
    """
    connection, snapshots = finder.connection, f"snapshot BETWEEN {first:d} AND {last:d}"
    has_groups = "host_id" in finder.ours and "central_id" not in finder.ours
    connection.execute(
        _PLACE.format(
            snapshots=snapshots,
            above=_BELOW_FIRST if has_groups else "coalesce(nullif(central_id, node_id), parent_id)",
            host="host_id" if has_groups else "coalesce(host_id, source_id)",
            is_part=finder.is_part,
            order="m_bound DESC, rank" if imported_as is None else "rank, m_bound DESC",
        )
    )
    connection.execute(_PLACED.format(snapshots=snapshots, positions=wrapped_positions(finder)))
    refuse_rows(finder, _LOST)
    connection.execute(_HOSTS.format(ours="p.snapshot" if imported_as is None else f"{imported_as:d}"))
