-- Why are some subhaloes not matched back?
--
-- It diagnoses the finder.
-- Sorts each unilateral match, of A to B, into the situations of appendix D; the first that fits counts.
-- `inner_part`: B is itself matched unilaterally to a central, so A is only its inner part.
-- `outweighed`: A is such a B. `switch`: B is bilaterally matched to C, but A is nearer to B than C is,
-- and a second subhalo on B's side, matched to C, is nearer to C than B is: the two cores changed places.
-- `overlapping`: B is a satellite within 2.8 softenings of A. Otherwise the other side missed A, and it is
-- `missed_in_central` or `missed_in_satellite`. `separation` is that of A and B, in comoving Mpc/h.
--
-- $snapshot           SNAPSHOT = last  snapshot to inspect
-- $finder             MATCHED = only   label of the other finder; needed if several have been matched
-- $max_contamination  DOUBLE >= 0 = 1  largest share of our subhalo's mass in a zoom's boundary particles
WITH ends AS (
    SELECT 'own' AS side, track_id AS id, rank, n_bound, x, y, z FROM subhaloes WHERE snapshot = $snapshot
    UNION ALL
    SELECT 'external', subhalo_id, rank, n_bound, x, y, z FROM external_subhaloes
    WHERE finder = $finder AND snapshot = $snapshot
), arrows AS (
    SELECT m.side, m.category, m.track_id, m.subhalo_id, m.n_shared, a.id, a.n_bound,
           b.side AS target_side, b.id AS target, b.rank AS target_rank, b.n_bound AS n_correspondence,
           periodic_distance(a, b, box_size) AS separation
    FROM matches AS m
    JOIN ends AS a ON a.side = m.side AND a.id = if(m.side = 'own', m.track_id, m.subhalo_id)
    JOIN ends AS b ON b.side = if(m.side = 'own', 'external', 'own')
                  AND b.id = if(m.side = 'own', m.subhalo_id, m.track_id)
    CROSS JOIN simulation
    WHERE m.finder = $finder AND m.snapshot = $snapshot
), suitors AS (
    SELECT target_side AS side, target AS id, min(separation) AS nearest
    FROM arrows WHERE category = 'unilateral' GROUP BY ALL
)
SELECT a.side, a.track_id, a.subhalo_id,
       CASE WHEN b.category = 'unilateral' AND b.target_rank = 0 THEN 'inner_part'
            WHEN a.target_rank = 0 AND of_a.id IS NOT NULL THEN 'outweighed'
            WHEN b.category = 'bilateral' AND a.separation < b.separation AND of_c.nearest < b.separation
                THEN 'switch'
            WHEN a.target_rank = 0 THEN 'missed_in_central'
            WHEN a.separation < 2.8 * e.softening THEN 'overlapping'
            ELSE 'missed_in_satellite' END AS situation,
       a.n_bound, a.n_correspondence, a.n_shared, a.separation
FROM arrows AS a
LEFT JOIN arrows AS b ON b.side = a.target_side AND b.id = a.target
LEFT JOIN suitors AS of_a ON of_a.side = a.side AND of_a.id = a.id
LEFT JOIN suitors AS of_c ON of_c.side = b.target_side AND of_c.id = b.target
JOIN snapshots AS e ON e.snapshot = $snapshot
ANTI JOIN _contaminated('hbt-db', $max_contamination) AS c ON c.snapshot = $snapshot AND c.track_id = a.track_id
WHERE a.category = 'unilateral'
ORDER BY a.side DESC, a.id
