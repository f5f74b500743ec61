"""The backend of a Dask cluster: each worker has one partition, and runs all the tasks of it.

A worker's particle lists come of every snapshot so far, which is too much to compute again. So the loss of
a worker is a Setback, after which the trace goes on from what the catalogue holds.
"""

import threading
import uuid
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from distributed import Future, Variable, get_client, get_worker
from numba.core import event

from hbt_db.compute.arrays import Array
from hbt_db.compute.threads import Team
from hbt_db.engine.backend import Parts
from hbt_db.engine.state import Lists
from hbt_db.errors import HbtError, Setback
from hbt_db.model.particles import Particles
from hbt_db.model.snapshot import Snapshot
from hbt_db.parallel.clusters import Cluster
from hbt_db.parallel.vetting import vet_workers
from hbt_db.settings import InputSettings
from hbt_db.snapshots import Run
from hbt_db.tracing.backends.tasks import COMPILING, Call, Graph, Place, Results, piece
from hbt_db.tracing.backends.watching import Watcher

_MOST_ATTEMPTS = 4  # from the same snapshot
MOST_REMEMBERED_BYTES = 32_000_000  # of finished tasks, by the scheduler


def _read(run: Run, partition: int, number: int, pieces: int, team: Team) -> Snapshot:
    snapshot = run.read(number, partition, pieces, team=team)
    if snapshot.particles.groups is None:
        raise HbtError(
            f"{snapshot.origin}: has no FoF groups, and on Dask the input needs its own.\n"
            "Start with --snapshots at the first that has some, or trace those before it without Dask."
        )
    return snapshot


def _summarise(snapshot: Snapshot, team: Team) -> str:
    return snapshot.origin


def _particles_of(snapshot: Snapshot, team: Team) -> Particles:
    return snapshot.particles


def _join(*pieces: Any, join: Callable[[list[Any]], Any], team: Team) -> Any:
    return join(list(pieces))


def _fetch(value: Any, team: Team) -> Any:
    return value


def _detach(value: Any, name: str, team: Team) -> None:
    """Give Dask the value as plain data on this worker, with no task behind it."""
    client = get_client()
    data = client.scatter(Results([value]), workers=[get_worker().address], hash=False)
    Variable(name, client).set(data)


def _scattered(partition: int, data: Future) -> Call:
    return Call(partition, None, place=Place(str(data.key), 0), future=data)


def _relay_compiling(_: object) -> None:
    """Whoever listens to this process's compiler gives the notice for the workers' too."""
    with event.trigger_event("numba:compile"):
        pass


class Dask:
    def __init__(self, cluster: Cluster, run: Run) -> None:
        self._cluster = cluster
        self._client = cluster.client
        self._run = run
        self._watcher = Watcher(cluster.client)
        self._submitting = threading.Lock()  # snapshots are read, stepped and written on different threads
        self._attempts: Counter[int] = Counter()
        self._remembered_bytes = 0
        self._origin = str(run.path)
        cluster.client.subscribe_topic(COMPILING, _relay_compiling)

    def close(self) -> None:
        with suppress(Exception):  # the client may have lost its scheduler
            self._client.unsubscribe_topic(COMPILING)

    def recover(self, numbers: list[int]) -> None:
        """Share the work among the workers that there now are."""
        self._watcher.workers = []
        while numbers:
            self._first_number = numbers[0]
            self._attempts[numbers[0]] += 1
            if self._attempts[numbers[0]] > _MOST_ATTEMPTS:
                raise HbtError(
                    f"{self._run.path}: Dask workers were lost {_MOST_ATTEMPTS} times at snapshot "
                    f"{numbers[0]}.\nSee their logs. If they ran out of memory, use more or larger workers: "
                    "the largest host must fit one. Then repeat the command."
                )
            self._watcher.wait_for(self._cluster.await_workers)
            with suppress(Setback, OSError):  # a worker is lost as it is vetted
                self._workers = self._watcher.wait_for(
                    partial(vet_workers, self._client, self._run, *numbers)
                )
                self._watcher.workers = self._workers.addresses
                self._runs = [Call(k, _fetch, [self._run], ends_task=True) for k in range(self.n_partitions)]
                return

    @property
    def n_partitions(self) -> int:
        return len(self._workers.addresses)

    def map(self, function: Callable[..., Any], *arguments: Parts, **shared: Any) -> list[Any]:
        return [Call(k, function, own, shared) for k, own in enumerate(zip(*arguments, strict=True))]

    def exchange(
        self, split: Callable[..., list[Any]], join: Callable[[list[Any]], Any], parts: Parts, **shared: Any
    ) -> list[Any]:
        if self.n_partitions == 1:
            return list(parts)
        cuts = [Call(k, split, [part], shared, ends_task=True) for k, part in enumerate(parts)]
        joined = []
        for k in range(self.n_partitions):
            # A piece that is to travel needs a task of its own, since Dask moves a task's results whole.
            pieces = [Call(cut.partition, piece, [cut, k], ends_task=cut.partition != k) for cut in cuts]
            joined.append(Call(k, _join, pieces, {"join": join}))
        return joined

    def _submit(self, calls: list[Call]) -> list[Future]:
        """For each call, the future of a task that returns its value and no other."""
        graph = Graph([self._cluster.resources.threads or threads for threads in self._workers.threads])
        with self._submitting:
            for call in calls:
                graph.add(call)
            calls = [call if call.is_alone else Call(call.partition, _fetch, [call]) for call in calls]
            for call in calls:
                graph.add(call)
            graph.submit(self._client, self._workers.addresses)
            self._remembered_bytes += graph.n_bytes
        return [call.future for call in calls if call.future is not None]

    def gather(self, parts: Parts) -> list[Any]:
        futures: list[Future] = []

        def fetch() -> list[Results]:
            futures.extend(self._submit(list(parts)))
            return self._client.gather(futures, direct=True)

        try:
            gathered = self._watcher.wait_for(fetch)
        except BaseException:
            for future in futures:
                future.release()  # or the request might wait for ever
            raise
        return [results.values[0] for results in gathered]

    def scatter(self, pieces: Iterable[Lists]) -> list[Any]:
        sent: list[list[Call]] = [[] for _ in range(self.n_partitions)]
        for count, lists in enumerate(pieces):
            k = count % self.n_partitions
            send = partial(self._client.scatter, workers=[self._workers.addresses[k]], direct=True)
            data = self._watcher.wait_for(partial(send, Results([lists]), hash=False, timeout=float("inf")))
            sent[k].append(_scattered(k, data))
        return [Call(k, _join, own, {"join": list}) for k, own in enumerate(sent)]

    def detach(self, parts: list[Any]) -> list[Any]:
        """Without this now and then, the scheduler would remember every task since the first snapshot."""
        for part in parts:
            part.ends_task = True
        if self._remembered_bytes < MOST_REMEMBERED_BYTES:
            return parts
        self._remembered_bytes = 0
        names = [f"hbt-db-{uuid.uuid4().hex}" for _ in parts]
        self.gather(self.map(_detach, parts, names))

        def take(name: str) -> Future:
            variable = Variable(name, self._client)
            data = variable.get()
            variable.delete()
            return data

        return [_scattered(k, self._watcher.wait_for(partial(take, name))) for k, name in enumerate(names)]

    def read(self, run: Run, number: int, inputs: InputSettings) -> tuple[list[Any], str]:
        pieces = self.n_partitions
        if number != self._first_number and self._watcher.has_newcomers():
            raise Setback("A Dask worker has joined")  # the snapshots before this one are still committed
        self._workers.require_room_for_slices(f"{run.path}, snapshot {number}", run.epoch(number).n_particles)
        slices = self.map(_read, self._runs, range(pieces), number=number, pieces=pieces)
        self._origin = self.gather(self.map(_summarise, slices))[0]
        return self.map(_particles_of, slices), self._origin

    def require_room_for_hosts(self, group_ids: Array, sizes: Array) -> None:
        self._workers.require_room_for_hosts(self._origin, group_ids, sizes)

    def may_overlap(self, n_particles: int) -> bool:
        """It keeps the workers busy while this process plans and links."""
        return self._workers.have_room_to_overlap(n_particles)
