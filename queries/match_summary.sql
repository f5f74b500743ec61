-- How well do we and another finder agree?
--
-- It diagnoses the finder.
-- The figures of section 3.5, by side and category. `fraction` is of that side's subhaloes,
-- `median_mass_ratio` is our mass over theirs, and `fraction_mostly_shared` counts those with more than
-- 95% of their particles in their correspondence.
--
-- $snapshot           SNAPSHOT = last                snapshot to inspect
-- $finder             MATCHED = only                 label of the other finder; needed if several have been matched
-- $population         all|centrals|satellites = all  which subhaloes count; quasi-haloes go with centrals
-- $min_n_bound        INTEGER >= 0 = 0               fewest particles in a subhalo
-- $max_contamination  DOUBLE >= 0 = 1                largest share of our subhalo's mass in a zoom's boundary particles
WITH pairs AS (
    SELECT m.side, m.category, m.n_shared, own.m_bound / other.m_bound AS mass_ratio,
           if(m.side = 'own', own.n_bound, other.n_bound) AS size,
           if(m.side = 'own', own.rank, other.rank) AS place
    FROM matches AS m
    LEFT JOIN subhaloes AS own USING (snapshot, track_id)
    LEFT JOIN external_subhaloes AS other USING (finder, snapshot, subhalo_id)
    ANTI JOIN _contaminated('hbt-db', $max_contamination) AS c ON c.snapshot = $snapshot AND c.track_id = m.track_id
    WHERE m.finder = $finder AND m.snapshot = $snapshot
)
SELECT side, category, count(*) AS n, count(*) / sum(count(*)) OVER (PARTITION BY side) AS fraction,
       median(mass_ratio) AS median_mass_ratio, avg((n_shared > 0.95 * size)::INT) AS fraction_mostly_shared,
       max(size) AS largest_n_bound
FROM pairs
WHERE coalesce(size, 0) >= $min_n_bound AND $population IN ('all', if(place = 0, 'centrals', 'satellites'))
GROUP BY side, category
ORDER BY side DESC, category
