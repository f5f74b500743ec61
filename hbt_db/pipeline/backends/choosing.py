"""Opens the backend that the user's options name."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from typing import Any

from hbt_db.compute.machine import available_cores
from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.pipeline.backends import TracingBackend
from hbt_db.pipeline.backends.threads import Threads
from hbt_db.readers import Run
from hbt_db.settings import InputSettings


@dataclass(frozen=True)
class ClusterChoice:
    scheduler: str | None = None
    workers: int | None = None
    client: Any = None
    threads: int | None = None  # on Dask, of each worker

    def __post_init__(self) -> None:
        if sum(choice is not None for choice in (self.scheduler, self.workers, self.client)) > 1:
            raise HbtError(
                "More than one Dask cluster was named.\nGive one of --scheduler, --workers and client."
            )
        for name, count in (("threads", self.threads), ("workers", self.workers)):
            if count is not None and count < 1:
                raise HbtError(f"{name} cannot be {count}.\nGive 1 or more.")
        if self.scheduler is not None and not str(self.scheduler).strip():
            raise HbtError("The scheduler's address is empty.\nGive one such as tcp://HOST:8786.")
        if self.uses_dask and find_spec("distributed") is None:
            raise HbtError("Dask is not installed.\nInstall it with: pip install 'dask[distributed]'")

    @property
    def uses_dask(self) -> bool:
        return not (self.scheduler is None and self.workers is None and self.client is None)


def _require_traceable_on_dask(run: Run, inputs: InputSettings) -> None:
    if run.path is None:
        raise HbtError(
            "Snapshots in memory cannot be traced on Dask, whose workers read their own slices of files.\n"
            "Leave out workers, scheduler and client, or give the folder of a run."
        )
    if not run.has_groups:
        cause = "groups=fof sets them aside" if inputs.groups == "fof" else "the run has none"
        raise HbtError(
            f"{run.path}: on Dask the input needs its own FoF groups, but {cause}.\n"
            "Use the simulation's own group catalogues, or trace without --workers and --scheduler."
        )


@contextmanager
def open_backend(
    choice: ClusterChoice, run: Run, numbers: list[int], inputs: InputSettings, stopwatch: Stopwatch
) -> Iterator[TracingBackend]:
    if not choice.uses_dask:
        with Team(choice.threads or available_cores()) as team:
            yield Threads(team, stopwatch)
        return
    _require_traceable_on_dask(run, inputs)
    from hbt_db.pipeline.backends.clusters import open_cluster
    from hbt_db.pipeline.backends.dask import Dask

    with open_cluster(choice) as cluster, closing(Dask(cluster, run)) as backend:
        backend.recover(numbers)
        yield backend
