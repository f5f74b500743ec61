"""An export sorts on disk, in its own folder rather than in a /tmp that may be small."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import duckdb

from hbt_db.errors import HbtError
from hbt_db.store.memory import MemoryBudget
from hbt_db.store.text import literal


@contextmanager
def bounded(
    connection: duckdb.DuckDBPyConnection, catalogue: Path, scratch: Path, format: str
) -> Iterator[None]:
    [(nodes,)] = connection.execute("SELECT count(*) FROM subhaloes").fetchall()
    budget = MemoryBudget(connection)
    if format in ("parquet", "duckdb"):
        budget.allow_lists()
    elif format == "light-cone":  # it sorts nothing, but holds two whole snapshots
        budget.allow_in_all(budget.most_bytes)
    else:
        budget.allow_sorting(nodes)
    connection.execute(f"SET temp_directory = {literal(scratch.resolve())}")
    try:
        yield
    except (duckdb.OutOfMemoryException, OSError) as error:  # a stream's errors arrive as Arrow's OSError
        if "Out of Memory Error" not in str(error):
            raise
        raise HbtError(
            f"{catalogue}: DuckDB ran out of its {budget.bytes / 1e6:,.0f} MB of memory, "
            "or of disk to spill to.\n"
            f"Allow more with HBT_DB_MEMORY_LIMIT, or make room in {scratch.parents[1]}."
        ) from error
