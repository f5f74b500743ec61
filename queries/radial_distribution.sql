-- How are satellites spread in distance from the centre of their host?
--
-- Distances are in host radii. `density` is the number per host and cubed host radius, with its Poisson
-- error; `n_within` is the number per host inside `bin_high`. Only members of the FoF group count.
--
-- $snapshot           SNAPSHOT = last      snapshot to inspect
-- $finder             FINDER = hbt-db      hbt-db, or the label of an imported finder
-- $definition         vir|200c|200m = vir  mass and radius of a host
-- $min_host_mass      DOUBLE >= 0 = 0      lightest host, included [Msun/h]
-- $max_host_mass      DOUBLE > 0 = inf     heaviest host, excluded [Msun/h]
-- $min_n_bound        INTEGER >= 0 = 0     fewest particles in a satellite
-- $bin_width          DOUBLE > 0 = 0.2     width of a bin, in dex
-- $max_contamination  DOUBLE >= 0 = 1      largest share of the mass in a zoom's boundary particles
WITH chosen AS (
    FROM _hosts($finder, $definition)
    WHERE snapshot = $snapshot AND host_radius > 0
      AND host_mass >= $min_host_mass AND host_mass < $max_host_mass
      AND ($max_contamination >= 1 OR host_id IN (FROM _clean_hosts($finder, $snapshot, $max_contamination)))
), satellites AS (
    SELECT periodic_distance(s, h, box_size) / h.host_radius AS r
    FROM _subhaloes($finder) AS s JOIN chosen AS h USING (snapshot, host_id) CROSS JOIN simulation
    ANTI JOIN _contaminated($finder, $max_contamination) AS c ON c.snapshot = $snapshot AND c.subhalo_id = s.subhalo_id
    WHERE s.snapshot = $snapshot AND s.rank > 0 AND coalesce(s.n_bound, 0) >= $min_n_bound
), bins AS (
    -- A satellite at the very centre has no bin, but lies within all of them.
    SELECT _bin(nullif(r, 0), $bin_width) AS bin, count(*) AS n, avg(r) AS mean_radius
    FROM satellites GROUP BY bin
)
SELECT 10 ** (bin * $bin_width) AS bin_low, 10 ** ((bin + 1) * $bin_width) AS bin_high, mean_radius,
       n, n_hosts, n / n_hosts / (4 / 3 * pi() * (bin_high ** 3 - bin_low ** 3)) AS density,
       density / sqrt(n) AS density_error,
       sum(n) OVER (ORDER BY bin NULLS FIRST) / n_hosts AS n_within
FROM bins CROSS JOIN (SELECT count(*) AS n_hosts FROM chosen)
QUALIFY bin IS NOT NULL
ORDER BY bin
