"""A made-up catalogue that holds one large merger tree.

Branches merge into heavier ones, several levels deep, and a tenth survive as satellites. They live for a
third of the 100 snapshots on average. Every property is noisy, so that it compresses no better than
a real one.
"""

import numpy as np
import pyarrow as pa

from hbt_db.store.commands import begin_command
from hbt_db.store.connection import transaction, writing
from hbt_db.store.index import rebuild_index

LAST = 99

_TABLES = f"""
SELECT setseed(0.5);
INSERT INTO simulation (box_size, expanding, omega_m, omega_lambda, hubble_param, particle_masses,
                        softening_comoving, softening_max_physical)
VALUES (100, true, 0.3, 0.7, 0.7, [NULL, 1e8], [0, 0.002], [0, 0.002]);
INSERT INTO snapshots BY NAME
SELECT n AS snapshot, 16 ** (n / {LAST} - 1) AS scale_factor, 1 / scale_factor - 1 AS redshift,
       13.5 * scale_factor ** 1.4 AS time, 100 AS hubble, 2.8e11 AS critical_density,
       100 AS virial_overdensity, 0.002 AS softening, 1e9 AS n_particles, 0 AS n_missing,
       0 AS n_missing_cores, false AS has_all_particle_lists
FROM range({LAST} + 1) AS t(n);

INSERT INTO subhaloes BY NAME
WITH nodes AS (
    SELECT *, (snapshot - birth + 1) / (last - birth + 1) AS age, snapshot >= infall AS is_satellite,
           (mass * age ** 2 * (0.9 + 0.2 * random()) + 2e9) AS m_bound,
           if(track_id = 0, 0, (0.05 + hash(track_id) % 100 / 40) * (1 + (last - snapshot) / 10)) AS distance,
           track_id + snapshot / 15 AS angle
    FROM lives JOIN snapshots ON snapshot BETWEEN birth AND last
)
SELECT snapshot, track_id, if(is_satellite, 0, track_id) AS host_id, m_bound, m_bound / 1e8 AS n_bound,
       row_number() OVER (PARTITION BY snapshot, host_id ORDER BY is_satellite, m_bound DESC) - 1 AS rank,
       if(is_satellite, 0, NULL) AS parent_track_id, is_satellite::INT AS depth, track_id AS most_bound_id,
       50 + distance * (cos(angle) + random() / 20) AS x,
       50 + distance * (sin(1.3 * angle) + random() / 20) AS y,
       50 + distance * (sin(angle) + random() / 20) AS z,
       max(m_bound) OVER (PARTITION BY track_id ORDER BY snapshot) AS m_peak,
       m_bound ** (1 / 3) / 60 * (0.9 + random() / 5) AS v_max, m_bound ** (1 / 3) / 55 AS v_peak,
       [0, n_bound] AS n_bound_by_type, [0, m_bound] AS m_bound_by_type,
       random() AS vx, random() AS vy, random() AS vz, random() AS jx, random() AS jy, random() AS jz,
       random() AS r_max, random() AS r_half, random() AS spin, random() AS sigma_v,
       random() AS b_to_a, random() AS c_to_a,
       random() AS kinetic_energy, -random() AS potential_energy
FROM nodes ORDER BY snapshot, host_id, rank;

INSERT INTO hosts BY NAME
SELECT snapshot, host_id, arg_min(track_id, rank) AS central_track_id, count(*) AS n_subhaloes,
       sum(n_bound) AS n_particles, sum(m_bound) AS m_fof, m_fof * 0.8 AS m200c, m_fof * 1.1 AS m200m,
       m_fof AS m_vir, m200c ** (1 / 3) / 6e4 AS r200c, 1.6 * r200c AS r200m, 1.3 * r200c AS r_vir,
       arg_min(x, rank) AS x, arg_min(y, rank) AS y, arg_min(z, rank) AS z,
       random() AS vx, random() AS vy, random() AS vz
FROM subhaloes GROUP BY snapshot, host_id ORDER BY snapshot, host_id;

INSERT INTO links
SELECT snapshot, track_id, snapshot + 1, if(snapshot < last, track_id, joins),
       if(snapshot < last, 'main', 'merger'), 20
FROM subhaloes JOIN lives USING (track_id) WHERE snapshot < {LAST};
INSERT INTO events
FROM (SELECT birth, track_id, 'birth', NULL FROM lives
      UNION ALL SELECT infall, track_id, 'infall', 0 FROM lives WHERE infall <= last
      UNION ALL SELECT last + 1, track_id, 'sinking', joins FROM lives WHERE last < {LAST}) ORDER BY ALL;
"""


def plan_lives(count):
    rng = np.random.default_rng(1)
    lives = [{"track_id": 0, "birth": 0, "last": LAST, "infall": LAST + 1, "joins": 0, "mass": 1e15}]
    for track_id in range(1, count):
        heavier = lives[int(track_id * rng.random() ** 4)]
        survives = rng.random() < 0.1
        last = (
            LAST
            if survives
            else int(rng.integers((heavier["birth"] + heavier["last"]) // 2, heavier["last"]))
        )
        birth = max(0, last - int(rng.integers(5, 70)))
        if last - birth < 2:  # too early to be joined in its turn
            heavier, birth, last = lives[0], 10, 30
        lives.append(
            {
                "track_id": track_id,
                "birth": birth,
                "last": last,
                "infall": max(birth + 1, last - int(rng.integers(15))),
                "joins": heavier["track_id"],
                "mass": 1e14 / track_id,
            }
        )
    return pa.Table.from_pylist(lives)


def build_tree(path, branches):
    with writing(path, create=True) as connection:
        connection.register("lives", plan_lives(branches))
        with transaction(connection):
            begin_command(connection, "trace", {}, {})
            connection.execute(_TABLES)
        rebuild_index(connection)
