-- Which haloes were once satellites in another, and left it?
--
-- Centrals and quasi-haloes with an ejection in their past; `former_central_track_id` is the central they last
-- left. With `boundary=r200m` the rows are instead the subhaloes that have been inside a heavier central's R200m
-- and now lie outside it, though FoF may still link them; of several such hosts, the heaviest counts.
-- `distance` is the present one from that central, in comoving Mpc/h, and `closest_r_over_r200m` the least that
-- a snapshot shows as its satellite. The last four columns follow the orbit about it between snapshots, and are
-- NULL until `hbt-db measure` has run: `n_infalls` counts the crossings into its R200m, and is 0 if the FoF group
-- only touched them; `infall_time` is that of the last, in Gyr; `n_pericentres` counts those since an infall,
-- and `pericentre_over_r200m` is the closest of all.
--
-- $snapshot           SNAPSHOT = last   snapshot to inspect
-- $min_n_bound        INTEGER >= 0 = 0  fewest particles in that snapshot
-- $boundary           fof|r200m = fof   what they must have left; r200m needs hbt-db measure
-- $max_contamination  DOUBLE >= 0 = 1   largest share of the bound mass in a zoom's boundary particles
WITH now AS (
    SELECT s.*, if(rank = 0, r200m, NULL) AS r200m
    FROM subhaloes AS s LEFT JOIN hosts USING (snapshot, host_id) WHERE snapshot = $snapshot
), ejections AS (
    SELECT track_id, count(*) AS n_ejections, max(snapshot) AS ejection_snapshot,
           arg_max_null(other_track_id, snapshot) AS host_track_id
    FROM events WHERE kind = 'ejection' AND snapshot <= $snapshot GROUP BY track_id
), crossings AS (
    SELECT track_id, host_track_id, count(*) AS n_infalls, max(time) AS infall_time
    FROM infalls WHERE snapshot <= $snapshot GROUP BY ALL
), entered AS (
    SELECT c.track_id, host_track_id, periodic_distance(s, host, box_size) > host.r200m AS is_outside
    FROM crossings AS c JOIN now AS s USING (track_id) JOIN now AS host ON host.track_id = host_track_id, simulation
    WHERE host.r200m > 0 AND host.m_bound > s.m_bound
    QUALIFY row_number() OVER (PARTITION BY c.track_id ORDER BY host.m_bound DESC, host_track_id) = 1
), leavers AS (
    SELECT track_id, host_track_id FROM ejections JOIN now USING (track_id) WHERE $boundary = 'fof' AND rank = 0
    UNION ALL
    SELECT track_id, host_track_id FROM entered WHERE $boundary = 'r200m' AND is_outside
), sightings AS (
    SELECT track_id, central_track_id AS host_track_id, min(r_over_r200m) AS closest_r_over_r200m
    FROM orbits SEMI JOIN leavers USING (track_id) WHERE snapshot <= $snapshot GROUP BY ALL
), pericentres AS (
    SELECT track_id, host_track_id, count(*) FILTER (number > 0) AS n_pericentres,
           min(r_over_r200m) AS pericentre_over_r200m
    FROM passages WHERE kind = 'pericentre' AND snapshot <= $snapshot GROUP BY ALL
), measuring AS (
    SELECT CASE WHEN count(*) > 0 THEN 0
                WHEN $boundary = 'r200m' THEN error('Its infalls have not been measured. Run hbt-db measure.') END AS zero
    FROM measured WHERE name = 'infalls' AND snapshot >= $snapshot
)
SELECT s.track_id, s.host_id, s.n_bound, s.m_bound, s.m_peak, coalesce(n_ejections, 0) AS n_ejections,
       ejection_snapshot, host_track_id AS former_central_track_id,
       periodic_distance(s, former, simulation.box_size) AS distance, closest_r_over_r200m,
       coalesce(n_infalls, zero) AS n_infalls, infall_time, coalesce(n_pericentres, zero) AS n_pericentres,
       pericentre_over_r200m
FROM leavers JOIN now AS s USING (track_id)
LEFT JOIN (SELECT * EXCLUDE (host_track_id) FROM ejections) USING (track_id)
LEFT JOIN sightings USING (track_id, host_track_id)
LEFT JOIN crossings USING (track_id, host_track_id)
LEFT JOIN pericentres USING (track_id, host_track_id)
LEFT JOIN now AS former ON former.track_id = host_track_id
CROSS JOIN simulation CROSS JOIN measuring
WHERE coalesce(s.n_bound, 0) >= $min_n_bound
  AND ($max_contamination >= 1 OR s.m_boundary <= $max_contamination * s.m_bound)
-- Without this, DuckDB would not look at `measuring` when there are no rows.
UNION ALL BY NAME SELECT zero AS n_infalls FROM measuring WHERE zero <> 0
ORDER BY track_id
