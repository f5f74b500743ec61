-- How clean are the merger trees?
--
-- It diagnoses the finder.
-- One row per measure, with the fewest particles it applies to. The first five are counts of faults, which
-- `births_from_nothing`, `ends_without_descendant` and `branch_jumps` list one by one.
--
-- $finder             TREES = hbt-db   hbt-db, or the label of a finder imported with its trees
-- $max_contamination  DOUBLE >= 0 = 1  largest share of the mass in a zoom's boundary particles
WITH faults AS (
    SELECT count(*) FILTER (fault = 'birth' AND size >= 100) AS births,
           count(*) FILTER (fault = 'end' AND size >= 30) AS ends,
           count(*) FILTER (fault = 'gap' AND size >= 30) AS gaps,
           count(*) FILTER (fault IN ('spike', 'dip') AND size >= 50) AS spikes,
           count(*) FILTER (fault = 'doubling' AND size >= 50) AS doublings
    FROM _branch_faults($finder) ANTI JOIN _contaminated($finder, $max_contamination) USING (snapshot, track_id)
), branches AS (
    SELECT count(*) AS length, max(n_bound) FILTER (is_last) AS final_n_bound,
           bool_or(is_last AND rank > 0) AS is_final_satellite
    FROM _subhaloes($finder) JOIN _snapshots($finder) USING (snapshot)
    ANTI JOIN _contaminated($finder, $max_contamination) USING (snapshot, track_id) GROUP BY track_id
), census AS (
    SELECT count(*) AS n_tracks, count(*) FILTER (is_final_satellite) AS n_satellites,
           avg(length) FILTER (final_n_bound >= 100) AS mean_length
    FROM branches
), branching AS (
    SELECT avg(n) AS ratio
    FROM (SELECT count(*) AS n FROM _links($finder)
          ANTI JOIN _contaminated($finder, $max_contamination) USING (snapshot, track_id) WHERE kind <> 'splinter'
          GROUP BY descendant_snapshot, descendant_track_id)
), growth AS (
    SELECT avg(beta) AS mean_beta, sqrt(avg(xi * xi)) AS rms_xi FROM _mass_growth($finder, 100)
    ANTI JOIN _contaminated($finder, $max_contamination) USING (snapshot, track_id)
)
SELECT unnest([
    {measure: 'births_from_nothing', min_n_bound: 100, value: births::DOUBLE},
    {measure: 'ends_without_descendant', min_n_bound: 30, value: ends},
    {measure: 'gaps', min_n_bound: 30, value: gaps},
    {measure: 'spikes_and_dips', min_n_bound: 50, value: spikes},
    {measure: 'unexplained_doublings', min_n_bound: 50, value: doublings},
    {measure: 'tracks', min_n_bound: 0, value: n_tracks},
    {measure: 'final_satellites', min_n_bound: 0, value: n_satellites},
    {measure: 'mean_main_branch_length', min_n_bound: 100, value: mean_length},
    {measure: 'mean_direct_progenitors', min_n_bound: 0, value: ratio},
    {measure: 'mean_beta', min_n_bound: 100, value: mean_beta},
    {measure: 'rms_xi', min_n_bound: 100, value: rms_xi}
], recursive := true)
FROM faults, census, branching, growth
