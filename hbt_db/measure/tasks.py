"""One snapshot's share of the pass: fetched from the catalogue, and computed whole or in regions."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import Array, Bools
from hbt_db.compute.machine import describe_size
from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.measure.measurement import Job, as_table
from hbt_db.measure.regions import BYTES_PER_FIELD, Region, TooNarrow, shelve
from hbt_db.measure.scene import Matter, Scene
from hbt_db.measure.sites import Lists, Query, Sites, fetch_subhaloes, gather_lists, stream_lists
from hbt_db.parallel.executor import Executor
from hbt_db.parallel.scratch import Kept, Shelf
from hbt_db.snapshots import Run
from hbt_db.spatial.regions import Grid
from hbt_db.store.connection import PathLike
from hbt_db.store.fetching import OURS
from hbt_db.store.memory import MemoryBudget
from hbt_db.store.traced_run import WITNESSES, TracedSnapshot

# The most that measuring takes for each particle, for each in a list besides, and for each site.
_BYTES_PER_PARTICLE = 90
_BYTES_PER_MEMBER = 70
_BYTES_PER_SITE = 2000
_BYTES_PER_SUBHALO = 1500  # that the command itself holds, for its sites and its rows
_BYTES_SHELVED = 55  # for each particle, with its share of the lists
_BYTES_IN_DUCKDB = 40  # for each particle of a snapshot: its longest list and its stars
_MOST_FOR_DUCKDB = 0.15  # of the memory limit, beyond its least
_MOST_WHOLE = 2_000_000_000  # bytes; regions are no slower, however much memory there is
_LEAST_GAIN = 0.9  # halves that need more than this share of the whole's memory are not worth making


@dataclass(frozen=True)
class Task:
    """All that is needed to measure a snapshot, or one region of it, without the catalogue."""

    traced: TracedSnapshot
    jobs: Sequence[Job]
    sites: Mapping[tuple[Callable[..., Sites], str], Sites]  # by what fetched them, and the finder
    lists: Mapping[Query, Sequence[Kept[Lists]]]  # of the whole snapshot

    def column(self, name: str) -> Array:
        return np.concatenate([sites.columns[name] for sites in self.sites.values()])

    def halves(self) -> list["Task"]:
        """Across the longest side; none if all sites are in one place."""
        places = self.column("place")
        if not (sides := np.ptp(places, axis=0)).any():
            return []
        axis = sides.argmax()
        middle = np.median(np.unique(places[:, axis]))
        return [
            replace(
                self,
                sites={k: s.take(is_in(s.columns["place"][:, axis], middle)) for k, s in self.sites.items()},
            )
            for is_in in (np.less, np.greater_equal)
        ]

    def compute(self, matter: Matter) -> list[pa.Table]:
        """The rows of each job."""
        scenes = {}
        for (fetch, finder), (columns, queries) in self.sites.items():
            if len(ids := columns["subhalo_id"]):
                lists = {name: gather_lists(ids, self.lists[query]) for name, query in queries.items()}
                scenes[fetch, finder] = Scene(matter, finder, columns, lists)
        return [
            as_table(
                measurement.compute(scene) if (scene := scenes.get((measurement.fetch_sites, finder))) else {}
            )
            for measurement, finder in self.jobs
        ]


def _fields(jobs: Sequence[Job]) -> list[str]:
    return list(dict.fromkeys(name for job in jobs for name in job.measurement.fields))


def measure_whole(task: Task, run: Run, team: Team) -> list[pa.Table]:
    return task.compute(Matter(task.traced.read(run, _fields(task.jobs), team), task.traced.softening, team))


class Measurer:
    """Shares the memory between the catalogue and the tasks."""

    def __init__(self, connection: DuckDBPyConnection, path: PathLike, run: Run, executor: Executor) -> None:
        self.connection, self.path, self.run, self.executor = connection, path, run, executor
        self._n_particles = dict(connection.execute("SELECT snapshot, n_particles FROM snapshots").fetchall())
        executor.reserve(0, f"{path}: its smallest tasks")
        self.budget = MemoryBudget(connection, most_bytes=executor.own_room)
        wanted = min(_BYTES_IN_DUCKDB * max(self._n_particles.values()), _MOST_FOR_DUCKDB * executor.limit)
        # More threads than this only spin while DuckDB appends.
        self.budget.allow_writing(int(wanted), threads=max(1, executor.team.size // 4))

    def fits_whole(self, number: int, jobs: Sequence[Job]) -> bool:
        self.executor.reserve(self.budget.bytes, f"{self.path}: the catalogue")
        per_particle = _BYTES_PER_PARTICLE + _BYTES_PER_MEMBER + BYTES_PER_FIELD * len(_fields(jobs))
        return self._n_particles[number] * per_particle <= min(self.executor.room, _MOST_WHOLE)

    def fetch(self, number: int, jobs: Sequence[Job], shelf: Shelf) -> Task:
        connection, sites = self.connection, {}
        for measurement, finder in jobs:
            if (key := (measurement.fetch_sites, finder)) not in sites:
                sites[key] = measurement.fetch_sites(connection, number, finder)
            if measurement.add_inputs:
                measurement.add_inputs(connection, number, sites[key])
        queries = [query for each in sites.values() for query in each.lists.values()]
        lists = {query: shelf.keep_each(stream_lists(connection, *query)) for query in queries}
        return Task(TracedSnapshot.fetch(connection, self.path, number, WITNESSES), jobs, sites, lists)

    def measure(self, number: int, jobs: Sequence[Job]) -> list[pa.Table]:
        """The rows of each job."""
        executor, fields = self.executor, _fields(jobs)
        if self.fits_whole(number, jobs):
            task = self.fetch(number, jobs, executor.shelf(in_memory=True))
            return executor.map(measure_whole, [task], run=self.run)[0]
        traced = TracedSnapshot.fetch(self.connection, self.path, number, WITNESSES)
        ours = fetch_subhaloes(self.connection, number, OURS).columns
        grid = Grid.spanning(ours["place"], ours["reach"], traced.box)
        held = self.budget.bytes + _BYTES_PER_SUBHALO * len(ours["place"])
        shelved_bytes = traced.n_particles * (_BYTES_SHELVED + BYTES_PER_FIELD * len(fields))
        in_memory = executor.fits(held + 2 * shelved_bytes)
        executor.reserve(held + in_memory * shelved_bytes, f"{self.path}: the subhaloes of snapshot {number}")
        shelf = executor.shelf(in_memory)
        with ThreadPoolExecutor(1, "hbt-db-catalogue") as clerk:
            fetching = clerk.submit(self.fetch, number, jobs, shelf)
            whole = shelve(executor, self.run, traced, fields, grid, shelf)
        return _measure_in_regions(executor, fetching.result(), whole)


class _Share(NamedTuple):
    """Some sites, the cells that they reach, and the memory that measuring them takes."""

    task: Task
    cells: Bools
    n_bytes: int


def _measure_in_regions(executor: Executor, task: Task, whole: Region) -> list[pa.Table]:
    cell_bytes = (_BYTES_PER_PARTICLE + BYTES_PER_FIELD * len(_fields(task.jobs))) * whole.count_by_cell()

    def share_of(task: Task, cells: Bools | None = None) -> _Share:
        if cells is None:
            cells = whole.grid.touched_by(task.column("place"), task.column("reach"))
        site_bytes = _BYTES_PER_SITE + _BYTES_PER_MEMBER * task.column("n_listed").astype(np.int64)
        return _Share(task, cells, int(site_bytes.sum() + cell_bytes.sum(where=cells)))

    def cut(share: _Share) -> Iterator[_Share]:
        """Into shares of at most the target, unless one host needs more by itself."""
        halves = [share_of(half) for half in share.task.halves()] if share.n_bytes > target else []
        is_smaller = all(half.n_bytes < _LEAST_GAIN * share.n_bytes for half in halves)
        if halves and (is_smaller or share.n_bytes > executor.room):
            for half in halves:
                yield from cut(half)
        else:
            yield share

    everything = share_of(task)
    target = min(executor.task_room, _MOST_WHOLE, everything.n_bytes / executor.lanes)
    pending, found = list(cut(everything)), []
    while pending:
        if (largest := max(share.n_bytes for share in pending)) > executor.room:
            raise HbtError(
                f"{whole.header.origin}: its largest host and the particles around it need "
                f"{describe_size(largest)} of memory to be measured, but a task can have only "
                f"{describe_size(executor.room)}.\nAllow more with --memory, or use fewer workers. "
                "The snapshots before it are stored."
            )
        alone = largest > executor.task_room  # those that are too large to share the memory go first
        now = [share for share in pending if (share.n_bytes > executor.task_room) == alone]
        pending = [share for share in pending if (share.n_bytes > executor.task_room) != alone]
        for share, outcome in zip(
            now, executor.map(_measure_region, now, whole=whole, alone=alone), strict=True
        ):
            if isinstance(outcome, list):
                found.append(outcome)
            else:
                pending.append(share_of(share.task, outcome))
    return [_joined(parts) for parts in zip(*found, strict=True)]


def _measure_region(share: _Share, whole: Region, team: Team) -> list[pa.Table] | Bools:
    """The rows of each job, or else the cells that the region turns out to need."""
    region = replace(whole, cells=share.cells)
    try:
        return share.task.compute(Matter(region.read(team), share.task.traced.softening, team, region))
    except TooNarrow as narrow:
        return narrow.cells


def _joined(parts: Sequence[pa.Table]) -> pa.Table:
    """In order of their key, as if there had been one region."""
    if not (filled := [part for part in parts if part.num_rows]):
        return parts[0]
    try:
        return pa.concat_tables(filled, promote_options="default").sort_by(filled[0].column_names[0])
    except pa.ArrowTypeError:
        raise HbtError(
            "A property returns different kinds of value for different subhaloes.\nReturn one kind, or None."
        ) from None
