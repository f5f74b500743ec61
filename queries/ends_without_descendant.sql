-- Which subhaloes vanish without merging into anything?
--
-- It diagnoses the finder.
-- Tracks that stop before the last snapshot with no merger link.
--
-- $finder             TREES = hbt-db     hbt-db, or the label of a finder imported with its trees
-- $min_n_bound        INTEGER >= 0 = 30  fewest particles at the end
-- $max_contamination  DOUBLE >= 0 = 1    largest share of the mass in a zoom's boundary particles
SELECT snapshot, track_id, host_id, rank, n_bound, m_bound
FROM _branch_faults($finder) ANTI JOIN _contaminated($finder, $max_contamination) USING (snapshot, track_id)
WHERE fault = 'end' AND size >= $min_n_bound
ORDER BY n_bound DESC, track_id
