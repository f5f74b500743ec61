"""The boundness-weighted cross-match of the paper's 3.5, in both directions."""

from hbt_db.compare.proximity import nearest_of_each
from hbt_db.errors import HbtError
from hbt_db.progress import ProgressDisplay
from hbt_db.settings.ranges import describe_numbers
from hbt_db.store.choosing import Selection, imported_label, snapshots_with_lists, traced_snapshots
from hbt_db.store.connection import PathLike, recorded, transaction, writing
from hbt_db.store.fetching import column
from hbt_db.store.memory import MemoryBudget

# 1 / (1 + sqrt(rank)) in fixed point: integer sums do not depend on the order in which threads add them.
_WEIGHT = "round(2 ** 40 / (1 + sqrt(place - 1)))::BIGINT"

_BY_PARTICLES = f"""
WITH own AS NOT MATERIALIZED (
    SELECT track_id, id, {_WEIGHT} AS weight
    FROM (SELECT track_id, unnest(particle_ids) AS id, generate_subscripts(particle_ids, 1) AS place
          FROM bound_particles WHERE snapshot = $snapshot)
), theirs AS NOT MATERIALIZED (
    SELECT subhalo_id, id, {_WEIGHT} AS weight
    FROM (SELECT subhalo_id, unnest(particle_ids) AS id, generate_subscripts(particle_ids, 1) AS place
          FROM external_particles WHERE finder = $finder AND snapshot = $snapshot)
), shared AS (
    SELECT track_id, subhalo_id, count(*) AS n, sum(own.weight) AS forward, sum(theirs.weight) AS backward
    FROM own JOIN theirs USING (id) GROUP BY ALL
), forward AS (
    FROM shared QUALIFY row_number() OVER (PARTITION BY track_id ORDER BY forward DESC, subhalo_id) = 1
), backward AS (
    FROM shared QUALIFY row_number() OVER (PARTITION BY subhalo_id ORDER BY backward DESC, track_id) = 1
)
SELECT 'own' AS side, track_id, subhalo_id, coalesce(n, 0) AS n_shared,
       coalesce(forward / total, 0) AS weight_fraction
FROM (SELECT track_id, sum(weight) AS total FROM own GROUP BY ALL) LEFT JOIN forward USING (track_id)
UNION ALL
SELECT 'external', track_id, subhalo_id, coalesce(n, 0), coalesce(backward / total, 0)
FROM (SELECT subhalo_id, sum(weight) AS total FROM theirs GROUP BY ALL) LEFT JOIN backward USING (subhalo_id)
"""
_STORE = """
INSERT INTO matches BY NAME
SELECT $finder AS finder, $snapshot AS snapshot, *,
       CASE WHEN track_id IS NULL OR subhalo_id IS NULL THEN 'unmatched'
            WHEN count(*) OVER (PARTITION BY track_id, subhalo_id) = 2 THEN 'bilateral'
            ELSE 'unilateral' END AS category
FROM ({})
ORDER BY side DESC, CASE side WHEN 'own' THEN track_id ELSE subhalo_id END
"""
_HAS_LISTS = """SELECT EXISTS (FROM external_particles WHERE finder = ?) AND bool_or(has_all_particle_lists)
                FROM snapshots"""
_USABLE = (
    "SELECT snapshot FROM external_snapshots WHERE finder = ? AND has_all_particle_lists >= ? ORDER BY 1"
)


def match(
    catalogue: PathLike, label: str | None = None, *, snapshots: Selection = None, progress: bool = False
) -> list[int]:
    """Fill `matches` for an imported finder, and return the snapshots that now have them.

    Each snapshot commits by itself, and those that are matched already are skipped. If either side has no
    particle lists at all, positions and velocities decide.
    """
    with writing(catalogue) as connection, ProgressDisplay("Matching", shown=progress) as display:
        label = imported_label(connection, catalogue, label)
        [has_lists] = column(connection, _HAS_LISTS, [label])
        usable = column(connection, _USABLE, [label, has_lists])
        numbers = usable if snapshots is None else traced_snapshots(connection, catalogue, snapshots)
        if lacking := sorted(set(numbers) - set(usable)):
            raise HbtError(
                f"{catalogue}: {label!r} has no {'particle lists' if has_lists else 'subhaloes'} in snapshot "
                f"{describe_numbers(lacking)}.\n"
                f"Import them, or choose among snapshots {describe_numbers(usable)}."
            )
        if has_lists:
            numbers = snapshots_with_lists(connection, catalogue, numbers, asked_for=snapshots is not None)
        matched = "SELECT DISTINCT snapshot FROM matches WHERE finder = ? AND (n_shared NOT NULL) = ?"
        done = column(connection, matched, [label, has_lists])
        MemoryBudget(connection).allow_lists()
        with recorded(connection, "match", {"finder": label, "snapshots": numbers}):
            for number in display.over([number for number in numbers if number not in done]):
                key = {"finder": label, "snapshot": number}
                with transaction(connection):
                    connection.execute(
                        "DELETE FROM matches WHERE finder = $finder AND snapshot = $snapshot", key
                    )
                    if not has_lists:
                        connection.register("nearest", nearest_of_each(connection, label, number))
                    choices = _BY_PARTICLES if has_lists else "FROM nearest"
                    connection.execute(_STORE.format(choices), key)
    return numbers
