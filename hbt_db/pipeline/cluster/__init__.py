"""Runs the engine on Dask workers, none of which holds a whole snapshot or all particle lists."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from hbt_db.errors import HbtError

if TYPE_CHECKING:
    from hbt_db.pipeline.trace import Tracer
    from hbt_db.readers import Run
    from hbt_db.settings import Settings


def _require_traceable(run: "Run", settings: "Settings") -> None:
    if run.path is None:
        raise HbtError(
            "Snapshots in memory cannot be traced on Dask, whose workers read their own slices of files.\n"
            "Leave out workers, scheduler and client, or give the folder of a run."
        )
    if not run.has_groups:
        cause = "groups=fof sets them aside" if settings.inputs.groups == "fof" else "the run has none"
        raise HbtError(
            f"{run.path}: on Dask the input needs its own FoF groups, but {cause}.\n"
            "Use the simulation's own group catalogues, or trace without --workers and --scheduler."
        )


def _require_one_cluster(scheduler: str | None, workers: int | None, client: Any) -> None:
    if sum(choice is not None for choice in (scheduler, workers, client)) > 1:
        raise HbtError(
            "More than one Dask cluster was named.\nGive one of --scheduler, --workers and client."
        )
    if workers is not None and workers < 1:
        raise HbtError(f"workers cannot be {workers}.\nGive 1 or more.")
    if scheduler is not None and not str(scheduler).strip():
        raise HbtError("The scheduler's address is empty.\nGive one such as tcp://HOST:8786.")
    if find_spec("distributed") is None:
        raise HbtError("Dask is not installed.\nInstall it with: pip install 'dask[distributed]'")


@contextmanager
def connect(
    run: "Run",
    numbers: list[int],
    settings: "Settings",
    scheduler: str | None,
    workers: int | None,
    client: Any,
    threads: int | None,
    may_fork: bool,
) -> Iterator["Tracer"]:
    """A tracer on the cluster that one of `scheduler`, `workers` and `client` names."""
    from hbt_db.pipeline.cluster.processes import Processes

    _require_one_cluster(scheduler, workers, client)
    _require_traceable(run, settings)
    with ExitStack() as stack:
        processes = None
        if workers:  # first, so that they are forked before any thread, or import Dask while we do
            processes = stack.enter_context(closing(Processes(workers, threads or 1, may_fork)))
        from hbt_db.pipeline.cluster.clients import client_of, local_client
        from hbt_db.pipeline.cluster.tracer import ClusterTracer

        if processes is not None:
            client = stack.enter_context(local_client(processes))
        elif scheduler is not None:
            client = stack.enter_context(client_of(scheduler))
        tracer = stack.enter_context(closing(ClusterTracer(client, processes, threads)))
        tracer.assemble(run, numbers)  # so that an unfit cluster is refused before a catalogue is made
        yield tracer
