"""Work done a few snapshots at a time. Rows are stored by snapshot, so a batch reads only its own."""

from duckdb import DuckDBPyConnection


def in_batches(
    connection: DuckDBPyConnection, first: int, per_batch: int, of: str = "subhaloes"
) -> list[list[int]]:
    """The snapshots from `first` on, in lists that have about so many rows of a table."""
    batches = connection.execute(
        f"""SELECT list(snapshot ORDER BY snapshot) FROM (
               SELECT snapshot, sum(coalesce(n, 0)) OVER (ORDER BY snapshot) // $per_batch AS batch
               FROM snapshots LEFT JOIN (SELECT snapshot, count(*) AS n FROM {of} GROUP BY snapshot)
               USING (snapshot) WHERE snapshot >= $first
           ) GROUP BY batch ORDER BY batch""",
        {"first": first, "per_batch": per_batch},
    ).fetchall()
    return [numbers for (numbers,) in batches]


def among(numbers: list[int]) -> str:
    """The SQL condition for a batch. DuckDB takes an equality into more joins than a range."""
    first, last = numbers[0], numbers[-1]
    return f"snapshot = {first:d}" if first == last else f"snapshot BETWEEN {first:d} AND {last:d}"
