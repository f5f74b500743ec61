-- Which galaxies merged, and at what ratio of stellar masses?
--
-- One row per site of `mock_haloes` with stars whose `next_track_id` is another's. A disrupted satellite thus
-- merges only when its orphan has sunk; `galaxy_type` is 2 for those. Stripping starts long before, so both
-- masses are those of `ratio_snapshot`: where, of the measured snapshots in which both have stars, the ending
-- track has most. `mass_ratio` is the lighter over the heavier. A major merger has 1/4 or more, and a minor
-- one 1/10 or more. Run `hbt-db measure` first.
--
-- $min_ratio          DOUBLE >= 0 = 0    smallest ratio
-- $min_n_star         INTEGER >= 1 = 10  fewest star particles in either galaxy
-- $max_contamination  DOUBLE >= 0 = 1    largest share of either's bound mass in a zoom's boundary particles
WITH merging AS (
    SELECT m.snapshot, track_id, step.snapshot AS descendant_snapshot, next_track_id AS descendant_track_id, galaxy_type
    FROM mock_haloes AS m JOIN _steps() AS step ON step.previous_snapshot = m.snapshot
    WHERE next_track_id <> track_id
), contaminated AS (
    SELECT snapshot, track_id FROM subhaloes
    WHERE $max_contamination < 1 AND NOT coalesce(m_boundary <= $max_contamination * m_bound, false)
), pairs AS (
    SELECT l.*, ending.snapshot AS ratio_snapshot,
           ending.m_star AS m_star_secondary, surviving.m_star AS m_star_primary,
           least(ending.m_star, surviving.m_star) / greatest(ending.m_star, surviving.m_star) AS mass_ratio,
           least(ending.n_star, surviving.n_star) AS n_star
    FROM merging AS l
    JOIN galaxies AS ending ON ending.track_id = l.track_id AND ending.snapshot <= l.snapshot
    JOIN galaxies AS surviving ON surviving.track_id = l.descendant_track_id AND surviving.snapshot = ending.snapshot
    WHERE ending.n_star > 0 AND surviving.n_star > 0
    QUALIFY row_number() OVER (PARTITION BY l.snapshot, l.track_id
                               ORDER BY ending.m_star DESC, ending.snapshot DESC) = 1
)
SELECT p.* EXCLUDE (n_star), e.redshift, e.time,
       CASE WHEN mass_ratio >= 0.25 THEN 'major' WHEN mass_ratio >= 0.1 THEN 'minor' ELSE 'mini' END AS kind
FROM pairs AS p JOIN snapshots AS e ON e.snapshot = p.descendant_snapshot
ANTI JOIN contaminated AS a ON a.snapshot = ratio_snapshot AND a.track_id = p.track_id
ANTI JOIN contaminated AS b ON b.snapshot = ratio_snapshot AND b.track_id = p.descendant_track_id
WHERE mass_ratio >= $min_ratio AND n_star >= $min_n_star
ORDER BY p.snapshot, p.track_id
