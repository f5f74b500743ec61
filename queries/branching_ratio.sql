-- How many direct progenitors do subhaloes have?
--
-- It diagnoses the finder.
-- Counts main and merger links into the subhaloes of every snapshot but the first.
--
-- $finder             TREES = hbt-db    hbt-db, or the label of a finder imported with its trees
-- $min_n_bound        INTEGER >= 0 = 0  fewest particles in the descendant
-- $max_contamination  DOUBLE >= 0 = 1   largest share of the mass in a zoom's boundary particles
WITH arrivals AS (
    SELECT descendant_snapshot AS snapshot, descendant_track_id AS track_id, count(*) AS n_links
    FROM _links($finder) WHERE kind <> 'splinter' GROUP BY ALL
)
SELECT coalesce(n_links, 0) AS n_progenitors, count(*) AS n, count(*) / sum(count(*)) OVER () AS fraction
FROM _subhaloes($finder) JOIN _snapshots($finder) USING (snapshot) LEFT JOIN arrivals USING (snapshot, track_id)
ANTI JOIN _contaminated($finder, $max_contamination) USING (snapshot, track_id)
WHERE step > 1 AND coalesce(n_bound, 0) >= $min_n_bound
GROUP BY n_progenitors
ORDER BY n_progenitors
