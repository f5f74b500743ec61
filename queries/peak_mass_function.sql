-- How many subhaloes of each peak mass are there per volume?
--
-- The peak is the largest bound mass up to the snapshot. Columns are as in `host_mass_function`.
--
-- $snapshot    SNAPSHOT = last                snapshot to inspect
-- $finder      TREES = hbt-db                 hbt-db, or the label of a finder imported with its trees
-- $population  all|centrals|satellites = all  which subhaloes count; quasi-haloes go with centrals
-- $orphans     BOOLEAN = false                count the orphans of mock_haloes too, as satellites; only for hbt-db
-- $bin_width   DOUBLE > 0 = 0.25              width of a bin, in dex
WITH peaks AS (
    SELECT m_peak AS amount FROM _subhaloes($finder)
    WHERE snapshot = $snapshot AND $population IN ('all', if(rank = 0, 'centrals', 'satellites'))
    UNION ALL
    SELECT m_peak FROM _surviving_orphans()
    WHERE snapshot = $snapshot AND $orphans AND $finder = 'hbt-db' AND $population <> 'centrals'
)
SELECT * RENAME (mean AS mean_mass) FROM _abundance('peaks', $bin_width) ORDER BY bin_low
