-- What happened to one subhalo?
--
-- One row per snapshot in which the track is resolved. `distance` is from the centre of its host, in
-- comoving Mpc/h like the radii. `events` are those that the snapshot is the first to show; `ending` is
-- sinking or disruption on the last row before one.
--
-- $track_id  TRACK  the track to follow
WITH branch AS MATERIALIZED (
    SELECT snapshot, s.track_id, host_id, rank, parent_track_id, n_bound, m_bound, v_max, r_half, x, y, z
    FROM subhaloes AS s WHERE s.track_id = $track_id
), happenings AS (
    SELECT snapshot, string_agg(kind, ', ' ORDER BY kind) AS events,
           min(kind) FILTER (kind IN ('sinking', 'disruption')) AS ending
    FROM events WHERE events.track_id = $track_id GROUP BY snapshot
)
SELECT s.snapshot, e.scale_factor, e.redshift, e.time, s.track_id, s.host_id, s.rank, s.parent_track_id,
       s.n_bound, s.m_bound, s.v_max, s.r_half, h.central_track_id, h.m200c AS host_m200c,
       h.r200c AS host_r200c, _distance(s, h, box_size) AS distance, source.n_source,
       now.events, later.ending
FROM branch AS s
JOIN (SELECT *, lead(snapshot) OVER (ORDER BY snapshot) AS following FROM snapshots) AS e USING (snapshot)
CROSS JOIN simulation
LEFT JOIN (FROM hosts SEMI JOIN branch USING (snapshot, host_id)) AS h USING (snapshot, host_id)
LEFT JOIN (FROM sources WHERE sources.track_id = $track_id) AS source USING (snapshot)
LEFT JOIN happenings AS now USING (snapshot)
LEFT JOIN happenings AS later ON later.snapshot = e.following
ORDER BY s.snapshot
