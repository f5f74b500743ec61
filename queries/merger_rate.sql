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
), haloes AS (
    SELECT snapshot, host_id, sum(m_bound) AS mass, sum(n_bound) AS n_bound
    FROM subhaloes WHERE host_id IS NOT NULL
      -- In Rockstar's trees, a central's mass already includes its satellites.
      AND (rank = 0 OR (SELECT converted_from IS DISTINCT FROM 'consistent-trees' FROM simulation))
    GROUP BY snapshot, host_id
), progenitors AS MATERIALIZED (
    SELECT descendant_snapshot, descendant_host_id, central_track_id, redshift, dz,
           mass / first(mass) OVER by_mass AS ratio, first(central_track_id) OVER by_mass AS primary_track_id
    FROM host_links JOIN steps USING (snapshot, descendant_snapshot) JOIN haloes USING (snapshot, host_id)
    WHERE descendant_host_id IS NOT NULL
    WINDOW by_mass AS (PARTITION BY descendant_snapshot, descendant_host_id ORDER BY mass DESC, host_id)
), first_meetings AS (
    SELECT descendant_snapshot, descendant_host_id, least(_bin(ratio, $bin_width), -1) AS bin
    FROM progenitors WHERE central_track_id <> primary_track_id
    QUALIFY descendant_snapshot = min(descendant_snapshot) OVER (
        PARTITION BY least(central_track_id, primary_track_id), greatest(central_track_id, primary_track_id)
    )
), chances AS (
    -- Each descendant, once for every bin in which the lighter progenitor would have enough particles.
    SELECT descendant_snapshot, descendant_host_id, dz,
           dz * (mass / hubble_param / 1e12) ** 0.133 * (1 + redshift) ** 0.0993 AS scaled_dz,
           unnest(range(ceil(log10($min_n_bound / greatest(n_bound - $min_n_bound, 1)) / $bin_width)::BIGINT, 0)) AS bin
    FROM progenitors AS p
    JOIN haloes AS h ON h.snapshot = descendant_snapshot AND h.host_id = descendant_host_id
    CROSS JOIN simulation
    ANTI JOIN _contaminated_hosts('hbt-db', $max_contamination) AS c ON c.snapshot = h.snapshot AND c.host_id = h.host_id
    WHERE central_track_id = primary_track_id AND dz > 0 AND mass BETWEEN $min_host_mass AND $max_host_mass
      AND round(redshift, 6) BETWEEN $min_redshift AND $max_redshift
), counts AS (
    SELECT bin, count(*) AS n
    FROM first_meetings SEMI JOIN chances USING (descendant_snapshot, descendant_host_id, bin) GROUP BY bin
), bins AS (
    SELECT bin, 10 ** (bin * $bin_width) AS bin_low, 10 ** ((bin + 1) * $bin_width) AS bin_high,
           count(*) AS n_descendants, sum(dz) AS exposure, sum(scaled_dz) / sum(dz) AS scaling
    FROM chances GROUP BY bin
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
