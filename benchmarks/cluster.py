"""Time, CPU time and memory of a trace on local Dask workers, against threads (Linux).

    python -m benchmarks.cluster RUN --workers 2    # against two threads
    python -m benchmarks.cluster RUN --set particle_store=folder --smaller RUN    # and the added costs

Each figure is of a whole command, start-up included. Memory is a process's peak resident size.
"""

import argparse
import shutil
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
from hbt_db.snapshots import open_run, select_snapshots

ROLES = ("coordinator", "scheduler", "worker")


@dataclass
class Usage:
    role: str
    cpu_seconds: float
    peak_bytes: int


@dataclass
class Cost:
    seconds: float
    processes: list[Usage]

    def cpu_seconds(self, role: str | None = None) -> float:
        return sum(each.cpu_seconds for each in self.processes if role in (None, each.role))


def usage_of(process: psutil.Process) -> Usage:
    command = " ".join(process.cmdline())
    role = "coordinator"
    if "distributed.Scheduler" in command:
        role = "scheduler"
    elif "distributed.Worker" in command:
        role = "worker"
    peak_kb = Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]
    times = process.cpu_times()
    return Usage(role, times.user + times.system, 1024 * int(peak_kb))


def trace(run: Path, output: Path, *options: object) -> Cost:
    shutil.rmtree(output.parent, ignore_errors=True)
    command = [sys.executable, "-m", "hbt_db", "trace", run, "-o", output, *options]
    usages: dict[int, Usage] = {}
    with tempfile.TemporaryFile("w+") as log:
        start = perf_counter()
        process = psutil.Popen(list(map(str, command)), stderr=log)
        while process.poll() is None:
            with suppress(psutil.Error, OSError, IndexError):  # a process may end at any moment
                for each in (process, *process.children()):
                    usages[each.pid] = usage_of(each)
            sleep(0.1)
        if process.returncode:
            log.seek(0)
            sys.exit(log.read())
    return Cost(perf_counter() - start, list(usages.values()))


def describe(name: str, cost: Cost, catalogue: Path) -> None:
    print(f"{name}: {cost.seconds:.1f} s, {cost.cpu_seconds():.1f} s of CPU")
    for each in cost.processes:
        print(f"  {each.role}: {each.cpu_seconds:.1f} s of CPU, {each.peak_bytes / 1e6:.0f} MB")
    print("  stages, in the last run:", last_stages(catalogue))


def compare(alone: Path, spread: Path, cost: Cost) -> None:
    with duckdb.connect(alone, read_only=True) as one, duckdb.connect(spread, read_only=True) as other:
        digest = "SELECT count(*), sum(hash(s)) FROM subhaloes AS s"
        [(n_subhaloes, _)] = expected = one.execute(digest).fetchall()
        verdict = "identical" if other.execute(digest).fetchall() == expected else "DIFFERENT"
        [(n_particles,)] = other.execute("SELECT sum(n_particles) FROM snapshots").fetchall()
    stored = sum(path.stat().st_size for path in spread.parent.rglob("*") if path.is_file())
    print(f"over all snapshots: {n_particles:,} particles, and {n_subhaloes:,} subhaloes ({verdict})")
    print("per particle and snapshot:")
    print(f"  {stored / n_particles:.2f} bytes stored")
    print(f"  {1e6 * cost.cpu_seconds('worker') / n_particles:.3f} microseconds of the workers' CPU")


def project(run: Path, cost: Cost, smaller: Path, less: Cost, snapshots: str | None) -> None:
    """The differences between two sizes of one box are free of start-up and of the cost of tasks."""
    counts = []
    for each in map(open_run, (run, smaller)):
        counts.append(sum(each.epoch(n).n_particles for n in select_snapshots(each.numbers, snapshots)))
    added = {role: cost.cpu_seconds(role) - less.cpu_seconds(role) for role in ROLES}
    for role, seconds in added.items():
        each_ns = 1e9 * seconds / (counts[0] - counts[1])
        print(
            f"{role}: {seconds / sum(added.values()):.1%} of the added CPU time, {each_ns:.1f} ns per "
            f"particle and snapshot; {each_ns / 3.6:.1f} core-hours for 1e10 particles and 100 snapshots"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("run", type=Path)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--threads", type=int, default=2, help="of the single process")
    parser.add_argument("--snapshots")
    parser.add_argument("--smaller", type=Path, help="a smaller tiling of the same box")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="for both traces")
    parser.add_argument("--repeats", type=int, default=5, help="of each, in turn; the median runs are shown")
    arguments = parser.parse_args()
    options = [f"--set={setting}" for setting in arguments.set]
    if arguments.snapshots:
        options.append(f"--snapshots={arguments.snapshots}")
    with tempfile.TemporaryDirectory() as folder:
        alone = Path(folder, "alone", "haloes.duckdb")
        spread = Path(folder, "spread", "haloes.duckdb")
        trace(EXAMPLE_RUN, spread, "--workers=2", "--snapshots=20:")  # compiles the kernels
        warm(arguments.run)
        one, many = medians(
            partial(trace, arguments.run, alone, *options, "--threads", arguments.threads),
            partial(trace, arguments.run, spread, *options, "--workers", arguments.workers),
            repeats=arguments.repeats,
        )
        describe(f"{arguments.threads} threads", one, alone)
        describe(f"{arguments.workers} workers", many, spread)
        compare(alone, spread, many)
        if arguments.smaller:
            less = trace(arguments.smaller, spread, *options, "--workers", arguments.workers)
            project(arguments.run, many, arguments.smaller, less, arguments.snapshots)
    print(f"time: {many.seconds / one.seconds:.2f} of one process's")
    print(f"CPU time: {many.cpu_seconds() / one.cpu_seconds():.2f} of one process's")
    workers = many.cpu_seconds("worker")
    for role in ("coordinator", "scheduler"):
        print(f"CPU time of the {role}: {many.cpu_seconds(role) / workers:.3f} of the workers'")
    largest = max(each.peak_bytes for each in many.processes)
    print(f"memory of the largest process: {largest / one.processes[0].peak_bytes:.2f} of one process's")


if __name__ == "__main__":
    main()
