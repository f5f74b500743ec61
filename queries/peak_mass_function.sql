-- How many subhaloes of each peak mass are there per volume?
--
-- The peak is the largest bound mass up to the snapshot. Columns are as in `host_mass_function`.
--
-- $snapshot           SNAPSHOT = last                snapshot to inspect
-- $finder             TREES = hbt-db                 hbt-db, or the label of a finder imported with its trees
-- $population         all|centrals|satellites = all  which subhaloes count; quasi-haloes go with centrals
-- $orphans            BOOLEAN = false                count the orphans of mock_haloes too, as satellites; only for hbt-db
-- $bin_width          DOUBLE > 0 = 0.25              width of a bin, in dex
-- $max_contamination  DOUBLE >= 0 = 1                largest share of the bound mass in a zoom's boundary particles
WITH clean_subhaloes AS (
    FROM _clean_subhaloes($finder, $snapshot, $max_contamination)
), peaks AS (
    SELECT m_peak AS amount FROM _subhaloes($finder) AS s
    WHERE snapshot = $snapshot AND $population IN ('all', if(rank = 0, 'centrals', 'satellites'))
      AND ($max_contamination >= 1 OR s.subhalo_id IN (FROM clean_subhaloes))
    UNION ALL
    SELECT m_peak FROM _orphan_states() AS o
    WHERE o.snapshot = $snapshot AND _is_site(o) AND $orphans AND $finder = 'hbt-db' AND $population <> 'centrals'
      AND ($max_contamination >= 1 OR o.m_boundary <= $max_contamination * o.last_m_bound)
)
SELECT * RENAME (mean AS mean_mass) FROM _abundance('peaks', $bin_width) ORDER BY bin_low
