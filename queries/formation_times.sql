-- When did each subhalo first have a given share of its mass?
--
-- `formation_snapshot` is the first in which the track's mass reached that share. The time and the redshift are
-- that snapshot's, or with `interpolate` lie where a straight line from the mass before it crosses the share.
-- A track has an M200c only while it is a central. `formed_at_birth` marks tracks that had the share when they
-- first had a mass, and so formed earlier.
--
-- $snapshot           SNAPSHOT = last                     snapshot to inspect
-- $finder             TREES = hbt-db                      hbt-db, or the label of a finder imported with its trees
-- $fraction           DOUBLE > 0 = 0.5                    share of the mass in that snapshot
-- $population         all|centrals|satellites = centrals  which subhaloes count; quasi-haloes go with centrals
-- $min_n_bound        INTEGER >= 0 = 0                    fewest particles in that snapshot
-- $mass               bound|200c = bound                  the bound mass, or the M200c of a central's host
-- $interpolate        BOOLEAN = false                     interpolate between snapshots
-- $max_contamination  DOUBLE >= 0 = 1                     largest share of the mass in a zoom's boundary particles
WITH masses AS (
    SELECT s.snapshot, s.track_id, s.host_id, s.rank, s.n_bound, s.m_bound,
           if($mass = 'bound', s.m_bound, h.host_mass) AS mass
    FROM _subhaloes($finder) AS s
    LEFT JOIN (FROM _hosts($finder, '200c') WHERE $mass = '200c') AS h USING (snapshot, host_id)
    WHERE s.snapshot <= $snapshot AND ($mass = 'bound' OR (s.rank = 0 AND h.host_mass > 0))
), formed AS (
    SELECT track_id, now.host_id, now.n_bound, now.m_bound, $fraction * now.mass AS share,
           min(past.snapshot) AS birth_snapshot,
           min(past.snapshot) FILTER (past.mass >= $fraction * now.mass) AS formation_snapshot,
           arg_min(past.mass, past.snapshot) FILTER (past.mass >= $fraction * now.mass) AS mass_then
    FROM masses AS now JOIN masses AS past USING (track_id)
    ANTI JOIN _contaminated($finder, $max_contamination) AS c ON c.snapshot = $snapshot AND c.track_id = now.track_id
    WHERE now.snapshot = $snapshot AND coalesce(now.n_bound, 0) >= $min_n_bound
      AND ($mass = 'bound' OR $max_contamination >= 1
           OR now.host_id IN (FROM _clean_hosts($finder, $snapshot, $max_contamination)))
      AND $population IN ('all', if(now.rank = 0, 'centrals', 'satellites'))
    GROUP BY ALL
), steps_back AS (
    SELECT track_id, max(past.snapshot) AS earlier_snapshot,
           arg_max((mass_then - share) / (mass_then - past.mass), past.snapshot) AS part
    FROM formed JOIN masses AS past USING (track_id)
    WHERE $interpolate AND past.snapshot < formation_snapshot GROUP BY track_id
)
SELECT track_id, host_id, n_bound, m_bound, formation_snapshot,
       coalesce(1 / (e.scale_factor - part * (e.scale_factor - earlier.scale_factor)) - 1, e.redshift)
           AS formation_redshift,
       coalesce(e.time - part * (e.time - earlier.time), e.time) AS formation_time,
       formation_snapshot = birth_snapshot AS formed_at_birth
FROM formed LEFT JOIN steps_back USING (track_id)
LEFT JOIN snapshots AS e ON e.snapshot = formation_snapshot
LEFT JOIN snapshots AS earlier ON earlier.snapshot = earlier_snapshot
ORDER BY track_id
