"""Steps through a run on a cluster. This process keeps the tracks, and the workers every particle."""

from collections.abc import Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor

from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.engine.bodies import Context
from hbt_db.engine.link import link
from hbt_db.engine.rows import host_spheres, make_rows, orphan_particles
from hbt_db.engine.state import History, Lists
from hbt_db.pipeline.advice import warn_of_one_group
from hbt_db.pipeline.cluster.crew import Crew
from hbt_db.pipeline.cluster.loading import Loaded, load
from hbt_db.pipeline.cluster.regions import overdensity_masses
from hbt_db.pipeline.cluster.resolving import resolve_all
from hbt_db.pipeline.cluster.routing import HeldLists, route
from hbt_db.pipeline.cluster.sighting import sight_on_workers
from hbt_db.pipeline.local import THREADS_TO_READ_AHEAD
from hbt_db.pipeline.writer import Traced
from hbt_db.readers import Run
from hbt_db.settings import Settings


def trace_on(
    crew: Crew,
    run: Run,
    numbers: list[int],
    settings: Settings,
    history: History,
    stored: Iterable[Lists],
    stopwatch: Stopwatch,
) -> Generator[Traced, None, None]:
    courier, physics, warned = crew.courier, settings.physics, False

    def read(workers: list[str], number: int, finished: int | None) -> Loaded:
        with stopwatch("read"):
            return load(crew, run, workers, number, finished)

    reader = ThreadPoolExecutor(1, "hbt-db-read")
    try:
        upcoming: Future[Loaded] | None = reader.submit(read, workers := crew.muster(), numbers[0], None)
        lists = HeldLists.handed_out(courier, workers, stored)
        for number, following in zip(numbers, [*numbers[1:], None], strict=True):
            upcoming = upcoming or reader.submit(read, crew.muster(), number, lists.number)
            (spread, host_ids, capacity, label), upcoming = upcoming.result(), None
            threads = min(member.threads for member in capacity.members.values())
            if following is not None and threads >= THREADS_TO_READ_AHEAD:
                upcoming = reader.submit(read, crew.muster(), following, lists.number)
            if label is not None and not warned:
                warn_of_one_group(capacity.origin, label)
                warned = True
            context = Context(run.simulation, run.epoch(number), physics)
            with stopwatch("steps"):
                with stopwatch("route"):
                    plan = route(courier, spread, history, lists, host_ids, physics)
                with stopwatch("resolve"):
                    found, lists = resolve_all(crew, context, spread, plan, capacity)
                spheres = host_spheres(plan, found)
                weighing = courier.start(
                    overdensity_masses, [(spread.workers[-1], (context, spread, spheres))]
                )
                with stopwatch("link"):
                    linked = link(context, history, plan, found)
                    orphans = orphan_particles(context, linked)
                    [sightings] = courier.ask(sight_on_workers, [(spread.workers[0], (spread, orphans))])
                with stopwatch("host_masses"):
                    [masses] = weighing()
                rows, history = make_rows(context, plan, found, linked, masses, sightings), linked.history
            del plan, found, linked
            yield Traced(number, rows, lists, max(piece.n_ids for piece in lists.pieces))
    finally:
        # It ends when the crew is disbanded, which must wait until the writer has fetched its lists.
        reader.shutdown(wait=False, cancel_futures=True)
