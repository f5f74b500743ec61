"""Runs whole commands, and reports their time and memory (Linux)."""

import json
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from time import perf_counter

import duckdb
import psutil


@dataclass
class Cost:
    seconds: float
    peak_bytes: int  # of all its processes together
    stages: dict[str, float] = field(default_factory=dict)


def _watch_memory(pid: int, peaks: dict[int, int], ended: threading.Event) -> None:
    """Each process's own peak; their sum overstates the whole, since libraries count in each."""
    while not ended.wait(0.2):
        with suppress(psutil.Error, OSError, IndexError):
            for each in (pid, *(child.pid for child in psutil.Process(pid).children(recursive=True))):
                peaks[each] = 1024 * int(
                    Path(f"/proc/{each}/status").read_text().split("VmHWM:")[1].split()[0]
                )


def measure(command: list[object], cores: int | None = None, **environment: str) -> Cost:
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    with tempfile.TemporaryFile("w+") as log:
        start = perf_counter()
        process = subprocess.Popen(
            list(map(str, command)),
            stdout=log,
            stderr=log,
            env=os.environ | environment,
            preexec_fn=lambda: os.sched_setaffinity(0, allowed),
        )
        peaks, ended = {}, threading.Event()
        threading.Thread(target=_watch_memory, args=(process.pid, peaks, ended)).start()
        _, status, usage = os.wait4(process.pid, 0)
        seconds = perf_counter() - start
        ended.set()
        if status:
            log.seek(0)
            sys.exit(f"{command[0]} failed:\n{log.read()[-2000:]}")
    return Cost(seconds, max(1024 * usage.ru_maxrss, sum(peaks.values())))


def trace(run: Path, output: Path, *options: object, cores: int | None = None, **environment: str) -> Cost:
    output.unlink(missing_ok=True)
    cost = measure(
        [sys.executable, "-m", "hbt_db", "trace", run, "-o", output, *options], cores, **environment
    )
    cost.stages = last_stages(output)
    return cost


def medians(*works: Callable[[], Cost], repeats: int = 5) -> list[Cost]:
    """The median run of each. They take turns, so that a change in the machine's speed affects all."""
    rounds = [[work() for work in works] for _ in range(repeats)]
    return [sorted(runs, key=lambda cost: cost.seconds)[repeats // 2] for runs in zip(*rounds, strict=True)]


def value(catalogue: Path, sql: str):
    with duckdb.connect(catalogue, read_only=True) as connection:
        return connection.execute(sql).fetchone()[0]


def last_stages(catalogue: Path) -> dict[str, float]:
    return json.loads(value(catalogue, "SELECT arg_max(timings, command_id) FROM commands"))


def warm(run: Path) -> None:
    """Bring the run into the page cache."""
    for path in run.rglob("*.hdf5"):
        with path.open("rb") as file:
            while file.read(1 << 24):
                pass
