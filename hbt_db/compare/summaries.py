"""What convert, import and match have done, in a few lines."""

from collections.abc import Sequence

from hbt_db.settings.ranges import describe_numbers
from hbt_db.store.choosing import imported_label
from hbt_db.store.connection import PathLike, reading
from hbt_db.store.fetching import in_list


def of_conversion(catalogue: PathLike) -> str:
    with reading(catalogue) as connection:
        [(numbers, subhaloes, tracks)] = connection.execute(
            """SELECT list(snapshot ORDER BY snapshot), (SELECT count(*) FROM subhaloes),
                      (SELECT count(*) FROM tracks) FROM snapshots"""
        ).fetchall()
    return f"{catalogue} holds {subhaloes:,} subhaloes on {tracks:,} tracks, in {_snapshots(numbers)}."


def of_import(catalogue: PathLike, label: str) -> str:
    where = "WHERE finder = $finder"
    with reading(catalogue) as connection:
        [(numbers, subhaloes, lists, links)] = connection.execute(
            f"""SELECT list(snapshot ORDER BY snapshot), (SELECT count(*) FROM external_subhaloes {where}),
                       (SELECT count(*) FROM external_particles {where}),
                       (SELECT count(*) FROM external_links {where})
                FROM external_snapshots {where}""",
            {"finder": label},
        ).fetchall()
    return (
        f"{label!r} holds {subhaloes:,} subhaloes, {lists:,} particle lists and {links:,} links "
        f"in {_snapshots(numbers)}."
    )


def of_match(catalogue: PathLike, label: str | None, numbers: Sequence[int]) -> str:
    with reading(catalogue) as connection:
        label = imported_label(connection, catalogue, label)
        sides = connection.execute(
            f"""SELECT side, count(*), histogram(category) FROM matches
                WHERE finder = ? AND snapshot {in_list(numbers)}
                GROUP BY side ORDER BY side DESC""",
            [label],
        ).fetchall()
    lines = [f"Matched with {label!r} in {_snapshots(numbers)}."]
    for side, total, counts in sides:
        shares = (
            f"{counts.get(name, 0) / total:.1%} {name}" for name in ("bilateral", "unilateral", "unmatched")
        )
        lines.append(f"  {'Our' if side == 'own' else 'Its'} {total:,} subhaloes: {', '.join(shares)}")
    return "\n".join(lines)


def _snapshots(numbers: Sequence[int]) -> str:
    return f"snapshot{'s' * (len(numbers) != 1)} {describe_numbers(numbers)}"
