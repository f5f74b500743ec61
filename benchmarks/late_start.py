"""Figures of docs/validation.md: what the phase-space search finds, beside a trace with a history.

    python -m benchmarks.late_start runs RUN [--start 44 ...] [--count N] [--full CATALOGUE]
    python -m benchmarks.late_start smooth [--largest 1000000]
    python -m benchmarks.late_start speed [--largest 10000000]

RUN is a GADGET-4 run with SUBFIND's catalogues. `smooth` counts the satellites of haloes that have none, and
`speed` times the search of one host on one thread and on all.
"""

import argparse
import tempfile
from collections import Counter
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

import numpy as np

import hbt_db
from hbt_db.compute.threads import Team, available_cores
from tests.smooth_haloes import MASS, SHAPES, search, smooth_halo, softening_for

RESOLVED = 50  # particles
SMOOTH_PARTICLES = 30_000  # for each shape and size, in as many haloes as that makes


class Subhalo(NamedTuple):
    is_satellite: bool
    mass: float
    particle_ids: list[int]  # most bound first


def own_subhaloes(catalogue: hbt_db.Catalogue, snapshot: int) -> list[Subhalo]:
    rows = catalogue.sql(
        """SELECT rank > 0 AND host_id IS NOT NULL, m_bound, particle_ids
        FROM subhaloes JOIN bound_particles USING (snapshot, track_id)
        WHERE snapshot = ? ORDER BY track_id""",
        [snapshot],
    )
    return [Subhalo(*row) for row in rows.fetchall()]


def imported_subhaloes(catalogue: hbt_db.Catalogue, snapshot: int) -> list[Subhalo]:
    rows = catalogue.sql(
        """SELECT rank > 0, m_bound, particle_ids
        FROM external_subhaloes JOIN external_particles USING (finder, snapshot, subhalo_id)
        WHERE snapshot = ? ORDER BY subhalo_id""",
        [snapshot],
    )
    return [Subhalo(*row) for row in rows.fetchall()]


def best_matches(these: list[Subhalo], those: list[Subhalo]) -> dict[int, int]:
    """Where most of each subhalo lies, with the weights by boundness of the paper's 3.5."""
    owners = {particle: k for k, subhalo in enumerate(those) for particle in subhalo.particle_ids}
    matches = {}
    for k, subhalo in enumerate(these):
        votes = Counter()
        for place, particle in enumerate(subhalo.particle_ids):
            if particle in owners:
                votes[owners[particle]] += 1 / (1 + place**0.5)
        if votes:
            matches[k] = votes.most_common(1)[0][0]
    return matches


def counterparts(these: list[Subhalo], those: list[Subhalo]) -> dict[int, int]:
    """The pairs that are each other's best match."""
    backward = best_matches(those, these)
    return {k: other for k, other in best_matches(these, those).items() if backward.get(other) == k}


def compare(late: list[Subhalo], full: list[Subhalo], subfind: list[Subhalo]) -> list[str]:
    in_late = counterparts(full, late)
    satellites = [k for k, subhalo in enumerate(full) if subhalo.is_satellite]
    resolved = {k for k in satellites if len(full[k].particle_ids) >= RESOLVED}
    found = {k for k in satellites if k in in_late and late[in_late[k]].is_satellite}
    ratios = [late[in_late[k]].mass / full[k].mass for k in found & resolved]
    low, median, high = np.percentile(ratios or [np.nan], [16, 50, 84])
    claimed = {k for k, subhalo in enumerate(late) if subhalo.is_satellite}
    unconfirmed = claimed - set(in_late.values()) - set(counterparts(late, subfind))
    return [
        share(len(found & resolved), len(resolved)),
        f"{median:.2f} ({low:.2f} to {high:.2f})",
        share(len(found - resolved), len(satellites) - len(resolved)),
        share(len(unconfirmed), len(claimed)),
    ]


def share(part: int, whole: int) -> str:
    return f"{part} of {whole} ({part / max(whole, 1):.1%})"


def print_row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def print_heading(*names: str) -> None:
    print_row(*names)
    print("|---" * len(names) + "|")


def runs(options: argparse.Namespace, folder: Path) -> None:
    full = hbt_db.open(options.full) if options.full else hbt_db.trace(options.run, folder / "full.duckdb")
    numbers = [number for (number,) in full.sql("SELECT snapshot FROM snapshots ORDER BY 1").fetchall()]
    print_heading(
        "Start", "Snapshot", f"Found, {RESOLVED} particles or more", "Mass ratio", "Smaller", "No counterpart"
    )
    for start in options.start:
        traced = numbers[numbers.index(start) :][: options.count]
        late = hbt_db.trace(options.run, folder / f"{start}.duckdb", snapshots=traced, progress=False)
        shown = sorted({start, traced[:4][-1], traced[-1]})
        late.import_finder(options.run, finder="subfind", snapshots=shown)
        for number in shown:
            sets = own_subhaloes(late, number), own_subhaloes(full, number), imported_subhaloes(late, number)
            print_row(start, number, *compare(*sets))


def sizes(smallest: int, largest: int) -> list[int]:
    return [10**power for power in range(10) if smallest <= 10**power <= largest]


def smooth(options: argparse.Namespace, folder: Path) -> None:
    rng = np.random.default_rng(1)
    print_heading("Particles in a halo", "Haloes", "Satellites")
    for count in sizes(100, options.largest):
        copies = max(1, SMOOTH_PARTICLES // count)
        haloes = [smooth_halo(rng, count, **shape) for shape in SHAPES.values() for _ in range(copies)]
        groups = np.repeat(np.arange(len(haloes)), count)
        positions, velocities = (np.concatenate(column) for column in zip(*haloes, strict=True))
        positions[:, 0] += 2 * groups
        snapshot = hbt_db.Snapshot.from_arrays(
            0,
            ids=np.arange(len(groups)),
            positions=positions,
            velocities=velocities,
            masses=MASS / count,
            groups=groups,
            softening=softening_for(count),
            time=0.0,
        )
        catalogue = hbt_db.trace([snapshot], folder / f"{count}.duckdb", progress=False)
        [(n_satellites,)] = catalogue.sql("SELECT count(*) FROM subhaloes WHERE rank > 0").fetchall()
        print_row(f"{count:,}", f"{len(haloes):,}", n_satellites)


def speed(options: argparse.Namespace, folder: Path) -> None:
    def seconds(halo: tuple[np.ndarray, np.ndarray], threads: int) -> float:
        count = len(halo[0])
        masses = np.full(count, MASS / count)
        with Team(threads) as team:
            start = perf_counter()
            search(*halo, masses, team, softening_for(count))
            return perf_counter() - start

    rng = np.random.default_rng(1)
    print(f"Compiling, or loading the kernels: {seconds(smooth_halo(rng, 100), 1):.1f} s\n")
    print_heading("Particles", "µs per particle, one thread", f"Speed-up on {available_cores()}")
    for count in sizes(10_000, options.largest):
        halo = smooth_halo(rng, count)
        alone = seconds(halo, 1)
        print_row(
            f"{count:,}", f"{1e6 * alone / count:.2f}", f"{alone / seconds(halo, available_cores()):.2f}"
        )


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parts = cli.add_subparsers(required=True)
    part = parts.add_parser("runs")
    part.add_argument("run", type=Path)
    part.add_argument("--start", type=int, nargs="+", default=[44])
    part.add_argument("--full", type=Path, help="a trace of the whole run, if there is one already")
    part.add_argument("--count", type=int, help="how many snapshots to trace from each start; by default all")
    part.set_defaults(work=runs)
    for work, largest in ((smooth, 10**6), (speed, 10**7)):
        part = parts.add_parser(work.__name__)
        part.add_argument("--largest", type=int, default=largest)
        part.set_defaults(work=work)
    options = cli.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        options.work(options, Path(folder))


if __name__ == "__main__":
    main()
