"""What `measure` leaves in the catalogue, in a few lines."""

from collections.abc import Sequence

from hbt_db.settings.ranges import describe_numbers
from hbt_db.store.connection import PathLike, reading
from hbt_db.store.fetching import column

_DONE = """
SELECT name, list(DISTINCT snapshot ORDER BY snapshot),
       starts_with(name, 'properties.') AND max(snapshot) < (SELECT max(snapshot) FROM snapshots)
FROM measured WHERE NOT starts_with(name, '_') GROUP BY name ORDER BY name
"""
_WAITING = "SELECT DISTINCT snapshot FROM galaxies WHERE m_star_untraced IS NULL ORDER BY 1"


def describe_measured(catalogue: PathLike, numbers: Sequence[int]) -> str:
    done = f"Measured snapshots {describe_numbers(numbers)}. " if numbers else ""
    lines = [f"{done}The catalogue now holds:"]
    with reading(catalogue) as connection:
        for name, snapshots, is_behind in connection.execute(_DONE).fetchall():
            advice = "; for the later ones, give its function again" if is_behind else ""
            lines.append(f"  {name}: snapshots {describe_numbers(snapshots)}{advice}")
        if waiting := column(connection, _WAITING):
            lines.append(
                f"Some ex-situ masses in snapshots {describe_numbers(waiting)} are NULL: "
                "they need the earlier snapshots measured, and so their particle lists."
            )
    return "\n".join(lines)
