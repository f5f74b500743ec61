"""The boundness-weighted cross-match of the paper's 3.5, in both directions."""

from hbt_db.errors import HbtError
from hbt_db.settings.ranges import describe_numbers
from hbt_db.store.choosing import Progress, Selection, imported_label, snapshots_with_lists, traced_snapshots
from hbt_db.store.connection import PathLike, writing
from hbt_db.store.fetching import column
from hbt_db.store.recording import delete, recorded

# 1 / (1 + sqrt(rank)) in fixed point: integer sums do not depend on the order in which threads add them.
_WEIGHT = "round(2 ** 40 / (1 + sqrt(place - 1)))::BIGINT"

_MATCH = f"""
INSERT INTO matches BY NAME
WITH own AS (
    SELECT track_id, id, {_WEIGHT} AS weight
    FROM (SELECT track_id, unnest(particle_ids) AS id, generate_subscripts(particle_ids, 1) AS place
          FROM bound_particles WHERE snapshot = $snapshot)
), theirs AS (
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
), sides AS (
    SELECT 'own' AS side, track_id, subhalo_id, n, forward / total AS share
    FROM (SELECT track_id, sum(weight) AS total FROM own GROUP BY ALL) LEFT JOIN forward USING (track_id)
    UNION ALL
    SELECT 'external', track_id, subhalo_id, n, backward / total
    FROM (SELECT subhalo_id, sum(weight) AS total FROM theirs GROUP BY ALL)
    LEFT JOIN backward USING (subhalo_id)
)
SELECT $finder AS finder, $snapshot AS snapshot, side, track_id, subhalo_id,
       CASE WHEN n IS NULL THEN 'unmatched'
            WHEN count(*) OVER (PARTITION BY track_id, subhalo_id) = 2 THEN 'bilateral'
            ELSE 'unilateral' END AS category,
       coalesce(n, 0) AS n_shared, coalesce(share, 0) AS weight_fraction
FROM sides
ORDER BY side DESC, CASE side WHEN 'own' THEN track_id ELSE subhalo_id END
"""


def match(
    catalogue: PathLike, label: str | None = None, *, snapshots: Selection = None, progress: Progress = iter
) -> list[int]:
    """Fill `matches` for an imported finder, and return the snapshots matched.

    By default they are all in which both sides have their particle lists.
    """
    with writing(catalogue) as connection:
        label = imported_label(connection, catalogue, label)
        listed = (
            "SELECT snapshot FROM external_snapshots WHERE finder = ? AND has_all_particle_lists ORDER BY 1"
        )
        usable = column(connection, listed, [label])
        numbers = usable if snapshots is None else traced_snapshots(connection, catalogue, snapshots)
        if not usable:
            raise HbtError(
                f"{catalogue}: {label!r} was imported without particle lists, which a match needs.\n"
                "Import a catalogue that has them."
            )
        if lacking := sorted(set(numbers) - set(usable)):
            raise HbtError(
                f"{catalogue}: {label!r} has no particle lists in snapshot {describe_numbers(lacking)}.\n"
                f"Import them, or choose among snapshots {describe_numbers(usable)}."
            )
        numbers = snapshots_with_lists(connection, catalogue, numbers, asked_for=snapshots is not None)
        with recorded(connection, "match", {"finder": label, "snapshots": numbers}):
            delete(connection, ["matches"], label, numbers)
            for number in progress(numbers):
                connection.execute(_MATCH, {"finder": label, "snapshot": number})
    return numbers
