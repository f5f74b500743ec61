"""Tries again from the catalogue's last snapshot when a worker is lost, but not for ever."""

from collections.abc import Generator, Iterable
from contextlib import suppress

from distributed import Client

from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.engine.state import History, Lists
from hbt_db.errors import HbtError, Setback
from hbt_db.pipeline.cluster.clients import staff
from hbt_db.pipeline.cluster.crew import Crew
from hbt_db.pipeline.cluster.processes import Processes
from hbt_db.pipeline.cluster.stepping import trace_on
from hbt_db.pipeline.writer import Traced
from hbt_db.readers import Run
from hbt_db.settings import Settings

_MOST_ATTEMPTS = 4  # from the same snapshot


class ClusterTracer:
    def __init__(self, client: Client, processes: Processes | None, threads: int | None) -> None:
        if not isinstance(client, Client) or client.asynchronous or client.status != "running":
            raise HbtError(
                "client is not an open, blocking Dask client.\n"
                "Pass a distributed.Client, or give the scheduler's address as scheduler."
            )
        self._client, self._processes, self._threads = client, processes, threads
        self._scheduler = client.scheduler.address
        self._crew: Crew | None = None
        self._starts: list[int] = []

    def assemble(self, run: Run, numbers: list[int]) -> None:
        self.close()
        if self._processes is not None:
            staff(self._client, self._processes)
        self._crew = Crew(self._client, self._scheduler, run, numbers, self._threads)
        with suppress(Setback):  # the attempt itself will meet it
            self._crew.muster()

    def __call__(
        self,
        run: Run,
        numbers: list[int],
        settings: Settings,
        history: History,
        lists: Iterable[Lists],
        stopwatch: Stopwatch,
    ) -> Generator[Traced, None, None]:
        if self._starts.count(numbers[0]) == _MOST_ATTEMPTS:
            raise HbtError(
                f"{run.path}: Dask workers were lost {_MOST_ATTEMPTS} times at snapshot {numbers[0]}.\n"
                "See their logs. If they ran out of memory, use more or larger workers: the largest host "
                "must fit one. This process must also be able to reach them. Then repeat the command."
            )
        if self._starts:
            self.assemble(run, numbers)
        self._starts.append(numbers[0])
        assert self._crew is not None
        return trace_on(self._crew, run, numbers, settings, history, lists, stopwatch)

    def close(self) -> None:
        if self._crew is not None:
            self._crew.disband()
            self._crew = None
