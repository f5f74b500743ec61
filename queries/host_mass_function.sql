-- How many hosts of each mass are there per volume?
--
-- `density` is the number per unit natural logarithm and comoving (Mpc/h)^3, with its Poisson error;
-- `cumulative_density` counts everything above `bin_low`. They are NULL without a periodic box.
--
-- $snapshot    SNAPSHOT = last          snapshot to inspect
-- $finder      FINDER = hbt-db          hbt-db, or the label of an imported finder
-- $definition  vir|200c|200m|fof = vir  mass of a host
-- $bin_width   DOUBLE > 0 = 0.25        width of a bin, in dex
WITH masses AS (
    SELECT host_mass AS amount FROM _hosts($finder, $definition) AS h WHERE h.snapshot = $snapshot
)
SELECT * RENAME (mean AS mean_mass) FROM _abundance('masses', $bin_width) ORDER BY bin_low
