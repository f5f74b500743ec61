-- How many subhaloes of each peak circular velocity are there per volume?
--
-- Bins are in km/s. Columns are as in `host_mass_function`.
--
-- $snapshot           SNAPSHOT = last                snapshot to inspect
-- $finder             FINDER = hbt-db                hbt-db, or the label of an imported finder
-- $population         all|centrals|satellites = all  which subhaloes count; quasi-haloes go with centrals
-- $bin_width          DOUBLE > 0 = 0.1               width of a bin, in dex
-- $max_contamination  DOUBLE >= 0 = 1                largest share of the bound mass in a zoom's boundary particles
WITH clean_subhaloes AS (
    FROM _clean_subhaloes($finder, $snapshot, $max_contamination)
), speeds AS (
    SELECT v_max AS amount FROM _subhaloes($finder) AS s
    WHERE snapshot = $snapshot AND $population IN ('all', if(rank = 0, 'centrals', 'satellites'))
      AND ($max_contamination >= 1 OR s.subhalo_id IN (FROM clean_subhaloes))
)
SELECT * RENAME (mean AS mean_v_max) FROM _abundance('speeds', $bin_width) ORDER BY bin_low
