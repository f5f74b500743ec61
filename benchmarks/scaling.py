"""How a trace scales, and what it costs beyond the engine.

python -m benchmarks.scaling cores RUN          # engine time on one core and on two
python -m benchmarks.scaling halo               # the same for one halo of 5 million particles
python -m benchmarks.scaling size RUN LARGER    # time and memory per particle
python -m benchmarks.scaling satellites         # one host with 10,000 satellites, and with 100,000
python -m benchmarks.scaling storage RUN        # bytes per ID, and dead space
python -m benchmarks.scaling floor RUN          # against only reading the input and writing the catalogue
python -m benchmarks.scaling compile            # the first run on a machine
"""

import argparse
import resource
import tempfile
import warnings
from functools import partial
from pathlib import Path
from time import perf_counter, process_time

import duckdb
import h5py
import numpy as np

import hbt_db
from benchmarks.measuring import Cost, medians, trace, value, warm
from benchmarks.reading import load_arrays
from hbt_db.model.constants import G
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.snapshots import open_run


def cores(output: Path, run: Path) -> None:
    warm(run)
    traced = medians(*(partial(trace, run, output, cores=n) for n in (1, 2)), repeats=3)
    for name, (one, two) in {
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


def _cluster(n_satellites: int) -> list[hbt_db.Snapshot]:
    """Two snapshots: small haloes of 24 particles apart, and then all in one host."""
    rng, mass = np.random.default_rng(0), 3e11 / n_satellites
    radius = 0.4 * np.cbrt(24 * mass / (4 / 3 * np.pi * 200 * 2.775e11))
    offsets = rng.normal(0, radius / 2, (n_satellites, 24, 3))
    motions = rng.normal(0, 0.25 * np.sqrt(G * 24 * mass / radius), offsets.shape)
    motions += rng.normal(0, 600, (n_satellites, 1, 3))
    central = rng.normal(70, 0.5, (2000, 3)), rng.normal(0, 500, (2000, 3))
    apart = rng.uniform(0, 40, (n_satellites, 1, 3)), np.arange(1, n_satellites + 1)
    together = rng.normal(70, 0.6, (n_satellites, 1, 3)), np.zeros(n_satellites, int)
    return [
        hbt_db.Snapshot.from_arrays(
            number,
            ids=np.arange(2000 + 24 * n_satellites),
            positions=np.vstack([central[0], (centres + offsets).reshape(-1, 3)]).astype(np.float32),
            velocities=np.vstack([central[1], motions.reshape(-1, 3)]),
            masses=np.repeat([5e11, mass], [2000, 24 * n_satellites]),
            groups=np.append(np.zeros(2000, int), np.repeat(groups, 24)),
            softening=radius / 10,
            box_size=100,
            scale_factor=0.9 + 0.05 * number,
            omega_m=0.3,
            hubble_param=0.7,
        )
        for number, (centres, groups) in enumerate([apart, together])
    ]


def satellites(output: Path) -> None:
    warnings.simplefilter("ignore", hbt_db.HbtWarning)
    for count in (1000, 10_000, 100_000):  # the first loads the kernels
        run, path = _cluster(count), output.with_stem(str(count))
        start = process_time()
        hbt_db.trace(run, path)
        seconds, peak = process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        found = value(path, "SELECT max(n_subhaloes) FROM hosts")
        print(f"{found:,} subhaloes in one host: {seconds:.2f} s of CPU, {peak:.0f} MB")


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
    functions = (cores, halo, size, satellites, storage, floor, compile_)
    benchmarks = {each.__name__.rstrip("_"): each for each in functions}
    cli = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    cli.add_argument("benchmark", choices=benchmarks)
    cli.add_argument("runs", type=Path, nargs="*")
    options = cli.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        benchmarks[options.benchmark](Path(folder) / "catalogue.duckdb", *options.runs)


if __name__ == "__main__":
    main()
