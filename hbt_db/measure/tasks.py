"""One snapshot's share of the pass: fetched from the catalogue, and computed whole or in regions."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import I64, Bools
from hbt_db.compute.machine import describe_size
from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.measure.lists import Listing, Lists, stream_lists
from hbt_db.measure.planning import Job
from hbt_db.measure.regions import BYTES_PER_FIELD, Demand, Region, Shelved, TooNarrow, cut_to_fit, shelve
from hbt_db.measure.scene import Matter, Scene
from hbt_db.measure.sites import Sites, fetch_subhaloes
from hbt_db.measure.storing import as_table
from hbt_db.parallel.executor import Executor
from hbt_db.parallel.scratch import Kept, Shelf
from hbt_db.snapshots import Run
from hbt_db.spatial.regions import cells_per_length_for
from hbt_db.store.connection import PathLike
from hbt_db.store.fetching import OURS
from hbt_db.store.traced_run import WITNESSES, TracedSnapshot

# The most that measuring takes for each particle, for each in a list besides, and for each site.
_BYTES_PER_PARTICLE = 90
_BYTES_PER_MEMBER = 70
_BYTES_PER_SITE = 500
_BYTES_PER_SUBHALO = 1500  # that the command itself holds, for its sites and its rows
_BYTES_SHELVED = 55  # for each particle, with its share of the lists
_MOST_WHOLE = 2_000_000_000  # bytes; regions are no slower, however much memory there is


@dataclass(frozen=True)
class Task:
    """All that is needed to measure a snapshot, or one region of it, without the catalogue."""

    traced: TracedSnapshot
    jobs: Sequence[Job]
    sites: Mapping[str, Sites]  # each finder's subhaloes, and what the measurements have fetched
    lists: Mapping[str, Sequence[Kept[Lists]]]  # under the same names, and of the whole snapshot

    def take(self, rows: I64) -> "Task":
        """Some of the sites, by their ascending rows among all."""
        sites, start = {}, 0
        for name, each in self.sites.items():
            stop = start + len(each.reach)
            sites[name], start = each.take(rows[(start <= rows) & (rows < stop)] - start), stop
        return replace(self, sites=sites)


def _fields(jobs: Sequence[Job]) -> list[str]:
    return list(dict.fromkeys(name for job in jobs for name in job.measurement.fields))


def _subhaloes_of(finder: str) -> str:
    return f"subhaloes of {finder}"


def fits_whole(executor: Executor, n_particles: int, jobs: Sequence[Job]) -> bool:
    per_particle = _BYTES_PER_PARTICLE + _BYTES_PER_MEMBER + BYTES_PER_FIELD * len(_fields(jobs))
    return n_particles * per_particle <= min(executor.room, _MOST_WHOLE)


def fetch_task(
    connection: DuckDBPyConnection, path: PathLike, number: int, jobs: Sequence[Job], shelf: Shelf
) -> Task:
    finders = dict.fromkeys([OURS, *(job.finder for job in jobs)])
    sites = {_subhaloes_of(finder): fetch_subhaloes(connection, finder, number) for finder in finders}
    for measurement in dict.fromkeys(job.measurement for job in jobs):
        if measurement.fetch:
            sites |= measurement.fetch(connection, number, sites[_subhaloes_of(OURS)])
    lists = {
        name: shelf.keep_each(stream_lists(connection, *s.lists)) for name, s in sites.items() if s.lists
    }
    return Task(TracedSnapshot.fetch(connection, path, number, WITNESSES), jobs, sites, lists)


def _compute(task: Task, matter: Matter) -> list[pa.Table]:
    """The rows of each job."""
    fetched = {name: Listing.gather(s.columns, task.lists.get(name, ())) for name, s in task.sites.items()}
    scenes = {
        job.finder: Scene(matter, job.finder, fetched[_subhaloes_of(job.finder)], fetched)
        for job in task.jobs
    }
    return [as_table(job.measurement.compute(scenes[job.finder])) for job in task.jobs]


def measure_whole(task: Task, run: Run, team: Team) -> list[pa.Table]:
    snapshot = task.traced.read(run, _fields(task.jobs), team)
    return _compute(task, Matter(snapshot, task.traced.softening, team, region=None))


def measure_in_regions(
    connection: DuckDBPyConnection,
    path: PathLike,
    number: int,
    jobs: Sequence[Job],
    run: Run,
    executor: Executor,
    reserved: int,
) -> list[pa.Table]:
    """`reserved` is what this process holds besides."""
    traced, fields = TracedSnapshot.fetch(connection, path, number, WITNESSES), _fields(jobs)
    traced.require_header(run)
    ours = fetch_subhaloes(connection, OURS, number)
    scale = cells_per_length_for(ours.places, ours.reach, traced.box)
    held = reserved + _BYTES_PER_SUBHALO * len(ours.places)
    shelved_bytes = traced.n_particles * (_BYTES_SHELVED + BYTES_PER_FIELD * len(fields))
    in_memory = executor.fits(held + 2 * shelved_bytes)
    executor.reserve(held + in_memory * shelved_bytes, f"{path}: the subhaloes of snapshot {number}")
    shelf = executor.shelf(in_memory)
    with ThreadPoolExecutor(1, "hbt-db-catalogue") as clerk:
        fetching = clerk.submit(fetch_task, connection, path, number, jobs, shelf)
        shelved = shelve(executor, run, traced, fields, scale, shelf)
    return _measure_shelved(executor, fetching.result(), shelved)


def _measure_shelved(executor: Executor, task: Task, shelved: Shelved) -> list[pa.Table]:
    sites = task.sites.values()
    places, reach = np.concatenate([s.places for s in sites]), np.concatenate([s.reach for s in sites])
    if not len(places):
        return [pa.table({}) for _ in task.jobs]
    site_bytes = _BYTES_PER_SITE + _BYTES_PER_MEMBER * np.concatenate([s.list_sizes for s in sites])
    cell_bytes = (_BYTES_PER_PARTICLE + BYTES_PER_FIELD * len(_fields(task.jobs))) * shelved.count_by_cell()
    demand = Demand(places, reach, site_bytes, cell_bytes, shelved.cells_per_length)
    target = min(executor.task_room, _MOST_WHOLE, (site_bytes.sum() + cell_bytes.sum()) / executor.lanes)
    pending = [(rows, demand.cells_for(rows)) for rows in cut_to_fit(demand, target, executor.room)]
    found = []
    while pending:
        outcomes = _measure_regions(executor, task, shelved, demand, pending)
        found += [outcome for outcome in outcomes if isinstance(outcome, list)]
        pending = [
            (rows, wider)
            for (rows, _), wider in zip(pending, outcomes, strict=True)
            if not isinstance(wider, list)
        ]
    return [_joined(parts) for parts in zip(*found, strict=True)]


def _measure_regions(
    executor: Executor, task: Task, shelved: Shelved, demand: Demand, regions: list[tuple[I64, Bools]]
) -> list[list[pa.Table] | Bools]:
    """One that is too large to share the memory with others waits for them."""
    sizes = np.array([demand.bytes_for(rows, cells) for rows, cells in regions])
    if sizes.max() > executor.room:
        raise HbtError(
            f"{shelved.header.origin}: its largest host and the particles around it need "
            f"{describe_size(sizes.max())} of memory to be measured, but a task can have only "
            f"{describe_size(executor.room)}.\nAllow more with --memory, or use fewer workers. "
            "The snapshots before it are stored."
        )
    outcomes: dict[int, list[pa.Table] | Bools] = {}
    for alone in (False, True):
        chosen = np.flatnonzero((sizes > executor.task_room) == alone)
        tasks, cells = (task.take(regions[k][0]) for k in chosen), (regions[k][1] for k in chosen)
        results = executor.map(_measure_region, tasks, cells, shelved=shelved, alone=alone)
        outcomes.update(zip(chosen, results, strict=True))
    return [outcomes[k] for k in range(len(regions))]


def _measure_region(task: Task, cells: Bools, shelved: Shelved, team: Team) -> list[pa.Table] | Bools:
    """The rows of each job, or else the cells that the region turns out to need."""
    region = Region(shelved, cells)
    try:
        return _compute(task, Matter(region.read(team), task.traced.softening, team, region))
    except TooNarrow as narrow:
        return narrow.cells


def _joined(parts: Sequence[pa.Table]) -> pa.Table:
    """In order of their key, as if there had been one region."""
    filled = [part for part in parts if part.num_rows]
    if not filled:
        return parts[0]
    try:
        return pa.concat_tables(filled, promote_options="default").sort_by(filled[0].column_names[0])
    except pa.ArrowTypeError:
        raise HbtError(
            "A property returns different kinds of value for different subhaloes.\nReturn one kind, or None."
        ) from None
