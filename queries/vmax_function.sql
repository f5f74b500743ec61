-- How many subhaloes of each peak circular velocity are there per volume?
--
-- Bins are in km/s. Columns are as in `host_mass_function`.
--
-- $snapshot    SNAPSHOT = last                snapshot to inspect
-- $finder      FINDER = hbt-db                hbt-db, or the label of an imported finder
-- $population  all|centrals|satellites = all  which subhaloes count; quasi-haloes go with centrals
-- $bin_width   DOUBLE > 0 = 0.1               width of a bin, in dex
WITH speeds AS (
    SELECT v_max AS amount FROM _subhaloes($finder)
    WHERE snapshot = $snapshot AND $population IN ('all', if(rank = 0, 'centrals', 'satellites'))
)
SELECT * RENAME (mean AS mean_v_max) FROM _abundance('speeds', $bin_width) ORDER BY bin_low
