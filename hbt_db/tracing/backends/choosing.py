"""Opens the backend that the user's options name."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from hbt_db.compute.machine import available_cores
from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.parallel.choice import ClusterChoice
from hbt_db.settings import InputSettings
from hbt_db.snapshots import Run
from hbt_db.tracing.backends import TracingBackend
from hbt_db.tracing.backends.threads import Threads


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
    from hbt_db.parallel.clusters import open_cluster
    from hbt_db.tracing.backends.dask import Dask

    with open_cluster(choice) as cluster, closing(Dask(cluster, run)) as backend:
        backend.recover(numbers)
        yield backend
