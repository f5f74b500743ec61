"""One snapshot's share of the pass: fetched from the catalogue, computed anywhere, and stored."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from duckdb import DuckDBPyConnection

from hbt_db.compute.threads import Team
from hbt_db.measure.measurement import Columns
from hbt_db.measure.planning import Job
from hbt_db.measure.scene import Listing, Matter, Scene
from hbt_db.measure.storing import replace_rows
from hbt_db.snapshots import Run
from hbt_db.store.connection import PathLike
from hbt_db.store.coverage import record
from hbt_db.store.traced_run import TracedSnapshot


@dataclass(frozen=True)
class Task:
    """All that is needed to measure a snapshot without the catalogue."""

    traced: TracedSnapshot
    jobs: Sequence[Job]
    listings: Mapping[str, Listing]  # by finder
    fetched: Mapping[str, Any]  # by measurement


def fetch_task(connection: DuckDBPyConnection, path: PathLike, number: int, jobs: Sequence[Job]) -> Task:
    finders = dict.fromkeys(job.finder for job in jobs)
    fetches = {job.measurement.name: job.measurement.fetch for job in jobs}
    return Task(
        traced=TracedSnapshot.fetch(connection, path, number),
        jobs=jobs,
        listings={finder: Listing.fetch(connection, finder, number) for finder in finders},
        fetched={name: fetch(connection, number) for name, fetch in fetches.items() if fetch},
    )


def compute_task(task: Task, run: Run, team: Team) -> list[Columns]:
    """Read the snapshot once, and return the rows of each job."""
    fields = list(dict.fromkeys(name for job in task.jobs for name in job.measurement.fields))
    snapshot, index = task.traced.read(run, fields, team)
    matter = Matter(snapshot, index, task.traced.softening, team)
    scenes = {finder: Scene(matter, listing, task.fetched) for finder, listing in task.listings.items()}
    return [job.measurement.compute(scenes[job.finder]) for job in task.jobs]


def store_results(
    connection: DuckDBPyConnection, command_id: int, number: int, jobs: Sequence[Job], results: list[Columns]
) -> None:
    """Replace the snapshot's rows, and note in `measured` that they are done."""
    for job, columns in zip(jobs, results, strict=True):
        if job.measurement.store:
            job.measurement.store(connection, number, columns)
        else:
            finder = job.finder if job.measurement.every_finder else None
            replace_rows(connection, job.measurement.name, number, columns, finder)
        record(connection, job.measurement.name, [number], command_id, job.finder)
