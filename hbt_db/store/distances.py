"""The run's cosmology as the catalogue records it, and the distances that follow from it."""

from contextlib import suppress

from duckdb import DuckDBPyConnection

from hbt_db.model.cosmology import Cosmology

_PARAMETERS = """
SELECT omega_m, omega_lambda, coalesce(hubble_param, 1), coalesce(w0, -1), coalesce(wa, 0)
FROM simulation WHERE expanding AND omega_m IS NOT NULL AND omega_lambda IS NOT NULL
"""


def stored_cosmology(connection: DuckDBPyConnection) -> Cosmology | None:
    """Where h is not known it is 1, which changes no length in Mpc/h and no ratio of times."""
    parameters = connection.execute(_PARAMETERS).fetchone()
    return Cosmology(*parameters) if parameters else None


def fill_distances(connection: DuckDBPyConnection) -> None:
    lacking = "SELECT list(scale_factor) FROM snapshots WHERE comoving_distance IS NULL"
    [(scale_factors,)] = connection.execute(lacking).fetchall()
    if scale_factors and (cosmology := stored_cosmology(connection)):
        with suppress(ValueError):  # a universe that never reaches a = 1
            connection.execute(
                """UPDATE snapshots SET comoving_distance = $distances[list_position($lacking, scale_factor)]
                   WHERE comoving_distance IS NULL""",
                {"distances": cosmology.comoving_distance(scale_factors).tolist(), "lacking": scale_factors},
            )
