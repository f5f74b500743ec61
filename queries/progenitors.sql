-- What is the merger tree below one subhalo?
--
-- The subhalo itself and every node that leads to it by main and merger links, in depth-first order.
--
-- $track_id  TRACK            the track at the top of the tree
-- $snapshot  SNAPSHOT = NULL  where on that track to start; by default its last snapshot
WITH top AS MATERIALIZED (
    SELECT node_id, last_progenitor_id, main_leaf_id, root_id FROM tree_nodes AS n
    WHERE n.track_id = $track_id AND coalesce(n.snapshot = $snapshot, true) ORDER BY node_id LIMIT 1
), tree AS MATERIALIZED (
    SELECT n.*, n.node_id <= top.main_leaf_id AS on_main_branch
    FROM tree_nodes AS n JOIN top ON n.root_id = top.root_id
    WHERE n.node_id >= top.node_id AND n.node_id <= top.last_progenitor_id
)
SELECT n.node_id, n.snapshot, e.redshift, n.track_id, n.descendant_id, n.first_progenitor_id,
       n.next_progenitor_id, n.last_progenitor_id, n.on_main_branch,
       s.host_id, s.rank, s.n_bound, s.m_bound, s.v_max
FROM subhaloes AS s
JOIN tree AS n ON n.snapshot = s.snapshot AND n.track_id = s.track_id
JOIN snapshots AS e ON e.snapshot = n.snapshot
ORDER BY n.node_id
