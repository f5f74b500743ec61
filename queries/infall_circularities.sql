-- How circular are orbits at infall?
--
-- Counts each track's first crossing into each host, on bound orbits; 0 is radial and 1 circular.
-- `density` is the share per unit circularity, with its Poisson error. It needs `hbt-db measure`.
--
-- $min_mass_ratio     DOUBLE >= 0 = 0    smallest mass of the track over the host's M200m
-- $max_mass_ratio     DOUBLE > 0 = inf   largest such ratio
-- $min_host_mass      DOUBLE >= 0 = 0    smallest M200m of the host, in Msun/h
-- $n_bins             INTEGER >= 1 = 10  number of bins between 0 and 1
-- $max_contamination  DOUBLE >= 0 = 1    largest share of the track's or the central's bound mass in a zoom's boundary particles
WITH contaminated AS (
    SELECT snapshot, track_id FROM subhaloes
    WHERE $max_contamination < 1 AND NOT coalesce(m_boundary <= $max_contamination * m_bound, false)
)
SELECT bin / $n_bins AS bin_low, (bin + 1) / $n_bins AS bin_high, count(*) AS n,
       n * $n_bins / sum(n) OVER () AS density, density / sqrt(n) AS density_error
FROM (
    SELECT least(floor(circularity::DOUBLE * $n_bins), $n_bins - 1) AS bin FROM infalls AS i
    ANTI JOIN contaminated AS a ON a.snapshot = i.snapshot AND a.track_id = i.track_id
    ANTI JOIN contaminated AS b ON b.snapshot = i.snapshot AND b.track_id = i.host_track_id
    WHERE number = 1 AND circularity IS NOT NULL AND host_m200m >= $min_host_mass
      AND mass_ratio BETWEEN $min_mass_ratio AND $max_mass_ratio
)
GROUP BY bin ORDER BY bin
