-- Rendered from queries/ by `make schema`. Do not edit.

CREATE OR REPLACE MACRO subhalo_mass_function(snapshot := NULL, finder := 'hbt-db', definition := 'vir', radius := 1, min_host_mass := 0, max_host_mass := 'inf', relative := false, per_host_mass := false, min_n_bound := 0, bin_width := 0.25, max_contamination := 1) AS TABLE FROM (
    WITH clean_hosts AS (
        FROM _clean_hosts(finder::VARCHAR, coalesce(snapshot, (SELECT max(latest.snapshot) FROM snapshots AS latest))::BIGINT, max_contamination::DOUBLE)
    ), clean_subhaloes AS (
        FROM _clean_subhaloes(finder::VARCHAR, coalesce(snapshot, (SELECT max(latest.snapshot) FROM snapshots AS latest))::BIGINT, max_contamination::DOUBLE)
    ), chosen AS (
        SELECT *, if(relative::BOOLEAN, host_mass, 1) AS unit FROM _hosts(finder::VARCHAR, definition::VARCHAR) AS h
        WHERE h.snapshot = coalesce(snapshot, (SELECT max(latest.snapshot) FROM snapshots AS latest))::BIGINT AND host_mass > 0
          AND host_mass >= min_host_mass::DOUBLE AND host_mass < max_host_mass::DOUBLE
          AND (max_contamination::DOUBLE >= 1 OR h.host_id IN (FROM clean_hosts))
    ), totals AS (
        SELECT count(*) AS n_hosts, sum(if(per_host_mass::BOOLEAN, host_mass, 1)) AS norm,
               10 ** (-3.03) * sum(host_mass * unit ** (-0.9)) AS amplitude
        FROM chosen
    ), satellites AS (
        SELECT s.m_bound / h.unit AS m
        FROM _subhaloes(finder::VARCHAR) AS s JOIN chosen AS h USING (host_id) CROSS JOIN simulation
        WHERE s.snapshot = coalesce(snapshot, (SELECT max(latest.snapshot) FROM snapshots AS latest))::BIGINT AND s.rank > 0 AND coalesce(s.n_bound, 0) >= min_n_bound::BIGINT
          AND (max_contamination::DOUBLE >= 1 OR s.subhalo_id IN (FROM clean_subhaloes))
          AND (definition::VARCHAR = 'fof' OR periodic_distance(s, h, box_size) < radius::DOUBLE * h.host_radius)
    ), bins AS (
        SELECT _bin(m, bin_width::DOUBLE) AS bin, count(*) AS n, sum(m) AS total, sum(m * m) AS squares
        FROM satellites GROUP BY bin
    )
    SELECT 10 ** (bin * bin_width::DOUBLE) AS bin_low, 10 ** ((bin + 1) * bin_width::DOUBLE) AS bin_high,
           total / n AS mean_mass, n, n_hosts,
           n / (bin_width::DOUBLE * ln(10)) / norm AS f_a, sqrt(n) / (bin_width::DOUBLE * ln(10)) / norm AS f_a_error,
           total / (bin_high - bin_low) / norm AS f_b, sqrt(squares) / (bin_high - bin_low) / norm AS f_b_error,
           amplitude * mean_mass ** (-0.9) / norm AS power_law
    FROM bins CROSS JOIN totals
    ORDER BY bin
) LIMIT _own_catalogue();

CREATE OR REPLACE MACRO host_mass_function(snapshot := NULL, finder := 'hbt-db', definition := 'vir', bin_width := 0.25, max_contamination := 1) AS TABLE FROM (
    WITH clean_hosts AS (
        FROM _clean_hosts(finder::VARCHAR, coalesce(snapshot, (SELECT max(latest.snapshot) FROM snapshots AS latest))::BIGINT, max_contamination::DOUBLE)
    ), masses AS (
        SELECT host_mass AS amount FROM _hosts(finder::VARCHAR, definition::VARCHAR) AS h WHERE h.snapshot = coalesce(snapshot, (SELECT max(latest.snapshot) FROM snapshots AS latest))::BIGINT
          AND (max_contamination::DOUBLE >= 1 OR h.host_id IN (FROM clean_hosts))
    )
    SELECT * RENAME (mean AS mean_mass) FROM _abundance('masses', bin_width::DOUBLE) ORDER BY bin_low
) LIMIT _own_catalogue();

CREATE OR REPLACE MACRO branch_history(track_id, finder := 'hbt-db') AS TABLE FROM (
    WITH wanted AS MATERIALIZED (
        SELECT unnest([track_id], recursive := true) AS id
    ), own AS MATERIALIZED (
        SELECT s.snapshot, s.track_id, s.host_id, s.rank, s.parent_track_id, s.n_bound, s.m_bound, s.v_max, s.r_half,
               s.x, s.y, s.z
        FROM subhaloes AS s SEMI JOIN wanted ON s.track_id = id WHERE finder::VARCHAR = 'hbt-db'
    ), steps AS (
        SELECT s.* EXCLUDE (x, y, z), h.central_track_id, h.m200c AS host_m200c, h.r200c AS host_r200c,
               periodic_distance(s, h, simulation.box_size) AS distance, o.n_source
        FROM own AS s
        LEFT JOIN (FROM hosts WHERE rowid IN (SELECT rowid FROM hosts SEMI JOIN own USING (snapshot, host_id))) AS h
            ON h.snapshot = s.snapshot AND h.host_id = s.host_id
        LEFT JOIN (FROM sources SEMI JOIN wanted ON sources.track_id = id) AS o
            ON o.snapshot = s.snapshot AND o.track_id = s.track_id
        CROSS JOIN simulation
        UNION ALL BY NAME
        SELECT s.snapshot, s.track_id, s.host_id, s.rank, s.n_bound, s.m_bound, s.v_max, s.r_half,
               c.track_id AS central_track_id, h.m200c AS host_m200c, h.r200c AS host_r200c,
               periodic_distance(s, h, simulation.box_size) AS distance
        FROM external_subhaloes AS s SEMI JOIN wanted ON s.track_id = id
        LEFT JOIN external_hosts AS h ON h.finder = s.finder AND h.snapshot = s.snapshot AND h.host_id = s.host_id
        LEFT JOIN external_subhaloes AS c
            ON c.finder = h.finder AND c.snapshot = h.snapshot AND c.subhalo_id = h.central_subhalo_id
        CROSS JOIN simulation
        WHERE finder::VARCHAR <> 'hbt-db' AND s.finder = finder::VARCHAR
    ), happenings AS (
        SELECT snapshot, id, string_agg(kind, ', ' ORDER BY kind) AS events,
               min(kind) FILTER (kind IN ('sinking', 'disruption')) AS ending
        FROM events JOIN (SELECT DISTINCT id FROM wanted) ON events.track_id = id
        WHERE finder::VARCHAR = 'hbt-db' GROUP BY snapshot, id
    )
    SELECT s.snapshot, e.scale_factor, e.redshift, e.time, s.* EXCLUDE (snapshot), now.events, later.ending
    FROM steps AS s
    JOIN (SELECT *, lead(snapshot) OVER (ORDER BY snapshot) AS following FROM snapshots) AS e USING (snapshot)
    LEFT JOIN happenings AS now ON now.snapshot = s.snapshot AND now.id = s.track_id
    LEFT JOIN happenings AS later ON later.snapshot = e.following AND later.id = s.track_id
    ORDER BY s.track_id, s.snapshot
) LIMIT _own_catalogue();

CREATE OR REPLACE MACRO progenitors(track_id, snapshot := NULL) AS TABLE FROM (
    WITH top AS MATERIALIZED (
        SELECT n.node_id AS top_id, n.last_progenitor_id AS end_id, n.main_leaf_id AS leaf_id
        FROM tree_nodes AS n WHERE n.track_id = track_id::BIGINT AND coalesce(n.snapshot = snapshot::BIGINT, true)
        ORDER BY n.node_id LIMIT 1
    ), stretches AS MATERIALIZED (
        FROM _stretches SEMI JOIN top ON latest_id + n_nodes > top_id AND latest_id <= end_id
    ), nodes AS MATERIALIZED (
        SELECT n.*, n.node_id <= leaf_id AS on_main_branch FROM _nodes('stretches') AS n JOIN top ON n.node_id >= top_id
    )
    SELECT n.node_id, n.snapshot, e.redshift, n.track_id, n.descendant_id, n.first_progenitor_id,
           n.next_progenitor_id, n.last_progenitor_id, n.on_main_branch, s.host_id, s.rank, s.n_bound, s.m_bound, s.v_max
    FROM nodes AS n
    JOIN subhaloes AS s ON s.snapshot = n.snapshot AND s.track_id = n.track_id
    JOIN snapshots AS e ON e.snapshot = n.snapshot
    ORDER BY n.node_id
) LIMIT _own_catalogue();

CREATE OR REPLACE MACRO descendants(track_id, snapshot := NULL) AS TABLE FROM (
    WITH origin AS MATERIALIZED (
        SELECT max(n.node_id) AS origin_id
        FROM tree_nodes AS n WHERE n.track_id = track_id::BIGINT AND coalesce(n.snapshot = snapshot::BIGINT, true)
    ), stretches AS MATERIALIZED (
        FROM _stretches SEMI JOIN origin ON latest_id <= origin_id AND last_progenitor_id >= origin_id
    ), chain AS MATERIALIZED (
        FROM _nodes('stretches') SEMI JOIN origin ON node_id <= origin_id
    )
    SELECT n.node_id, s.snapshot, e.redshift, s.track_id, s.host_id, s.rank, s.n_bound, s.m_bound, s.v_max
    FROM chain AS n
    JOIN subhaloes AS s ON s.snapshot = n.snapshot AND s.track_id = n.track_id
    JOIN snapshots AS e ON e.snapshot = s.snapshot
    ORDER BY s.snapshot
) LIMIT _own_catalogue();

CREATE OR REPLACE MACRO host_hierarchy(snapshot := NULL, host_id := NULL) AS TABLE FROM (
    WITH host AS (
        FROM hosts AS h WHERE h.snapshot = coalesce(snapshot, (SELECT max(latest.snapshot) FROM snapshots AS latest))::BIGINT AND coalesce(h.host_id = host_id::BIGINT, true)
        ORDER BY n_particles DESC, h.host_id LIMIT 1
    ), members AS (
        SELECT s.*, periodic_distance(s, h, simulation.box_size) AS distance
        FROM subhaloes AS s JOIN host AS h ON h.host_id = s.host_id CROSS JOIN simulation
        WHERE s.snapshot = coalesce(snapshot, (SELECT max(latest.snapshot) FROM snapshots AS latest))::BIGINT
    ), lineage AS (
        SELECT track_id, ancestor_track_id, levels FROM sat_of_sat WHERE sat_of_sat.snapshot = coalesce(snapshot, (SELECT max(latest.snapshot) FROM snapshots AS latest))::BIGINT
        UNION ALL
        SELECT track_id, track_id, 0 FROM members
    ), paths AS (
        SELECT l.track_id, list(a.track_id ORDER BY levels DESC) AS path, list(a.rank ORDER BY levels DESC) AS ranks
        FROM lineage AS l JOIN members AS a ON a.track_id = l.ancestor_track_id GROUP BY l.track_id
    )
    SELECT members.host_id, track_id, parent_track_id, depth, rank, n_bound, m_bound, v_max, distance, path
    FROM members JOIN paths USING (track_id)
    ORDER BY ranks
) LIMIT _own_catalogue();
