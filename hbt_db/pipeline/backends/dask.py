"""The backend of a Dask cluster: a partition for each worker, and a task for each call on a partition.

Dask schedules, transfers, spills and recomputes. What it cannot recompute is the last snapshot's particle
lists: losing those is a Setback, after which the trace goes on from what the catalogue holds.
"""

import operator
import uuid
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from dask.sizeof import sizeof
from distributed import Client, Future, KilledWorker, Variable, get_client, get_worker

from hbt_db.compute.arrays import Array
from hbt_db.compute.id_index import IdIndex
from hbt_db.compute.threads import Team
from hbt_db.engine.backend import Parts
from hbt_db.engine.state import Lists
from hbt_db.errors import HbtError, Setback
from hbt_db.model.snapshot import Particles, Snapshot, is_uniform
from hbt_db.pipeline.advice import only_label, warn_of_one_group
from hbt_db.pipeline.backends.choosing import ClusterChoice
from hbt_db.pipeline.backends.vetting import vet_workers
from hbt_db.readers import Run
from hbt_db.readers.doubts import warn
from hbt_db.settings import InputSettings

WORKER_WAIT_SECONDS = 20
_MOST_ATTEMPTS = 4  # from the same snapshot
_LOST = (CancelledError, KilledWorker, OSError)


@sizeof.register(Particles)
@sizeof.register(IdIndex)
def _size_of_arrays(holder: object) -> int:
    """Dask decides by size what to move and what to spill."""
    arrays = [each for each in vars(holder).values() if getattr(each, "ndim", 0)]
    return sum(each.nbytes for each in arrays if not is_uniform(each))


def _with_team(function: Callable[..., Any], threads: int, *arguments: Any) -> Any:
    with Team(threads) as team:
        return function(*arguments, team=team)


def _read_slice(piece: int, run: Run, number: int, pieces: int, team: Team) -> Snapshot:
    snapshot = run.read(number, piece, pieces, team=team)
    if snapshot.particles.groups is None:
        raise HbtError(
            f"{snapshot.origin}: has no FoF groups, and on Dask the input needs its own.\n"
            "Start with --snapshots at the first that has some, or trace those before it without Dask."
        )
    return snapshot


def _summarise(snapshot: Snapshot, team: Team) -> tuple[str, int, int | None, tuple[str, ...]]:
    return snapshot.origin, len(snapshot.particles), only_label(snapshot), snapshot.doubts


def _particles_of(snapshot: Snapshot, team: Team) -> Particles:
    return snapshot.particles


def _publish(value: Any, name: str, team: Team) -> None:
    """Give Dask the value as plain data on this worker, with no task behind it."""
    client = get_client()
    [data] = client.scatter([value], workers=[get_worker().address], direct=True, hash=False)
    Variable(name, client).set(data)


def _chained(pieces: list[Lists]) -> list[Lists]:
    return list(pieces)


class Dask:
    def __init__(self, client: Client, choice: ClusterChoice, run: Run, numbers: list[int]) -> None:
        self._client = client
        self._choice = choice
        self._run = run
        self._scheduler = client.scheduler_info()["address"]
        self._attempts: Counter[int] = Counter()
        self._origin = str(run.path)
        self._has_warned = False
        self.recover(numbers)

    def recover(self, numbers: list[int]) -> None:
        while numbers:
            self._attempts[numbers[0]] += 1
            if self._attempts[numbers[0]] > _MOST_ATTEMPTS:
                raise HbtError(
                    f"{self._run.path}: Dask workers were lost {_MOST_ATTEMPTS} times at snapshot "
                    f"{numbers[0]}.\nSee their logs. If they ran out of memory, use more or larger workers: "
                    "the largest host must fit one. This process must also be able to reach them. "
                    "Then repeat the command."
                )
            with suppress(Setback), self._watching():
                if self._choice.workers:  # replace the local ones that have died
                    cluster = self._client.cluster
                    cluster.scale(len(cluster.plan) + self._choice.workers - len(self._client.nthreads()))
                self._await_workers(self._choice.workers or 1)
                self._workers = vet_workers(self._client, self._run, numbers[0])
                return

    def _await_workers(self, count: int) -> None:
        try:
            self._client.wait_for_workers(count, timeout=WORKER_WAIT_SECONDS)
        except TimeoutError:
            if not self._client.nthreads():
                raise HbtError(
                    f"{self._scheduler}: the Dask scheduler has had no workers for {WORKER_WAIT_SECONDS} s.\n"
                    "Start some, then repeat the command."
                ) from None

    @contextmanager
    def _watching(self) -> Iterator[None]:
        """Tell a lost scheduler, which ends the trace, from a lost worker."""
        try:
            yield
        except HbtError:
            raise
        except Exception as error:
            try:
                is_connected = self._client.status == "running" and self._client.nthreads() is not None
            except Exception:
                is_connected = False
            if not is_connected:
                raise HbtError(
                    f"{self._scheduler}: lost the connection to the Dask scheduler.\n"
                    "What was committed is safe. Repeat the command, with any cluster or none."
                ) from None
            if isinstance(error, _LOST):
                raise Setback("Lost a Dask worker") from error
            raise

    @property
    def n_partitions(self) -> int:
        return len(self._workers.addresses)

    def _submit(self, name: str, partition: int, function: Callable[..., Any], *arguments: Any) -> Future:
        """The name is what the dashboard shows."""
        key = f"{name.strip('_')}-{uuid.uuid4().hex}"
        home = [self._workers.addresses[partition % self.n_partitions]]
        with self._watching():
            return self._client.submit(function, *arguments, key=key, workers=home, allow_other_workers=True)

    def map(self, function: Callable[..., Any], *arguments: Parts, **shared: Any) -> list[Any]:
        futures = []
        for k, own in enumerate(zip(*arguments, strict=True)):
            threads = self._choice.threads or self._workers.threads[k % self.n_partitions]
            task = partial(_with_team, partial(function, **shared), threads)
            futures.append(self._submit(function.__name__, k, task, *own))
        return futures

    def exchange(
        self, split: Callable[..., list[Any]], join: Callable[[list[Any]], Any], parts: Parts, **shared: Any
    ) -> list[Any]:
        if len(parts) == self.n_partitions == 1:
            return list(parts)
        cut = self.map(split, parts, **shared)
        joined = []
        for k in range(self.n_partitions):
            pieces = [self._submit("piece", j, operator.itemgetter(k), part) for j, part in enumerate(cut)]
            joined.append(self._submit(join.__name__, k, join, pieces))
        return joined

    def gather(self, parts: Parts) -> list[Any]:
        with self._watching():
            while True:
                with suppress(TimeoutError):
                    return [part.result(timeout=WORKER_WAIT_SECONDS) for part in parts]
                self._require_progress()

    def _require_progress(self) -> None:
        self._await_workers(1)
        workers = self._client.scheduler_info(n_workers=-1)["workers"].values()
        if all(worker.get("status") == "paused" for worker in workers):
            raise HbtError(
                f"{self._origin}: Dask has paused workers that are short of memory.\n"
                "Use more or larger workers, then repeat the command."
            )

    def scatter(self, pieces: Iterable[Lists]) -> list[Any]:
        homes = self._workers.addresses
        with self._watching():
            sent = [
                self._client.scatter([lists], workers=[homes[k % len(homes)]], hash=False)[0]
                for k, lists in enumerate(pieces)
            ]
        return [self._submit("lists", k, _chained, sent[k :: len(homes)]) for k in range(len(homes))]

    def detach(self, parts: list[Any]) -> list[Any]:
        """Otherwise the scheduler would keep, and might run again, every task since the first snapshot."""
        names = [f"hbt-db-{uuid.uuid4().hex}" for _ in parts]
        self.gather(self.map(_publish, parts, names))
        with self._watching():
            variables = [Variable(name, self._client) for name in names]
            detached = [variable.get(timeout=WORKER_WAIT_SECONDS) for variable in variables]
            for variable in variables:
                variable.delete()
        return detached

    def read(self, run: Run, number: int, inputs: InputSettings) -> tuple[list[Any], str]:
        self._workers.require_room_for_slices(f"{run.path}, snapshot {number}", run.epoch(number).n_particles)
        pieces = self.n_partitions
        slices = self.map(_read_slice, range(pieces), run=run, number=number, pieces=pieces)
        summaries = self.gather(self.map(_summarise, slices))
        self._origin = summaries[0][0]
        for doubt in dict.fromkeys(doubt for *_, doubts in summaries for doubt in doubts):
            warn(doubt)
        labels = {label for _, size, label, _ in summaries if size}
        if len(labels) == 1 and (label := labels.pop()) is not None and not self._has_warned:
            warn_of_one_group(self._origin, label)
            self._has_warned = True
        return self.map(_particles_of, slices), self._origin

    def require_room_for_hosts(self, group_ids: Array, sizes: Array) -> None:
        self._workers.require_room_for_hosts(self._origin, group_ids, sizes)

    def may_overlap(self, n_particles: int) -> bool:
        """It keeps the workers busy while this process plans and links."""
        return self._workers.have_room_to_overlap(n_particles)
