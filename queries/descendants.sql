-- What does one subhalo become?
--
-- The subhalo itself and its chain of descendants by main and merger links, in order of time.
--
-- $track_id  TRACK            the track to start from
-- $snapshot  SNAPSHOT = NULL  where on that track to start; by default its first snapshot
WITH origin AS MATERIALIZED (
    SELECT node_id, root_id FROM tree_nodes AS n
    WHERE n.track_id = $track_id AND coalesce(n.snapshot = $snapshot, true) ORDER BY node_id DESC LIMIT 1
), chain AS MATERIALIZED (
    SELECT n.* FROM tree_nodes AS n JOIN origin ON n.root_id = origin.root_id
    WHERE n.node_id <= origin.node_id AND n.last_progenitor_id >= origin.node_id
)
SELECT n.node_id, n.snapshot, e.redshift, n.track_id, s.host_id, s.rank, s.n_bound, s.m_bound, s.v_max
FROM subhaloes AS s
JOIN chain AS n ON n.snapshot = s.snapshot AND n.track_id = s.track_id
JOIN snapshots AS e ON e.snapshot = n.snapshot
ORDER BY n.snapshot
