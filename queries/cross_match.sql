-- Which subhalo of another finder corresponds to each of ours, and the reverse?
--
-- The rows of `matches`, with the sizes of both subhaloes. Run `hbt-db match` first.
--
-- $snapshot           SNAPSHOT = last  snapshot to inspect
-- $finder             MATCHED = only   label of the other finder; needed if several have been matched
-- $max_contamination  DOUBLE >= 0 = 1  largest share of our subhalo's mass in a zoom's boundary particles
SELECT m.side, m.category, m.track_id, m.subhalo_id, own.rank AS rank_own, other.rank AS rank_external,
       own.n_bound AS n_own, other.n_bound AS n_external, m.n_shared,
       own.m_bound AS m_own, other.m_bound AS m_external
FROM matches AS m
LEFT JOIN subhaloes AS own USING (snapshot, track_id)
LEFT JOIN external_subhaloes AS other USING (finder, snapshot, subhalo_id)
ANTI JOIN _contaminated('hbt-db', $max_contamination) AS c ON c.snapshot = $snapshot AND c.track_id = m.track_id
WHERE m.finder = $finder AND m.snapshot = $snapshot
ORDER BY m.side DESC, if(m.side = 'own', m.track_id, m.subhalo_id)
