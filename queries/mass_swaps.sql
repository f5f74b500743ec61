-- Where does one subhalo gain the mass that its neighbour loses?
--
-- Pairs that share a host before or after a step in which one grows and the other shrinks by the factor,
-- and in which gain and loss agree within a factor 2. `snapshot` is the one before the step.
--
-- $finder       TREES = hbt-db     hbt-db, or the label of a finder imported with its trees
-- $factor       DOUBLE > 1 = 1.5   least change in bound mass
-- $min_n_bound  INTEGER >= 0 = 50  fewest particles in the loser before, and in the gainer after
WITH changes AS MATERIALIZED (
    SELECT *, m_after - m_bound AS gain FROM _branch_steps($finder)
    WHERE next_step = step + 1 AND greatest(n_bound, n_after) >= $min_n_bound
      AND (m_after >= $factor * m_bound OR m_bound >= $factor * m_after)
), neighbours AS (
    SELECT snapshot, g.track_id AS gainer, l.track_id AS loser
    FROM changes AS g JOIN changes AS l USING (snapshot, host_id) WHERE g.gain > 0 AND l.gain < 0
    UNION
    SELECT snapshot, g.track_id, l.track_id
    FROM changes AS g JOIN changes AS l USING (snapshot, next_host_id) WHERE g.gain > 0 AND l.gain < 0
)
SELECT n.snapshot, gainer AS gainer_track_id, loser AS loser_track_id,
       g.m_bound AS m_gainer_before, g.m_after AS m_gainer_after,
       l.m_bound AS m_loser_before, l.m_after AS m_loser_after,
       g.m_bound < l.m_bound AND g.m_after > l.m_after AS order_reversed
FROM neighbours AS n
JOIN changes AS g ON g.snapshot = n.snapshot AND g.track_id = gainer
JOIN changes AS l ON l.snapshot = n.snapshot AND l.track_id = loser
WHERE g.gain / -l.gain BETWEEN 0.5 AND 2
ORDER BY n.snapshot, gainer, loser
