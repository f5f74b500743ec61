-- What are the bound and background densities around one subhalo?
--
-- The profiles of section 3.4, in comoving Mpc/h and Msun/h. A subhalo of under 100 particles has none.
-- Run `hbt-db measure` first.
--
-- $subhalo_id  PROFILED           our track_id, or an imported finder's subhalo_id
-- $snapshot    SNAPSHOT = last    snapshot to inspect
-- $finder      MEASURED = hbt-db  hbt-db, or the label of an imported finder
SELECT r_inner, r_outer, n_bound, n_background, density_bound, density_background,
       density_bound + density_background AS density_total
FROM profiles
WHERE finder = $finder AND snapshot = $snapshot AND subhalo_id = $subhalo_id
ORDER BY bin
