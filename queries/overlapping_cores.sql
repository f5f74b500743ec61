-- Which pairs of subhaloes sit on top of each other, and move together?
--
-- It diagnoses the finder.
-- Pairs in one host, the lower rank first; IDs are tracks for hbt-db. The test uses the stored centres and mean
-- velocities, so it applies to any finder; it is not the sinking criterion, which needs the cores' particles.
-- `separation` is in comoving Mpc/h and `speed` in km/s.
--
-- $snapshot           SNAPSHOT = NULL   snapshot to inspect; by default all
-- $finder             FINDER = hbt-db   hbt-db, or the label of an imported finder
-- $max_separation     DOUBLE > 0 = 2.8  in softenings
-- $max_speed          DOUBLE > 0 = 0.5  relative speed over the larger v_max of the two
-- $max_contamination  DOUBLE >= 0 = 1   largest share of the mass in a zoom's boundary particles
WITH members AS (
    SELECT s.* REPLACE (periodic_offset(s.x, c.x, box_size) AS x,
                        periodic_offset(s.y, c.y, box_size) AS y,
                        periodic_offset(s.z, c.z, box_size) AS z),
           $max_separation * e.softening AS reach
    FROM _subhaloes($finder) AS s
    JOIN (FROM _subhaloes($finder) WHERE rank = 0) AS c USING (snapshot, host_id)
    JOIN snapshots AS e USING (snapshot) CROSS JOIN simulation
    ANTI JOIN _contaminated($finder, $max_contamination) AS d ON d.snapshot = s.snapshot AND d.subhalo_id = s.subhalo_id
    WHERE coalesce(snapshot = $snapshot, true) AND e.softening > 0
), cells AS (
    -- Comparing neighbouring cells spares a cluster the square of its satellite count.
    SELECT *, floor(x / reach)::BIGINT AS i, floor(y / reach)::BIGINT AS j FROM members
), searches AS (
    SELECT * REPLACE (i + di AS i, j + dj AS j) FROM cells, range(-1, 2) AS u(di), range(-1, 2) AS v(dj)
    WHERE rank > 0
)
SELECT snapshot, host_id, a.subhalo_id, b.subhalo_id AS other_subhalo_id,
       a.n_bound, b.n_bound AS other_n_bound, periodic_distance(a, b, NULL) AS separation,
       sqrt((a.vx::DOUBLE - b.vx) ** 2 + (a.vy::DOUBLE - b.vy) ** 2 + (a.vz::DOUBLE - b.vz) ** 2) AS speed
FROM cells AS a JOIN searches AS b USING (snapshot, host_id, i, j)
WHERE a.rank < b.rank AND separation < a.reach AND speed < $max_speed * greatest(a.v_max, b.v_max)
ORDER BY snapshot, host_id, a.rank, b.rank
