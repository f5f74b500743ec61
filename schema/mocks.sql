-- The views for galaxy models: what becomes of orphans, and where galaxies can be put.

-- Orphans at their cores where those have been measured, and elsewhere at their one particle.
CREATE OR REPLACE MACRO _placed_orphans() AS TABLE
    SELECT o.snapshot, o.track_id, o.host_id, o.carrier_track_id, c.r_core,
           coalesce(c.x, o.x) AS x, coalesce(c.y, o.y) AS y, coalesce(c.z, o.z) AS z,
           coalesce(c.vx, o.vx) AS vx, coalesce(c.vy, o.vy) AS vy, coalesce(c.vz, o.vz) AS vz
    FROM orphans AS o LEFT JOIN orphan_cores AS c ON c.snapshot = o.snapshot AND c.track_id = o.track_id;

-- Chandrasekhar's time for a mass to sink in an isothermal sphere, in Mpc/h per km/s. It starts from the
-- circular orbit of the same energy, and is doubled because stripping goes on. The number is G.
CREATE OR REPLACE MACRO _friction_time(distance, speed, mass, carrier) AS
    2 * 1.17 * distance ** 2 * exp(least((speed / carrier.v_max) ** 2, 100) - 1) * carrier.v_max
    / (4.30091e-9 * mass * ln(1 + carrier.m_bound / mass));

CREATE OR REPLACE VIEW orphan_states AS
WITH epochs AS (
    SELECT s.snapshot, s.time, s.scale_factor, box_size,
           (s.time - lag(s.time) OVER (ORDER BY s.snapshot)) * hubble_param / 977.792 AS step  -- Mpc/h per km/s
    FROM snapshots AS s CROSS JOIN simulation
), carried AS (
    SELECT o.*, e.ending, e.last_snapshot, epochs.time - e.time AS time_since_ending,
           e.n_bound AS last_n_bound, e.m_bound AS last_m_bound, e.m_peak, e.v_peak,
           if(c.rank = 0, c.track_id, h.central_track_id) AS central_track_id,
           periodic_distance(o, c, box_size) AS carrier_distance,
           sqrt((o.vx - c.vx) ** 2 + (o.vy - c.vy) ** 2 + (o.vz - c.vz) ** 2) AS carrier_speed,
           step / _friction_time(scale_factor * carrier_distance, carrier_speed, e.m_bound, c) AS decay
    FROM _placed_orphans() AS o
    ASOF JOIN _endings() AS e ON e.track_id = o.track_id AND e.last_snapshot < o.snapshot
    JOIN epochs ON epochs.snapshot = o.snapshot
    LEFT JOIN subhaloes AS c ON c.snapshot = o.snapshot AND c.track_id = o.carrier_track_id
    LEFT JOIN hosts AS h ON h.snapshot = o.snapshot AND h.host_id = c.host_id
)
SELECT * EXCLUDE (decay),
       sum(coalesce(decay, 0)) OVER (PARTITION BY o.track_id, o.last_snapshot ORDER BY o.snapshot) AS orbit_decay,
       ending = 'sunk' OR orbit_decay >= 1 AS has_merged
FROM carried AS o;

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
COMMENT ON COLUMN orphan_states.carrier_distance IS 'Distance from its carrier [comoving Mpc/h]';
COMMENT ON COLUMN orphan_states.carrier_speed IS 'Peculiar speed about its carrier [km/s]';
COMMENT ON COLUMN orphan_states.orbit_decay IS 'The sum so far of each time step over the dynamical-friction time in its carrier';
COMMENT ON COLUMN orphan_states.has_merged IS 'Whether it sank, or orbit_decay has reached 1';

CREATE OR REPLACE VIEW endings AS
WITH merged AS (
    SELECT o.track_id, o.last_snapshot, min(o.snapshot) AS snapshot,
           arg_min(o.carrier_track_id, o.snapshot) AS carrier_track_id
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
CREATE OR REPLACE MACRO _surviving_orphans() AS TABLE
    FROM orphan_states AS orphan WHERE ending <> 'sunk' AND x IS NOT NULL AND orphan_survives(orphan);

CREATE OR REPLACE VIEW mock_haloes AS
WITH sites AS (
    SELECT s.snapshot, s.track_id, if(rank = 0, 0, 1) AS galaxy_type,
           if(rank = 0, s.track_id, h.central_track_id) AS central_track_id,
           s.x, s.y, s.z, s.vx, s.vy, s.vz, m_peak, v_peak, m_bound, v_max, s.snapshot AS resolved_snapshot
    FROM subhaloes AS s LEFT JOIN hosts AS h ON h.snapshot = s.snapshot AND h.host_id = s.host_id
    UNION ALL BY NAME
    SELECT o.snapshot, o.track_id, 2 AS galaxy_type, central_track_id, x, y, z, vx, vy, vz, m_peak, v_peak,
           last_snapshot AS resolved_snapshot
    FROM _surviving_orphans() AS o
), peaks AS (
    SELECT s.track_id, m_peak, arg_min(v_max, s.snapshot) AS v_at_m_peak
    FROM subhaloes AS s WHERE m_bound = m_peak GROUP BY s.track_id, m_peak
), last_isolations AS (
    -- The last snapshot of each spell at rank 0, unless the run ends with it.
    SELECT s.track_id, s.snapshot, e.time, s.m_bound, s.v_max
    FROM subhaloes AS s
    JOIN (SELECT a.snapshot, a.time, lead(a.snapshot) OVER (ORDER BY a.snapshot) AS next FROM snapshots AS a)
        AS e ON e.snapshot = s.snapshot
    ANTI JOIN (FROM subhaloes WHERE rank = 0) AS later ON later.snapshot = e.next AND later.track_id = s.track_id
    WHERE s.rank = 0 AND e.next IS NOT NULL
), arrivals AS (
    -- Each with the first crossing of an R200m that was not yet over by then.
    SELECT alone.*, i.snapshot AS crossing_snapshot, i.time AS crossing_time,
           i.m_bound AS crossing_m_bound, i.v_max AS crossing_v_max
    FROM last_isolations AS alone
    LEFT JOIN infalls AS i ON i.track_id = alone.track_id AND coalesce(i.end_time, 'inf') > alone.time
    QUALIFY row_number() OVER (PARTITION BY alone.track_id, alone.snapshot ORDER BY i.time, i.host_track_id) = 1
)
SELECT s.* EXCLUDE (resolved_snapshot), p.v_at_m_peak,
       CASE WHEN galaxy_type > 0 THEN if(crossing_snapshot <= s.snapshot, crossing_m_bound, a.m_bound) END AS m_infall,
       CASE WHEN galaxy_type > 0 THEN if(crossing_snapshot <= s.snapshot, crossing_v_max, a.v_max) END AS v_infall,
       CASE WHEN galaxy_type > 0 THEN if(crossing_snapshot <= s.snapshot, crossing_time, a.time) END AS infall_time,
       h.host_id, h.m200m AS host_m200m, h.m200c AS host_m200c, h.m_vir AS host_m_vir, b.m_boundary
FROM sites AS s
JOIN _boundary_masses('hbt-db') AS b ON b.snapshot = s.resolved_snapshot AND b.subhalo_id = s.track_id
ASOF LEFT JOIN arrivals AS a ON a.track_id = s.track_id AND a.snapshot < s.snapshot
LEFT JOIN peaks AS p ON p.track_id = s.track_id AND p.m_peak = s.m_peak
LEFT JOIN hosts AS h ON h.snapshot = s.snapshot AND h.central_track_id = s.central_track_id;

COMMENT ON VIEW mock_haloes IS 'One row per galaxy site in a snapshot: centrals, satellites and the orphans that survive';
COMMENT ON COLUMN mock_haloes.snapshot IS 'The snapshot';
COMMENT ON COLUMN mock_haloes.track_id IS 'The track';
COMMENT ON COLUMN mock_haloes.galaxy_type IS '0 for a central or quasi-halo, 1 for a satellite, 2 for an orphan';
COMMENT ON COLUMN mock_haloes.central_track_id IS 'The site of type 0 that it belongs to; its own track for type 0';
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
COMMENT ON COLUMN mock_haloes.v_at_m_peak IS 'Its v_max when it reached m_peak [km/s]';
COMMENT ON COLUMN mock_haloes.m_infall IS 'Bound mass at infall_time [Msun/h]';
COMMENT ON COLUMN mock_haloes.v_infall IS 'Its v_max at infall_time [km/s]';
COMMENT ON COLUMN mock_haloes.infall_time IS 'When it crossed R200m on ceasing to be a central, else its last time as one; NULL for type 0 [Gyr]';
COMMENT ON COLUMN mock_haloes.host_id IS 'FoF group of the central; NULL for a quasi-halo';
COMMENT ON COLUMN mock_haloes.host_m200m IS 'M200m of that host [Msun/h]';
COMMENT ON COLUMN mock_haloes.host_m200c IS 'M200c of that host [Msun/h]';
COMMENT ON COLUMN mock_haloes.host_m_vir IS 'Virial mass of that host [Msun/h]';
COMMENT ON COLUMN mock_haloes.m_boundary IS 'Bound mass in the low-resolution particles of a zoom; the last one, for an orphan [Msun/h]';
