"""The workers that take part in one attempt at a trace. Any may join; the loss of one ends the attempt."""

import asyncio
import pickle
import uuid
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from time import monotonic, sleep
from typing import Any, NamedTuple

from distributed import Client, KilledWorker, as_completed

from hbt_db.errors import HbtError, HbtWarning, Setback
from hbt_db.pipeline.cluster import station
from hbt_db.pipeline.cluster.courier import Courier, Result, worker_lost
from hbt_db.pipeline.cluster.vetting import inspector, require_input, require_same_software
from hbt_db.readers import Run

WORKER_WAIT_SECONDS = 20
_ROLL_CALL_SECONDS = 0.5
_STALL_SECONDS = 30
_FAREWELL_SECONDS = 5
_GRAPH_BYTES = 8_000_000  # sent to the scheduler at a time


class Member(NamedTuple):
    threads: int
    memory: int


def _task_function(token: str) -> Callable[[bytes], Any]:
    """Pickled by value, so that the scheduler needs no hbt-db."""

    def hbt_db_task(call: bytes) -> Any:
        from hbt_db.pipeline.cluster.station import perform_task

        return perform_task(token, call)

    return hbt_db_task


class Crew:
    def __init__(
        self, client: Client, scheduler: str, run: Run, numbers: list[int], threads: int | None
    ) -> None:
        self._client, self._run, self._numbers, self._threads = client, run, numbers, threads
        self._token, self._scheduler = uuid.uuid4().hex, scheduler
        self._ours, self._cpus = inspector()(), set[str]()
        self._present: set[str] = set()
        self._enlisting: list[str] = []
        self._failure: Exception | None = None
        self._computing = 0
        self.members: dict[str, Member] = {}
        self.courier = Courier(client, self._token, self._check)
        self._watch = asyncio.run_coroutine_threadsafe(self._keep_watch(), self.courier.loop)

    def _check(self) -> None:
        if self._client.status != "running":
            raise HbtError(
                f"{self._scheduler}: lost the connection to the Dask scheduler.\n"
                "What was committed is safe. Start the cluster again, then repeat the command to go on."
            )
        if self._failure is not None:
            raise self._failure

    async def _call_roll(self) -> None:
        expected = [*self.members, *self._enlisting]
        self._present = set(await self._client.scheduler.ncores())
        if absent := [address for address in expected if address not in self._present]:
            self._failure = worker_lost(absent[0])

    async def _stalled(self) -> bool:
        """Dask pauses a worker that is nearly full, and then its tasks may wait for ever."""
        if not self._computing or self.members.keys() <= set(await self._client.scheduler.ncores_running()):
            return False
        busy = await self._client.run(
            lambda dask_worker: len(dask_worker.active_keys), workers=[*self.members]
        )
        return not any(busy.values())

    async def _keep_watch(self) -> None:
        reminded = moving = monotonic()
        while True:
            await asyncio.sleep(_ROLL_CALL_SECONDS)
            with suppress(Exception):  # a lost scheduler shows in the client's status
                await self._call_roll()
                now = monotonic()
                if not await self._stalled():
                    moving = now
                elif now - moving > _STALL_SECONDS:
                    self._failure = HbtError(
                        f"{self._scheduler}: Dask has paused workers that are short of memory.\n"
                        "Use more or larger ones, as the largest host must fit one, then repeat the command."
                    )
                if now - reminded > station.KEEP_OPEN_SECONDS:
                    reminded = now
                    self.courier.start(station.keep_open, ((address, ()) for address in self.members))

    def _run_on(self, addresses: list[str], function: Callable[..., Any], *arguments: Any) -> dict[str, Any]:
        try:
            return self.courier.begin(lambda: self._client.run(function, *arguments, workers=addresses))()
        except OSError:
            raise Setback("Lost a Dask worker as it joined") from None

    def _enlist(self, addresses: list[str]) -> None:
        self._enlisting = addresses
        reports = self._run_on(addresses, inspector())
        for address, report in reports.items():
            require_same_software(address, report, self._ours)
        known, self._cpus = len(self._cpus), self._cpus | {report["cpu"] for report in reports.values()}
        if known < 2 <= len(self._cpus):
            warnings.warn(
                f"The workers have different types of CPU ({', '.join(sorted(self._cpus))}), which round "
                "differently, so a second trace may not repeat this one to the last particle.",
                HbtWarning,
                stacklevel=2,
            )
        self._run_on(addresses, station.open_station, self._token, self._run, self._threads)
        ends = [self._numbers[0], self._numbers[-1]]
        self.courier.ask(require_input, ((address, (ends,)) for address in addresses))
        self.members = self.members | {
            address: Member(reports[address]["threads"], reports[address]["memory"]) for address in addresses
        }

    def muster(self) -> list[str]:
        """Every member's address, having taken on any new workers."""
        deadline = monotonic() + WORKER_WAIT_SECONDS
        while not self._present:
            if monotonic() > deadline:
                raise HbtError(
                    f"{self._scheduler}: the Dask scheduler has had no workers for {WORKER_WAIT_SECONDS} s.\n"
                    "Start some, or wait for their jobs to begin, then repeat the command."
                )
            with suppress(OSError):
                self.courier.begin(self._call_roll)()
            sleep(0 if self._present else 0.1)
        if newcomers := sorted(self._present - self.members.keys()):
            self._enlist(newcomers)
        return list(self.members)

    def compute(
        self, function: Callable[..., Result], jobs: Sequence[tuple[Any, ...]], workers: list[str]
    ) -> Callable[[], list[Result]]:
        """Start a Dask task for each job, and leave it to the scheduler which of the workers runs it."""
        calls = [pickle.dumps((function, arguments), pickle.HIGHEST_PROTOCOL) for arguments in jobs]
        keys = [f"{function.__name__}-{uuid.uuid4().hex}" for _ in jobs]

        async def gather() -> list[Result]:
            task, batch = _task_function(self._token), max(1, _GRAPH_BYTES // max(map(len, calls)))
            futures = self._client.map(task, calls, key=keys, workers=workers, batch_size=batch)
            self._computing += 1
            try:
                async for _ in as_completed(futures, loop=self._client.loop):
                    pass  # `gather` would wait too, but logs tracebacks when it is cancelled
                outcomes = await self._client.gather(futures, direct=True)
            except KilledWorker as error:
                raise worker_lost(error.last_worker.address) from None
            except (CancelledError, OSError):
                raise Setback("Dask cancelled a task") from None
            finally:
                self._computing -= 1
                for future in futures:
                    future.release()
            return [outcome.unwrap() for outcome in outcomes]

        return self.courier.begin(gather)

    def disband(self) -> None:
        """Make every thread that waits for a worker give up, and free the workers' memory."""
        self._failure = Setback("The trace was called off")
        self._watch.cancel()

        async def close_stations() -> None:
            if present := list(
                {*self.members, *self._enlisting} & set(await self._client.scheduler.ncores())
            ):
                await self._client.run(station.close_station, self._token, workers=present, on_error="ignore")

        if self._client.status == "running":
            with suppress(Exception):
                self._client.sync(close_stations, callback_timeout=_FAREWELL_SECONDS)
