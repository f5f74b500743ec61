-- How circular are orbits at infall?
--
-- Counts each track's first crossing into each host, on bound orbits; 0 is radial and 1 circular.
-- `density` is the share per unit circularity, with its Poisson error. It needs `hbt-db measure`.
--
-- $min_mass_ratio  DOUBLE >= 0 = 0    smallest mass of the track over the host's M200m
-- $max_mass_ratio  DOUBLE > 0 = inf   largest such ratio
-- $min_host_mass   DOUBLE >= 0 = 0    smallest M200m of the host, in Msun/h
-- $n_bins          INTEGER >= 1 = 10  number of bins between 0 and 1
SELECT bin / $n_bins AS bin_low, (bin + 1) / $n_bins AS bin_high, count(*) AS n,
       n * $n_bins / sum(n) OVER () AS density, density / sqrt(n) AS density_error
FROM (
    SELECT least(floor(circularity::DOUBLE * $n_bins), $n_bins - 1) AS bin FROM infalls
    WHERE number = 1 AND circularity IS NOT NULL AND host_m200m >= $min_host_mass
      AND mass_ratio BETWEEN $min_mass_ratio AND $max_mass_ratio
)
GROUP BY bin ORDER BY bin
