-- How does a satellite's v_max fall as it loses mass?
--
-- Bins every satellite of every snapshot by its bound mass over that at infall, and gives the median and the
-- 16th and 84th percentiles of v_max over that at infall. Infall is its last snapshot as a central.
--
-- $min_n_infall       INTEGER >= 0 = 100  fewest particles at infall
-- $bin_width          DOUBLE > 0 = 0.2    width of a bin, in dex
-- $max_contamination  DOUBLE >= 0 = 1     largest share of its or its central's bound mass in a zoom's boundary particles
WITH contaminated AS (
    SELECT snapshot, track_id, host_id, rank FROM subhaloes
    WHERE $max_contamination < 1 AND NOT coalesce(m_boundary <= $max_contamination * m_bound, false)
), satellites AS (
    SELECT m_bound / m_infall AS mass_fraction, v_max / v_infall AS v_max_fraction,
           _bin(mass_fraction, $bin_width) AS bin
    FROM _resolved_sites() ANTI JOIN contaminated USING (snapshot, track_id)
    ANTI JOIN (FROM contaminated WHERE rank = 0) USING (snapshot, host_id)
    WHERE rank > 0 AND coalesce(n_bound, 0) / mass_fraction >= $min_n_infall
)
SELECT 10 ** (bin * $bin_width) AS bin_low, 10 ** ((bin + 1) * $bin_width) AS bin_high, count(*) AS n,
       median(mass_fraction) AS median_mass_fraction, median(v_max_fraction) AS median_v_max_fraction,
       quantile_cont(v_max_fraction, 0.16) AS v_max_fraction_16,
       quantile_cont(v_max_fraction, 0.84) AS v_max_fraction_84
FROM satellites GROUP BY bin ORDER BY bin
