"""Worker processes on this machine. Run as a program, this is one of them.

Dask's own nanny starts workers with `multiprocessing`, which runs the user's script again in each.
"""

import os
import subprocess
import sys
import threading
from typing import Any

from hbt_db.tuning import tuned_for_tracing

LOOPBACK = "127.0.0.1"
QUIET = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.comm.compression": False,
}

_WORKER_SETTINGS = {
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.comm.offload": False,
}


class Processes:
    """They begin their imports at once, and wait for the scheduler's address on standard input."""

    def __init__(self, count: int, threads: int) -> None:
        self._threads = threads
        self._waiting = [self._start() for _ in range(count)]
        self._working: list[subprocess.Popen[bytes]] = []

    def _start(self) -> "subprocess.Popen[bytes]":
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        # In a session of its own Ctrl-C spares it, so the snapshot being written can still be fetched.
        return subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(self._threads)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            env=environment,
            start_new_session=True,
        )

    def send_to(self, scheduler: str) -> None:
        """Replace any that have died, and have the new ones join."""
        for process in [each for each in self._working if each.poll() is not None]:
            self._working.remove(process)
            _end(process)
            self._waiting.append(self._start())
        while self._waiting:
            self._working.append(process := self._waiting.pop())
            assert process.stdin is not None
            try:
                process.stdin.write(f"{scheduler}\n".encode())
            except BrokenPipeError:
                process.wait()

    @property
    def alive(self) -> list[int]:
        return [process.pid for process in self._working if process.poll() is None]

    def close(self) -> None:
        for process in [*self._working, *self._waiting]:
            _end(process)


def _end(process: "subprocess.Popen[bytes]") -> None:
    with process:
        process.kill()


def _exit_with_parent() -> None:
    sys.stdin.read()
    os._exit(0)


def _work(threads: int) -> None:
    import asyncio
    import logging

    with tuned_for_tracing():
        import dask

        dask.config.set(QUIET | _WORKER_SETTINGS)  # some are read as `distributed` is imported
        from distributed import Worker

        from hbt_db.pipeline.cluster import loading, regions, resolving, sighting  # noqa: F401

    async def serve(**options: Any) -> None:
        async with Worker(**options) as worker:
            await worker.finished()

    logging.disable(logging.CRITICAL)  # the coordinator reports every failure
    if scheduler := sys.stdin.readline().strip():
        threading.Thread(target=_exit_with_parent, daemon=True).start()
        asyncio.run(
            serve(
                scheduler_ip=scheduler,
                name=os.getpid(),
                nthreads=threads,
                host=LOOPBACK,
                dashboard=False,
                dashboard_address=f"{LOOPBACK}:0",
                memory_limit=0,
            )
        )
    os._exit(0)


if __name__ == "__main__":
    _work(int(sys.argv[1]))
