-- What does one subhalo become?
--
-- The subhalo itself and its chain of descendants by main and merger links, in order of time.
--
-- $track_id  TRACK            the track to start from
-- $snapshot  SNAPSHOT = NULL  where on that track to start; by default its first snapshot
WITH origin AS MATERIALIZED (
    SELECT node_id, root_id
    FROM tree_nodes
    JOIN (SELECT max(node_id) AS node_id FROM _branch($track_id) AS b WHERE coalesce(b.snapshot = $snapshot, true))
        USING (node_id)
), chain AS MATERIALIZED (
    SELECT n.node_id
    FROM tree_nodes AS n JOIN origin ON n.node_id >= origin.root_id AND n.node_id <= origin.node_id
    WHERE n.last_progenitor_id >= origin.node_id
)
SELECT node_id, s.snapshot, e.redshift, s.track_id, s.host_id, s.rank, s.n_bound, s.m_bound, s.v_max
FROM _branches AS s JOIN chain USING (node_id) JOIN snapshots AS e ON e.snapshot = s.snapshot
ORDER BY s.snapshot
