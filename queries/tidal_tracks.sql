-- How does a satellite's v_max fall as it loses mass?
--
-- Bins every satellite of every snapshot by its bound mass over that at infall, and gives the median and the
-- 16th and 84th percentiles of v_max over that at infall. Infall is as in `mock_haloes`.
--
-- $min_n_infall  INTEGER >= 0 = 100  fewest particles at infall
-- $bin_width     DOUBLE > 0 = 0.2    width of a bin, in dex
WITH satellites AS (
    SELECT m.m_bound / m_infall AS mass_fraction, m.v_max / v_infall AS v_max_fraction,
           _bin(mass_fraction, $bin_width) AS bin
    FROM mock_haloes AS m JOIN subhaloes USING (snapshot, track_id)
    WHERE galaxy_type = 1 AND n_bound / mass_fraction >= $min_n_infall
)
SELECT 10 ** (bin * $bin_width) AS bin_low, 10 ** ((bin + 1) * $bin_width) AS bin_high, count(*) AS n,
       median(mass_fraction) AS median_mass_fraction, median(v_max_fraction) AS median_v_max_fraction,
       quantile_cont(v_max_fraction, 0.16) AS v_max_fraction_16,
       quantile_cont(v_max_fraction, 0.84) AS v_max_fraction_84
FROM satellites GROUP BY bin ORDER BY bin
