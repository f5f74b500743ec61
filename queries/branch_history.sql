-- What happened to one subhalo?
--
-- One row per snapshot in which the track is resolved. `distance` is from the centre of its host, in
-- comoving Mpc/h like the radii. `events` are those that the snapshot is the first to show; `ending` is
-- sinking or disruption on the last row before one.
--
-- $track_id  TRACK  the track to follow
WITH happenings AS (
    SELECT snapshot, string_agg(kind, ', ' ORDER BY kind) AS events,
           min(kind) FILTER (kind IN ('sinking', 'disruption')) AS ending
    FROM events WHERE events.track_id = $track_id GROUP BY snapshot
)
SELECT s.snapshot, e.scale_factor, e.redshift, e.time, s.* EXCLUDE (node_id, snapshot), now.events, later.ending
FROM _branch($track_id) AS s
JOIN (SELECT *, lead(snapshot) OVER (ORDER BY snapshot) AS following FROM snapshots) AS e USING (snapshot)
LEFT JOIN happenings AS now USING (snapshot)
LEFT JOIN happenings AS later ON later.snapshot = e.following
ORDER BY s.snapshot
