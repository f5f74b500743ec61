-- The views for galaxy models: what becomes of orphans, and where galaxies can be put.

-- Orphans at their cores where those have been measured, and elsewhere at their one particle.
CREATE OR REPLACE MACRO _placed_orphans() AS TABLE
    SELECT o.snapshot, o.track_id, o.host_id, o.carrier_track_id, c.r_core,
           coalesce(c.x, o.x) AS x, coalesce(c.y, o.y) AS y, coalesce(c.z, o.z) AS z,
           coalesce(c.vx, o.vx) AS vx, coalesce(c.vy, o.vy) AS vy, coalesce(c.vz, o.vz) AS vz
    FROM orphans AS o LEFT JOIN orphan_cores AS c ON c.snapshot = o.snapshot AND c.track_id = o.track_id;

-- Each snapshot with the one before it. The duration is in Mpc/h per km/s.
CREATE OR REPLACE MACRO _steps() AS TABLE
    SELECT s.snapshot, s.scale_factor, lag(s.snapshot) OVER run AS previous_snapshot,
           coalesce((s.time - lag(s.time) OVER run) * hubble_param / 977.792,
                    ln(s.scale_factor / lag(s.scale_factor) OVER run) / s.hubble) AS duration
    FROM snapshots AS s CROSS JOIN simulation WINDOW run AS (ORDER BY s.snapshot);

-- Subhaloes with their past. A central's values at infall are those that it would have if it fell in now.
CREATE OR REPLACE MACRO _resolved_sites() AS TABLE
    SELECT s.snapshot, s.track_id, s.host_id, s.rank, s.x, s.y, s.z, s.vx, s.vy, s.vz, s.n_bound, s.m_bound,
           s.v_max, s.m_peak, s.v_peak, s.m_boundary,
           if(s.m_bound < s.m_peak, past.v_at_m_peak, s.v_max) AS v_at_m_peak,
           if(s.rank > 0, past.m_infall, s.m_bound) AS m_infall,
           if(s.rank > 0, past.v_infall, s.v_max) AS v_infall,
           if(s.rank > 0, past.infall_time, e.time) AS infall_time
    FROM subhaloes AS s JOIN snapshots AS e ON e.snapshot = s.snapshot
    LEFT JOIN _site_histories AS past ON past.snapshot = s.snapshot AND past.track_id = s.track_id;

CREATE OR REPLACE MACRO _orphan_states() AS TABLE
    SELECT d.snapshot, d.track_id, o.host_id, o.carrier_track_id, core.r_core,
           coalesce(core.x, o.x) AS x, coalesce(core.y, o.y) AS y, coalesce(core.z, o.z) AS z,
           coalesce(core.vx, o.vx) AS vx, coalesce(core.vy, o.vy) AS vy, coalesce(core.vz, o.vz) AS vz,
           if(e.has_sunk, 'sunk', 'disrupted') AS ending, d.last_snapshot, now.time - ended.time AS time_since_ending,
           e.n_bound AS last_n_bound, e.m_bound AS last_m_bound, e.m_peak, e.v_peak,
           d.central_track_id, d.carrier_distance, d.carrier_speed,
           d.millionths / 1e6 AS orbit_decay,
           e.has_sunk OR (orbit_decay >= 1 AND d.snapshot > coalesce(revived.snapshot, -1)) AS has_merged,
           o.x IS NULL AS is_missing,
           d.previous_snapshot, e.v_at_m_peak, e.m_infall, e.v_infall, e.infall_time, e.m_boundary
    FROM _orphan_decays AS d
    JOIN orphans AS o ON o.snapshot = d.snapshot AND o.track_id = d.track_id
    JOIN _orphan_origins AS e ON e.track_id = d.track_id AND e.last_snapshot = d.last_snapshot
    JOIN snapshots AS now ON now.snapshot = d.snapshot
    JOIN snapshots AS ended ON ended.snapshot = e.snapshot
    LEFT JOIN (SELECT v.track_id, max(v.snapshot) AS snapshot FROM events AS v WHERE v.kind = 'revival' GROUP BY 1)
        AS revived ON revived.track_id = d.track_id
    LEFT JOIN orphan_cores AS core ON core.snapshot = d.snapshot AND core.track_id = d.track_id;

CREATE OR REPLACE VIEW orphan_states AS
SELECT * EXCLUDE (previous_snapshot, v_at_m_peak, m_infall, v_infall, infall_time, m_boundary) FROM _orphan_states();

COMMENT ON VIEW orphan_states IS 'One row per orphan in a snapshot: where it is, and whether it has merged by then';
COMMENT ON COLUMN orphan_states.snapshot IS 'The snapshot';
COMMENT ON COLUMN orphan_states.track_id IS 'The track';
COMMENT ON COLUMN orphan_states.host_id IS 'As in orphans';
COMMENT ON COLUMN orphan_states.carrier_track_id IS 'As in orphans';
COMMENT ON COLUMN orphan_states.r_core IS 'As in orphan_cores; NULL if it was not measured [comoving Mpc/h]';
COMMENT ON COLUMN orphan_states.x IS 'Position of its core if measured, else of its particle, x component [comoving Mpc/h]';
COMMENT ON COLUMN orphan_states.y IS 'Position of its core if measured, else of its particle, y component [comoving Mpc/h]';
COMMENT ON COLUMN orphan_states.z IS 'Position of its core if measured, else of its particle, z component [comoving Mpc/h]';
COMMENT ON COLUMN orphan_states.vx IS 'Peculiar velocity of the same, x component [km/s]';
COMMENT ON COLUMN orphan_states.vy IS 'Peculiar velocity of the same, y component [km/s]';
COMMENT ON COLUMN orphan_states.vz IS 'Peculiar velocity of the same, z component [km/s]';
COMMENT ON COLUMN orphan_states.ending IS 'How the track ended: sunk or disrupted';
COMMENT ON COLUMN orphan_states.last_snapshot IS 'Latest snapshot before this in which it is resolved';
COMMENT ON COLUMN orphan_states.time_since_ending IS 'Time since its first snapshot as an orphan [Gyr]';
COMMENT ON COLUMN orphan_states.last_n_bound IS 'Its particles when last resolved';
COMMENT ON COLUMN orphan_states.last_m_bound IS 'Their mass [Msun/h]';
COMMENT ON COLUMN orphan_states.m_peak IS 'Largest m_bound of the track so far [Msun/h]';
COMMENT ON COLUMN orphan_states.v_peak IS 'Largest v_max of the track so far [km/s]';
COMMENT ON COLUMN orphan_states.central_track_id IS 'The central of its carrier; NULL if it has no carrier';
COMMENT ON COLUMN orphan_states.carrier_distance IS 'Distance of its particle from its carrier [comoving Mpc/h]';
COMMENT ON COLUMN orphan_states.carrier_speed IS 'Peculiar speed of its particle about its carrier [km/s]';
COMMENT ON COLUMN orphan_states.orbit_decay IS 'The sum so far of each time step over the dynamical-friction time in its carrier';
COMMENT ON COLUMN orphan_states.has_merged IS 'Whether it sank, or orbit_decay has reached 1 and it never revives';
COMMENT ON COLUMN orphan_states.is_missing IS 'Whether the snapshot lacks its particle';

CREATE OR REPLACE VIEW endings AS
WITH merged AS (
    SELECT o.track_id, o.last_snapshot, min(o.snapshot) AS snapshot,
           arg_min_null(o.carrier_track_id, o.snapshot) AS carrier_track_id
    FROM orphan_states AS o WHERE has_merged GROUP BY o.track_id, o.last_snapshot
)
SELECT e.track_id, e.snapshot, e.time, e.ending, e.descendant_track_id, e.last_snapshot,
       e.n_bound AS last_n_bound, e.m_bound AS last_m_bound, s.snapshot AS merger_snapshot, s.time AS merger_time,
       if(e.ending = 'sunk', e.descendant_track_id, m.carrier_track_id) AS merger_track_id
FROM _endings() AS e
LEFT JOIN merged AS m ON m.track_id = e.track_id AND m.last_snapshot = e.last_snapshot
LEFT JOIN snapshots AS s ON s.snapshot = if(e.ending = 'sunk', e.snapshot, m.snapshot);

COMMENT ON VIEW endings IS 'One row per sinking or disruption of a track; one that revives has several';
COMMENT ON COLUMN endings.track_id IS 'The track';
COMMENT ON COLUMN endings.snapshot IS 'First snapshot in which it is no longer resolved';
COMMENT ON COLUMN endings.time IS 'Time of that snapshot [Gyr]';
COMMENT ON COLUMN endings.ending IS 'sunk or disrupted';
COMMENT ON COLUMN endings.descendant_track_id IS 'The track that took its core then; NULL if none did';
COMMENT ON COLUMN endings.last_snapshot IS 'The snapshot before, its last as a subhalo';
COMMENT ON COLUMN endings.last_n_bound IS 'Its particles then';
COMMENT ON COLUMN endings.last_m_bound IS 'Their mass [Msun/h]';
COMMENT ON COLUMN endings.merger_snapshot IS 'First snapshot in which its orphan has merged; NULL if it never does';
COMMENT ON COLUMN endings.merger_time IS 'Time of that snapshot [Gyr]';
COMMENT ON COLUMN endings.merger_track_id IS 'The track it merges with: its carrier then';

-- The macro orphan_survives belongs to the catalogue, whose owner may replace it.
CREATE OR REPLACE MACRO _is_site(orphan) AS
    orphan.ending <> 'sunk' AND NOT orphan.is_missing AND orphan_survives(orphan);

CREATE OR REPLACE VIEW mock_haloes AS
WITH sites AS (
    SELECT s.snapshot, s.track_id, if(rank = 0, 0, 1) AS galaxy_type,
           if(rank = 0, s.track_id, h.central_track_id) AS central_track_id,
           s.x, s.y, s.z, s.vx, s.vy, s.vz, m_peak, v_peak, m_bound, v_max, v_at_m_peak,
           if(rank > 0, m_infall, NULL) AS m_infall, if(rank > 0, v_infall, NULL) AS v_infall,
           if(rank > 0, infall_time, NULL) AS infall_time, s.m_boundary
    FROM _resolved_sites() AS s LEFT JOIN hosts AS h ON h.snapshot = s.snapshot AND h.host_id = s.host_id
    UNION ALL BY NAME
    SELECT snapshot, track_id, 2 AS galaxy_type, coalesce(central_track_id, track_id) AS central_track_id,
           x, y, z, vx, vy, vz, m_peak, v_peak, v_at_m_peak, m_infall, v_infall, infall_time, m_boundary
    FROM _orphan_states() AS orphan WHERE _is_site(orphan)
), as_orphans AS (
    SELECT previous_snapshot AS snapshot, track_id,
           CASE WHEN _is_site(orphan) THEN track_id WHEN ending <> 'sunk' THEN carrier_track_id END AS next_track_id
    FROM _orphan_states() AS orphan
), as_subhaloes AS (
    SELECT l.snapshot, l.track_id, l.descendant_track_id AS next_track_id
    FROM links AS l JOIN _steps() AS step ON step.snapshot = l.descendant_snapshot
    WHERE l.kind <> 'splinter' AND step.previous_snapshot = l.snapshot
    UNION ALL
    SELECT step.previous_snapshot, e.track_id, e.track_id
    FROM events AS e JOIN _steps() AS step ON step.snapshot = e.snapshot WHERE e.kind = 'revival'
)
SELECT s.* EXCLUDE (m_boundary),
       h.host_id, h.m200m AS host_m200m, h.m200c AS host_m200c, h.m_vir AS host_m_vir, s.m_boundary,
       coalesce(o.next_track_id, r.next_track_id) AS next_track_id
FROM sites AS s
LEFT JOIN hosts AS h ON h.snapshot = s.snapshot AND h.central_track_id = s.central_track_id
LEFT JOIN as_orphans AS o ON o.snapshot = s.snapshot AND o.track_id = s.track_id
LEFT JOIN as_subhaloes AS r ON r.snapshot = s.snapshot AND r.track_id = s.track_id;

COMMENT ON VIEW mock_haloes IS 'One row per galaxy site in a snapshot: centrals, satellites and the orphans that survive';
COMMENT ON COLUMN mock_haloes.snapshot IS 'The snapshot';
COMMENT ON COLUMN mock_haloes.track_id IS 'The track';
COMMENT ON COLUMN mock_haloes.galaxy_type IS '0 for a central or quasi-halo, 1 for a satellite, 2 for an orphan';
COMMENT ON COLUMN mock_haloes.central_track_id IS 'The site of type 0 that it belongs to; its own track for type 0, and for an orphan outside every halo';
COMMENT ON COLUMN mock_haloes.x IS 'Position, x component [comoving Mpc/h]';
COMMENT ON COLUMN mock_haloes.y IS 'Position, y component [comoving Mpc/h]';
COMMENT ON COLUMN mock_haloes.z IS 'Position, z component [comoving Mpc/h]';
COMMENT ON COLUMN mock_haloes.vx IS 'Peculiar velocity, x component [km/s]';
COMMENT ON COLUMN mock_haloes.vy IS 'Peculiar velocity, y component [km/s]';
COMMENT ON COLUMN mock_haloes.vz IS 'Peculiar velocity, z component [km/s]';
COMMENT ON COLUMN mock_haloes.m_peak IS 'Largest m_bound of the track so far [Msun/h]';
COMMENT ON COLUMN mock_haloes.v_peak IS 'Largest v_max of the track so far [km/s]';
COMMENT ON COLUMN mock_haloes.m_bound IS 'Bound mass; NULL for an orphan [Msun/h]';
COMMENT ON COLUMN mock_haloes.v_max IS 'Peak circular velocity; NULL for an orphan [km/s]';
COMMENT ON COLUMN mock_haloes.v_at_m_peak IS 'Its v_max when it last had m_peak [km/s]';
COMMENT ON COLUMN mock_haloes.m_infall IS 'Bound mass at infall_time [Msun/h]';
COMMENT ON COLUMN mock_haloes.v_infall IS 'Its v_max at infall_time [km/s]';
COMMENT ON COLUMN mock_haloes.infall_time IS 'Time of its last snapshot as a central; NULL for type 0. The table infalls has the crossings of R200m [Gyr]';
COMMENT ON COLUMN mock_haloes.host_id IS 'FoF group of the central; NULL for a quasi-halo';
COMMENT ON COLUMN mock_haloes.host_m200m IS 'M200m of that host [Msun/h]';
COMMENT ON COLUMN mock_haloes.host_m200c IS 'M200c of that host [Msun/h]';
COMMENT ON COLUMN mock_haloes.host_m_vir IS 'Virial mass of that host [Msun/h]';
COMMENT ON COLUMN mock_haloes.m_boundary IS 'Bound mass in the low-resolution particles of a zoom; the last one, for an orphan [Msun/h]';
COMMENT ON COLUMN mock_haloes.next_track_id IS 'The site that holds its galaxy in the next snapshot: its own track unless it merges; NULL if it is lost or the trace ends';
