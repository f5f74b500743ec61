-- Where does a branch skip a snapshot, or its mass jump?
--
-- It diagnoses the finder.
-- A `gap` follows the row. A `spike` or `dip` is a factor 1.5 above or below both neighbours on the branch.
-- After a `doubling` the subhalo has over twice the particles of all its direct progenitors.
--
-- $finder             TREES = hbt-db     hbt-db, or the label of a finder imported with its trees
-- $min_n_bound        INTEGER >= 0 = 50  fewest particles in the row; for a spike or dip, in both neighbours
-- $max_contamination  DOUBLE >= 0 = 1    largest share of the mass in a zoom's boundary particles
SELECT fault, snapshot, track_id, host_id, rank, n_before, n_bound, n_after, next_snapshot
FROM _branch_faults($finder) ANTI JOIN _contaminated($finder, $max_contamination) USING (snapshot, track_id)
WHERE fault IN ('gap', 'spike', 'dip', 'doubling') AND size >= $min_n_bound
ORDER BY n_bound DESC, track_id, snapshot, fault
