-- When did each subhalo first have a given share of its mass?
--
-- The first snapshot in which the track's bound mass reached that share, without interpolation.
-- `formed_at_birth` marks tracks that had it when first resolved, and so formed earlier.
--
-- $snapshot     SNAPSHOT = last                     snapshot to inspect
-- $finder       TREES = hbt-db                      hbt-db, or the label of a finder imported with its trees
-- $fraction     DOUBLE > 0 = 0.5                    share of the bound mass in that snapshot
-- $population   all|centrals|satellites = centrals  which subhaloes count; quasi-haloes go with centrals
-- $min_n_bound  INTEGER >= 0 = 0                    fewest particles in that snapshot
WITH formed AS (
    SELECT track_id, now.host_id, now.n_bound, now.m_bound, min(past.snapshot) AS birth_snapshot,
           min(past.snapshot) FILTER (past.m_bound >= $fraction * now.m_bound) AS formation_snapshot
    FROM _subhaloes($finder) AS now JOIN _subhaloes($finder) AS past USING (track_id)
    WHERE now.snapshot = $snapshot AND past.snapshot <= $snapshot AND now.n_bound >= $min_n_bound
      AND $population IN ('all', if(now.rank = 0, 'centrals', 'satellites'))
    GROUP BY ALL
)
SELECT track_id, host_id, n_bound, m_bound, formation_snapshot, e.redshift AS formation_redshift,
       e.time AS formation_time, formation_snapshot = birth_snapshot AS formed_at_birth
FROM formed LEFT JOIN snapshots AS e ON e.snapshot = formation_snapshot
ORDER BY track_id
