"""Connects to a Dask cluster, or starts one on this machine."""

import logging
import os
from asyncio import CancelledError
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import dask
from distributed import Client, SpecCluster, SubprocessCluster

from hbt_db.errors import HbtError
from hbt_db.pipeline.backends.choosing import ClusterChoice

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 5
_START_SECONDS = 120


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
def _client_of(scheduler: str | SpecCluster, patience: int) -> Iterator[Client]:
    try:
        client = Client(
            scheduler, timeout=patience, set_as_default=False, name="hbt-db", direct_to_workers=True
        )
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


def _local_cluster(workers: int, threads: int) -> SpecCluster:
    """Unlike LocalCluster, this does not run the user's script again in each worker."""
    options = {
        "preload": [f"from hbt_db.compute.tuning import serve_command\nserve_command({os.getpid():d})"],
        "dashboard": False,
        "dashboard_address": f"{_LOOPBACK}:0",
    }
    return SubprocessCluster(
        host=_LOOPBACK,
        n_workers=workers,
        threads_per_worker=threads,
        worker_class="distributed.Worker",  # a nanny for each would double the time to start
        silence_logs=logging.CRITICAL,
        scheduler_kwargs=options,
        worker_kwargs=options | {"memory_limit": 0},
    )


@contextmanager
def dask_client(choice: ClusterChoice) -> Iterator[Client]:
    """A client of the cluster that the choice names. Local workers have joined by the time it is given."""
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}))
        if choice.client is not None:
            client = choice.client
            if not isinstance(client, Client) or client.asynchronous or client.status != "running":
                raise HbtError(
                    "client is not an open, blocking Dask client.\n"
                    "Pass a distributed.Client, or give the scheduler's address as scheduler."
                )
            yield client
            return
        stack.enter_context(_without_dask_logs())
        if choice.scheduler is not None:
            yield stack.enter_context(_client_of(choice.scheduler, _CONNECT_SECONDS))
            return
        assert choice.workers is not None
        cluster = stack.enter_context(_local_cluster(choice.workers, choice.threads or 1))
        client = stack.enter_context(_client_of(cluster, _START_SECONDS))
        try:
            client.wait_for_workers(choice.workers, timeout=_START_SECONDS)
        except TimeoutError:
            raise HbtError("The local Dask workers did not start.\nTrace without --workers.") from None
        yield client
