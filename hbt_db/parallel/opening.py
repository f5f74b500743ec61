"""Opens the executor that the user's options name."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from hbt_db.compute.machine import available_cores, memory_limit
from hbt_db.compute.threads import Team
from hbt_db.parallel.executor import Executor, Threads
from hbt_db.parallel.resources import Resources
from hbt_db.parallel.scratch import Scratch


@contextmanager
def open_executor(resources: Resources, catalogue: Path, check: Callable[[], object]) -> Iterator[Executor]:
    """`check` raises an HbtError on a Dask worker that cannot read the input."""
    limit = memory_limit(resources.memory)
    with closing(Scratch(resources.scratch, catalogue)) as scratch:
        if not resources.uses_dask:
            with Team(resources.threads or available_cores()) as team:
                yield Threads(limit, scratch, team)
            return
        from hbt_db.parallel.clusters import open_cluster
        from hbt_db.parallel.dask_executor import DaskExecutor

        share = limit // (1 + (resources.workers or 0))
        with (
            open_cluster(resources, share) as cluster,
            Team(available_cores()) as team,
            closing(DaskExecutor(share, scratch, team, cluster, check)) as executor,
        ):
            yield executor
