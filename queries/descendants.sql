-- What does one subhalo become?
--
-- The subhalo itself and its chain of descendants by main and merger links, in order of time.
--
-- $track_id  TRACK            the track to start from
-- $snapshot  SNAPSHOT = NULL  where on that track to start; by default its first snapshot
WITH origin AS MATERIALIZED (
    SELECT max(n.node_id) AS origin_id
    FROM tree_nodes AS n WHERE n.track_id = $track_id AND coalesce(n.snapshot = $snapshot, true)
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
