"""Kills traces at random moments, resumes them, and compares the result with an undisturbed trace's.

python -m benchmarks.kills [RUN] [--kills 100] [--store file folder] [-- OPTIONS OF TRACE]

Each moment is drawn from the time that an undisturbed trace takes after its start-up. A catalogue is killed
again and again until a trace gets through, and then a new one is begun.
"""

import argparse
import random
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import hbt_db
from hbt_db.resources import EXAMPLE_RUN

TABLES = ("snapshots", "hosts", "subhaloes", "sources", "sat_of_sat", "links", "events", "orphans")
TABLES += ("bound_particles", "tracks", "tree_nodes")
HALF_LISTED = """
SELECT count(*) FROM subhaloes FULL JOIN bound_particles USING (snapshot, track_id)
WHERE n_bound IS DISTINCT FROM len(particle_ids)
"""


def digests(path: Path) -> dict[str, tuple]:
    with hbt_db.open(path).connect() as connection:
        return {
            table: connection.sql(f"SELECT count(*), sum(hash(each)) FROM {table} AS each").fetchall()[0]
            for table in TABLES
        }


def start_trace(run: Path, path: Path, options: list[str]) -> subprocess.Popen:
    """Returns when the command has read the headers, and is about to open the catalogue."""
    command = [sys.executable, "-m", "hbt_db", "trace", str(run), "-o", str(path), *options]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    process.stderr.readline()
    return process


def trace_for(seconds: float | None, process: subprocess.Popen) -> bool:
    """Whether the trace ended before it could be killed."""
    with process:
        with suppress(subprocess.TimeoutExpired):
            _, said = process.communicate(timeout=seconds)
            if process.returncode:
                raise SystemExit(said)
            return True
        process.kill()
    return False


def committed_snapshots(path: Path) -> int:
    if not path.exists():
        return 0
    catalogue = hbt_db.open(path)
    if catalogue.sql(HALF_LISTED).fetchone()[0]:
        raise SystemExit("A kill left a snapshot half listed.")
    return catalogue.sql("SELECT count(*) FROM snapshots").fetchone()[0]


def litter(path: Path) -> set[str]:
    listed = {name for (name,) in hbt_db.open(path).sql("SELECT name FROM _particle_files").fetchall()}
    return {file.name for file in path.parent.rglob("*")} - listed - {path.name, f"{path.name}.particles"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run", nargs="?", type=Path, default=EXAMPLE_RUN)
    parser.add_argument("options", nargs="*", help="given to hbt-db trace")
    parser.add_argument("--kills", type=int, default=100, help="for each store")
    parser.add_argument("--store", nargs="+", default=["file", "folder"])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_intermixed_args()
    chance = random.Random(arguments.seed)
    with tempfile.TemporaryDirectory() as scratch:
        process = start_trace(arguments.run, Path(scratch, "undisturbed.duckdb"), arguments.options)
        start = time.perf_counter()
        trace_for(None, process)
        duration = time.perf_counter() - start
        expected = digests(Path(scratch, "undisturbed.duckdb"))
    for store in arguments.store:
        options = [*arguments.options, "--set", f"particle_store={store}"]
        left_after_kills: list[int] = []
        n_catalogues = 0
        while len(left_after_kills) < arguments.kills:
            with tempfile.TemporaryDirectory() as scratch:
                path = Path(scratch, "killed.duckdb")
                committed = 0
                while True:
                    seconds = chance.uniform(0, duration) if len(left_after_kills) < arguments.kills else None
                    process = start_trace(arguments.run, path, options)
                    start = time.perf_counter()
                    if trace_for(seconds, process):
                        if not committed:  # a whole trace, whose time follows the machine's load
                            duration = time.perf_counter() - start
                        break
                    left_after_kills.append(committed_snapshots(path))
                    if left_after_kills[-1] < committed:
                        raise SystemExit("A kill lost snapshots that had been committed.")
                    committed = left_after_kills[-1]
                if differing := [
                    table for table, digest in digests(path).items() if digest != expected[table]
                ]:
                    raise SystemExit(f"These tables differ: {differing}")
                if left := litter(path):
                    raise SystemExit(f"These files were left behind: {left}")
                n_catalogues += 1
        print(f"{store}: {n_catalogues} catalogues equal the undisturbed one, after {arguments.kills} kills")
        print(f"  snapshots that each kill left: {left_after_kills}", flush=True)


if __name__ == "__main__":
    main()
