-- How many hosts of each mass are there per volume?
--
-- `density` is the number per unit natural logarithm and comoving (Mpc/h)^3, with its Poisson error;
-- `cumulative_density` counts everything above `bin_low`. They are NULL without a periodic box.
--
-- $snapshot           SNAPSHOT = last          snapshot to inspect
-- $finder             FINDER = hbt-db          hbt-db, or the label of an imported finder
-- $definition         vir|200c|200m|fof = vir  mass of a host
-- $bin_width          DOUBLE > 0 = 0.25        width of a bin, in dex
-- $max_contamination  DOUBLE >= 0 = 1          largest share of the bound mass in a zoom's boundary particles
WITH clean_hosts AS (
    FROM _clean_hosts($finder, $snapshot, $max_contamination)
), masses AS (
    SELECT host_mass AS amount FROM _hosts($finder, $definition) AS h WHERE h.snapshot = $snapshot
      AND ($max_contamination >= 1 OR h.host_id IN (FROM clean_hosts))
)
SELECT * RENAME (mean AS mean_mass) FROM _abundance('masses', $bin_width) ORDER BY bin_low
