"""Opens the executor that the user's options name."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from hbt_db.compute.threads import Team
from hbt_db.parallel.executor import Executor, Threads
from hbt_db.parallel.resources import Resources
from hbt_db.parallel.scratch import Scratch


@contextmanager
def open_executor(resources: Resources, catalogue: Path, check: Callable[[], object]) -> Iterator[Executor]:
    """`check` raises an HbtError on a Dask worker that cannot read the input."""
    limit = resources.limit
    with closing(Scratch(resources.scratch, catalogue)) as scratch, Team(resources.own_threads) as team:
        if not resources.uses_dask:
            yield Threads(limit, scratch, team)
            return
        from hbt_db.parallel.clusters import open_cluster  # Dask is optional
        from hbt_db.parallel.dask_executor import DaskExecutor

        with (
            open_cluster(resources) as cluster,
            closing(DaskExecutor(limit, scratch, team, cluster, check)) as executor,
        ):
            yield executor
