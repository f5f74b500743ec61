"""Time and peak memory of `hbt-db export`, on a catalogue repeated to larger and larger sizes.

Set HBT_DB_MEMORY_LIMIT to hold DuckDB to less than its usual share.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

FORMATS = ["lhalotree", "lhalotree-hdf5", "gadget4", "consistent-trees", "galacticus", "shark", "parquet"]
REPEATED = ("hosts", "subhaloes", "links", "orphans", "events")


def repeat(original: Path, path: Path, copies: int) -> int:
    """Fill `path` with copies of the tables that trees need, each copy with IDs of its own."""
    from hbt_db.store.connection import writing
    from hbt_db.store.index import rebuild_index
    from hbt_db.store.text import literal

    with writing(path, create=True) as connection:
        connection.execute(f"ATTACH {literal(original.resolve())} AS original (READ_ONLY)")
        [(stride,)] = connection.execute(
            "SELECT 1 + greatest((SELECT max(track_id) FROM original.tracks), "
            "(SELECT max(host_id) FROM original.hosts))"
        ).fetchall()
        for table in ("simulation", "snapshots"):
            connection.execute(f"INSERT INTO {table} FROM original.{table}")
        for table in REPEATED:
            names = [name for name in connection.table(table).columns if name.endswith("_id")]
            shifted = ", ".join(f"{name} + copy * {stride} AS {name}" for name in names)
            connection.execute(
                f"INSERT INTO {table} SELECT t.* REPLACE ({shifted}) "
                f"FROM original.{table} AS t, range({copies}) AS r(copy)"
            )
        rebuild_index(connection)
        return connection.execute("SELECT count(*) FROM subhaloes").fetchall()[0][0]


def measure(catalogue: Path, format: str, folder: Path) -> tuple[float, float, float]:
    """Seconds, then peak memory and output in MB."""
    command = [sys.executable, "-c", "from hbt_db.cli import main; main()", "export", str(catalogue)]
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        process = subprocess.Popen([*command, "--format", format, "-o", folder], stdout=log, stderr=log)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - start
        if status:
            log.seek(0)
            sys.exit(log.read())
    written = sum(file.stat().st_size for file in folder.iterdir())
    shutil.rmtree(folder)
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6, written / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("catalogue", type=Path)
    parser.add_argument("--copies", type=int, nargs="+", default=[100, 400])
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=FORMATS)
    given = parser.parse_args()
    print(f"{'format':<17}{'nodes':>12}{'catalogue MB':>14}{'output MB':>11}{'peak MB':>9}{'s':>8}")
    for copies in given.copies:
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch, "repeated.duckdb")
            # In another process, because a child's peak memory starts from its parent's.
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                nodes = pool.submit(repeat, given.catalogue, path, copies).result()
            size = path.stat().st_size / 1e6
            for format in given.formats:
                seconds, peak, written = measure(path, format, Path(scratch, "out"))
                row = f"{format:<17}{nodes:>12,}{size:>14.0f}{written:>11.0f}{peak:>9.0f}{seconds:>8.1f}"
                print(row, flush=True)


if __name__ == "__main__":
    main()
