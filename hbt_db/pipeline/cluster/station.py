"""What one worker holds for one trace, and how calls reach it."""

import asyncio
import pickle
import traceback
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial, update_wrapper
from time import monotonic
from typing import Any

from distributed import Worker, get_worker
from distributed.protocol.serialize import ToPickle

from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError, Setback
from hbt_db.pipeline.cluster.courier import HANDLER, Courier, Outcome, Request, Result, unpacked, worker_lost
from hbt_db.readers import Run

# At most four calls at a time wait for other workers, so some thread is always free to answer those.
_SPARE_THREADS = 4
_EXTENSION = "hbt-db"
KEEP_OPEN_SECONDS = 10
_ABANDONED_SECONDS = 12 * KEEP_OPEN_SECONDS


class Station:
    def __init__(self, worker: Worker, token: str, run: Run, threads: int) -> None:
        self.address, self.run, self.last_heard = worker.address, run, monotonic()
        self.held: dict[tuple[str, int], Any] = {}  # by name and snapshot
        self._resources, self._closed = ExitStack(), False
        self.team = self._resources.enter_context(Team(threads))
        self.calls = ThreadPoolExecutor(threads + _SPARE_THREADS, "hbt-db-call")
        self._courier = Courier(worker, token, self._require_open)

    def _require_open(self) -> None:
        if self._closed:
            raise Setback("The trace was called off")

    def close(self) -> None:
        self._closed = True
        self.held.clear()
        self.calls.shutdown(wait=False)
        asyncio.get_running_loop().run_in_executor(None, self._resources.close)

    def ask(self, function: Callable[..., Result], requests: Iterable[Request]) -> list[Result]:
        """Like `Courier.ask`, but this worker's own part is done in place while the others do theirs."""
        listed = list(requests)
        remote = [request for request in listed if request[0] != self.address]
        waiting = self._courier.start(function, remote) if remote else list
        own = iter([function(self, *arguments) for to, arguments in listed if to == self.address])
        others = iter(waiting())
        return [next(own if to == self.address else others) for to, _ in listed]

    def perform(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Outcome:
        try:
            return Outcome(function(self, *arguments))
        except MemoryError:
            remedy = "Use more workers, or give each more memory: the largest host must fit one."
            return Outcome(None, HbtError(f"The Dask worker at {self.address}: out of memory.\n{remedy}"))
        except Exception as error:
            error.add_note(f"On the worker at {self.address}:\n{traceback.format_exc()}")
            return Outcome(None, error)


def _stations(worker: Worker) -> dict[str, Station]:
    return worker.extensions.setdefault(_EXTENSION, {})


async def _answer(worker: Worker, token: str, call: Any) -> ToPickle[Outcome]:
    if (station := _stations(worker).get(token)) is None:
        return ToPickle(Outcome(None, worker_lost(worker.address)))
    return ToPickle(await asyncio.wrap_future(station.calls.submit(station.perform, *unpacked(call))))


def perform_task(token: str, call: bytes) -> Outcome:
    """The same as a call, but as a Dask task, on whichever worker the scheduler chose."""
    worker = get_worker()
    if (station := _stations(worker).get(token)) is None:
        return Outcome(None, worker_lost(worker.address))
    return station.perform(*pickle.loads(call))


def _close_if_abandoned(token: str, worker: Worker) -> None:
    """A coordinator that was killed cannot say so, and the cluster may outlive it."""
    if (station := _stations(worker).get(token)) is None:
        return
    if monotonic() - station.last_heard > _ABANDONED_SECONDS:
        close_station(token, worker)
    else:
        worker.loop.call_later(_ABANDONED_SECONDS / 10, _close_if_abandoned, token, worker)


def keep_open(station: Station) -> None:
    station.last_heard = monotonic()


def open_station(token: str, run: Run, threads: int | None, dask_worker: Worker) -> None:
    _stations(dask_worker)[token] = Station(dask_worker, token, run, threads or dask_worker.state.nthreads)
    dask_worker.handlers[HANDLER] = update_wrapper(partial(_answer, dask_worker), _answer)
    _close_if_abandoned(token, dask_worker)


def close_station(token: str, dask_worker: Worker) -> None:
    if (station := _stations(dask_worker).pop(token, None)) is not None:
        station.close()
