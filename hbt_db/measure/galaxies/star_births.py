"""The track in which each star formed, and with it the in-situ and ex-situ masses of galaxies.

A star forms in the track that binds it in the first snapshot in which it is a bound star. The work is done in
SQL, which spills to disk where a snapshot has more stars than memory holds.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from duckdb import DuckDBPyConnection

from hbt_db.measure.measurement import replace_rows

MOST_UNTRACED = 0.05  # of a galaxy's stars; so few older than the trace count as formed in their first track
STAR_COLUMNS = ("particle_id", "mass", "formation_time")  # lists, which come with the rows of `galaxies`
_CLOCK_ERROR = 1e-3  # stored formation times are rounded, and a snapshot has the stars formed at its time

# The earlier snapshots that may have bound stars which `star_births` lacks.
_UNSEARCHED = """
SELECT snapshot, time, has_all_particle_lists FROM snapshots
WHERE snapshot < ? AND (snapshot NOT IN (SELECT snapshot FROM measured WHERE name = 'galaxies')
                        OR snapshot IN (SELECT snapshot FROM galaxies WHERE m_star_untraced IS NULL))
ORDER BY snapshot
"""
# Measuring these again, after the earlier ones, can fill in what is unknown.
WORTH_REPEATING = """
SELECT DISTINCT snapshot FROM galaxies
WHERE m_star_untraced IS NULL AND (SELECT bool_and(has_all_particle_lists) FROM snapshots)
"""
_FIND_NEW = """
CREATE OR REPLACE TEMP TABLE _new_stars AS
FROM _stars ANTI JOIN (FROM star_births WHERE snapshot <= ?) USING (particle_id)
"""
_RECORD_EARLIER = """
INSERT INTO star_births BY NAME
FROM (SELECT snapshot, track_id, unnest(particle_ids) AS particle_id FROM bound_particles WHERE snapshot = ?)
SEMI JOIN (FROM _new_stars WHERE formation_time < ?) USING (particle_id)
"""
_ORIGINS = """
WITH stars AS (
    SELECT s.track_id, s.mass, b.track_id = s.track_id AS is_own,
           b.snapshot = first.snapshot OR s.formation_time < first.time * (1 + $3) AS predates_trace
    FROM _stars AS s LEFT JOIN (FROM star_births WHERE snapshot <= $1) AS b USING (particle_id),
         (SELECT min(snapshot) AS snapshot, min(time) AS time FROM snapshots) AS first
), sums AS (
    SELECT track_id, sum(mass) AS total, count(is_own) = count(*) AS is_known,
           sum(if(is_own, mass, 0)) AS own, sum(if(is_own AND predates_trace, mass, 0)) AS untraced
    FROM stars GROUP BY track_id
)
SELECT track_id, if(is_known, untraced, 'NaN') AS m_star_untraced,
       if(is_known AND untraced <= $2 * total, own, 'NaN') AS m_star_in_situ,
       total - m_star_in_situ AS m_star_ex_situ
FROM sums
"""


def store_galaxies(connection: DuckDBPyConnection, number: int, rows: pa.Table) -> None:
    if rows.num_rows:
        owners = np.repeat(rows["track_id"].to_numpy(), rows["n_star"].to_numpy())
        stars = {"track_id": owners} | {name: pc.list_flatten(rows[name]) for name in STAR_COLUMNS}
        connection.register("_stars", pa.table(stars))
        _record_births(connection, number)
        origins = connection.execute(_ORIGINS, [number, MOST_UNTRACED, _CLOCK_ERROR]).fetchnumpy()
        connection.unregister("_stars")
        places = np.searchsorted(rows["track_id"].to_numpy(), origins.pop("track_id"))
        rows = rows.drop_columns(list(STAR_COLUMNS))
        for name, masses in origins.items():
            values = np.zeros(rows.num_rows)
            values[places] = masses
            rows = rows.append_column(name, pa.array(values, from_pandas=True))
    replace_rows(connection, "galaxies", rows, snapshot=number)


def _record_births(connection: DuckDBPyConnection, number: int) -> None:
    """Those of the stars that are met for the first time, as far as they can be known."""
    connection.execute(_FIND_NEW, [number])
    # Where earlier snapshots were not measured, formation times tell in which of them an ID was a star.
    for earlier, time, has_lists in connection.execute(_UNSEARCHED, [number]).fetchall():
        latest = time * (1 + _CLOCK_ERROR)
        connection.execute(
            "DELETE FROM _new_stars WHERE formation_time IS NULL OR (formation_time < ? AND NOT ?)",
            [latest, has_lists],
        )
        if connection.execute("FROM _new_stars WHERE formation_time < ? LIMIT 1", [latest]).fetchall():
            connection.execute(_RECORD_EARLIER, [earlier, latest])
            found = "SELECT particle_id FROM star_births WHERE snapshot = ?"
            connection.execute(f"DELETE FROM _new_stars WHERE particle_id IN ({found})", [earlier])
    connection.execute(
        "INSERT INTO star_births BY NAME SELECT particle_id, track_id, ? AS snapshot FROM _new_stars",
        [number],
    )
    connection.execute("DROP TABLE _new_stars")
