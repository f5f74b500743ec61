-- How concentrated are haloes of each mass?
--
-- In bins of M200c, the median and the 16th and 84th percentiles of R200c over the NFW scale radius. Haloes
-- that could not be fitted are left out. A relaxed halo meets the three criteria of Neto et al. (2007): the
-- centre of mass of all inside R200c lies within 0.07 R200c of its centre, satellites there hold under a tenth
-- of M200c, and its virial ratio is below 1.35. Run `hbt-db measure` first.
--
-- $snapshot           SNAPSHOT = last     snapshot to inspect
-- $min_n_bound        INTEGER >= 0 = 300  fewest particles in the central
-- $relaxed            BOOLEAN = false     only relaxed haloes
-- $bin_width          DOUBLE > 0 = 0.25   width of a bin, in dex
-- $max_contamination  DOUBLE >= 0 = 1     largest share of M200c in a zoom's boundary particles
WITH haloes AS (
    SELECT _bin(h.m200c, $bin_width) AS bin, h.m200c, p.concentration::DOUBLE AS c
    FROM halo_properties AS p JOIN subhaloes AS s USING (snapshot, track_id)
    JOIN hosts AS h ON h.snapshot = p.snapshot AND h.central_track_id = p.track_id
    WHERE p.snapshot = $snapshot AND p.concentration NOT NULL AND s.n_bound >= $min_n_bound
      AND CASE WHEN NOT $relaxed AND $max_contamination >= 1 THEN true
               WHEN p.contamination IS NULL THEN error('an older release measured these haloes: run hbt-db measure')
               ELSE p.contamination <= $max_contamination AND (NOT $relaxed OR (
                   p.offset_200c < 0.07 AND p.substructure_fraction < 0.1 AND p.virial_ratio < 1.35)) END
)
SELECT 10 ** (bin * $bin_width) AS bin_low, 10 ** ((bin + 1) * $bin_width) AS bin_high, count(*) AS n,
       median(m200c) AS median_m200c, median(c) AS concentration,
       quantile_cont(c, 0.16) AS concentration_16, quantile_cont(c, 0.84) AS concentration_84
FROM haloes GROUP BY bin ORDER BY bin
