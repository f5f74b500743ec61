-- The invariants that `hbt-db check` tests, beside keys and references. Each query selects the rows that break one.

-- simulation: not exactly one row
SELECT count(*) AS n FROM simulation HAVING n > 1 OR (n = 0 AND EXISTS (FROM snapshots));

-- snapshots: time does not advance
SELECT snapshot FROM snapshots QUALIFY time <= lag(time) OVER (ORDER BY snapshot);

-- hosts: the central or the number of subhaloes is not that of subhaloes
SELECT snapshot, host_id
FROM hosts LEFT JOIN (
    SELECT snapshot, host_id, count(*) AS n, min(CASE WHEN rank = 0 THEN track_id END) AS central
    FROM subhaloes GROUP BY snapshot, host_id
) USING (snapshot, host_id)
WHERE n_subhaloes <> coalesce(n, 0) OR central_track_id IS DISTINCT FROM central;

-- hosts: a value is not finite, or a mass not positive, or a position outside the box
SELECT snapshot, host_id FROM hosts, simulation
WHERE NOT isfinite(m_fof + x + y + z + vx + vy + vz) OR least(m_fof, m200c, m200m, m_vir) <= 0
   OR NOT isfinite(greatest(m200c, r200c, m200m, r200m, m_vir, r_vir))
   OR (box_size IS NOT NULL AND (least(x, y, z) < 0 OR greatest(x, y, z) >= box_size));

-- subhaloes: a value is not finite, or a mass not positive, or a position outside the box
SELECT snapshot, track_id FROM subhaloes, simulation
WHERE NOT isfinite(m_bound + x + y + z + vx + vy + vz + v_max + r_max + r_half + m_peak + v_peak
                   + jx + jy + jz + spin + sigma_v + kinetic_energy + potential_energy)
   OR m_bound <= 0 OR n_bound <= 0
   OR (box_size IS NOT NULL AND (least(x, y, z) < 0 OR greatest(x, y, z) >= box_size));

-- subhaloes: the counts or masses by type do not add up
SELECT snapshot, track_id FROM subhaloes
WHERE list_sum(n_bound_by_type) IS DISTINCT FROM n_bound OR abs(list_sum(m_bound_by_type) / m_bound - 1) > 1e-5;

-- subhaloes: ranks in a host do not count from 0, or satellites are not in order of mass
SELECT snapshot, track_id FROM subhaloes WHERE host_id IS NOT NULL
WINDOW host AS (PARTITION BY snapshot, host_id ORDER BY rank)
QUALIFY rank <> row_number() OVER host - 1 OR (rank > 1 AND m_bound > lag(m_bound) OVER host);

-- subhaloes: the parent is not one level up in the same host
SELECT s.snapshot, s.track_id
FROM subhaloes AS s LEFT JOIN subhaloes AS p ON p.snapshot = s.snapshot AND p.track_id = s.parent_track_id
WHERE if(s.rank = 0, s.depth = 0 AND s.parent_track_id IS NULL, p.host_id = s.host_id AND p.depth = s.depth - 1)
      IS NOT true;

-- subhaloes: m_peak or v_peak is not the largest value so far
SELECT snapshot, track_id FROM subhaloes
WINDOW life AS (PARTITION BY track_id ORDER BY snapshot)
QUALIFY m_peak <> greatest(m_bound, lag(m_peak) OVER life) OR v_peak <> greatest(v_max, lag(v_peak) OVER life);

-- sat_of_sat: not the chain of parents
WITH expected AS (
    SELECT snapshot, track_id, parent_track_id AS ancestor_track_id, 1 AS levels FROM subhaloes WHERE rank > 0
    UNION ALL
    SELECT s.snapshot, s.track_id, a.ancestor_track_id, a.levels + 1
    FROM subhaloes AS s JOIN sat_of_sat AS a ON a.snapshot = s.snapshot AND a.track_id = s.parent_track_id
)
SELECT snapshot, track_id, levels
FROM expected FULL JOIN sat_of_sat USING (snapshot, track_id, levels)
WHERE expected.ancestor_track_id IS DISTINCT FROM sat_of_sat.ancestor_track_id;

-- links: not forward in time, or of the wrong kind
SELECT snapshot, track_id FROM links
WHERE descendant_snapshot <= snapshot OR kind NOT IN ('main', 'merger', 'splinter') OR n_shared < 0
   OR (kind = 'main') <> (track_id = descendant_track_id);

-- links: more than one descendant
SELECT snapshot, track_id FROM links WHERE kind <> 'splinter' GROUP BY ALL HAVING count(*) > 1;

-- links: a track's subhaloes are not joined in turn by main links
SELECT snapshot, track_id
FROM (
    SELECT snapshot, track_id, lead(snapshot) OVER (PARTITION BY track_id ORDER BY snapshot) AS next_snapshot
    FROM subhaloes
) LEFT JOIN (FROM links WHERE kind = 'main') USING (snapshot, track_id)
WHERE next_snapshot IS DISTINCT FROM descendant_snapshot;

-- links: more particles shared than either end has
SELECT l.snapshot, l.track_id
FROM links AS l
JOIN subhaloes AS a ON a.snapshot = l.snapshot AND a.track_id = l.track_id
JOIN subhaloes AS b ON b.snapshot = l.descendant_snapshot AND b.track_id = l.descendant_track_id
WHERE l.n_shared > least(a.n_bound, b.n_bound);

-- bound_particles: a list is missing from a snapshot that keeps them all
SELECT snapshot, track_id
FROM subhaloes JOIN snapshots USING (snapshot) ANTI JOIN bound_particles USING (snapshot, track_id)
WHERE has_all_particle_lists;

-- bound_particles: a list is not n_bound long, or lacks most_bound_id
SELECT snapshot, track_id
FROM bound_particles JOIN subhaloes USING (snapshot, track_id)
WHERE $snapshots AND (list_count(particle_ids) <> n_bound OR NOT list_contains(particle_ids, most_bound_id));

-- bound_particles: a particle is bound twice
SELECT snapshot, particle_id
FROM (SELECT snapshot, unnest(particle_ids) AS particle_id FROM bound_particles WHERE $snapshots)
GROUP BY ALL HAVING count(*) > 1;

-- events: an unknown kind
SELECT snapshot, track_id FROM events
WHERE kind NOT IN ('birth', 'infall', 'ejection', 'host_change', 'central_swap', 'sinking', 'disruption', 'revival');

-- events: births, endings and revivals are not where tracks start, stop and resume
WITH steps AS (
    SELECT snapshot, lag(snapshot) OVER run AS preceding, lead(snapshot) OVER run AS following
    FROM snapshots WINDOW run AS (ORDER BY snapshot)
), lives AS (
    SELECT snapshot, track_id, preceding, following,
           lag(snapshot) OVER life AS earlier, lead(snapshot) OVER life AS later
    FROM subhaloes JOIN steps USING (snapshot) WINDOW life AS (PARTITION BY track_id ORDER BY snapshot)
), expected AS (
    SELECT snapshot, track_id, if(earlier IS NULL, 'birth', 'revival') AS change
    FROM lives WHERE earlier IS NULL OR earlier < preceding
    UNION ALL
    SELECT following, track_id, 'ending' FROM lives WHERE later IS DISTINCT FROM following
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
WHERE coalesce(e.kind, 'revival') = 'revival';

-- tracks: not what subhaloes holds
SELECT track_id
FROM tracks AS t FULL JOIN (
    SELECT track_id, min(snapshot) AS birth, max(snapshot) AS last, count(*) AS n,
           max(m_bound) AS heaviest, max(v_max) AS fastest
    FROM subhaloes GROUP BY track_id
) USING (track_id)
WHERE (birth_snapshot, last_snapshot, n_snapshots, m_peak, v_peak)
      IS DISTINCT FROM (birth, last, n, heaviest, fastest);

-- tracks: the fate or the descendant is not that of events and links
SELECT t.track_id
FROM tracks AS t
LEFT JOIN (FROM events WHERE kind = 'sinking') AS e USING (track_id)
LEFT JOIN (FROM links WHERE kind = 'merger') AS l USING (track_id)
WHERE t.descendant_track_id IS DISTINCT FROM l.descendant_track_id
   OR fate <> CASE WHEN e.kind IS NOT NULL THEN 'sunk'
                   WHEN last_snapshot < (SELECT max(snapshot) FROM snapshots) THEN 'disrupted' ELSE 'alive' END;

-- tracks: the origin is not how the track began
SELECT t.track_id
FROM tracks AS t JOIN subhaloes AS s ON s.track_id = t.track_id AND s.snapshot = t.birth_snapshot
WHERE origin <> CASE WHEN origin_track_id IS NOT NULL THEN 'splinter'
                     WHEN rank > 0 THEN 'phase_space'
                     ELSE 'halo' END;

-- tree_nodes: a subhalo has no node
SELECT snapshot, track_id FROM subhaloes ANTI JOIN tree_nodes USING (snapshot, track_id);

-- tree_nodes: the descendant is not that of links
SELECT n.snapshot, n.track_id
FROM tree_nodes AS n
LEFT JOIN (FROM links WHERE kind <> 'splinter') AS l ON l.snapshot = n.snapshot AND l.track_id = n.track_id
LEFT JOIN tree_nodes AS d ON d.snapshot = l.descendant_snapshot AND d.track_id = l.descendant_track_id
WHERE n.descendant_id IS DISTINCT FROM d.node_id;

-- tree_nodes: not numbered depth first
WITH progenitors AS (
    SELECT descendant_id AS node_id, min(node_id) AS first_id, max(last_progenitor_id) AS last_id,
           sum(last_progenitor_id - node_id + 1) AS size, arg_min(main_leaf_id, node_id) AS leaf_id
    FROM tree_nodes GROUP BY descendant_id
)
SELECT snapshot, track_id FROM tree_nodes LEFT JOIN progenitors USING (node_id)
WHERE first_progenitor_id IS DISTINCT FROM first_id OR first_id <> node_id + 1
   OR last_progenitor_id <> coalesce(last_id, node_id) OR last_progenitor_id <> node_id + coalesce(size, 0)
   OR main_leaf_id <> coalesce(leaf_id, node_id);

-- tree_nodes: the root, forest or next progenitor disagrees with the descendant
SELECT n.snapshot, n.track_id FROM tree_nodes AS n LEFT JOIN tree_nodes AS d ON d.node_id = n.descendant_id
WHERE n.root_id <> coalesce(d.root_id, n.node_id) OR n.forest_id <> d.forest_id OR n.forest_id > n.root_id
   OR (n.track_id = d.track_id AND n.node_id <> d.node_id + 1)
   OR n.next_progenitor_id
      IS DISTINCT FROM CASE WHEN n.last_progenitor_id < d.last_progenitor_id THEN n.last_progenitor_id + 1 END;

-- tree_nodes: a host lies in two forests
SELECT snapshot, host_id FROM subhaloes JOIN tree_nodes USING (snapshot, track_id)
WHERE host_id IS NOT NULL GROUP BY snapshot, host_id HAVING min(forest_id) <> max(forest_id);

-- external_links: not forward in time, or more than one descendant
SELECT finder, snapshot, subhalo_id FROM external_links GROUP BY ALL
HAVING min(descendant_snapshot) <= snapshot OR count(*) FILTER (kind <> 'splinter') > 1;

-- matches: the category is not what the two matches say
SELECT a.finder, a.snapshot, a.side, a.track_id, a.subhalo_id
FROM matches AS a
LEFT JOIN matches AS b
    ON b.finder = a.finder AND b.snapshot = a.snapshot AND b.track_id = a.track_id
   AND b.subhalo_id = a.subhalo_id AND b.side <> a.side
WHERE a.category <> CASE WHEN a.track_id IS NULL OR a.subhalo_id IS NULL THEN 'unmatched'
                         WHEN b.side IS NULL THEN 'unilateral' ELSE 'bilateral' END;

-- sizes: a size or a profile of no known subhalo
SELECT finder, snapshot, subhalo_id
FROM (SELECT finder, snapshot, subhalo_id FROM sizes UNION SELECT finder, snapshot, subhalo_id FROM profiles)
ANTI JOIN (
    SELECT 'hbt-db' AS finder, snapshot, track_id AS subhalo_id FROM subhaloes
    UNION ALL
    SELECT finder, snapshot, subhalo_id FROM external_subhaloes
) USING (finder, snapshot, subhalo_id);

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
