"""Waits for a Dask cluster, and says why when an answer will never come."""

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, wait
from time import monotonic
from typing import TypeVar

from distributed import Client, KilledWorker

from hbt_db.errors import HbtError, Setback
from hbt_db.tracing.backends import CALLED_OFF

Answer = TypeVar("Answer")

STALL_SECONDS = 30
_POLL_SECONDS = 0.25
ROLL_CALL_SECONDS = 2
_LOST_WORKER = "Lost a Dask worker"


class Watcher:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._stalled_since: float | None = None
        self._last_roll_call = monotonic()
        self._present: set[str] = set()
        self.scheduler: str = client.scheduler_info()["address"]
        self.workers: list[str] = []  # those that the trace cannot do without

    def wait_for(self, request: Callable[[], Answer]) -> Answer:
        """Dask would wait for ever for a worker that is gone, so the request is made on another thread."""
        answer: Future[Answer] = Future()

        def ask() -> None:
            try:
                answer.set_result(request())
            except (Exception, asyncio.CancelledError) as error:
                answer.set_exception(error)

        threading.Thread(target=ask, name="hbt-db-request", daemon=True).start()
        while not wait([answer], _POLL_SECONDS).done:
            if (called_off := CALLED_OFF.get(None)) and called_off.is_set():
                raise Setback("The work was called off")
            self._call_roll_if_due()
        error = answer.exception()
        if error is None:
            self._stalled_since = None
        elif not isinstance(error, HbtError):
            self._call_roll()
            if isinstance(error, CancelledError | asyncio.CancelledError | KilledWorker):
                raise Setback(_LOST_WORKER) from error
        return answer.result()

    def has_newcomers(self) -> bool:
        self._call_roll_if_due()
        return self._present > set(self.workers)

    def _call_roll_if_due(self) -> None:
        if monotonic() - self._last_roll_call > ROLL_CALL_SECONDS:
            self._call_roll()

    def _call_roll(self) -> None:
        """Once this has failed it stays due, so that every thread that waits finds out."""
        try:
            self._client.nthreads()  # without a scheduler this fails, whereas the next gives old news
            present = self._client.scheduler_info(n_workers=-1)["workers"]
            is_paused = any(present[each]["status"] == "paused" for each in self.workers if each in present)
            is_stalled = is_paused and not self._client.call_stack()
        except (Exception, asyncio.CancelledError):
            raise HbtError(
                f"{self.scheduler}: lost the connection to the Dask scheduler.\n"
                "What was committed is safe. Repeat the command, with any cluster or none."
            ) from None
        self._present = set(present)
        if not self._present >= set(self.workers):
            raise Setback(_LOST_WORKER)
        if not is_stalled:
            self._stalled_since = None
        elif self._stalled_since is None:
            self._stalled_since = monotonic()
        elif monotonic() - self._stalled_since > STALL_SECONDS:
            raise HbtError(
                f"{self.scheduler}: Dask has paused workers that are short of memory.\n"
                "Use more or larger ones, as the largest host must fit one, then repeat the command."
            )
        self._last_roll_call = monotonic()
