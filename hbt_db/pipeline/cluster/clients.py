"""Connects to a Dask cluster, or starts one on this machine."""

import logging
from asyncio import CancelledError
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from time import monotonic, sleep
from typing import Any

import dask
from distributed import Client, LocalCluster

from hbt_db.errors import HbtError
from hbt_db.pipeline.cluster.processes import LOOPBACK, QUIET, Processes

_CONNECT_SECONDS = 5
_START_SECONDS = 120


@contextmanager
def _without_dask_logs() -> Iterator[None]:
    """A lost worker or scheduler gets one message of ours, rather than pages of tracebacks."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def client_of(scheduler: str, loop: Any = None, patience: int = _CONNECT_SECONDS) -> Iterator[Client]:
    with _without_dask_logs():
        try:
            client = Client(scheduler, loop, timeout=patience, set_as_default=False, name="hbt-db")
        except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
            cause = str(error) or type(error).__name__
            raise HbtError(
                f"{scheduler}: cannot reach a Dask scheduler there ({cause}).\n"
                "Check that it is running, and give the address that it printed, such as tcp://HOST:8786."
            ) from None
        client.rpc.timeout = None  # Dask's usual patience, for workers that are busy
        try:
            yield client
        finally:
            with suppress(Exception, CancelledError):  # it may be closing itself, having lost its scheduler
                client.close(timeout=_CONNECT_SECONDS)


@contextmanager
def local_client(processes: Processes) -> Iterator[Client]:
    """A scheduler in this process. Like its workers, it listens on loopback only."""
    with ExitStack() as stack:
        stack.enter_context(_without_dask_logs())
        stack.enter_context(dask.config.set(QUIET))
        cluster = LocalCluster(
            n_workers=0,
            host=LOOPBACK,
            protocol="tcp://",
            scheduler_port=0,
            dashboard_address=None,
            silence_logs=False,
            scheduler_kwargs={"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"},
        )
        stack.enter_context(cluster)
        processes.send_to(cluster.scheduler_address)
        client = stack.enter_context(client_of(cluster.scheduler_address, cluster.loop, _START_SECONDS))
        stack.callback(processes.close)
        yield client


def staff(client: Client, processes: Processes) -> None:
    """Wait until every local process has joined, having replaced those that died."""
    processes.send_to(client.scheduler.address)
    deadline = monotonic() + _START_SECONDS
    while alive := processes.count_alive():
        if len(client.nthreads()) == alive:
            return
        if monotonic() > deadline:
            break
        sleep(0.02)
    raise HbtError(
        "The local Dask workers did not start.\nSee any messages above, or trace without --workers."
    )
