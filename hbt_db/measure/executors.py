"""Where the snapshots are computed: on this machine's threads, or as tasks on a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING

from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.measure.measurement import Columns
from hbt_db.measure.tasks import Task, compute_task
from hbt_db.parallel.choice import ClusterChoice
from hbt_db.snapshots import Run

if TYPE_CHECKING:
    from distributed import Client, Future


Executor = Callable[[Iterable[Task]], Iterator[list[Columns]]]


def on_threads(tasks: Iterable[Task], run: Run, team: Team) -> Iterator[list[Columns]]:
    for task in tasks:
        yield compute_task(task, run, team)


@contextmanager
def dask_executor(cluster: ClusterChoice, run: Run, first_snapshot: int) -> Iterator[Executor]:
    from hbt_db.parallel.clusters import dask_client
    from hbt_db.parallel.vetting import vet_workers

    if run.path is None:
        raise HbtError(
            "Snapshots in memory cannot be measured on Dask, whose workers read the run's files.\n"
            "Leave out workers, scheduler and client."
        )
    with dask_client(cluster) as client:
        vet_workers(client, run, first_snapshot)
        yield partial(_on_dask, run=run, client=client, threads=cluster.threads)


def _on_dask(
    tasks: Iterable[Task], run: Run, client: "Client", threads: int | None
) -> Iterator[list[Columns]]:
    """One whole snapshot per worker at a time, on all of that worker's threads. Results come in order."""
    from distributed import KilledWorker

    if not (workers := client.nthreads()):
        raise HbtError("The Dask cluster has no workers.\nStart some, then repeat the command.")
    pending: deque[Future] = deque()
    try:
        for task, worker in zip(tasks, cycle(workers)):
            if len(pending) == len(workers):
                yield pending.popleft().result()
            placement = {"workers": [worker], "allow_other_workers": True, "pure": False}
            pending.append(client.submit(_on_worker, task, run, threads or workers[worker], **placement))
        while pending:
            yield pending.popleft().result()
    except KilledWorker:
        raise HbtError(
            "Dask workers died while measuring a snapshot, which must fit in one worker's memory.\n"
            "Use fewer and larger workers, then repeat the command. The snapshots before it are stored."
        ) from None
    except (CancelledError, OSError) as error:
        raise HbtError(
            f"The Dask cluster was lost ({type(error).__name__}).\n"
            "Repeat the command once it is back. The snapshots that were finished are stored."
        ) from error
    finally:
        for future in pending:
            future.cancel()


def _on_worker(task: Task, run: Run, threads: int) -> list[Columns]:
    with Team(threads) as team:
        return compute_task(task, run, team)
