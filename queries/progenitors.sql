-- What is the merger tree below one subhalo?
--
-- The subhalo itself and every node that leads to it by main and merger links, in depth-first order.
--
-- $track_id  TRACK            the track at the top of the tree
-- $snapshot  SNAPSHOT = NULL  where on that track to start; by default its last snapshot
WITH top AS MATERIALIZED (
    SELECT n.node_id AS top_id, n.last_progenitor_id AS end_id, n.main_leaf_id AS leaf_id
    FROM tree_nodes AS n WHERE n.track_id = $track_id AND coalesce(n.snapshot = $snapshot, true)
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
