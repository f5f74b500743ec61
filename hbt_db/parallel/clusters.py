"""Connects to a Dask cluster, or starts one on this machine."""

import logging
import os
import sys
import time
from asyncio import CancelledError
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from distributed import Client, Security, SpecCluster, SubprocessCluster

from hbt_db.errors import HbtError
from hbt_db.parallel.resources import Resources

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 5
_LOCAL_CONNECT_SECONDS = 20  # the machine is busy with our own work
_START_SECONDS = 120
_POLL_SECONDS = 0.05
WORKER_WAIT_SECONDS = 20
_LOCAL_SETTINGS = {
    "PYTHONSAFEPATH": "1",  # modules are found as in this process
    "OPENBLAS_NUM_THREADS": "1",
    "DASK_LOGGING__DISTRIBUTED": "critical",
    # There is no dashboard, so nothing is measured for it.
    "DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES": "[]",
    "DASK_DISTRIBUTED__WORKER__HTTP__ROUTES": "[]",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "5s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__GIL__ENABLED": "False",
}


@contextmanager
def _without_dask_logs() -> Iterator[None]:
    """A lost worker or scheduler gets one message of ours, rather than pages of tracebacks."""
    with ExitStack() as stack:
        for name in ("distributed", "distributed.client", "tornado"):
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield


@contextmanager
def _client_of(scheduler: str | SpecCluster | None) -> Iterator[Client]:
    patience = _CONNECT_SECONDS if isinstance(scheduler, str) else _LOCAL_CONNECT_SECONDS
    try:
        client = Client(scheduler, timeout=patience, set_as_default=False, name="hbt-db")
    except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
        raise HbtError(
            f"{scheduler}: cannot reach a Dask scheduler there ({str(error) or type(error).__name__}).\n"
            "Check that it is running, and give the address that it printed, such as tcp://HOST:8786."
        ) from None
    try:
        yield client
    finally:
        with suppress(Exception, CancelledError):  # it may be closing itself, having lost its scheduler
            client.close(timeout=_CONNECT_SECONDS)


@contextmanager
def _environment_of_helpers(**more: str) -> Iterator[None]:
    """SubprocessCluster has no other way to configure its processes before they import Dask."""
    settings = _LOCAL_SETTINGS | more | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    before = {name: os.environ[name] for name in settings if name in os.environ}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in settings:
            os.environ.pop(name, None)
        os.environ.update(before)


def _private_keys(folder: str) -> dict[str, Any]:
    """Settings of TLS, with keys in a folder that no other user can read."""
    made = Security.temporary()
    certificate, key = Path(folder, "certificate.pem"), Path(folder, "key.pem")
    certificate.write_text(made.tls_ca_file)
    key.write_text(made.tls_client_key)
    settings = {"require_encryption": True, "tls_ca_file": str(certificate)}
    for role in ("client", "scheduler", "worker"):
        settings |= {f"tls_{role}_cert": str(certificate), f"tls_{role}_key": str(key)}
    return settings


@contextmanager
def _local_cluster(threads: int) -> Iterator[SpecCluster]:
    """Unlike LocalCluster, this does not run the user's script again in each worker."""
    with TemporaryDirectory(prefix="hbt-db-dask-", ignore_cleanup_errors=True) as folder:
        preload = Path(folder, "hbt_db_preload.py")  # given its text, Dask would leave bytecode in /tmp
        call = f"serve_command({os.getpid():d}, {folder!a})"
        preload.write_text(f"from hbt_db.compute.tuning import serve_command\n{call}\n")
        keys = _private_keys(folder)
        options = {"preload": [str(preload)], "dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
        options |= {"protocol": "tls", "security": keys}
        with _environment_of_helpers(DASK_TEMPORARY_DIRECTORY=folder):
            cluster = SubprocessCluster(
                host=_LOOPBACK,
                n_workers=0,
                threads_per_worker=threads,
                worker_class="distributed.Worker",  # a nanny for each would double the time to start
                silence_logs=logging.CRITICAL,
                security=Security(**keys),
                scheduler_kwargs=options | {"scheduler_file": os.path.join(folder, "scheduler.json")},
                worker_kwargs=options | {"memory_limit": 0, "local_directory": folder},
            )
        try:
            yield cluster
        finally:
            with suppress(Exception):  # workers that have lost their scheduler end by themselves
                cluster.close(timeout=_CONNECT_SECONDS)


@dataclass(frozen=True)
class Cluster:
    client: Client
    address: str  # of its scheduler
    resources: Resources
    local: SpecCluster | None = None

    def await_workers(self) -> dict[str, dict[str, Any]]:
        """What Dask knows of each, once all local ones are there, or another cluster has one."""
        deadline = time.monotonic() + (WORKER_WAIT_SECONDS if self.local is None else _START_SECONDS)
        while len(present := self._present()) < (self.resources.workers or 1):
            if time.monotonic() > deadline:
                raise self._lack_of_workers()
            if self.local is not None:
                self._start_missing(self.local)
            time.sleep(_POLL_SECONDS)
        return present

    def _present(self) -> dict[str, dict[str, Any]]:
        self.client.nthreads()  # without a scheduler this fails, where the next would give old news
        return dict(self.client.scheduler_info(n_workers=-1)["workers"])

    def _start_missing(self, local: SpecCluster) -> None:
        """Judged by the processes: one may take a task and die of it before the scheduler is next asked."""
        for name, worker in list(local.workers.items()):
            if worker.process is not None and worker.process.returncode is not None:
                local.workers.pop(name, None)
        if len(local.workers) != self.resources.workers:
            with _environment_of_helpers():
                local.scale(self.resources.workers)
                local.sync(lambda: local)  # until they are launched

    def _lack_of_workers(self) -> HbtError:
        if self.local is not None:
            return HbtError("The local Dask workers did not start.\nLeave out --workers.")
        return HbtError(
            f"{self.address}: the Dask scheduler has had no workers for {WORKER_WAIT_SECONDS} s.\n"
            "Start some, or wait for their jobs, then repeat the command."
        )


def is_usable(client: object) -> bool:
    with suppress(Exception):
        return isinstance(client, Client) and not client.asynchronous and client.nthreads() is not None
    return False


@contextmanager
def open_cluster(resources: Resources) -> Iterator[Cluster]:
    with ExitStack() as stack:
        client, local = resources.client, None
        if client is None:
            stack.enter_context(_without_dask_logs())
            if resources.workers:
                local = stack.enter_context(_local_cluster(resources.threads or 1))
            client = stack.enter_context(_client_of(resources.scheduler or local))
        elif not is_usable(client):
            raise HbtError(
                "client is not an open, blocking Dask client.\n"
                "Pass a distributed.Client, or give the scheduler's address as scheduler."
            )
        yield Cluster(client, client.scheduler_info()["address"], resources, local)
