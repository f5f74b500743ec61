"""Runs tasks on Dask, which chooses their workers and runs those of a lost one again.

Arguments and results go through the scratch folder, so the scheduler handles only the names of files.
"""

import asyncio
import pickle
import threading
import time
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import suppress
from functools import partial
from typing import Any

import cloudpickle
from distributed import KilledWorker, get_worker
from numba.core import event

from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.parallel.clusters import Cluster, is_usable
from hbt_db.parallel.executor import CALLED_OFF, Executor, Result
from hbt_db.parallel.scratch import Kept, Scratch, Shelf
from hbt_db.parallel.vetting import vet_cluster

_COMPILING = "hbt-db-compiling"  # the topic of a worker's event
_MOST_ROLL_CALLS = 10
_SECONDS_TO_NOTICE_LOSS = 0.2
_ROLL_CALL_SECONDS = 2.0
_MOST_TASK_ROOM = 32_000_000_000  # so that rows stay far below 32 bits
_one_at_a_time = threading.Lock()  # a task has all the threads and memory of its worker


class _CompileReporter(event.Listener):
    def __init__(self) -> None:
        self._worker = get_worker()  # which only the task's own thread can find

    def on_start(self, happening: Any) -> None:
        self._worker.log_event(_COMPILING, None)

    def on_end(self, happening: Any) -> None:
        pass


def _relay_compiling(_: object) -> None:
    """Whoever listens to this process's compiler gives the notice for the workers' too."""
    with event.trigger_event("numba:compile"):
        pass


def _run_task(call: Kept[Any], own: Kept[Any], shelf: Shelf, threads: int | None) -> bytes:
    with (
        _one_at_a_time,
        Team(threads or get_worker().state.nthreads) as team,
        event.install_listener("numba:compile", _CompileReporter()),
        warnings.catch_warnings(record=True, action="always", category=HbtWarning) as caught,
    ):
        result = call.load()(*own.load(), team=team)
    remarks = [str(each.message) for each in caught or () if each.category is HbtWarning]
    return pickle.dumps(shelf.keep((result, remarks)))


class DaskExecutor(Executor):
    shares_memory = False

    def __init__(self, limit: int, scratch: Scratch, team: Team, cluster: Cluster, check: Any) -> None:
        """Each worker must pass `check()`."""
        super().__init__(limit, scratch, team)
        self._cluster = cluster
        self._check = check
        self._executor = cluster.client.get_executor(pure=False)
        self._workers: dict[str, int] = {}  # the room of each
        self._calling_roll = threading.Lock()
        self._call_roll()
        cluster.client.subscribe_topic(_COMPILING, _relay_compiling)

    def close(self) -> None:
        with suppress(Exception):  # the client may have lost its scheduler
            self._executor.shutdown(wait=False)
            self._cluster.client.unsubscribe_topic(_COMPILING)

    @property
    def room(self) -> int:
        """Dask may give any task to the smallest worker."""
        return min(self._workers.values())

    @property
    def task_room(self) -> int:
        return min(self.room, _MOST_TASK_ROOM)

    @property
    def lanes(self) -> int:
        return len(self._workers)

    def _call_roll(self) -> None:
        """Replace local workers that are lost, and vet any that are new."""
        with self._calling_roll:
            for _ in range(_MOST_ROLL_CALLS):  # one also fails if a worker dies as it is vetted
                try:
                    self._workers = vet_cluster(self._cluster, self._workers, self.scratch, self._check)
                    return
                except HbtError:
                    raise
                except (Exception, asyncio.CancelledError):  # its kind depends on the moment of the loss
                    pass
                if not is_usable(self._cluster.client):
                    break
                time.sleep(_SECONDS_TO_NOTICE_LOSS)
        raise self._lost()

    def _lost(self) -> HbtError:
        return HbtError(
            f"{self._cluster.address}: lost the connection to the Dask scheduler or its workers.\n"
            "What was committed is safe. Repeat the command, with any cluster or none."
        )

    def _result_of(self, future: Future[bytes], name: str) -> Any:
        try:
            result, remarks = pickle.loads(future.result()).load()
        except KilledWorker:
            raise HbtError(
                f"Dask workers died again and again in the task {name}; what was committed is safe.\n"
                "See their logs. If they ran out of memory, give Dask their true --memory-limit."
            ) from None
        except (CancelledError, asyncio.CancelledError):
            raise HbtError("Dask cancelled the work; what was committed is safe.\nRepeat it.") from None
        for remark in remarks:
            warnings.warn(remark, HbtWarning, stacklevel=2)
        return result

    def map(
        self, function: Callable[..., Result], *arguments: Iterable[Any], alone: bool = False, **shared: Any
    ) -> list[Result]:
        shelf = self.shelf()
        name = getattr(function, "__name__", "task").strip("_")
        call = shelf.keep(partial(function, **shared), cloudpickle.dumps)
        waiting = list(enumerate(shelf.keep_each(zip(*arguments, strict=True), cloudpickle.dumps)))[::-1]
        results: list[Any] = [None] * len(waiting)
        running: dict[Future[bytes], int] = {}
        try:
            self._call_roll()
            while waiting or running:
                if (called_off := CALLED_OFF.get(None)) and called_off.is_set():
                    raise CancelledError
                while waiting and len(running) < self.lanes:
                    k, own = waiting.pop()
                    task = partial(_run_task, call, own, shelf, self._cluster.resources.threads)
                    running[self._executor.submit(_named(name), pickle.dumps(task))] = k
                done, _ = wait(running, _ROLL_CALL_SECONDS, FIRST_COMPLETED)
                for future in done:
                    results[running.pop(future)] = self._result_of(future, name)
                if not done:
                    self._call_roll()
        except Exception:
            if not is_usable(self._cluster.client):
                raise self._lost() from None
            raise
        finally:
            for future in running:
                future.cancel()
        return results


def _named(name: str) -> Callable[[bytes], bytes]:
    """Pickled by value, so that the scheduler needs no hbt-db. The dashboard shows the name."""

    def run(task: bytes) -> bytes:
        return pickle.loads(task)()

    run.__name__ = name
    return run
