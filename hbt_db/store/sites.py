"""What mock_haloes needs of each site's past, stored so that one snapshot is read without the others."""

from duckdb import DuckDBPyConnection

from hbt_db.store.batches import in_batches

SITE_TABLES = ("_site_histories", "_orphan_origins", "_orphan_decays")

_ROWS_AT_ONCE = 1_000_000

# Each statement adds the snapshots after $done up to $last, and starts from what is stored for $done.
_HISTORIES = """
INSERT INTO _site_histories BY NAME
WITH known AS (
    SELECT snapshot, track_id, rank > 0 OR m_bound < m_peak AS has_history,
           v_at_m_peak, m_infall, v_infall, infall_time
    FROM _resolved_sites() WHERE snapshot BETWEEN $done AND $last
    UNION ALL
    SELECT last_snapshot, track_id, false, v_at_m_peak, m_infall, v_infall, infall_time FROM _orphan_origins
    SEMI JOIN (FROM events WHERE kind = 'revival' AND snapshot > $done) USING (track_id)
)
SELECT snapshot, track_id, last_value(COLUMNS('v_at_m_peak|infall') IGNORE NULLS) OVER life AS '\\0'
FROM known WINDOW life AS (PARTITION BY track_id ORDER BY snapshot ROWS UNBOUNDED PRECEDING)
QUALIFY has_history AND snapshot > $done ORDER BY snapshot, track_id
"""
_ORIGINS = """
INSERT INTO _orphan_origins BY NAME
SELECT e.snapshot, e.track_id, s.snapshot AS last_snapshot, e.kind = 'sinking' AS has_sunk, n_bound, m_bound,
       m_boundary, m_peak, v_peak, v_at_m_peak, m_infall, v_infall, infall_time
FROM events AS e JOIN _steps() AS step USING (snapshot)
JOIN (FROM _resolved_sites() WHERE snapshot BETWEEN $done AND $last) AS s
    ON s.snapshot = step.previous_snapshot AND s.track_id = e.track_id
WHERE e.kind IN ('sinking', 'disruption') ORDER BY ALL
"""
# Chandrasekhar's time in an isothermal sphere is 1.17 r² V / (G m ln(1 + M/m)), where r is the radius of the
# circular orbit of the same energy. One particle's energy is noisy, so r is the larger of two snapshots'.
# What sinks is the galaxy with its dense core, a twentieth of the peak mass at any resolution.
_DECAYS = """
INSERT INTO _orphan_decays BY NAME
WITH orbits AS (
    SELECT o.snapshot, o.track_id, previous_snapshot, e.last_snapshot,
           if(c.rank = 0, c.track_id, h.central_track_id) AS central_track_id,
           periodic_distance(o, c, box_size)::REAL AS carrier_distance,
           sqrt((o.vx - c.vx) ** 2 + (o.vy - c.vy) ** 2 + (o.vz - c.vz) ** 2)::REAL AS carrier_speed,
           (scale_factor * carrier_distance * exp((least(carrier_speed / c.v_max, 10) ** 2 - 1) / 2))::REAL
               AS circular_radius,
           e.m_peak / 20 AS mass,
           duration * 4.30091e-9 * mass * ln(1 + c.m_bound / mass) / (1.17 * c.v_max) AS friction
    FROM (FROM orphans WHERE snapshot > $done AND snapshot <= $last) AS o
    ASOF JOIN _orphan_origins AS e ON e.track_id = o.track_id AND e.snapshot <= o.snapshot
    JOIN _steps() AS step ON step.snapshot = o.snapshot CROSS JOIN simulation
    LEFT JOIN (FROM subhaloes WHERE snapshot > $done AND snapshot <= $last) AS c
        ON c.snapshot = o.snapshot AND c.track_id = o.carrier_track_id
    LEFT JOIN (FROM hosts WHERE snapshot > $done AND snapshot <= $last) AS h
        ON h.snapshot = c.snapshot AND h.host_id = c.host_id
    UNION ALL BY NAME
    FROM _orphan_decays WHERE snapshot = $done
), steps AS (
    SELECT *, lag(circular_radius) OVER (PARTITION BY track_id, last_snapshot ORDER BY snapshot) AS earlier,
           friction / if(circular_radius > earlier, circular_radius, earlier) ** 2 AS decay
    FROM orbits
)
SELECT snapshot, track_id, previous_snapshot, last_snapshot, central_track_id, carrier_distance,
       carrier_speed, circular_radius,
       sum(coalesce(millionths, round(1e6 * least(coalesce(decay, 0), 1e3))::BIGINT))
           OVER (PARTITION BY track_id, last_snapshot ORDER BY snapshot) AS millionths
FROM steps QUALIFY snapshot > $done ORDER BY snapshot, track_id
"""


def extend_sites(connection: DuckDBPyConnection) -> None:
    """Add the snapshots that the sites' tables lack. The library's macros must be there."""
    [(done,)] = connection.execute("SELECT coalesce(max(snapshot), -1) FROM _site_histories").fetchall()
    for table in SITE_TABLES:
        connection.execute(f"DELETE FROM {table} WHERE snapshot > ?", [done])
    for *_, last in in_batches(connection, done + 1, _ROWS_AT_ONCE):
        for statement in (_HISTORIES, _ORIGINS, _DECAYS):
            connection.execute(statement, {"done": done, "last": last})
        done = last
