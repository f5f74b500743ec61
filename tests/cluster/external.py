"""A cluster that is started with Dask's own commands, on loopback."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

from distributed import Client

import hbt_db

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
NO_PROFILER = {"DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False"}


class ExternalCluster:
    def __init__(self, folder, workers, threads=1):
        self.folder, self.processes, self._size, self._threads = folder, [], workers, threads

    def _start(self, *arguments):
        process = subprocess.Popen(
            [sys.executable, "-m", "dask", *arguments, *LOOPBACK, "--scheduler-file", "scheduler.json"],
            cwd=self.folder,
            env=os.environ | NO_PROFILER | {"PYTHONPATH": str(Path(hbt_db.__file__).parent.parent)},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        self.processes.append(process)
        return process

    def add_worker(self, *options):
        return self._start("worker", "--no-nanny", "--nthreads", str(self._threads), *options)

    def __enter__(self):
        self.scheduler = self._start("scheduler", "--port", "0")
        self.workers = [self.add_worker() for _ in range(self._size)]
        try:
            self.address = self._await_address()
            self.client = Client(self.address, set_as_default=False, timeout=5)
            self.client.wait_for_workers(self._size, timeout=120) if self._size else None
        except BaseException:
            self._kill()
            raise
        return self

    def _await_address(self):
        for _ in range(2400):
            try:
                return json.loads((self.folder / "scheduler.json").read_text())["address"]
            except (FileNotFoundError, ValueError):
                time.sleep(0.05)
        raise TimeoutError("The scheduler did not start.")

    def _kill(self):
        for process in self.processes:
            process.kill()
            process.wait()

    def __exit__(self, *_):
        try:
            self.client.close()
        finally:
            self._kill()
