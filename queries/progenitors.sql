-- What is the merger tree below one subhalo?
--
-- The subhalo itself and every node that leads to it by main and merger links, in depth-first order.
--
-- $track_id  TRACK            the track at the top of the tree
-- $snapshot  SNAPSHOT = NULL  where on that track to start; by default its last snapshot
WITH top AS MATERIALIZED (
    SELECT node_id, last_progenitor_id, main_leaf_id
    FROM tree_nodes
    JOIN (SELECT min(node_id) AS node_id FROM _branch($track_id) AS b WHERE coalesce(b.snapshot = $snapshot, true))
        USING (node_id)
), nodes AS MATERIALIZED (
    SELECT n.*, n.node_id <= top.main_leaf_id AS on_main_branch
    FROM tree_nodes AS n JOIN top ON n.node_id >= top.node_id AND n.node_id <= top.last_progenitor_id
), properties AS MATERIALIZED (
    SELECT s.node_id, s.host_id, s.rank, s.n_bound, s.m_bound, s.v_max
    FROM _branches AS s JOIN top ON s.node_id >= top.node_id AND s.node_id <= top.last_progenitor_id
)
SELECT node_id, n.snapshot, e.redshift, n.track_id, n.descendant_id, n.first_progenitor_id,
       n.next_progenitor_id, n.last_progenitor_id, n.on_main_branch, s.* EXCLUDE (node_id)
FROM nodes AS n JOIN properties AS s USING (node_id) JOIN snapshots AS e ON e.snapshot = n.snapshot
ORDER BY node_id
