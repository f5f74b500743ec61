"""Worker processes on this machine. Run as a program, this is one of them.

Dask's own nanny starts workers with `multiprocessing`, which runs the user's script again in each.
"""

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from typing import Any, BinaryIO, NoReturn, cast

from hbt_db.compute.tuning import tuned_for_tracing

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


class _Spawned:
    def __init__(self, threads: int) -> None:
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        # In a session of its own Ctrl-C spares it, so the snapshot being written can still be fetched.
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(threads)],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            env=environment,
            start_new_session=True,
        )
        self.pipe = cast(BinaryIO, self._process.stdin)

    def is_alive(self) -> bool:
        return self._process.poll() is None

    def end(self) -> None:
        with self._process:
            self._process.kill()


class _Forked:
    """Spared the imports, but only safe in a process that hbt-db started, before that has any threads."""

    def __init__(self, threads: int) -> None:
        reading, writing = os.pipe()
        self._pid, self._ended = os.fork(), False
        if self._pid == 0:
            try:
                os.close(writing)
                os.setsid()
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
                _work(threads, os.fdopen(reading, "rb"))
            finally:
                os._exit(1)
        os.close(reading)
        self.pipe: BinaryIO = os.fdopen(writing, "wb", buffering=0)

    def is_alive(self) -> bool:
        self._ended = self._ended or os.waitpid(self._pid, os.WNOHANG)[0] != 0
        return not self._ended

    def end(self) -> None:
        self.pipe.close()
        if self.is_alive():
            os.kill(self._pid, signal.SIGKILL)
            os.waitpid(self._pid, 0)
            self._ended = True


class Processes:
    """They start at once, and wait for the scheduler's address on a pipe."""

    def __init__(self, count: int, threads: int, may_fork: bool) -> None:
        if may_fork:
            _import_worker()
        start = _Forked if may_fork else _Spawned
        self._threads = threads
        self._waiting = [start(threads) for _ in range(count)]
        self._working: list[_Forked | _Spawned] = []

    def send_to(self, scheduler: str) -> None:
        """Replace any that have died, and have the new ones join."""
        for process in [each for each in self._working if not each.is_alive()]:
            self._working.remove(process)
            process.end()
            self._waiting.append(_Spawned(self._threads))
        while self._waiting:
            self._working.append(process := self._waiting.pop())
            with suppress(BrokenPipeError):
                process.pipe.write(f"{scheduler}\n".encode())

    def count_alive(self) -> int:
        return sum(process.is_alive() for process in self._working)

    def close(self) -> None:
        for process in [*self._working, *self._waiting]:
            process.end()


def _exit_with_parent(pipe: BinaryIO) -> None:
    pipe.read()
    os._exit(0)


def _import_worker() -> None:
    with tuned_for_tracing():
        import dask
        import numba.core.registry

        dask.config.set(QUIET | _WORKER_SETTINGS)  # some are read as `distributed` is imported
        from hbt_db.pipeline.cluster import loading, regions, resolving, sighting  # noqa: F401

        numba.core.registry.cpu_target.target_context.refresh()  # once, instead of in each fork


def _work(threads: int, pipe: BinaryIO) -> NoReturn:
    import asyncio
    import logging

    from distributed import Worker

    async def serve(**options: Any) -> None:
        async with Worker(**options) as worker:
            await worker.finished()

    logging.disable(logging.CRITICAL)  # the coordinator reports every failure
    if scheduler := pipe.readline().decode().strip():
        threading.Thread(target=_exit_with_parent, args=(pipe,), daemon=True).start()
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
    _import_worker()
    _work(int(sys.argv[1]), sys.stdin.buffer)
