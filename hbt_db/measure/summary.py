"""What `measure` leaves in the catalogue, in a few lines."""

from collections.abc import Sequence

from duckdb import DuckDBPyConnection

from hbt_db.measure import built_in
from hbt_db.measure.user.table import PREFIX
from hbt_db.snapshots.run import describe_numbers
from hbt_db.store.connection import PathLike, reading
from hbt_db.store.fetching import column
from hbt_db.store.text import identifier


def describe_measured(catalogue: PathLike, numbers: Sequence[int]) -> str:
    lines = [
        f"Measured {_snapshots(numbers)}. The catalogue now holds:" if numbers else "The catalogue now holds:"
    ]
    with reading(catalogue) as connection:
        done = (
            "SELECT name, list(DISTINCT snapshot ORDER BY snapshot) FROM measured GROUP BY name ORDER BY name"
        )
        for name, snapshots in connection.execute(done).fetchall():
            if not name.startswith("_") and (count := _count(connection, name)):
                lines.append(f"  {name}: {count:,} rows in {_snapshots(snapshots)}")
        for name in (name for derivation in built_in.DERIVATIONS for name in derivation.names):
            if not name.startswith("_") and (count := _count(connection, name)):
                lines.append(f"  {name}: {count:,} rows")
        lines.extend(_gaps(connection))
    return "\n".join(lines)


def _count(connection: DuckDBPyConnection, name: str) -> int:
    if name.startswith(PREFIX):
        if name.removeprefix(PREFIX) not in connection.table("properties").columns:
            return 0  # the user has dropped it
        return int(
            column(connection, f"SELECT count({identifier(name.removeprefix(PREFIX))}) FROM properties")[0]
        )
    return int(column(connection, f"SELECT count(*) FROM {identifier(name)}")[0])


def _gaps(connection: DuckDBPyConnection) -> list[str]:
    gaps = []
    behind = column(
        connection,
        """SELECT name FROM measured WHERE starts_with(name, ?) GROUP BY name
           HAVING max(snapshot) < (SELECT max(snapshot) FROM snapshots) ORDER BY name""",
        [PREFIX],
    )
    if behind:
        names = ", ".join(name.removeprefix(PREFIX) for name in behind)
        gaps.append(
            f"The last snapshot lacks {names}: give the functions again, with --properties or add_property."
        )
    if unknown := column(
        connection, "SELECT DISTINCT snapshot FROM galaxies WHERE m_star_untraced IS NULL ORDER BY 1"
    ):
        gaps.append(
            f"Some ex-situ masses in {_snapshots(unknown)} are NULL: "
            "they need the earlier snapshots measured, and so their particle lists."
        )
    return gaps


def _snapshots(numbers: Sequence[int]) -> str:
    return f"snapshot{'s' * (len(numbers) != 1)} {describe_numbers(numbers)}"
