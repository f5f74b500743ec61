-- What happened to one subhalo, or to each of several?
--
-- One row per track and snapshot in which it is resolved, followed by the properties that users have added.
-- `distance` is from the centre of its host, in comoving Mpc/h like the radii. `events` are those that the
-- snapshot is the first to show; `ending` is sinking or disruption on the last row before one. An imported
-- finder has no events, parents or sources.
--
-- $track_id  TRACKS          the track to follow, or a list of them
-- $finder    TREES = hbt-db  hbt-db, or the label of an imported finder
WITH wanted AS MATERIALIZED (
    SELECT unnest([$track_id], recursive := true) AS id
), own AS MATERIALIZED (
    SELECT s.snapshot, s.track_id, s.host_id, s.rank, s.parent_track_id, s.n_bound, s.m_bound, s.v_max, s.r_half,
           s.x, s.y, s.z
    FROM subhaloes AS s SEMI JOIN wanted ON s.track_id = id WHERE $finder = 'hbt-db'
), steps AS (
    SELECT s.* EXCLUDE (x, y, z), h.central_track_id, h.m200c AS host_m200c, h.r200c AS host_r200c,
           periodic_distance(s, h, simulation.box_size) AS distance, o.n_source
    FROM own AS s
    -- By way of rowid, DuckDB reads the other columns only of the blocks that hold these hosts.
    LEFT JOIN (FROM hosts WHERE rowid IN (SELECT rowid FROM hosts SEMI JOIN own USING (snapshot, host_id))) AS h
        ON h.snapshot = s.snapshot AND h.host_id = s.host_id
    LEFT JOIN (FROM sources SEMI JOIN wanted ON sources.track_id = id) AS o
        ON o.snapshot = s.snapshot AND o.track_id = s.track_id
    CROSS JOIN simulation
    UNION ALL BY NAME
    SELECT s.snapshot, s.track_id, s.host_id, s.rank, s.n_bound, s.m_bound, s.v_max, s.r_half,
           c.track_id AS central_track_id, h.m200c AS host_m200c, h.r200c AS host_r200c,
           periodic_distance(s, h, simulation.box_size) AS distance
    FROM external_subhaloes AS s SEMI JOIN wanted ON s.track_id = id
    LEFT JOIN external_hosts AS h ON h.finder = s.finder AND h.snapshot = s.snapshot AND h.host_id = s.host_id
    LEFT JOIN external_subhaloes AS c
        ON c.finder = h.finder AND c.snapshot = h.snapshot AND c.subhalo_id = h.central_subhalo_id
    CROSS JOIN simulation
    WHERE $finder <> 'hbt-db' AND s.finder = $finder
), happenings AS (
    SELECT snapshot, id, string_agg(kind, ', ' ORDER BY kind) AS events,
           min(kind) FILTER (kind IN ('sinking', 'disruption')) AS ending
    FROM events JOIN (SELECT DISTINCT id FROM wanted) ON events.track_id = id
    WHERE $finder = 'hbt-db' GROUP BY snapshot, id
)
SELECT s.snapshot, e.scale_factor, e.redshift, e.time, s.* EXCLUDE (snapshot), now.events, later.ending
FROM steps AS s
JOIN (SELECT *, lead(snapshot) OVER (ORDER BY snapshot) AS following FROM snapshots) AS e USING (snapshot)
LEFT JOIN happenings AS now ON now.snapshot = s.snapshot AND now.id = s.track_id
LEFT JOIN happenings AS later ON later.snapshot = e.following AND later.id = s.track_id
ORDER BY s.track_id, s.snapshot
