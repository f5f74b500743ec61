"""DuckDB's share of memory. Left alone, it would fill most of the machine and then spill to a small /tmp."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from math import isqrt
from pathlib import Path

import duckdb

from hbt_db.catalogue.text import literal
from hbt_db.errors import HbtError

_LEAST_BYTES = 500 * 10**6
_BYTES_PER_SQRT_NODE = 50_000  # a sort on disk needs memory as the square root of its input
_BYTES_PER_THREAD = 200 * 10**6
_UNITS = {"KiB": 2**10, "MiB": 2**20, "GiB": 2**30, "TiB": 2**40, "PiB": 2**50}


@contextmanager
def bounded(connection: duckdb.DuckDBPyConnection, catalogue: Path, scratch: Path) -> Iterator[None]:
    [(setting, threads, nodes)] = connection.execute(
        "SELECT current_setting('memory_limit'), current_setting('threads'), count(*) FROM subhaloes"
    ).fetchall()
    number, _, unit = setting.partition(" ")
    limit = int(float(number) * _UNITS.get(unit, 1))
    if not os.environ.get("HBT_DB_MEMORY_LIMIT"):
        limit = min(limit, max(_LEAST_BYTES, _BYTES_PER_SQRT_NODE * isqrt(nodes)))
        connection.execute(f"SET memory_limit = '{limit}B'")
    connection.execute(f"SET threads = {max(1, min(threads, limit // _BYTES_PER_THREAD))}")
    connection.execute(f"SET temp_directory = {literal(scratch.resolve())}")
    try:
        yield
    except (duckdb.OutOfMemoryException, OSError) as error:  # a stream's errors arrive as Arrow's OSError
        if "Out of Memory Error" not in str(error):
            raise
        raise HbtError(
            f"{catalogue}: DuckDB ran out of its {limit / 1e6:,.0f} MB of memory, or of disk to spill to.\n"
            f"Allow more with HBT_DB_MEMORY_LIMIT, or make room in {scratch.parents[1]}."
        ) from error
