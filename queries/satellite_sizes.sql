-- How large are satellites, beside their tidal radii?
--
-- The radii of section 3.3 in comoving Mpc/h, and their ratios to the tidal radius. Run `hbt-db measure` first.
--
-- $snapshot     SNAPSHOT = last    snapshot to inspect
-- $finder       MEASURED = hbt-db  hbt-db, or the label of an imported finder
-- $min_n_bound  INTEGER >= 0 = 0   fewest particles in a satellite
SELECT subhalo_id, s.host_id, s.n_bound, s.m_bound, z.distance, z.r_tidal, z.r_eq, z.r_eq_002,
       z.r_eq / z.r_tidal AS r_eq_over_r_tidal, z.r_eq_002 / z.r_tidal AS r_eq_002_over_r_tidal
FROM sizes AS z JOIN _subhaloes($finder) AS s USING (snapshot, subhalo_id)
WHERE z.finder = $finder AND snapshot = $snapshot AND s.n_bound >= $min_n_bound
ORDER BY subhalo_id
