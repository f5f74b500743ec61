-- Macros that the views and named queries share. Names that start with an underscore are private.

-- A public macro that reads tables ends in LIMIT with this, which each file stores under a name of its own.
CREATE OR REPLACE MACRO _own_catalogue() AS NULL::BIGINT;
CREATE OR REPLACE MACRO _name_of_tie() AS '_own_catalogue';

-- The traced snapshot nearest in expansion to a redshift.
CREATE OR REPLACE MACRO snapshot_at(z) AS (
    SELECT arg_min(s.snapshot, abs(ln((1 + s.redshift) / (1 + z)))) FROM snapshots AS s LIMIT _own_catalogue()
);

-- p - q, the short way round a periodic box; the box is NULL if there is none.
CREATE OR REPLACE MACRO periodic_offset(p, q, box) AS
    p::DOUBLE - q - coalesce(box * round((p::DOUBLE - q) / box), 0);

-- Comoving distance between two rows that have x, y and z.
CREATE OR REPLACE MACRO periodic_distance(p, q, box) AS
    sqrt(periodic_offset(p.x, q.x, box) ** 2 + periodic_offset(p.y, q.y, box) ** 2
         + periodic_offset(p.z, q.z, box) ** 2);

-- Bins have edges at whole multiples of their width in log10. The nudge keeps 1000 out of the bin below.
CREATE OR REPLACE MACRO _bin(amount, dex) AS floor(log10(amount::DOUBLE) / dex + 1e-9);

-- The nodes of a table or CTE that holds rows of _stretches.
CREATE OR REPLACE MACRO _nodes(stretches) AS TABLE
    SELECT (SELECT list(e.snapshot ORDER BY e.snapshot) FROM snapshots AS e)[last_step - back] AS snapshot,
           s.track_id, latest_id + back AS node_id, if(back = 0, s.descendant_id, node_id - 1) AS descendant_id,
           if(last_progenitor_id > node_id, node_id + 1, NULL) AS first_progenitor_id,
           if(back = 0, s.next_progenitor_id, NULL) AS next_progenitor_id,
           last_progenitor_id, main_leaf_id, root_id, forest_id
    FROM (SELECT *, unnest(range(n_nodes)) AS back FROM query_table(stretches)) AS s
    -- hbt-db's own readers bring the index up to date for themselves. Other clients cannot.
    WHERE (SELECT if((SELECT max(i.snapshot) FROM _indexed AS i) IS NOT DISTINCT FROM max(e.snapshot), true,
                     error('The trace has not ended, so its trees are not numbered yet. Repeat hbt-db trace.'))
           FROM snapshots AS e);

-- Our rows or an imported finder's, alike. The planner drops the half that cannot match.
CREATE OR REPLACE MACRO _subhaloes(label) AS TABLE
    SELECT s.snapshot, s.track_id AS subhalo_id, s.track_id, s.host_id, rank, n_bound, m_bound,
           x, y, z, vx, vy, vz, v_max, m_peak, v_peak, r_half
    FROM subhaloes AS s WHERE label = 'hbt-db'
    UNION ALL
    SELECT s.snapshot, s.subhalo_id, s.track_id, s.host_id, rank, n_bound, m_bound,
           x, y, z, vx, vy, vz, v_max, m_peak, v_peak, r_half
    FROM external_subhaloes AS s WHERE label <> 'hbt-db' AND s.finder = label;

CREATE OR REPLACE MACRO _hosts(label, definition) AS TABLE
    SELECT h.snapshot, h.host_id, x, y, z,
           CASE definition WHEN 'vir' THEN m_vir WHEN '200c' THEN m200c WHEN '200m' THEN m200m
                           WHEN 'fof' THEN m_fof
                           ELSE error('definition must be vir, 200c, 200m or fof') END AS host_mass,
           CASE definition WHEN 'vir' THEN r_vir WHEN '200c' THEN r200c WHEN '200m' THEN r200m
                           END::DOUBLE AS host_radius
    FROM (
        SELECT h.snapshot, h.host_id, x, y, z, m_fof, m200c, r200c, m200m, r200m, m_vir, r_vir
        FROM hosts AS h WHERE label = 'hbt-db'
        UNION ALL
        SELECT h.snapshot, h.host_id, x, y, z, m_fof, m200c, r200c, m200m, r200m, m_vir, r_vir
        FROM external_hosts AS h WHERE label <> 'hbt-db' AND h.finder = label
    ) AS h;

-- Rockstar's masses do, and ours do not. Of a converted table with satellites, only its user knows.
CREATE OR REPLACE MACRO _masses_include_subhaloes() AS (
    SELECT coalesce(
        (SELECT bool_or((settings ->> 'masses_include_subhaloes')::BOOLEAN) FROM commands WHERE command = 'convert'),
        CASE WHEN converted_from = 'consistent-trees' THEN true
             WHEN converted_from = 'table' AND EXISTS (FROM sat_of_sat) THEN NULL ELSE false END
    ) FROM simulation
);

-- The bound mass in a zoom's low-resolution particles; NULL where that was not recorded.
CREATE OR REPLACE MACRO _boundary_masses(label) AS TABLE
    SELECT s.snapshot, s.track_id AS subhalo_id, s.track_id AS track, s.host_id, s.m_bound, s.m_boundary
    FROM subhaloes AS s WHERE label = 'hbt-db'
    UNION ALL
    SELECT s.snapshot, s.subhalo_id, s.track_id, s.host_id, s.m_bound,
           CASE WHEN s.m_bound_by_type NOT NULL AND boundary_types NOT NULL
                THEN coalesce(list_sum([s.m_bound_by_type[t + 1] FOR t IN boundary_types]), 0) END
    FROM external_subhaloes AS s, simulation WHERE label <> 'hbt-db' AND s.finder = label;

-- Those of a snapshot that have at most a share of their mass in such particles.
CREATE OR REPLACE MACRO _clean_subhaloes(label, number, share) AS TABLE
    SELECT b.subhalo_id FROM _boundary_masses(label) AS b
    WHERE b.snapshot = number AND b.m_boundary <= share * b.m_bound;

-- The others, of all snapshots, for an ANTI JOIN.
CREATE OR REPLACE MACRO _contaminated(label, share) AS TABLE
    SELECT b.snapshot, b.subhalo_id, b.track AS track_id FROM _boundary_masses(label) AS b
    WHERE share < 1 AND NOT coalesce(b.m_boundary <= share * b.m_bound, false);

-- A host's share is that of its subhaloes together or, if larger, that of all matter in its spheres.
CREATE OR REPLACE MACRO _contaminated_hosts(label, share) AS TABLE
    SELECT b.snapshot, b.host_id FROM _boundary_masses(label) AS b WHERE share < 1 AND b.host_id NOT NULL
    GROUP BY ALL HAVING NOT coalesce(sum(b.m_boundary) <= share * sum(b.m_bound), false)
    UNION ALL
    SELECT h.snapshot, h.host_id FROM hosts AS h WHERE label = 'hbt-db' AND h.contamination > share;

CREATE OR REPLACE MACRO _clean_hosts(label, number, share) AS TABLE
    SELECT DISTINCT b.host_id FROM _boundary_masses(label) AS b
    ANTI JOIN (FROM _contaminated_hosts(label, share) AS c WHERE c.snapshot = number) AS c USING (host_id)
    WHERE b.snapshot = number AND b.host_id NOT NULL;

CREATE OR REPLACE MACRO _links(label) AS TABLE
    SELECT snapshot, track_id, descendant_snapshot, descendant_track_id, kind
    FROM links WHERE label = 'hbt-db'
    UNION ALL
    SELECT snapshot, track_id, descendant_snapshot, descendant_track_id, kind
    FROM external_links WHERE label <> 'hbt-db' AND finder = label;

-- The snapshots that a finder covers; `step` counts them, whatever gaps their numbers have.
CREATE OR REPLACE MACRO _snapshots(label) AS TABLE
    SELECT snapshot, redshift, time, row_number() OVER (ORDER BY snapshot) AS step,
           snapshot = max(snapshot) OVER () AS is_last
    FROM snapshots
    WHERE label = 'hbt-db' OR snapshot IN (SELECT snapshot FROM external_snapshots WHERE finder = label);

-- Each subhalo beside the one before and the one after it on its track.
CREATE OR REPLACE MACRO _branch_steps(label) AS TABLE
    SELECT snapshot, track_id, host_id, rank, n_bound, m_bound, redshift, time, step, is_last,
           lag(n_bound) OVER life AS n_before, lead(n_bound) OVER life AS n_after,
           lead(m_bound) OVER life AS m_after, lead(snapshot) OVER life AS next_snapshot,
           lead(step) OVER life AS next_step, lead(time) OVER life AS next_time,
           lead(host_id) OVER life AS next_host_id
    FROM _subhaloes(label) JOIN _snapshots(label) USING (snapshot)
    WINDOW life AS (PARTITION BY track_id ORDER BY snapshot);

-- A row for each fault of a branch; `size` is the particle count that a threshold applies to.
CREATE OR REPLACE MACRO _branch_faults(label) AS TABLE
    -- The branch alone names a few suspects; only those are looked up in the links.
    WITH suspects AS MATERIALIZED (
        FROM (
            SELECT snapshot, track_id, host_id, rank, n_before, n_bound, n_after, m_bound, next_snapshot, unnest([
                if(n_before IS NULL AND step > 1, 'birth', NULL),
                if(n_after IS NULL AND NOT is_last, 'end', NULL),
                if(next_step > step + 1, 'gap', NULL),
                CASE WHEN n_before IS NULL OR n_after IS NULL THEN NULL
                     WHEN n_bound > 1.5 * greatest(n_before, n_after) THEN 'spike'
                     WHEN 1.5 * n_bound < least(n_before, n_after) THEN 'dip' END,
                if(n_after > 2 * n_bound, 'doubling', NULL)
            ]) AS fault
            FROM _branch_steps(label)
        ) WHERE fault IS NOT NULL
    ), junctions AS MATERIALIZED (
        FROM _links(label) WHERE kind <> 'main'
    ), mergers_in AS MATERIALIZED (
        SELECT descendant_snapshot AS next_snapshot, descendant_track_id AS track_id, sum(n_bound) AS n_merging
        FROM _subhaloes(label) JOIN junctions USING (snapshot, track_id) WHERE kind = 'merger' GROUP BY ALL
    ), excuses AS (
        SELECT descendant_snapshot AS snapshot, descendant_track_id AS track_id, 'birth' AS fault FROM junctions
        UNION ALL
        SELECT snapshot, track_id, 'end' FROM junctions WHERE kind = 'merger'
    )
    SELECT suspects.*, if(fault IN ('spike', 'dip'), least(n_before, n_after), n_bound) AS size
    FROM suspects LEFT JOIN mergers_in USING (next_snapshot, track_id)
    ANTI JOIN excuses USING (snapshot, track_id, fault)
    WHERE fault <> 'doubling' OR n_after > 2 * (n_bound + coalesce(n_merging, 0));

-- The abundance of the column `amount` of a table. Densities are per resolved volume, and NULL without one.
CREATE OR REPLACE MACRO _abundance(source, dex) AS TABLE
    SELECT 10 ** (bin * dex) AS bin_low, 10 ** ((bin + 1) * dex) AS bin_high, mean, n,
           n / (dex * ln(10)) / resolved_volume AS density,
           sqrt(n) / (dex * ln(10)) / resolved_volume AS density_error,
           sum(n) OVER (ORDER BY bin DESC) / resolved_volume AS cumulative_density
    FROM (
        SELECT _bin(amount, dex) AS bin, avg(amount) AS mean, count(*) AS n
        FROM query_table(source) WHERE amount > 0 GROUP BY bin
    ) CROSS JOIN simulation;

-- The growth measures of the Sussing Merger Trees project, for steps with enough particles at both ends.
CREATE OR REPLACE MACRO _mass_growth(label, fewest) AS TABLE
    SELECT *, (lead(beta) OVER (PARTITION BY track_id ORDER BY snapshot) - beta) / 2 AS xi
    FROM (
        SELECT *, if(n_bound >= fewest AND n_after >= fewest,
                     2 / pi() * atan((next_time + time) * (m_after - m_bound)
                                     / ((next_time - time) * (m_after + m_bound))), NULL) AS beta
        FROM _branch_steps(label)
    )
    QUALIFY beta IS NOT NULL;
