"""How a trace scales, and what it costs beyond the engine.

python -m benchmarks.scaling cores RUN          # engine time on one core and on two
python -m benchmarks.scaling halo               # the same for one halo of 5 million particles
python -m benchmarks.scaling size RUN LARGER    # time and memory per particle
python -m benchmarks.scaling history RUN        # time and memory late in a long trace, and in a short one
python -m benchmarks.scaling storage RUN        # bytes per ID, and dead space
python -m benchmarks.scaling floor RUN          # against only reading the input and writing the catalogue
python -m benchmarks.scaling compile            # the first run on a machine
"""

import argparse
import os
import sys
import tempfile
from functools import partial
from pathlib import Path
from time import perf_counter

import duckdb
import h5py
import numpy as np

from benchmarks.measuring import Cost, last_stages, measure, medians, trace, value, warm
from benchmarks.reading import load_arrays
from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.compute.threads import Team
from hbt_db.engine.state import State
from hbt_db.engine.step import step
from hbt_db.model.constants import G
from hbt_db.readers import open_run
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.settings import Physics


def steps_alone(run: Path, n_cores: int) -> Cost:
    """Time in the engine's steps, with nothing read or written meanwhile."""
    allowed, opened, state, stopwatch = os.sched_getaffinity(0), open_run(run), State(), Stopwatch()
    os.sched_setaffinity(0, sorted(allowed)[:n_cores])
    with Team(n_cores) as team:
        step(state, opened.read(opened.numbers[0]), Physics(), team, Stopwatch())  # loads the kernels
        for number in opened.numbers:
            state, _ = step(state, opened.read(number), Physics(), team, stopwatch)
    os.sched_setaffinity(0, allowed)
    return Cost(sum(stopwatch.seconds.values()), 0)


def cores(output: Path, run: Path) -> None:
    warm(run)
    alone = medians(*(partial(steps_alone, run, n) for n in (1, 2)), repeats=3)
    traced = medians(*(partial(trace, run, output, cores=n) for n in (1, 2)))
    for name, (one, two) in {
        "steps alone": [cost.seconds for cost in alone],
        "engine, in a trace": [cost.stages["engine"] for cost in traced],
        "whole command": [cost.seconds for cost in traced],
    }.items():
        print(f"{name}: {one:.2f} s on one core, {two:.2f} s on two: {one / two:.2f} times shorter")


def halo(output: Path, count: int = 5_000_000) -> None:
    """Three snapshots of a Hernquist sphere, of which about a tenth is unbound."""
    run, rng, scale, mass = output.parent / "halo", np.random.default_rng(0), 0.2, 2e14
    run.mkdir()
    for number in (21, 22, 23):
        for name in (f"snapshot_{number:03}.hdf5", f"fof_subhalo_tab_{number:03}.hdf5"):
            with h5py.File(EXAMPLE_RUN / name) as like, h5py.File(run / name, "w") as file:
                for group in ("Header", "Parameters", "Config"):
                    like.copy(group, file)
    root = np.sqrt(0.8 * rng.random(count))
    radii, ids = scale * root / (1 - root), rng.permutation(count).astype(np.uint32)
    for number in (21, 22, 23):
        with h5py.File(run / f"snapshot_{number:03}.hdf5", "r+") as file:
            header, directions = file["Header"].attrs, rng.normal(size=(count, 3))
            header["NumPart_ThisFile"] = header["NumPart_Total"] = np.array([0, count], np.uint64)
            header["MassTable"] = [0, mass / count / 1e10]
            file["Parameters"].attrs.update(SofteningComovingClass0=0.002, SofteningMaxPhysClass0=0.002)
            offsets = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
            speeds = 0.5 * np.sqrt(G * mass / (radii + scale))
            file["PartType1/Coordinates"] = (4 + offsets).astype(np.float32)
            file["PartType1/Velocities"] = (rng.normal(size=(count, 3)) * speeds[:, None]).astype(np.float32)
            file["PartType1/ParticleIDs"] = ids
        with h5py.File(run / f"fof_subhalo_tab_{number:03}.hdf5", "r+") as file:
            for name, total in {"Ngroups": 1, "Nids": count - 1, "Nsubhalos": 0}.items():
                file["Header"].attrs.update(
                    {f"{name}_{part}": np.uint64(total) for part in ("ThisFile", "Total")}
                )
            file["Group/GroupLen"], file["Group/GroupLenType"] = [count - 1], [[0, count - 1]]
            file["Group/GroupPos"] = [[4.0, 4.0, 4.0]]
    cores(output, run)
    print(f"{value(output, 'SELECT max(n_bound) FROM subhaloes'):,} particles are bound")


def size(output: Path, *runs: Path) -> None:
    def warm_trace(run: Path) -> Cost:
        warm(run)
        return trace(run, output)

    costs = medians(*(partial(warm_trace, run) for run in runs), repeats=3)
    counts = [opened.epoch(opened.numbers[-1]).n_particles for opened in map(open_run, runs)]
    for count, cost in zip(counts, costs, strict=True):
        print(f"{count:,} particles: {cost.seconds:.1f} s, {cost.peak_bytes / 1e6:.0f} MB")
    growth = costs[1].seconds / counts[1] / (costs[0].seconds / counts[0]) - 1
    added = (costs[1].peak_bytes - costs[0].peak_bytes) / (counts[1] - counts[0])
    print(f"time per particle changes by {growth:+.0%}; memory grows by {added:.0f} bytes per added particle")


def history(output: Path, run: Path) -> None:
    """The same last snapshots, after the whole run and after a short one. The tree index is not timed."""
    numbers = open_run(run).numbers
    warm(run)

    def last_ten(first: int) -> Cost:
        trace(run, output, "--snapshots", f"{first}:{numbers[-11]}")
        cost = measure(
            [sys.executable, "-m", "hbt_db", "trace", run, "-o", output, "--snapshots", f"{first}:"]
        )
        return Cost(last_stages(output)["engine"], cost.peak_bytes)

    costs = medians(partial(last_ten, numbers[0]), partial(last_ten, numbers[-15]))
    for earlier, cost in zip((len(numbers) - 10, 5), costs, strict=True):
        print(f"the last 10, after {earlier}: {cost.seconds:.2f} s, {cost.peak_bytes / 1e6:.0f} MB")


def storage(output: Path, run: Path) -> None:
    trace(run, output)
    blocks = """SELECT count(DISTINCT block)
                FROM (SELECT unnest(list_append(additional_block_ids, block_id)) AS block
                      FROM pragma_storage_info('bound_particles')) WHERE block >= 0"""
    block_size = value(output, "SELECT block_size FROM pragma_database_size()")
    per_id = value(output, blocks) * block_size / value(output, "SELECT sum(n_bound) FROM subhaloes")
    free = value(output, "SELECT free_blocks / total_blocks FROM pragma_database_size()")
    print(
        f"{output.stat().st_size / 1e6:.0f} MB, {free:.1%} of it free; lists take {per_id:.2f} bytes per ID"
    )
    trace(run, output, "--set", "particle_lists=last")
    print(f"{output.stat().st_size / 1e6:.0f} MB with particle_lists=last")


def floor(output: Path, run: Path) -> None:
    """The floor loads the arrays with h5py, then has DuckDB copy the finished catalogue, in one process."""
    warm(run)
    whole, start = trace(run, output), perf_counter()
    load_arrays(run)
    reading = perf_counter() - start
    with duckdb.connect() as connection:
        connection.execute(f"ATTACH '{output}' AS traced (READ_ONLY); ATTACH '{output}.copy' AS copied")
        connection.execute("COPY FROM DATABASE traced TO copied; CHECKPOINT copied")
    both = perf_counter() - start
    print(f"reading {reading:.2f} s, writing {both - reading:.2f} s, tracing {whole.seconds:.2f} s")
    print(f"a trace takes {whole.seconds / both:.1f} times the floor")


def compile_(output: Path) -> None:
    cache = output.parent / "cache"
    first, second = (trace(EXAMPLE_RUN, output, NUMBA_CACHE_DIR=str(cache)) for _ in range(2))
    print(f"the example takes {first.seconds:.1f} s at first, and {second.seconds:.1f} s with kernels cached")


def main() -> None:
    functions = (cores, halo, size, history, storage, floor, compile_)
    benchmarks = {each.__name__.rstrip("_"): each for each in functions}
    cli = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    cli.add_argument("benchmark", choices=benchmarks)
    cli.add_argument("runs", type=Path, nargs="*")
    options = cli.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        benchmarks[options.benchmark](Path(folder) / "catalogue.duckdb", *options.runs)


if __name__ == "__main__":
    main()
