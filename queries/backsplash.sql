-- Which haloes were once satellites in another, and left it?
--
-- Centrals and quasi-haloes with an ejection in their past. `former_central_track_id` is the central they
-- last left and `distance` the present one from it, in comoving Mpc/h. `closest_r_over_r200m` is the
-- nearest they came to a host's centre as a satellite; above 1, the FoF group only touched them.
--
-- $snapshot     SNAPSHOT = last   snapshot to inspect
-- $min_n_bound  INTEGER >= 0 = 0  fewest particles in that snapshot
WITH ejections AS (
    SELECT track_id, count(*) AS n_ejections, max(snapshot) AS ejection_snapshot,
           arg_max_null(other_track_id, snapshot) AS former_central_track_id
    FROM events WHERE kind = 'ejection' AND snapshot <= $snapshot GROUP BY track_id
), passages AS (
    SELECT track_id, min(r_over_r200m) AS closest_r_over_r200m
    FROM orbits SEMI JOIN ejections USING (track_id) WHERE snapshot <= $snapshot GROUP BY track_id
)
SELECT s.track_id, s.host_id, s.n_bound, s.m_bound, s.m_peak, n_ejections, ejection_snapshot,
       former_central_track_id, periodic_distance(s, former, box_size) AS distance, closest_r_over_r200m
FROM subhaloes AS s
JOIN ejections USING (track_id)
LEFT JOIN passages USING (track_id)
LEFT JOIN (FROM subhaloes WHERE snapshot = $snapshot) AS former ON former.track_id = former_central_track_id
CROSS JOIN simulation
WHERE s.snapshot = $snapshot AND s.rank = 0 AND s.n_bound >= $min_n_bound
ORDER BY s.track_id
