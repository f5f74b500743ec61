-- Where does one subhalo gain the mass that its neighbour loses?
--
-- It diagnoses the finder.
-- Neighbours of which, in one step, one grows and the other shrinks by the factor, and whose gain and loss
-- agree within a factor 2. Before or after the step they share a host, and their centres are closer than
-- twice the sum of their half-mass radii, each at its largest in the step. `snapshot` is the one before.
--
-- $finder             TREES = hbt-db     hbt-db, or the label of a finder imported with its trees
-- $factor             DOUBLE > 1 = 1.5   least change in bound mass
-- $min_n_bound        INTEGER >= 0 = 50  fewest particles in the loser before, and in the gainer after
-- $max_contamination  DOUBLE >= 0 = 1    largest share of the mass in a zoom's boundary particles
WITH changes AS MATERIALIZED (
    SELECT *, m_after - m_bound AS gain FROM _branch_steps($finder)
    ANTI JOIN _contaminated($finder, $max_contamination) USING (snapshot, track_id)
    WHERE next_step = step + 1 AND greatest(n_bound, n_after) >= $min_n_bound
      AND (m_after >= $factor * m_bound OR m_bound >= $factor * m_after)
), places AS (
    SELECT c.snapshot, c.track_id, c.gain, s.snapshot AS seen, s.host_id, s.x, s.y, s.z,
           -- A finder that stores no radius gets that at which half the mass gives v_max.
           2 * max(coalesce(s.r_half, 4.3009e-9 * s.m_bound / (2 * s.v_max ** 2 * e.scale_factor)))
               OVER (PARTITION BY c.snapshot, c.track_id) AS reach
    FROM (SELECT snapshot, track_id, gain, unnest([snapshot, next_snapshot]) AS seen FROM changes) AS c
    JOIN _subhaloes($finder) AS s ON s.snapshot = c.seen AND s.track_id = c.track_id
    JOIN snapshots AS e ON e.snapshot = s.snapshot
), members AS MATERIALIZED (
    SELECT p.* REPLACE (periodic_offset(p.x, first(p.x) OVER host, box_size) AS x,
                        periodic_offset(p.y, first(p.y) OVER host, box_size) AS y,
                        periodic_offset(p.z, first(p.z) OVER host, box_size) AS z),
           ceil(log2(2 * reach))::INTEGER AS level, max(ceil(log2(2 * reach))::INTEGER) OVER host AS top_level
    FROM places AS p CROSS JOIN simulation WHERE host_id IS NOT NULL AND reach > 0 AND isfinite(reach)
    WINDOW host AS (PARTITION BY snapshot, seen, host_id ORDER BY track_id
                    ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING)
), cells AS (
    -- The larger of a pair finds the smaller in the 27 cells around it, on a grid of its own scale.
    SELECT *, floor(x / 2 ** grid) AS i, floor(y / 2 ** grid) AS j, floor(z / 2 ** grid) AS k
    FROM (SELECT *, unnest(range(level, top_level + 1)) AS grid FROM members)
), searches AS (
    SELECT * REPLACE (i + di AS i, j + dj AS j, k + dk AS k)
    FROM cells, range(-1, 2) AS u(di), range(-1, 2) AS v(dj), range(-1, 2) AS w(dk) WHERE grid = level
), neighbours AS (
    SELECT DISTINCT snapshot, if(a.gain > 0, a.track_id, b.track_id) AS gainer,
           if(a.gain > 0, b.track_id, a.track_id) AS loser
    FROM searches AS a JOIN cells AS b USING (snapshot, seen, host_id, grid, i, j, k)
    WHERE a.gain * b.gain < 0 AND periodic_distance(a, b, NULL) < a.reach + b.reach
)
SELECT n.snapshot, gainer AS gainer_track_id, loser AS loser_track_id,
       g.m_bound AS m_gainer_before, g.m_after AS m_gainer_after,
       l.m_bound AS m_loser_before, l.m_after AS m_loser_after,
       g.m_bound < l.m_bound AND g.m_after > l.m_after AS order_reversed
FROM neighbours AS n
JOIN changes AS g ON g.snapshot = n.snapshot AND g.track_id = gainer
JOIN changes AS l ON l.snapshot = n.snapshot AND l.track_id = loser
WHERE g.gain / -l.gain BETWEEN 0.5 AND 2
ORDER BY n.snapshot, gainer, loser
