"""Reading a GADGET-4 run, beside only loading its arrays; and friends-of-friends on its last snapshot.

python -m benchmarks.reading RUN
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np

from hbt_db.compute.threads import Team, available_cores
from hbt_db.settings import InputSettings
from hbt_db.snapshots import open_run
from hbt_db.spatial.fof.groups import find_groups


def best_of_three(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def load_arrays(folder: Path) -> None:
    for path in sorted(folder.rglob("snap*.hdf5")):
        with h5py.File(path) as file:
            arrays = [file["PartType1"][name][...] for name in ("Coordinates", "Velocities", "ParticleIDs")]
        del arrays


def read_run(folder: Path, team: Team) -> None:
    run = open_run(folder)
    for number in run.numbers:
        run.epoch(number)
    for number in run.numbers:
        run.read(number, team=team)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    folder = parser.parse_args().run
    floor = best_of_three(lambda: load_arrays(folder))
    print(f"h5py alone: {floor:.2f} s")
    for threads in sorted({1, available_cores()}):
        with Team(threads) as team:
            ours = best_of_three(lambda team=team: read_run(folder, team))
        print(f"with units, checks and groups, on {threads} threads: {ours:.2f} s ({ours / floor:.2f}×)")

    run = open_run(folder)
    snapshot = run.read(run.numbers[-1])
    with Team(available_cores()) as team:
        seconds = best_of_three(lambda: find_groups(snapshot, InputSettings(), team))
        found = find_groups(snapshot, InputSettings(), team)
    given = snapshot.particles.groups
    both = (found >= 0) & (given >= 0)
    pairs, shared = np.unique(np.column_stack([given[both], found[both]]), axis=0, return_counts=True)
    alike = np.zeros(given.max() + 1, np.int64)
    np.maximum.at(alike, pairs[:, 0], shared)
    print(f"friends-of-friends: {seconds / len(found) * 1e9:.0f} ns per particle on {team.size} threads")
    print(f"  {found.max() + 1} groups for the run's {len(alike)}")
    print(
        f"  {alike.sum():,} of {((found >= 0) | (given >= 0)).sum():,} grouped particles have the same group"
    )


if __name__ == "__main__":
    main()
