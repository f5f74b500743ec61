-- How often do haloes merge, per halo, redshift and mass ratio?
--
-- A halo is a FoF group, and its mass is that of all its subhaloes. The ratio is a progenitor's mass over
-- the heaviest progenitor's. Two centrals that part and join again merge once. `rate` is the mean number per
-- descendant, unit redshift and unit ratio, with its Poisson error; a descendant counts in a bin only if
-- every merger of that bin would be resolved. `fit` is that of Fakhouri, Ma and Boylan-Kolchin (2010) for the
-- same descendants and redshifts.
--
-- $min_host_mass      DOUBLE >= 0 = 0       lightest descendant, in Msun/h
-- $max_host_mass      DOUBLE > 0 = inf      heaviest descendant, in Msun/h
-- $min_redshift       DOUBLE = 0            lowest redshift of the descendant
-- $max_redshift       DOUBLE = inf          highest redshift of the descendant
-- $min_n_bound        INTEGER >= 1 = 40     fewest particles in the lighter halo
-- $bin_width          DOUBLE >= 0.01 = 0.5  width of a bin, in dex
-- $max_contamination  DOUBLE >= 0 = 1       largest share of a descendant's mass in a zoom's boundary particles
WITH steps AS (
    SELECT snapshot AS descendant_snapshot, lag(snapshot) OVER (ORDER BY snapshot) AS snapshot,
           redshift, lag(redshift) OVER (ORDER BY snapshots.snapshot) - redshift AS dz
    FROM snapshots
), satellites AS (
    SELECT snapshot, host_id, sum(m_bound) AS mass FROM subhaloes
    WHERE rank > 0 AND NOT _masses_include_subhaloes() GROUP BY snapshot, host_id
), descendants AS (
    -- Most haloes are alone, gain nobody and are too small for any bin, and need not be followed.
    SELECT snapshot, host_id FROM subhaloes WHERE rank = 1 OR n_bound >= $min_n_bound * (1 + 10 ** $bin_width) - 1
    UNION ALL
    SELECT s.snapshot, s.host_id FROM subhaloes AS s SEMI JOIN (FROM links WHERE kind = 'merger') AS l
        ON l.descendant_snapshot = s.snapshot AND l.descendant_track_id = s.track_id
), members AS MATERIALIZED (
    SELECT snapshot AS descendant_snapshot, track_id AS descendant_track_id, host_id AS descendant_host_id,
           rank = 0 OR NOT _masses_include_subhaloes() AS adds, m_bound AS own_mass, n_bound AS own_n_bound
    FROM subhaloes SEMI JOIN descendants USING (snapshot, host_id)
), progenitors AS MATERIALIZED (
    SELECT descendant_snapshot, descendant_host_id, host_id, track_id, m_bound + coalesce(mass, 0) AS mass
    FROM members JOIN links USING (descendant_snapshot, descendant_track_id)
    SEMI JOIN steps USING (snapshot, descendant_snapshot)
    JOIN subhaloes USING (snapshot, track_id) LEFT JOIN satellites USING (snapshot, host_id)
    WHERE kind <> 'splinter' AND rank = 0 AND host_id IS NOT NULL
), primaries AS MATERIALIZED (
    SELECT descendant_snapshot, descendant_host_id, max(mass) AS primary_mass,
           arg_max(track_id, (mass, -host_id)) AS primary_track_id
    FROM progenitors GROUP BY ALL
), first_meetings AS (
    SELECT descendant_snapshot, descendant_host_id, least(_bin(mass / primary_mass, $bin_width), -1) AS bin
    FROM progenitors JOIN primaries USING (descendant_snapshot, descendant_host_id)
    WHERE track_id <> primary_track_id
    QUALIFY descendant_snapshot = min(descendant_snapshot) OVER (
        PARTITION BY least(track_id, primary_track_id), greatest(track_id, primary_track_id)
    )
), haloes AS (
    SELECT descendant_snapshot, descendant_host_id, sum(own_mass) AS mass, sum(own_n_bound) AS n_bound
    FROM members ANTI JOIN _contaminated_hosts('hbt-db', $max_contamination) AS c
        ON c.snapshot = descendant_snapshot AND c.host_id = descendant_host_id
    WHERE adds GROUP BY ALL
), chances AS MATERIALIZED (
    -- Each descendant, with the lowest bin in which the lighter progenitor would have enough particles.
    SELECT descendant_snapshot, descendant_host_id, dz,
           dz * (mass / hubble_param / 1e12) ** 0.133 * (1 + redshift) ** 0.0993 AS scaled_dz,
           ceil(log10($min_n_bound / greatest(n_bound - $min_n_bound, 1)) / $bin_width)::BIGINT AS lowest_bin
    FROM haloes SEMI JOIN primaries USING (descendant_snapshot, descendant_host_id)
    JOIN steps USING (descendant_snapshot) CROSS JOIN simulation
    WHERE dz > 0 AND mass BETWEEN $min_host_mass AND $max_host_mass
      AND round(redshift, 6) BETWEEN $min_redshift AND $max_redshift
), counts AS (
    SELECT bin, count(*) AS n FROM first_meetings JOIN chances USING (descendant_snapshot, descendant_host_id)
    WHERE bin >= lowest_bin GROUP BY bin
), bins AS (
    SELECT bin, 10 ** (bin * $bin_width) AS bin_low, 10 ** ((bin + 1) * $bin_width) AS bin_high,
           count(*) AS n_descendants, sum(dz) AS exposure, sum(scaled_dz) / sum(dz) AS scaling
    FROM (SELECT dz, scaled_dz, unnest(range(lowest_bin, 0)) AS bin FROM chances) GROUP BY bin
), fits AS (
    SELECT bin, avg(0.0104 * ratio ** -1.995 * exp((ratio / 9.72e-3) ** 0.263)) AS shape
    FROM (SELECT bin, bin_low + (range + 0.5) / 200 * (bin_high - bin_low) AS ratio FROM bins, range(200))
    GROUP BY bin
)
SELECT bin_low, bin_high, coalesce(n, 0) AS n, n_descendants,
       coalesce(n, 0) / exposure / (bin_high - bin_low) AS rate,
       sqrt(coalesce(n, 0)) / exposure / (bin_high - bin_low) AS rate_error, scaling * shape AS fit
FROM bins JOIN fits USING (bin) LEFT JOIN counts USING (bin)
ORDER BY bin_low
