-- How many satellites of each mass does a host have?
--
-- Counts the satellites of the chosen hosts within a radius of the central. m is their bound mass, or its
-- ratio to the host's. Of the estimators of dN/dln m in appendix E, `f_a` is the count over the bin's width
-- in ln m, and `f_b` the sum of m over its width in m; both are plotted at `mean_mass`, with Poisson errors.
-- `power_law` is equation 3.1 there, dN/dln M = 10^-3.03 M_host M^-0.9, which holds within the virial radius.
--
-- $snapshot           SNAPSHOT = last          snapshot to inspect
-- $finder             FINDER = hbt-db          hbt-db, or the label of an imported finder
-- $definition         vir|200c|200m|fof = vir  mass and radius of a host; fof counts all its satellites
-- $radius             DOUBLE > 0 = 1           in host radii; inf counts all satellites
-- $min_host_mass      DOUBLE >= 0 = 0          lightest host, included [Msun/h]
-- $max_host_mass      DOUBLE > 0 = inf         heaviest host, excluded [Msun/h]
-- $relative           BOOLEAN = false          whether m is the ratio to the host's mass
-- $per_host_mass      BOOLEAN = false          divide by the hosts' total mass, not by their number
-- $min_n_bound        INTEGER >= 0 = 0         fewest particles in a satellite
-- $bin_width          DOUBLE > 0 = 0.25        width of a bin, in dex
-- $max_contamination  DOUBLE >= 0 = 1          largest share of the bound mass in a zoom's boundary particles
WITH clean_hosts AS (
    FROM _clean_hosts($finder, $snapshot, $max_contamination)
), clean_subhaloes AS (
    FROM _clean_subhaloes($finder, $snapshot, $max_contamination)
), chosen AS (
    SELECT *, if($relative, host_mass, 1) AS unit FROM _hosts($finder, $definition) AS h
    WHERE h.snapshot = $snapshot AND host_mass > 0
      AND host_mass >= $min_host_mass AND host_mass < $max_host_mass
      AND ($max_contamination >= 1 OR h.host_id IN (FROM clean_hosts))
), totals AS (
    SELECT count(*) AS n_hosts, sum(if($per_host_mass, host_mass, 1)) AS norm,
           10 ** (-3.03) * sum(host_mass * unit ** (-0.9)) AS amplitude
    FROM chosen
), satellites AS (
    SELECT s.m_bound / h.unit AS m
    FROM _subhaloes($finder) AS s JOIN chosen AS h USING (host_id) CROSS JOIN simulation
    WHERE s.snapshot = $snapshot AND s.rank > 0 AND coalesce(s.n_bound, 0) >= $min_n_bound
      AND ($max_contamination >= 1 OR s.subhalo_id IN (FROM clean_subhaloes))
      AND ($definition = 'fof' OR periodic_distance(s, h, box_size) < $radius * h.host_radius)
), bins AS (
    SELECT _bin(m, $bin_width) AS bin, count(*) AS n, sum(m) AS total, sum(m * m) AS squares
    FROM satellites GROUP BY bin
)
SELECT 10 ** (bin * $bin_width) AS bin_low, 10 ** ((bin + 1) * $bin_width) AS bin_high,
       total / n AS mean_mass, n, n_hosts,
       n / ($bin_width * ln(10)) / norm AS f_a, sqrt(n) / ($bin_width * ln(10)) / norm AS f_a_error,
       total / (bin_high - bin_low) / norm AS f_b, sqrt(squares) / (bin_high - bin_low) / norm AS f_b_error,
       amplitude * mean_mass ** (-0.9) / norm AS power_law
FROM bins CROSS JOIN totals
ORDER BY bin
