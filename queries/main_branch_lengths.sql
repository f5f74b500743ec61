-- How far back can each subhalo be followed?
--
-- It diagnoses the finder.
-- `length` counts the snapshots, up to the chosen one, in which the track is resolved.
--
-- $snapshot     SNAPSHOT = last     snapshot to inspect
-- $finder       TREES = hbt-db      hbt-db, or the label of a finder imported with its trees
-- $min_n_bound  INTEGER >= 0 = 100  fewest particles in that snapshot
SELECT track_id, now.rank, now.n_bound, min(past.snapshot) AS birth_snapshot, count(*) AS length
FROM _subhaloes($finder) AS now JOIN _subhaloes($finder) AS past USING (track_id)
WHERE now.snapshot = $snapshot AND past.snapshot <= $snapshot AND now.n_bound >= $min_n_bound
GROUP BY ALL
ORDER BY track_id
