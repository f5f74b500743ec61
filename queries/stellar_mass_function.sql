-- How many galaxies of each stellar mass are there per volume?
--
-- `density` is the number per unit natural logarithm and comoving (Mpc/h)^3, with its Poisson error;
-- `cumulative_density` counts everything above `bin_low`. They are NULL without a periodic box.
-- Run `hbt-db measure` first.
--
-- $snapshot           SNAPSHOT = last                    snapshot to inspect
-- $aperture           bound|30kpc|50kpc|2r_half = bound  all bound stars, or those within this physical radius
-- $population         all|centrals|satellites = all      which galaxies count; quasi-haloes go with centrals
-- $bin_width          DOUBLE > 0 = 0.25                  width of a bin, in dex
-- $max_contamination  DOUBLE >= 0 = 1                    largest share of the bound mass in a zoom's boundary particles
WITH clean_subhaloes AS (
    FROM _clean_subhaloes('hbt-db', $snapshot, $max_contamination)
), masses AS (
    SELECT CASE $aperture WHEN 'bound' THEN g.m_star WHEN '30kpc' THEN g.m_star_30kpc
                          WHEN '50kpc' THEN g.m_star_50kpc WHEN '2r_half' THEN g.m_star_2r_half END AS amount
    FROM galaxies AS g JOIN subhaloes AS s USING (snapshot, track_id)
    WHERE g.snapshot = $snapshot AND $population IN ('all', if(s.rank = 0, 'centrals', 'satellites'))
      AND ($max_contamination >= 1 OR s.track_id IN (FROM clean_subhaloes))
)
SELECT * RENAME (mean AS mean_mass) FROM _abundance('masses', $bin_width) ORDER BY bin_low
