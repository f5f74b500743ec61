"""Tasks that read a snapshot a slice at a time."""

from collections.abc import Callable, Sequence
from functools import partial

from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.parallel.executor import Executor
from hbt_db.parallel.particles import Piece, take_piece
from hbt_db.parallel.scratch import Kept, Shelf, by_destination
from hbt_db.snapshots.run import Run
from hbt_db.spatial.regions import Cover, rows_by_region

BYTES_TO_DEAL = 90  # for each particle of a slice, in double precision and with gas


def _read_a_little(run: Run, numbers: Sequence[int]) -> None:
    """The first particle of the first snapshot, and the last of the last."""
    run.read(numbers[0], 0, run.epoch(numbers[0]).n_particles, groups=False)
    count = run.epoch(numbers[-1]).n_particles
    run.read(numbers[-1], count - 1, count, groups=False)


def reading_check(run: Run, numbers: Sequence[int], uses_dask: bool) -> Callable[[], None]:
    """What a Dask worker must be able to do."""
    if uses_dask and run.path is None:
        raise HbtError(
            "Snapshots in memory cannot be used on Dask, whose workers read their own slices of files.\n"
            "Leave out workers, scheduler and client, or give the folder of a run."
        )
    return partial(_read_a_little, run, numbers)


def _deal_to_regions(
    piece: int,
    pieces: int,
    run: Run,
    number: int,
    fields: Sequence[str],
    cover: Cover,
    shelf: Shelf,
    team: Team,
) -> list[Kept[Piece]]:
    particles = run.read(number, piece, pieces, groups=False, fields=fields, team=team).particles
    by_region = rows_by_region(cover, particles.positions)
    return shelf.keep_each(take_piece(particles, rows, team) for rows in by_region)


def read_regions(
    executor: Executor, run: Run, number: int, cover: Cover, fields: Sequence[str] = ()
) -> list[list[Kept[Piece]]]:
    """For each region, the pieces that `join_pieces` makes its particles of, in the order of the files."""
    count = executor.count_partitions(run.epoch(number).n_particles * (BYTES_TO_DEAL + 16 * len(fields)))
    shared = {"run": run, "number": number, "fields": fields, "cover": cover, "shelf": executor.shelf()}
    return by_destination(executor.map(_deal_to_regions, range(count), [count] * count, **shared))
