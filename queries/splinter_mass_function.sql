-- How heavy are splinters when they split off?
--
-- It diagnoses the finder.
-- Counts over the whole run. `f_a` is dN/dln m, for which appendix C1 finds a slope near -2.5.
--
-- $finder             TREES = hbt-db     hbt-db, or the label of a finder imported with its trees
-- $biggest_only       BOOLEAN = true     count only the heaviest splinter of each splitting, as the paper does
-- $bin_width          DOUBLE > 0 = 0.25  width of a bin, in dex
-- $max_contamination  DOUBLE >= 0 = 1    largest share of the mass in a zoom's boundary particles
WITH splinters AS (
    SELECT s.m_bound AS amount
    FROM _links($finder) AS l
    JOIN _subhaloes($finder) AS s ON s.snapshot = l.descendant_snapshot AND s.track_id = l.descendant_track_id
    ANTI JOIN _contaminated($finder, $max_contamination) AS c ON c.snapshot = l.snapshot AND c.track_id = l.track_id
    WHERE l.kind = 'splinter'
    QUALIFY row_number() OVER (PARTITION BY l.snapshot, l.track_id ORDER BY s.m_bound DESC) = 1
         OR NOT $biggest_only
)
SELECT bin_low, bin_high, mean AS mean_mass, n,
       n / ($bin_width * ln(10)) AS f_a, sqrt(n) / ($bin_width * ln(10)) AS f_a_error
FROM _abundance('splinters', $bin_width) ORDER BY bin_low
