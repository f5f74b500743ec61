-- Rendered from queries/ by `make schema`. Do not edit.

CREATE OR REPLACE MACRO _subhalo_mass_function(given_snapshot, given_finder, given_definition, given_radius, given_min_host_mass, given_max_host_mass, given_relative, given_per_host_mass, given_min_n_bound, given_bin_width) AS TABLE
    WITH chosen AS (
        SELECT *, if(given_relative::BOOLEAN, host_mass, 1) AS unit FROM _hosts(given_finder::VARCHAR, given_definition::VARCHAR)
        WHERE snapshot = given_snapshot::BIGINT AND host_mass > 0 AND host_mass >= given_min_host_mass::DOUBLE AND host_mass < given_max_host_mass::DOUBLE
    ), totals AS (
        SELECT count(*) AS n_hosts, sum(if(given_per_host_mass::BOOLEAN, host_mass, 1)) AS norm,
               10 ** (-3.03) * sum(host_mass * unit ** (-0.9)) AS amplitude
        FROM chosen
    ), satellites AS (
        SELECT s.m_bound / h.unit AS m
        FROM _subhaloes(given_finder::VARCHAR) AS s JOIN chosen AS h USING (snapshot, host_id) CROSS JOIN simulation
        WHERE s.snapshot = given_snapshot::BIGINT AND s.rank > 0 AND s.n_bound >= given_min_n_bound::BIGINT
          AND (given_definition::VARCHAR = 'fof' OR _distance(s, h, box_size) < given_radius::DOUBLE * h.host_radius)
    ), bins AS (
        SELECT _bin(m, given_bin_width::DOUBLE) AS bin, count(*) AS n, sum(m) AS total, sum(m * m) AS squares
        FROM satellites GROUP BY bin
    )
    SELECT 10 ** (bin * given_bin_width::DOUBLE) AS bin_low, 10 ** ((bin + 1) * given_bin_width::DOUBLE) AS bin_high,
           total / n AS mean_mass, n, n_hosts,
           n / (given_bin_width::DOUBLE * ln(10)) / norm AS f_a, sqrt(n) / (given_bin_width::DOUBLE * ln(10)) / norm AS f_a_error,
           total / (bin_high - bin_low) / norm AS f_b, sqrt(squares) / (bin_high - bin_low) / norm AS f_b_error,
           amplitude * mean_mass ** (-0.9) / norm AS power_law
    FROM bins CROSS JOIN totals
    ORDER BY bin;

CREATE OR REPLACE MACRO subhalo_mass_function(snapshot := NULL, finder := 'hbt-db', definition := 'vir', radius := 1, min_host_mass := 0, max_host_mass := 'inf', relative := false, per_host_mass := false, min_n_bound := 0, bin_width := 0.25) AS TABLE
    FROM _subhalo_mass_function(coalesce(snapshot, (SELECT max(latest.snapshot) FROM snapshots AS latest)), finder, definition, radius, min_host_mass, max_host_mass, relative, per_host_mass, min_n_bound, bin_width);

CREATE OR REPLACE MACRO _host_mass_function(given_snapshot, given_finder, given_definition, given_bin_width) AS TABLE
    WITH masses AS (SELECT host_mass AS amount FROM _hosts(given_finder::VARCHAR, given_definition::VARCHAR) WHERE snapshot = given_snapshot::BIGINT)
    SELECT * RENAME (mean AS mean_mass) FROM _abundance('masses', given_bin_width::DOUBLE) ORDER BY bin_low;

CREATE OR REPLACE MACRO host_mass_function(snapshot := NULL, finder := 'hbt-db', definition := 'vir', bin_width := 0.25) AS TABLE
    FROM _host_mass_function(coalesce(snapshot, (SELECT max(latest.snapshot) FROM snapshots AS latest)), finder, definition, bin_width);

CREATE OR REPLACE MACRO _branch_history(given_track_id) AS TABLE
    WITH branch AS MATERIALIZED (
        SELECT snapshot, track_id, host_id, rank, parent_track_id, n_bound, m_bound, v_max, r_half, x, y, z
        FROM subhaloes WHERE track_id = given_track_id::BIGINT
    ), happenings AS (
        SELECT snapshot, string_agg(kind, ', ' ORDER BY kind) AS events,
               min(kind) FILTER (kind IN ('sinking', 'disruption')) AS ending
        FROM events WHERE track_id = given_track_id::BIGINT GROUP BY snapshot
    )
    SELECT s.snapshot, e.scale_factor, e.redshift, e.time, s.track_id, s.host_id, s.rank, s.parent_track_id,
           s.n_bound, s.m_bound, s.v_max, s.r_half, h.central_track_id, h.m200c AS host_m200c,
           h.r200c AS host_r200c, _distance(s, h, box_size) AS distance, source.n_source,
           now.events, later.ending
    FROM branch AS s
    JOIN (SELECT *, lead(snapshot) OVER (ORDER BY snapshot) AS following FROM snapshots) AS e USING (snapshot)
    CROSS JOIN simulation
    LEFT JOIN (FROM hosts SEMI JOIN branch USING (snapshot, host_id)) AS h USING (snapshot, host_id)
    LEFT JOIN (FROM sources WHERE track_id = given_track_id::BIGINT) AS source USING (snapshot)
    LEFT JOIN happenings AS now USING (snapshot)
    LEFT JOIN happenings AS later ON later.snapshot = e.following
    ORDER BY s.snapshot;

CREATE OR REPLACE MACRO branch_history(track_id) AS TABLE
    FROM _branch_history(track_id);

CREATE OR REPLACE MACRO _progenitors(given_track_id, given_snapshot) AS TABLE
    WITH top AS MATERIALIZED (
        SELECT node_id, last_progenitor_id, main_leaf_id, root_id FROM tree_nodes
        WHERE track_id = given_track_id::BIGINT AND coalesce(snapshot = given_snapshot::BIGINT, true) ORDER BY node_id LIMIT 1
    ), tree AS MATERIALIZED (
        SELECT n.*, n.node_id <= top.main_leaf_id AS on_main_branch
        FROM tree_nodes AS n JOIN top ON n.root_id = top.root_id
        WHERE n.node_id >= top.node_id AND n.node_id <= top.last_progenitor_id
    )
    SELECT n.node_id, snapshot, e.redshift, track_id, n.descendant_id, n.first_progenitor_id,
           n.next_progenitor_id, n.last_progenitor_id, n.on_main_branch,
           s.host_id, s.rank, s.n_bound, s.m_bound, s.v_max
    FROM subhaloes AS s JOIN tree AS n USING (snapshot, track_id) JOIN snapshots AS e USING (snapshot)
    ORDER BY n.node_id;

CREATE OR REPLACE MACRO progenitors(track_id, snapshot := NULL) AS TABLE
    FROM _progenitors(track_id, snapshot);

CREATE OR REPLACE MACRO _descendants(given_track_id, given_snapshot) AS TABLE
    WITH origin AS MATERIALIZED (
        SELECT node_id, root_id FROM tree_nodes
        WHERE track_id = given_track_id::BIGINT AND coalesce(snapshot = given_snapshot::BIGINT, true) ORDER BY node_id DESC LIMIT 1
    ), chain AS MATERIALIZED (
        SELECT n.* FROM tree_nodes AS n JOIN origin ON n.root_id = origin.root_id
        WHERE n.node_id <= origin.node_id AND n.last_progenitor_id >= origin.node_id
    )
    SELECT n.node_id, snapshot, e.redshift, track_id, s.host_id, s.rank, s.n_bound, s.m_bound, s.v_max
    FROM subhaloes AS s JOIN chain AS n USING (snapshot, track_id) JOIN snapshots AS e USING (snapshot)
    ORDER BY snapshot;

CREATE OR REPLACE MACRO descendants(track_id, snapshot := NULL) AS TABLE
    FROM _descendants(track_id, snapshot);

CREATE OR REPLACE MACRO _host_hierarchy(given_snapshot, given_host_id) AS TABLE
    WITH host AS (
        FROM hosts WHERE snapshot = given_snapshot::BIGINT AND coalesce(host_id = given_host_id::BIGINT, true)
        ORDER BY n_particles DESC, host_id LIMIT 1
    ), members AS (
        SELECT s.*, _distance(s, h, box_size) AS distance
        FROM subhaloes AS s JOIN host AS h USING (snapshot, host_id) CROSS JOIN simulation
        WHERE s.snapshot = given_snapshot::BIGINT
    ), lineage AS (
        SELECT track_id, ancestor_track_id, levels FROM sat_of_sat WHERE snapshot = given_snapshot::BIGINT
        UNION ALL
        SELECT track_id, track_id, 0 FROM members
    ), paths AS (
        SELECT l.track_id, list(a.track_id ORDER BY levels DESC) AS path, list(a.rank ORDER BY levels DESC) AS ranks
        FROM lineage AS l JOIN members AS a ON a.track_id = l.ancestor_track_id GROUP BY l.track_id
    )
    SELECT host_id, track_id, parent_track_id, depth, rank, n_bound, m_bound, v_max, distance, path
    FROM members JOIN paths USING (track_id)
    ORDER BY ranks;

CREATE OR REPLACE MACRO host_hierarchy(snapshot := NULL, host_id := NULL) AS TABLE
    FROM _host_hierarchy(coalesce(snapshot, (SELECT max(latest.snapshot) FROM snapshots AS latest)), host_id);
