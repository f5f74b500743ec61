-- How did one galaxy form its stars?
--
-- One row per measured snapshot in which the track binds baryons. `sfr` is the rate at that moment, and
-- `specific_sfr` that rate over the stellar mass. Run `hbt-db measure` first.
--
-- $track_id  TRACK  the track to follow
SELECT g.snapshot, e.scale_factor, e.redshift, e.time, g.sfr,
       1e9 * g.sfr * hubble_param / nullif(g.m_star, 0) AS specific_sfr,
       g.m_star, g.m_star_in_situ, g.m_star_ex_situ, g.m_gas, g.m_black_hole, g.r_half_star, g.track_id
FROM galaxies AS g JOIN snapshots AS e USING (snapshot) CROSS JOIN simulation
WHERE g.track_id = $track_id
ORDER BY g.snapshot
