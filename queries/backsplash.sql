-- Which haloes were once satellites in another, and left it?
--
-- Centrals and quasi-haloes with an ejection in their past. `former_central_track_id` is the central they
-- last left and `distance` the present one from it, in comoving Mpc/h. `closest_r_over_r200m` is the
-- nearest to a host's centre that a snapshot shows them as a satellite. The last four columns follow their
-- orbits between snapshots, and are NULL until `hbt-db measure` has run: `n_infalls` counts their crossings
-- into an R200m, and is 0 if the FoF group only touched them; `infall_time` is that of the last, in Gyr;
-- `n_pericentres` counts those since an infall, and `pericentre_over_r200m` is the closest of all.
-- With `boundary=r200m` the rows are instead those that have been inside an R200m and have left it.
--
-- $snapshot     SNAPSHOT = last   snapshot to inspect
-- $min_n_bound  INTEGER >= 0 = 0  fewest particles in that snapshot
-- $boundary     fof|r200m = fof   what they must have left; r200m needs hbt-db measure
WITH ejections AS (
    SELECT track_id, count(*) AS n_ejections, max(snapshot) AS ejection_snapshot,
           arg_max_null(other_track_id, snapshot) AS former_central_track_id
    FROM events WHERE kind = 'ejection' AND snapshot <= $snapshot GROUP BY track_id
), sightings AS (
    SELECT track_id, min(r_over_r200m) AS closest_r_over_r200m
    FROM orbits SEMI JOIN ejections USING (track_id) WHERE snapshot <= $snapshot GROUP BY track_id
), crossings AS (
    SELECT track_id, count(*) AS n_infalls, max(time) AS infall_time, arg_max(host_track_id, time) AS host_track_id,
           max(coalesce(end_time, 'inf')) <= (SELECT time FROM snapshots WHERE snapshot = $snapshot) AS has_left
    FROM infalls WHERE snapshot <= $snapshot GROUP BY track_id
), pericentres AS (
    SELECT track_id, count(*) FILTER (number > 0) AS n_pericentres, min(r_over_r200m) AS pericentre_over_r200m
    FROM passages WHERE kind = 'pericentre' AND snapshot <= $snapshot GROUP BY track_id
), measuring AS (
    SELECT CASE WHEN count(*) > 0 THEN 0
                WHEN $boundary = 'r200m' THEN error('Its infalls have not been measured. Run hbt-db measure.') END AS zero
    FROM measured WHERE name = '_orbit_anchors' AND snapshot >= $snapshot
)
SELECT s.track_id, s.host_id, s.n_bound, s.m_bound, s.m_peak, coalesce(n_ejections, 0) AS n_ejections,
       ejection_snapshot, coalesce(former_central_track_id, host_track_id) AS former_central_track_id,
       periodic_distance(s, former, simulation.box_size) AS distance, closest_r_over_r200m,
       coalesce(n_infalls, zero) AS n_infalls, infall_time, coalesce(n_pericentres, zero) AS n_pericentres,
       pericentre_over_r200m
FROM subhaloes AS s
LEFT JOIN ejections USING (track_id)
LEFT JOIN sightings USING (track_id)
LEFT JOIN crossings USING (track_id)
LEFT JOIN pericentres USING (track_id)
LEFT JOIN (FROM subhaloes WHERE snapshot = $snapshot) AS former
    ON former.track_id = coalesce(former_central_track_id, host_track_id)
CROSS JOIN simulation CROSS JOIN measuring
WHERE s.snapshot = $snapshot AND s.rank = 0 AND s.n_bound >= $min_n_bound
  AND if($boundary = 'fof', n_ejections > 0, has_left AND (n_ejections > 0 OR former.track_id IS NOT NULL))
ORDER BY s.track_id
