-- How much stellar mass has the central galaxy of a halo of each mass?
--
-- In bins of M200c, the median stellar mass, and the median and the 16th and 84th percentiles of its ratio to
-- M200c. A central without stars counts as zero. Run `hbt-db measure` first.
--
-- $snapshot           SNAPSHOT = last                    snapshot to inspect
-- $aperture           bound|30kpc|50kpc|2r_half = bound  all bound stars, or those within this physical radius
-- $bin_width          DOUBLE > 0 = 0.25                  width of a bin, in dex
-- $max_contamination  DOUBLE >= 0 = 1                    largest share of the mass in a zoom's boundary particles
WITH clean_hosts AS (
    FROM _clean_hosts('hbt-db', $snapshot, $max_contamination)
), centrals AS (
    SELECT _bin(h.m200c, $bin_width) AS bin, h.m200c,
           coalesce(CASE $aperture WHEN 'bound' THEN g.m_star WHEN '30kpc' THEN g.m_star_30kpc
                                   WHEN '50kpc' THEN g.m_star_50kpc WHEN '2r_half' THEN g.m_star_2r_half END,
                    0) AS stars
    FROM hosts AS h LEFT JOIN galaxies AS g ON g.snapshot = h.snapshot AND g.track_id = h.central_track_id
    WHERE h.snapshot = $snapshot AND h.m200c > 0
      AND ($max_contamination >= 1 OR h.host_id IN (FROM clean_hosts))
)
SELECT 10 ** (bin * $bin_width) AS bin_low, 10 ** ((bin + 1) * $bin_width) AS bin_high, count(*) AS n,
       median(m200c) AS median_m200c, median(stars) AS median_m_star, median(stars / m200c) AS ratio,
       quantile_cont(stars / m200c, 0.16) AS ratio_16, quantile_cont(stars / m200c, 0.84) AS ratio_84
FROM centrals GROUP BY bin ORDER BY bin
