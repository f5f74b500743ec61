"""A sound catalogue of any size, made in SQL. The tests of spilling and benchmarks/queries.py use it."""

from hbt_db.store.commands import begin_command
from hbt_db.store.connection import transaction, writing

N_SNAPSHOTS = 100
FAMILY = 8  # tracks: seven fall into the first and sink
MEAN_LIFE = 57  # snapshots

# Families are scattered over the track numbers and the hosts, so that no table is in a convenient order.
_LIVES = """
CREATE TEMP TABLE lives AS
WITH plan AS (
    SELECT i, if(i < {wide}, {wide}, i - (i - {wide}) % {family}) AS trunk,
           CASE WHEN i = trunk THEN 0 WHEN i < {wide} THEN {last} - 3 ELSE hash(i, 1) % 30 END::INT AS birth,
           CASE WHEN i = trunk THEN {last} WHEN i < {wide} THEN {last} - 1
                ELSE birth + 30 + hash(i, 2) % 40 END::INT AS last,
           row_number() OVER (ORDER BY birth, hash(i, 3)) - 1 AS track_id
    FROM range({tracks}) AS t(i)
)
SELECT a.track_id, a.birth, a.last, b.track_id AS trunk, a.i = a.trunk AS is_trunk,
       if(is_trunk, {last} + 1, greatest(a.last - 5, a.birth + 1)) AS infall
FROM plan AS a JOIN plan AS b ON b.i = a.trunk
"""

_SNAPSHOT = """
INSERT INTO subhaloes BY NAME
WITH present AS (
    SELECT *, if({n} >= infall, trunk, track_id) AS central, if(is_trunk, 100, 20) + {n} - birth AS n_bound
    FROM lives WHERE {n} BETWEEN birth AND last
)
SELECT {n} AS snapshot, track_id, dense_rank() OVER (ORDER BY hash(central, {n})) - 1 AS host_id,
       row_number() OVER (PARTITION BY central ORDER BY n_bound DESC, track_id) - 1 AS rank,
       nullif(central, track_id) AS parent_track_id, (central <> track_id)::INT AS depth,
       n_bound, 1e9 * n_bound AS m_bound, m_bound AS m_peak, n_bound AS v_max, n_bound AS v_peak,
       hash(central, 4) % 9900 / 100 + hash(track_id, {n}) % 100 / 1000 AS x, hash(central, 5) % 100 AS y,
       hash(central, 6) % 100 AS z, hash(track_id, {n}, 7) % 999 AS vx, 0 AS vy, 0 AS vz,
       0.1 AS r_max, 0.1 AS r_half, track_id * 1000 AS most_bound_id, 0 AS jx, 0 AS jy, 0 AS jz, 0 AS spin,
       1 AS sigma_v, 1 AS kinetic_energy, -2 AS potential_energy,
       [0, n_bound] AS n_bound_by_type, [0, m_bound] AS m_bound_by_type
FROM present ORDER BY host_id, rank;

INSERT INTO hosts BY NAME
SELECT snapshot, host_id, arg_min(track_id, rank) AS central_track_id, count(*) AS n_subhaloes,
       sum(n_bound) AS n_particles, sum(m_bound) AS m_fof, m_fof AS m200c, m_fof AS m200m, m_fof AS m_vir,
       0.2 AS r200c, 0.3 AS r200m, 0.25 AS r_vir, arg_min(x, rank) AS x, min(y) AS y, min(z) AS z,
       0 AS vx, 0 AS vy, 0 AS vz
FROM subhaloes WHERE snapshot = {n} GROUP BY snapshot, host_id ORDER BY host_id;
"""

_REST = """
INSERT INTO simulation (box_size, expanding, omega_m, omega_lambda, omega_baryon, hubble_param,
                        particle_masses, softening_comoving, softening_max_physical)
VALUES (100, true, 0.3, 0.7, 0.04, 0.7, [NULL, 1e9], [0, 0.01], [0, 0.01]);
INSERT INTO snapshots
SELECT n, (n + 1) / {snapshots} AS a, 1 / a - 1, 13.5 * a, 100, 2.8e11, 100, 0.01, 1e9, 0, 0, n = {last}, NULL
FROM range({snapshots}) AS t(n);
INSERT INTO sources SELECT snapshot, track_id, n_bound, 0.25, 0, snapshot FROM subhaloes;
INSERT INTO sat_of_sat SELECT snapshot, track_id, parent_track_id, 1 FROM subhaloes WHERE rank > 0;
INSERT INTO bound_particles
SELECT snapshot, track_id, range(track_id * 1000, track_id * 1000 + n_bound)
FROM subhaloes WHERE snapshot = {last};
INSERT INTO links
SELECT snapshot, track_id, snapshot + 1, if(snapshot < last, track_id, trunk),
       if(snapshot < last, 'main', 'merger'), 20
FROM subhaloes JOIN lives USING (track_id) WHERE snapshot < {last} ORDER BY snapshot, host_id, rank;
INSERT INTO events
FROM (SELECT birth, track_id, 'birth', NULL FROM lives
      UNION ALL SELECT infall, track_id, 'infall', trunk FROM lives WHERE NOT is_trunk
      UNION ALL SELECT last + 1, track_id, 'sinking', trunk FROM lives WHERE NOT is_trunk) ORDER BY ALL;
"""


def build_large(path, rows, wide=0):
    """About `rows` subhaloes, not yet indexed. One root has `wide` more direct progenitors than others."""
    tracks = wide + rows // MEAN_LIFE // FAMILY * FAMILY + FAMILY
    sizes = {"snapshots": N_SNAPSHOTS, "last": N_SNAPSHOTS - 1}
    with writing(path, create=True) as connection, transaction(connection):
        begin_command(connection, "trace", {}, {})
        connection.execute(_LIVES.format(tracks=tracks, wide=wide, family=FAMILY, **sizes))
        for n in range(N_SNAPSHOTS):
            connection.execute(_SNAPSHOT.format(n=n))
        connection.execute(_REST.format(**sizes))
    return path
