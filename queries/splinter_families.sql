-- Which subhaloes split off from which, and what became of them?
--
-- It diagnoses the finder.
-- One row per splinter link. `snapshot` is the last before the splitting, and `n_siblings` counts the
-- other splinters of the same one. `rejoined` says that the splinter later merged into its parent.
--
-- $track_id           TRACK = NULL     only the splittings in which this track is the parent or a splinter
-- $max_contamination  DOUBLE >= 0 = 1  largest share of the mass in a zoom's boundary particles
SELECT l.snapshot, l.track_id AS parent_track_id, parent.m_bound AS m_parent,
       l.descendant_snapshot AS splinter_snapshot, l.descendant_track_id AS splinter_track_id,
       splinter.m_bound AS m_splinter, l.n_shared, count(*) OVER family - 1 AS n_siblings,
       t.last_snapshot, t.fate, t.descendant_track_id IS NOT DISTINCT FROM l.track_id AS rejoined
FROM links AS l
JOIN subhaloes AS parent ON parent.snapshot = l.snapshot AND parent.track_id = l.track_id
JOIN subhaloes AS splinter
    ON splinter.snapshot = l.descendant_snapshot AND splinter.track_id = l.descendant_track_id
JOIN tracks AS t ON t.track_id = l.descendant_track_id
ANTI JOIN _contaminated('hbt-db', $max_contamination) AS c ON c.snapshot = l.snapshot AND c.track_id = l.track_id
WHERE l.kind = 'splinter'
WINDOW family AS (PARTITION BY l.snapshot, l.track_id)
QUALIFY bool_or(coalesce($track_id IN (l.track_id, l.descendant_track_id), true)) OVER family
ORDER BY l.snapshot, l.track_id, l.descendant_track_id
