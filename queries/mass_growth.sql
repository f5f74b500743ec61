-- How smoothly does mass grow along each branch?
--
-- It diagnoses the finder.
-- The measures of the Sussing Merger Trees project, for the step from `snapshot` to `next_snapshot`:
-- `beta` = (2/π) atan[(t1 + t0)(M1 − M0) / ((t1 − t0)(M1 + M0))], and `xi`, half the change in `beta` from
-- this step to the next. Both lie between −1 and 1; a narrow spread of `xi` means smooth growth.
--
-- $finder             TREES = hbt-db      hbt-db, or the label of a finder imported with its trees
-- $min_n_bound        INTEGER >= 0 = 100  fewest particles at both ends of a step
-- $max_contamination  DOUBLE >= 0 = 1     largest share of the mass in a zoom's boundary particles
SELECT track_id, snapshot, next_snapshot, rank, m_bound, beta, xi
FROM _mass_growth($finder, $min_n_bound) ANTI JOIN _contaminated($finder, $max_contamination) USING (snapshot, track_id)
ORDER BY track_id, snapshot
