-- How large are satellites, beside their tidal radii?
--
-- The radii of section 3.3 in comoving Mpc/h, and their ratios to the tidal radius. A radius of equality is
-- often only a lower limit, and a tidal radius beyond the range of its formula. The last three columns say
-- which, and `limits=false` makes the ratios of such radii NULL. Run `hbt-db measure` first.
--
-- $snapshot           SNAPSHOT = last    snapshot to inspect
-- $finder             MEASURED = hbt-db  hbt-db, or the label of an imported finder
-- $min_n_bound        INTEGER >= 0 = 0   fewest particles in a satellite
-- $limits             BOOLEAN = true     whether radii that are only limits get ratios too
-- $max_contamination  DOUBLE >= 0 = 1    largest share of the mass in a zoom's boundary particles
SELECT subhalo_id, s.host_id, s.n_bound, s.m_bound, z.distance, z.r_tidal, z.r_eq, z.r_eq_002,
       if($limits OR NOT (z.r_tidal_is_limit OR z.r_eq_is_limit), z.r_eq / z.r_tidal, NULL)
           AS r_eq_over_r_tidal,
       if($limits OR NOT (z.r_tidal_is_limit OR z.r_eq_002_is_limit), z.r_eq_002 / z.r_tidal, NULL)
           AS r_eq_002_over_r_tidal,
       z.r_tidal_is_limit, z.r_eq_is_limit, z.r_eq_002_is_limit
FROM sizes AS z JOIN _subhaloes($finder) AS s USING (snapshot, subhalo_id)
WHERE z.finder = $finder AND snapshot = $snapshot AND s.n_bound >= $min_n_bound
  AND CASE WHEN $max_contamination >= 1 THEN true
           WHEN z.contamination IS NULL THEN error('an older release measured these sizes: run hbt-db measure')
           ELSE z.contamination <= $max_contamination END
ORDER BY subhalo_id
