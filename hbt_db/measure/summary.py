"""What `measure` leaves in the catalogue, in a few lines."""

from collections.abc import Sequence

from duckdb import DuckDBPyConnection

from hbt_db.measure.user.functions import PREFIX
from hbt_db.snapshots.run import describe_numbers
from hbt_db.store.connection import PathLike, reading
from hbt_db.store.fetching import column
from hbt_db.store.text import identifier

_DONE = """
SELECT name, list(DISTINCT snapshot ORDER BY snapshot), max(snapshot) < (SELECT max(snapshot) FROM snapshots)
FROM measured WHERE NOT starts_with(name, '_') GROUP BY name ORDER BY name
"""
_WAITING = "SELECT DISTINCT snapshot FROM galaxies WHERE m_star_untraced IS NULL ORDER BY 1"


def describe_measured(catalogue: PathLike, numbers: Sequence[int]) -> str:
    lines = [(f"Measured {_snapshots(numbers)}. " if numbers else "") + "The catalogue now holds:"]
    with reading(catalogue) as connection:
        for name, snapshots, is_behind in connection.execute(_DONE).fetchall():
            if count := _count(connection, name):
                lines.append(f"  {name}: {count:,} rows in {_snapshots(snapshots)}")
                if is_behind and name.startswith(PREFIX):
                    lines[-1] += "; for the later ones, give its function again"
        if waiting := column(connection, _WAITING):
            lines.append(
                f"Some ex-situ masses in {_snapshots(waiting)} are NULL: "
                "they need the earlier snapshots measured, and so their particle lists."
            )
    return "\n".join(lines)


def _count(connection: DuckDBPyConnection, name: str) -> int:
    if not name.startswith(PREFIX):
        return len(connection.table(f"catalogue.{name}"))  # a reader is refused orbits that are out of date
    own, table = name.removeprefix(PREFIX), connection.table("properties")
    return len(table.filter(f"{identifier(own)} NOT NULL")) if own in table.columns else 0  # else dropped


def _snapshots(numbers: Sequence[int]) -> str:
    return f"snapshot{'s' * (len(numbers) != 1)} {describe_numbers(numbers)}"
