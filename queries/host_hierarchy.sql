-- Which subhalo of a host is a satellite of which?
--
-- The central first, and each subhalo followed by its own satellites, heaviest first. `path` lists the
-- tracks from the central down; `distance` is from the central, in comoving Mpc/h.
--
-- $snapshot  SNAPSHOT = last  snapshot to inspect
-- $host_id   HOST = NULL      the host; by default the one with the most particles
WITH host AS (
    FROM hosts AS h WHERE h.snapshot = $snapshot AND coalesce(h.host_id = $host_id, true)
    ORDER BY n_particles DESC, h.host_id LIMIT 1
), members AS (
    SELECT s.*, periodic_distance(s, h, simulation.box_size) AS distance
    FROM subhaloes AS s JOIN host AS h ON h.host_id = s.host_id CROSS JOIN simulation
    WHERE s.snapshot = $snapshot
), lineage AS (
    SELECT track_id, ancestor_track_id, levels FROM sat_of_sat WHERE sat_of_sat.snapshot = $snapshot
    UNION ALL
    SELECT track_id, track_id, 0 FROM members
), paths AS (
    SELECT l.track_id, list(a.track_id ORDER BY levels DESC) AS path, list(a.rank ORDER BY levels DESC) AS ranks
    FROM lineage AS l JOIN members AS a ON a.track_id = l.ancestor_track_id GROUP BY l.track_id
)
SELECT members.host_id, track_id, parent_track_id, depth, rank, n_bound, m_bound, v_max, distance, path
FROM members JOIN paths USING (track_id)
ORDER BY ranks
