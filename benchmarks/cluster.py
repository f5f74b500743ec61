"""Time, memory and network traffic of a trace on local Dask workers, against one process (Linux).

    python -m benchmarks.cluster RUN --workers 2    # against two threads
    python -m benchmarks.cluster RUN --workers 4 --snapshots 50:59

Memory is each process's peak above that of one which has only imported what it needs.
"""

import argparse
import subprocess
import sys
import tempfile
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from time import perf_counter, sleep

import duckdb
import psutil

from benchmarks.measuring import last_stages, medians, warm
from hbt_db.resources import EXAMPLE_RUN

IMPORTS = {
    "one process": "hbt_db.pipeline.trace, h5py",
    "coordinator": "hbt_db.pipeline.trace, h5py, hbt_db.pipeline.cluster.tracer",
    "worker": "h5py, hbt_db.pipeline.cluster.resolving",
}


@dataclass
class Cost:
    seconds: float
    cpu_seconds: list[float]  # by process, the command itself first
    peak_bytes: list[int]
    loopback_bytes: int


def peak_of(status: str) -> int:
    return 1024 * int(status.split("VmHWM:")[1].split()[0])


def idle_size(role: str) -> int:
    script = f"import {IMPORTS[role]}; print(open('/proc/self/status').read())"
    return peak_of(subprocess.check_output([sys.executable, "-c", script], text=True))


def loopback_bytes() -> int:
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def trace(run: Path, output: Path, *options: object) -> Cost:
    command = [sys.executable, "-m", "hbt_db", "trace", run, "-o", output, *options]
    output.unlink(missing_ok=True)
    cpu: dict[int, float] = {}
    peaks: dict[int, int] = {}
    with tempfile.TemporaryFile("w+") as log:
        sent, start = loopback_bytes(), perf_counter()
        process = psutil.Popen(list(map(str, command)), stderr=log)
        while process.poll() is None:
            with suppress(psutil.Error, OSError, IndexError):  # a process may end at any moment
                for each in (process, *process.children()):
                    peaks[each.pid] = peak_of(Path(f"/proc/{each.pid}/status").read_text())
                    cpu[each.pid] = sum(each.cpu_times()[:2])
            sleep(0.1)
        if process.returncode:
            log.seek(0)
            sys.exit(log.read())
    return Cost(perf_counter() - start, list(cpu.values()), list(peaks.values()), loopback_bytes() - sent)


def describe(name: str, cost: Cost, roles: list[str], catalogue: Path) -> list[float]:
    above_idle = [(peak - idle_size(role)) / 1e6 for peak, role in zip(cost.peak_bytes, roles, strict=False)]
    print(f"{name}: {cost.seconds:.1f} s, {sum(cost.cpu_seconds):.1f} s of CPU")
    for role, cpu, memory in zip(roles, cost.cpu_seconds, above_idle, strict=False):
        print(f"  {role}: {cpu:.1f} s of CPU, {memory:.0f} MB above idle")
    print("  stages, in the last run:", last_stages(catalogue))
    return above_idle


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run", type=Path)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--threads", type=int, default=2, help="of the single process")
    parser.add_argument("--snapshots")
    parser.add_argument("--repeats", type=int, default=5, help="of each, in turn; the median runs are shown")
    arguments = parser.parse_args()
    chosen = ["--snapshots", arguments.snapshots] if arguments.snapshots else []
    with tempfile.TemporaryDirectory() as folder:
        alone, spread = Path(folder, "alone.duckdb"), Path(folder, "spread.duckdb")
        trace(EXAMPLE_RUN, Path(folder, "warm-up.duckdb"), "--workers", 1)
        warm(arguments.run)
        one, many = medians(
            partial(trace, arguments.run, alone, *chosen, "--threads", arguments.threads),
            partial(trace, arguments.run, spread, *chosen, "--workers", arguments.workers),
            repeats=arguments.repeats,
        )
        own = sum(describe(f"{arguments.threads} threads", one, ["one process"] * 2, alone))
        roles = ["coordinator", *["worker"] * arguments.workers]
        most = max(describe(f"{arguments.workers} workers", many, roles, spread))
        with duckdb.connect() as connection:
            connection.execute(f"ATTACH '{alone}' AS a (READ_ONLY); ATTACH '{spread}' AS b (READ_ONLY)")
            [(particles, subhaloes, differing)] = connection.execute(
                """SELECT sum(n_particles), (SELECT count(*) FROM b.subhaloes),
                (SELECT count(*) FROM (FROM a.subhaloes EXCEPT ALL FROM b.subhaloes)) FROM b.snapshots"""
            ).fetchall()
        print(f"{particles:,} particles and {subhaloes:,} subhaloes over all snapshots; {differing} differ")
        print(f"per particle and snapshot: {many.loopback_bytes / particles:.1f} bytes sent,", end=" ")
        print(f"{spread.stat().st_size / particles:.2f} bytes of catalogue")
    print(f"time: {many.seconds / one.seconds:.2f} of one process's")
    print(f"CPU time: {sum(many.cpu_seconds) / sum(one.cpu_seconds):.2f}")
    print(f"memory of the largest process: {most / own:.2f}")


if __name__ == "__main__":
    main()
