"""Work done a few snapshots at a time. Rows are stored by snapshot, so a batch reads only its own."""

from duckdb import DuckDBPyConnection


def snapshot_batches(connection: DuckDBPyConnection, weight: str, per_batch: int) -> list[str]:
    """SQL conditions that share out the snapshots, by the sum of `weight` over their subhaloes."""
    batches = connection.execute(
        f"""SELECT min(snapshot), max(snapshot)
            FROM (SELECT snapshot, sum(sum({weight})) OVER (ORDER BY snapshot) // {per_batch} AS batch
                  FROM subhaloes GROUP BY snapshot)
            GROUP BY batch ORDER BY 1"""
    ).fetchall()
    return [f"snapshot BETWEEN {first} AND {last}" for first, last in batches]
