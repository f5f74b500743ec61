-- The views. A unit stands in square brackets at the end of a comment.

CREATE OR REPLACE VIEW tree_nodes AS FROM _nodes('_stretches');

COMMENT ON VIEW tree_nodes IS 'One row per subhalo, in depth-first order; the IDs change if the trace is extended';
COMMENT ON COLUMN tree_nodes.snapshot IS 'The snapshot';
COMMENT ON COLUMN tree_nodes.track_id IS 'The track';
COMMENT ON COLUMN tree_nodes.node_id IS 'Depth-first number: a node, then each progenitor''s subtree in turn';
COMMENT ON COLUMN tree_nodes.descendant_id IS 'Node at the end of its main or merger link';
COMMENT ON COLUMN tree_nodes.first_progenitor_id IS 'Its main progenitor, which is node_id + 1';
COMMENT ON COLUMN tree_nodes.next_progenitor_id IS 'The next progenitor of the same descendant';
COMMENT ON COLUMN tree_nodes.last_progenitor_id IS 'Its subtree is the nodes from node_id to this one';
COMMENT ON COLUMN tree_nodes.main_leaf_id IS 'Its main branch is the nodes from node_id to this one';
COMMENT ON COLUMN tree_nodes.root_id IS 'The end of its chain of descendants';
COMMENT ON COLUMN tree_nodes.forest_id IS 'Lowest node_id of the trees that ever share a host with it';

CREATE OR REPLACE VIEW mergers AS
SELECT l.snapshot, l.track_id, l.descendant_snapshot, l.descendant_track_id, t.fate,
       t.last_isolation_snapshot, lighter.m_bound AS m_secondary, heavier.m_bound AS m_primary,
       lighter.m_bound / heavier.m_bound AS mass_ratio, secondary.n_bound AS last_n_bound,
       periodic_distance(secondary, survivor, simulation.box_size) AS last_separation,
       last_separation / h.r200c AS last_r_over_r200c
FROM links AS l
JOIN tracks AS t ON t.track_id = l.track_id
JOIN subhaloes AS secondary ON secondary.snapshot = l.snapshot AND secondary.track_id = l.track_id
LEFT JOIN subhaloes AS survivor ON survivor.snapshot = l.snapshot AND survivor.track_id = l.descendant_track_id
LEFT JOIN hosts AS h ON h.snapshot = l.snapshot AND h.host_id = survivor.host_id
CROSS JOIN simulation
LEFT JOIN subhaloes AS lighter
    ON lighter.snapshot = t.last_isolation_snapshot AND lighter.track_id = l.track_id
LEFT JOIN subhaloes AS heavier
    ON heavier.snapshot = t.last_isolation_snapshot AND heavier.track_id = l.descendant_track_id
WHERE l.kind = 'merger';

COMMENT ON VIEW mergers IS 'One row per track that ends in another';
COMMENT ON COLUMN mergers.snapshot IS 'Last snapshot in which the secondary is resolved';
COMMENT ON COLUMN mergers.track_id IS 'The secondary: the track that ends';
COMMENT ON COLUMN mergers.descendant_snapshot IS 'First snapshot after the merger';
COMMENT ON COLUMN mergers.descendant_track_id IS 'The primary: the track that goes on';
COMMENT ON COLUMN mergers.fate IS 'How the secondary ended: sunk or disrupted';
COMMENT ON COLUMN mergers.last_isolation_snapshot IS 'Last snapshot of the secondary at rank 0; NULL if none';
COMMENT ON COLUMN mergers.m_secondary IS 'Bound mass of the secondary then [Msun/h]';
COMMENT ON COLUMN mergers.m_primary IS 'Bound mass of the primary then; NULL if it was not resolved [Msun/h]';
COMMENT ON COLUMN mergers.mass_ratio IS 'm_secondary / m_primary; it can exceed 1';
COMMENT ON COLUMN mergers.last_n_bound IS 'Particles of the secondary when last resolved; near min_bound, it merely faded';
COMMENT ON COLUMN mergers.last_separation IS 'Its distance from the primary then; NULL if that was not resolved [comoving Mpc/h]';
COMMENT ON COLUMN mergers.last_r_over_r200c IS 'That distance over the r200c of the host of the primary';

CREATE OR REPLACE VIEW host_links AS
SELECT c.snapshot, c.host_id, c.track_id AS central_track_id, l.descendant_snapshot,
       d.host_id AS descendant_host_id, l.kind = 'main' AND d.rank = 0 AS is_main
FROM subhaloes AS c
JOIN links AS l ON l.snapshot = c.snapshot AND l.track_id = c.track_id
JOIN subhaloes AS d ON d.snapshot = l.descendant_snapshot AND d.track_id = l.descendant_track_id
WHERE c.rank = 0 AND c.host_id IS NOT NULL AND l.kind <> 'splinter';

COMMENT ON VIEW host_links IS 'One row per host whose central has a descendant: the merger trees of hosts';
COMMENT ON COLUMN host_links.snapshot IS 'Snapshot of the host';
COMMENT ON COLUMN host_links.host_id IS 'The host';
COMMENT ON COLUMN host_links.central_track_id IS 'Its central';
COMMENT ON COLUMN host_links.descendant_snapshot IS 'Snapshot of the descendant of that central';
COMMENT ON COLUMN host_links.descendant_host_id IS 'Host of that descendant; NULL for a quasi-halo';
COMMENT ON COLUMN host_links.is_main IS 'Whether the central stays at rank 0, so that this is the main progenitor';

CREATE OR REPLACE VIEW orbits AS
WITH offsets AS (
    SELECT s.snapshot, s.track_id, s.host_id, c.track_id AS central_track_id, h.r200c, h.r200m,
           e.scale_factor, e.hubble,
           periodic_offset(s.x, c.x, simulation.box_size) AS dx,
           periodic_offset(s.y, c.y, simulation.box_size) AS dy,
           periodic_offset(s.z, c.z, simulation.box_size) AS dz,
           s.vx::DOUBLE - c.vx AS dvx, s.vy::DOUBLE - c.vy AS dvy, s.vz::DOUBLE - c.vz AS dvz
    FROM subhaloes AS s
    JOIN hosts AS h ON h.snapshot = s.snapshot AND h.host_id = s.host_id
    JOIN subhaloes AS c ON c.snapshot = s.snapshot AND c.track_id = h.central_track_id
    JOIN snapshots AS e ON e.snapshot = s.snapshot
    CROSS JOIN simulation
    WHERE s.rank > 0
), lengths AS (
    SELECT *, sqrt(dx * dx + dy * dy + dz * dz) AS r FROM offsets
)
SELECT snapshot, track_id, host_id, central_track_id, scale_factor * r AS distance,
       r / r200c AS r_over_r200c, r / r200m AS r_over_r200m,
       (dx * dvx + dy * dvy + dz * dvz) / nullif(r, 0) + hubble * scale_factor * r AS v_radial,
       sqrt((dy * dvz - dz * dvy) ** 2 + (dz * dvx - dx * dvz) ** 2 + (dx * dvy - dy * dvx) ** 2)
           / nullif(r, 0) AS v_tangential
FROM lengths;

COMMENT ON VIEW orbits IS 'One row per satellite in a snapshot: its motion about the central of its host';
COMMENT ON COLUMN orbits.snapshot IS 'The snapshot';
COMMENT ON COLUMN orbits.track_id IS 'The satellite';
COMMENT ON COLUMN orbits.host_id IS 'Its host';
COMMENT ON COLUMN orbits.central_track_id IS 'The central, whose position and velocity are the origin';
COMMENT ON COLUMN orbits.distance IS 'Distance, the short way round a periodic box [physical Mpc/h]';
COMMENT ON COLUMN orbits.r_over_r200c IS 'That distance over the r200c of the host';
COMMENT ON COLUMN orbits.r_over_r200m IS 'That distance over the r200m of the host';
COMMENT ON COLUMN orbits.v_radial IS 'Outward velocity, Hubble flow included; NULL at distance 0 [km/s]';
COMMENT ON COLUMN orbits.v_tangential IS 'Speed across the radius; NULL at distance 0 [km/s]';

-- Each ending of a track, with its last resolved state. A track that revives has several.
CREATE OR REPLACE MACRO _endings() AS TABLE
    SELECT e.track_id, e.snapshot, steps.time, if(e.kind = 'sinking', 'sunk', 'disrupted') AS ending,
           e.other_track_id AS descendant_track_id, s.snapshot AS last_snapshot,
           s.n_bound, s.m_bound, s.r_half, s.m_peak, s.v_peak
    FROM events AS e
    JOIN (SELECT a.snapshot, a.time, lag(a.snapshot) OVER (ORDER BY a.snapshot) AS previous FROM snapshots AS a)
        AS steps ON steps.snapshot = e.snapshot
    JOIN subhaloes AS s ON s.snapshot = steps.previous AND s.track_id = e.track_id
    WHERE e.kind IN ('sinking', 'disruption');

CREATE OR REPLACE VIEW subhaloes_with_orphans AS
SELECT snapshot, track_id, false AS is_orphan, host_id, rank, parent_track_id, n_bound, m_bound, v_max,
       m_peak, v_peak, snapshot AS resolved_snapshot, most_bound_id, x, y, z, vx, vy, vz
FROM subhaloes
UNION ALL BY NAME
SELECT o.snapshot, o.track_id, true AS is_orphan, o.host_id, o.carrier_track_id AS parent_track_id,
       e.m_peak, e.v_peak, e.last_snapshot AS resolved_snapshot, o.most_bound_id,
       o.x, o.y, o.z, o.vx, o.vy, o.vz, e.ending
FROM orphans AS o ASOF LEFT JOIN _endings() AS e ON e.track_id = o.track_id AND e.last_snapshot < o.snapshot;

COMMENT ON VIEW subhaloes_with_orphans IS 'One row per subhalo or orphan in a snapshot, merged ones too; for galaxies use mock_haloes';
COMMENT ON COLUMN subhaloes_with_orphans.snapshot IS 'The snapshot';
COMMENT ON COLUMN subhaloes_with_orphans.track_id IS 'The track';
COMMENT ON COLUMN subhaloes_with_orphans.is_orphan IS 'Whether only its most bound particle is followed';
COMMENT ON COLUMN subhaloes_with_orphans.host_id IS 'Its FoF group; NULL if in none';
COMMENT ON COLUMN subhaloes_with_orphans.rank IS 'As in subhaloes; NULL for an orphan';
COMMENT ON COLUMN subhaloes_with_orphans.parent_track_id IS 'The subhalo whose satellite it is, or that carries it';
COMMENT ON COLUMN subhaloes_with_orphans.n_bound IS 'Bound particles; NULL for an orphan';
COMMENT ON COLUMN subhaloes_with_orphans.m_bound IS 'Their mass; NULL for an orphan [Msun/h]';
COMMENT ON COLUMN subhaloes_with_orphans.v_max IS 'Peak circular velocity; NULL for an orphan [km/s]';
COMMENT ON COLUMN subhaloes_with_orphans.m_peak IS 'Largest m_bound of the track up to this snapshot [Msun/h]';
COMMENT ON COLUMN subhaloes_with_orphans.v_peak IS 'Largest v_max of the track up to this snapshot [km/s]';
COMMENT ON COLUMN subhaloes_with_orphans.resolved_snapshot IS 'Latest snapshot, up to this one, in which it is resolved';
COMMENT ON COLUMN subhaloes_with_orphans.most_bound_id IS 'ID of its most bound particle';
COMMENT ON COLUMN subhaloes_with_orphans.x IS 'Position, x component [comoving Mpc/h]';
COMMENT ON COLUMN subhaloes_with_orphans.y IS 'Position, y component [comoving Mpc/h]';
COMMENT ON COLUMN subhaloes_with_orphans.z IS 'Position, z component [comoving Mpc/h]';
COMMENT ON COLUMN subhaloes_with_orphans.vx IS 'Peculiar velocity, x component [km/s]';
COMMENT ON COLUMN subhaloes_with_orphans.vy IS 'Peculiar velocity, y component [km/s]';
COMMENT ON COLUMN subhaloes_with_orphans.vz IS 'Peculiar velocity, z component [km/s]';
COMMENT ON COLUMN subhaloes_with_orphans.ending IS 'How an orphan came to be one: sunk or disrupted; NULL for a subhalo';
