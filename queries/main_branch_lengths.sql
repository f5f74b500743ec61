-- How far back can each subhalo be followed?
--
-- It diagnoses the finder.
-- `length` counts the snapshots, up to the chosen one, in which the track is resolved.
--
-- $snapshot           SNAPSHOT = last     snapshot to inspect
-- $finder             TREES = hbt-db      hbt-db, or the label of a finder imported with its trees
-- $min_n_bound        INTEGER >= 0 = 100  fewest particles in that snapshot
-- $max_contamination  DOUBLE >= 0 = 1     largest share of the mass in a zoom's boundary particles
SELECT track_id, now.rank, now.n_bound, min(past.snapshot) AS birth_snapshot, count(*) AS length
FROM _subhaloes($finder) AS now JOIN _subhaloes($finder) AS past USING (track_id)
ANTI JOIN _contaminated($finder, $max_contamination) AS c ON c.snapshot = $snapshot AND c.track_id = now.track_id
WHERE now.snapshot = $snapshot AND past.snapshot <= $snapshot AND coalesce(now.n_bound, 0) >= $min_n_bound
GROUP BY ALL
ORDER BY track_id
