"""Checks that a Dask worker can read slices of a run."""

from collections.abc import Callable, Sequence
from functools import partial

from hbt_db.errors import HbtError
from hbt_db.snapshots.run import Run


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
