"""How much masses depend on what should not matter: the names of the axes, and the number of snapshots.

python -m benchmarks.robustness RUN
"""

import argparse
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import duckdb
import numpy as np

import hbt_db
from hbt_db.snapshots import open_run

# Subhaloes of two traces are the same if each holds most of the other's 20 most bound particles.
CHANGES = """
WITH one AS (SELECT snapshot, track_id, unnest(particle_ids[:20]) AS id FROM a.bound_particles),
     two AS (SELECT snapshot, track_id, unnest(particle_ids) AS id FROM b.bound_particles),
     back AS (SELECT snapshot, x.track_id, y.track_id AS other
              FROM (SELECT snapshot, track_id, unnest(particle_ids) AS id FROM a.bound_particles) AS x
              JOIN (SELECT snapshot, track_id, unnest(particle_ids[:20]) AS id FROM b.bound_particles) AS y
              USING (snapshot, id) GROUP BY ALL HAVING count(*) > 10),
     pairs AS (SELECT snapshot, one.track_id, two.track_id AS other FROM one JOIN two USING (snapshot, id)
               GROUP BY ALL HAVING count(*) > 10 INTERSECT FROM back)
SELECT s.rank = 0 AND s.host_id NOT NULL AS is_central, abs(t.m_bound / s.m_bound - 1) AS change
FROM a.subhaloes AS s LEFT JOIN pairs USING (snapshot, track_id)
LEFT JOIN b.subhaloes AS t ON (t.snapshot, t.track_id) = (s.snapshot, other)
WHERE s.snapshot IN (SELECT snapshot FROM b.snapshots)
"""


def turned(run: Path, axes: list[int], signs: list[int]) -> Iterator[hbt_db.Snapshot]:
    opened = open_run(run)
    for number in opened.numbers:
        snapshot = opened.read(number)
        particles = snapshot.particles
        positions = particles.positions[:, axes].astype(np.float64) * signs % snapshot.simulation.box_size
        velocities = (particles.velocities[:, axes] * signs).astype(np.float32)
        yield replace(snapshot, particles=replace(particles, positions=positions, velocities=velocities))


def compare(reference: Path, other: Path, condition: str, limit: float) -> str:
    with duckdb.connect() as connection:
        connection.execute(f"ATTACH '{reference}' AS a (READ_ONLY); ATTACH '{other}' AS b (READ_ONLY)")
        counts = f"count(*), count(change), count(*) FILTER (change > {limit})"
        [(count, matched, changed)] = connection.execute(
            f"SELECT {counts} FROM ({CHANGES}) WHERE {condition}"
        ).fetchall()
    share = f"{changed / matched:.3%}"
    return f"{changed} of {matched} change by over {limit:.0%} ({share}); {count - matched} unmatched"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    run = parser.parse_args().run
    warnings.simplefilter("ignore", hbt_db.HbtWarning)
    with tempfile.TemporaryDirectory() as folder:
        reference = hbt_db.trace(run, f"{folder}/reference.duckdb").path
        for name, axes, signs in (("permuted", [1, 2, 0], [1, 1, 1]), ("mirrored", [0, 1, 2], [-1, 1, 1])):
            other = hbt_db.trace(turned(run, axes, signs), f"{folder}/{name}.duckdb").path
            print(f"Axes {name}:", compare(reference, other, "true", 0.1))
        other = hbt_db.trace(run, f"{folder}/sparse.duckdb", snapshots=open_run(run).numbers[1::2]).path
        print("Every second snapshot, centrals:", compare(reference, other, "is_central", 0.2))
        print("Every second snapshot, others:", compare(reference, other, "NOT is_central", 0.2))


if __name__ == "__main__":
    main()
