-- The invariants that `hbt-db check` tests, beside keys and references. Each query selects the rows that break one.
-- One with $first and $last is run for a few snapshots at a time, which keeps its memory small.

-- simulation: not exactly one row
SELECT count(*) AS n FROM simulation HAVING n > 1 OR (n = 0 AND EXISTS (FROM snapshots));

-- snapshots: time does not advance
SELECT snapshot FROM snapshots QUALIFY time <= lag(time) OVER (ORDER BY snapshot);

-- hosts: the central or the number of subhaloes is not that of subhaloes
SELECT snapshot, host_id
FROM hosts LEFT JOIN (
    SELECT snapshot, host_id, count(*) AS n, min(CASE WHEN rank = 0 THEN track_id END) AS central
    FROM subhaloes WHERE snapshot BETWEEN $first AND $last GROUP BY snapshot, host_id
) USING (snapshot, host_id)
WHERE snapshot BETWEEN $first AND $last AND (n_subhaloes <> coalesce(n, 0) OR central_track_id IS DISTINCT FROM central);

-- hosts: a value is not finite, or a mass not positive, or a position outside the box
SELECT snapshot, host_id FROM hosts
WHERE NOT isfinite(coalesce(m_fof, 0) + x + y + z + vx + vy + vz) OR least(m_fof, m200c, m200m, m_vir) <= 0
   OR NOT isfinite(greatest(m200c, r200c, m200m, r200m, m_vir, r_vir))
   OR least(x, y, z) < (SELECT max(0 * box_size) FROM simulation)
   OR greatest(x, y, z) >= (SELECT max(box_size) FROM simulation);

-- subhaloes: a value is not finite, or a mass not positive, or a position outside the box
SELECT snapshot, track_id FROM subhaloes
WHERE NOT isfinite(m_bound + x + y + z + vx + vy + vz + m_peak) OR NOT isfinite(jx + jy + jz)
   OR NOT isfinite(greatest(v_max, v_peak, r_max, r_half, spin, sigma_v, kinetic_energy, -potential_energy))
   OR m_bound <= 0 OR n_bound <= 0
   OR least(x, y, z) < (SELECT max(0 * box_size) FROM simulation)
   OR greatest(x, y, z) >= (SELECT max(box_size) FROM simulation);

-- subhaloes: the counts or masses by type do not add up
SELECT snapshot, track_id FROM subhaloes
WHERE list_sum(n_bound_by_type) <> n_bound OR abs(list_sum(m_bound_by_type) / m_bound - 1) > 1e-5;

-- subhaloes: ranks in a host do not count from 0, or satellites are not in order of mass
SELECT snapshot, track_id FROM subhaloes WHERE snapshot BETWEEN $first AND $last
AND (snapshot, host_id) IN (SELECT snapshot, host_id FROM subhaloes WHERE snapshot BETWEEN $first AND $last AND rank <> 0)
WINDOW host AS (PARTITION BY snapshot, host_id ORDER BY rank)
QUALIFY rank <> row_number() OVER host - 1 OR (rank > 1 AND m_bound > lag(m_bound) OVER host);

-- subhaloes: the parent is not one level up in the same host
SELECT s.snapshot, s.track_id
FROM subhaloes AS s LEFT JOIN subhaloes AS p ON p.snapshot = s.snapshot AND p.track_id = s.parent_track_id
WHERE s.snapshot BETWEEN $first AND $last AND (s.rank, s.depth, s.parent_track_id) IS DISTINCT FROM (0, 0, NULL)
  AND (s.rank > 0 AND p.host_id = s.host_id AND p.depth = s.depth - 1) IS NOT true;

-- subhaloes: m_peak or v_peak is not the largest value so far
WITH peaks AS (
    SELECT l.descendant_snapshot AS snapshot, l.track_id, b.m_peak, b.v_peak,
           greatest(a.m_peak, b.m_bound) AS m_expected, greatest(a.v_peak, b.v_max) AS v_expected
    FROM links AS l JOIN subhaloes AS a USING (snapshot, track_id)
    JOIN subhaloes AS b ON b.snapshot = l.descendant_snapshot AND b.track_id = l.track_id
    WHERE kind = 'main' AND l.snapshot BETWEEN $first AND $last
    UNION ALL
    SELECT snapshot, track_id, m_peak, v_peak, m_bound, v_max
    FROM subhaloes SEMI JOIN (FROM events WHERE kind = 'birth') USING (snapshot, track_id)
    WHERE snapshot BETWEEN $first AND $last
)
SELECT snapshot, track_id FROM peaks
WHERE m_peak < m_expected OR v_peak < v_expected
   -- A subset may lack the snapshot of a peak.
   OR (m_peak > m_expected OR v_peak > v_expected) AND (SELECT bool_and(selection IS NULL) FROM simulation);

-- sat_of_sat: not the chain of parents
WITH expected AS (
    SELECT snapshot, track_id, parent_track_id AS ancestor_track_id, 1 AS levels FROM subhaloes
    WHERE rank > 0 AND snapshot BETWEEN $first AND $last
    UNION ALL
    SELECT s.snapshot, s.track_id, a.ancestor_track_id, a.levels + 1
    FROM subhaloes AS s JOIN sat_of_sat AS a ON a.snapshot = s.snapshot AND a.track_id = s.parent_track_id
    WHERE s.snapshot BETWEEN $first AND $last
)
SELECT snapshot, track_id, levels
FROM expected FULL JOIN (FROM sat_of_sat WHERE snapshot BETWEEN $first AND $last) AS sat_of_sat USING (snapshot, track_id, levels)
WHERE expected.ancestor_track_id IS DISTINCT FROM sat_of_sat.ancestor_track_id;

-- links: not forward in time, or of the wrong kind
SELECT snapshot, track_id FROM links
WHERE descendant_snapshot <= snapshot OR kind NOT IN ('main', 'merger', 'splinter') OR n_shared < 0
   OR (kind = 'main') <> (track_id = descendant_track_id);

-- links: more than one descendant
SELECT snapshot, track_id FROM links WHERE kind <> 'splinter' AND snapshot BETWEEN $first AND $last
GROUP BY ALL HAVING count(*) > 1;

-- links: a track's subhaloes are not joined in turn by main links
SELECT track_id
FROM (SELECT track_id, count(*) - 1 AS n, max(snapshot) - min(snapshot) AS span FROM subhaloes GROUP BY ALL) AS life
LEFT JOIN (
    SELECT track_id, count(*) AS n, sum(descendant_snapshot - snapshot) AS span FROM links WHERE kind = 'main' GROUP BY ALL
) AS linked USING (track_id)
WHERE life.n <> coalesce(linked.n, 0) OR life.span <> coalesce(linked.span, 0);

-- links: more particles shared than either end has
SELECT l.snapshot, l.track_id
FROM links AS l
JOIN subhaloes AS a ON a.snapshot = l.snapshot AND a.track_id = l.track_id
JOIN subhaloes AS b ON b.snapshot = l.descendant_snapshot AND b.track_id = l.descendant_track_id
WHERE l.snapshot BETWEEN $first AND $last AND l.n_shared > least(a.n_bound, b.n_bound);

-- bound_particles: a list is missing from a snapshot that keeps them all
SELECT snapshot, track_id
FROM subhaloes JOIN snapshots USING (snapshot)
ANTI JOIN (FROM bound_particles WHERE snapshot BETWEEN $first AND $last) USING (snapshot, track_id)
WHERE has_all_particle_lists AND snapshot BETWEEN $first AND $last;

-- events: an unknown kind
SELECT snapshot, track_id FROM events
WHERE kind NOT IN ('birth', 'infall', 'ejection', 'host_change', 'central_swap', 'sinking', 'disruption', 'revival');

-- events: births, endings and revivals are not where tracks start, stop and resume
WITH steps AS (
    SELECT snapshot, lead(snapshot) OVER (ORDER BY snapshot) AS following FROM snapshots
), lives AS (
    SELECT track_id, min(snapshot) AS birth, max(snapshot) AS snapshot FROM subhaloes GROUP BY track_id
), gaps AS (
    FROM links JOIN steps USING (snapshot) WHERE kind = 'main' AND descendant_snapshot > following
), expected AS (
    SELECT birth AS snapshot, track_id, 'birth' AS change FROM lives
    UNION ALL SELECT following, track_id, 'ending' FROM lives JOIN steps USING (snapshot) WHERE following NOT NULL
    UNION ALL SELECT following, track_id, 'ending' FROM gaps
    UNION ALL SELECT descendant_snapshot, track_id, 'revival' FROM gaps
), recorded AS (
    SELECT snapshot, track_id, if(kind IN ('birth', 'revival'), kind, 'ending') AS change
    FROM events WHERE kind IN ('birth', 'revival', 'sinking', 'disruption')
)
SELECT snapshot, track_id
FROM expected FULL JOIN recorded USING (snapshot, track_id)
WHERE expected.change IS DISTINCT FROM recorded.change;

-- events: a sunk track is resolved again
SELECT s.snapshot, track_id FROM subhaloes AS s JOIN events AS e USING (track_id)
WHERE e.kind = 'sinking' AND s.snapshot >= e.snapshot;

-- orphans: the track is resolved, or has not ended
SELECT o.snapshot, o.track_id
FROM orphans AS o
ASOF LEFT JOIN (FROM events WHERE kind IN ('sinking', 'disruption', 'revival')) AS e
    ON e.track_id = o.track_id AND e.snapshot <= o.snapshot
WHERE o.snapshot BETWEEN $first AND $last AND coalesce(e.kind, 'revival') = 'revival';

-- external_links: not forward in time, or more than one descendant
SELECT finder, snapshot, subhalo_id FROM external_links GROUP BY ALL
HAVING min(descendant_snapshot) <= snapshot OR count(*) FILTER (kind <> 'splinter') > 1;

-- matches: the category is not what the two matches say
SELECT a.finder, a.snapshot, a.side, a.track_id, a.subhalo_id
FROM matches AS a
LEFT JOIN matches AS b
    ON b.finder = a.finder AND b.snapshot = a.snapshot AND b.track_id = a.track_id
   AND b.subhalo_id = a.subhalo_id AND b.side <> a.side
WHERE a.snapshot BETWEEN $first AND $last
  AND a.category <> CASE WHEN a.track_id IS NULL OR a.subhalo_id IS NULL THEN 'unmatched'
                         WHEN b.side IS NULL THEN 'unilateral' ELSE 'bilateral' END;

-- sizes: a size or a profile of no known subhalo
SELECT finder, snapshot, subhalo_id
FROM (SELECT finder, snapshot, subhalo_id FROM sizes UNION ALL SELECT finder, snapshot, subhalo_id FROM profiles)
ANTI JOIN (
    SELECT 'hbt-db' AS finder, snapshot, track_id AS subhalo_id FROM subhaloes WHERE snapshot BETWEEN $first AND $last
    UNION ALL
    SELECT finder, snapshot, subhalo_id FROM external_subhaloes WHERE snapshot BETWEEN $first AND $last
) USING (finder, snapshot, subhalo_id)
WHERE snapshot BETWEEN $first AND $last GROUP BY ALL;

-- halo_properties: a value is not positive, or a denser sphere is the larger
SELECT snapshot, track_id FROM halo_properties
WHERE least(concentration, r_s, m500c, r500c, m2500c, r2500c) <= 0 OR r2500c > r500c OR m2500c > m500c;

-- galaxies: the baryons outweigh the subhalo, or the stars' origins do not add up
SELECT snapshot, track_id FROM galaxies JOIN subhaloes USING (snapshot, track_id)
WHERE least(m_star, m_gas, sfr) < 0 OR m_star + m_gas > 1.0001 * m_bound
   OR abs(m_star_in_situ + m_star_ex_situ - m_star) > 1e-4 * m_star;

-- infalls: not between its snapshot and the one before, or into the track itself
WITH steps AS (SELECT snapshot, lag(time) OVER (ORDER BY snapshot) AS start, time AS stop FROM snapshots)
SELECT track_id, host_track_id, number FROM infalls LEFT JOIN steps USING (snapshot)
WHERE (time BETWEEN start AND stop) IS NOT true OR track_id = host_track_id;

-- passages: not between its snapshot and the one before, or of an unknown kind
WITH steps AS (SELECT snapshot, lag(time) OVER (ORDER BY snapshot) AS start, time AS stop FROM snapshots)
SELECT track_id, host_track_id, time FROM passages LEFT JOIN steps USING (snapshot)
WHERE (time BETWEEN start AND stop) IS NOT true OR kind NOT IN ('pericentre', 'apocentre');

-- subhaloes: the boundary mass is not a part of the bound mass
SELECT snapshot, track_id FROM subhaloes WHERE NOT m_boundary BETWEEN 0 AND 1.00001 * m_bound;

-- sources: a traced subhalo has none
SELECT snapshot, track_id FROM subhaloes ANTI JOIN (FROM sources WHERE snapshot BETWEEN $first AND $last) USING (snapshot, track_id)
WHERE snapshot BETWEEN $first AND $last AND (SELECT bool_and(converted_from IS NULL) FROM simulation);
