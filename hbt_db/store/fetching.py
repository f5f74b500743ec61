"""Small readings of a catalogue: a column, some rows, and what holds for the whole run."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from duckdb import DuckDBPyConnection
from numpy.typing import NDArray

from hbt_db.model.cosmology import Cosmology

OURS = "hbt-db"  # the `finder` of our own subhaloes


def column(connection: DuckDBPyConnection, sql: str, parameters: Any = ()) -> list[Any]:
    return [value for (value,) in connection.execute(sql, parameters).fetchall()]


def records(connection: DuckDBPyConnection, sql: str) -> list[dict[str, Any]]:
    rows = connection.sql(sql)
    return [dict(zip(rows.columns, row, strict=True)) for row in rows.fetchall()]


def stack(table: Mapping[str, Any], *names: str) -> NDArray[np.float64]:
    return np.column_stack([table[name] for name in names]).astype(np.float64)


def box_size_of(connection: DuckDBPyConnection) -> float | None:
    return next(iter(column(connection, "SELECT box_size FROM simulation")), None)


def stored_cosmology(connection: DuckDBPyConnection) -> Cosmology | None:
    """Where h is not known it is 1, which changes no length in Mpc/h and no ratio of times."""
    parameters = connection.execute(
        """SELECT omega_m, omega_lambda, coalesce(hubble_param, 1), coalesce(w0, -1), coalesce(wa, 0)
           FROM simulation WHERE expanding AND omega_m IS NOT NULL AND omega_lambda IS NOT NULL"""
    ).fetchone()
    return Cosmology(*parameters) if parameters else None


def lack_of_particles(connection: DuckDBPyConnection, path: object, what: str) -> str | None:
    """The refusal for a catalogue that was converted from trees."""
    for finder in column(connection, "SELECT converted_from FROM simulation WHERE converted_from NOT NULL"):
        return (
            f"{path}: particles are needed for {what}, and it was converted from trees ({finder}).\n"
            "If you have the snapshots, trace them with: hbt-db trace RUN -o CAT"
        )
    return None


def in_list(numbers: Iterable[int]) -> str:
    return f"IN ({', '.join(f'{number:d}' for number in numbers) or 'NULL'})"
