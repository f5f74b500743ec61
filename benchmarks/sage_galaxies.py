"""Run a given SAGE on the four exports that it reads, and on the simulation's own GADGET-4 trees.

Prints what the galaxies come to on each, and fails unless the first three exports give the same ones.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np

from hbt_db.export import export

FORMATS = ("lhalotree", "lhalotree-hdf5", "gadget4", "consistent-trees")
OWN = "the run's trees.hdf5"
# SAGE numbers the forests of a GADGET-4 file 1, 2, ..., 0, and those of the others from 0.
LABELS = ("SAGETreeIndex", "GalaxyIndex", "CentralGalaxyIndex")
MERGED, DISRUPTED = (1, 2), 4  # values of mergeType

Galaxies = dict[str, np.ndarray]


def read_parameters(path: Path) -> dict[str, str]:
    lines = (line.split() for line in path.read_text().splitlines())
    return {words[0]: words[1] for words in lines if len(words) > 1 and words[0][0].isalpha()}


def run_sage(sage: Path, parameters: dict[str, str], folder: Path) -> Galaxies:
    """The galaxies of every snapshot. SAGE may exit with 0 after failing, so their absence is the test."""
    output = {"OutputDir": f"{folder}/", "FileNameGalaxies": "model", "OutputFormat": "sage_hdf5"}
    settings = parameters | output | {"NumOutputs": "-1"}
    (folder / "run.par").write_text("".join(f"{name} {value}\n" for name, value in settings.items()))
    done = subprocess.run([sage.resolve(), "run.par"], cwd=folder, capture_output=True, text=True)
    if done.returncode or not (folder / "model.hdf5").exists():
        sys.exit(f"SAGE failed:\n{done.stderr[-2000:]}")
    with h5py.File(folder / "model_0.hdf5") as file:
        steps = [file[f"Snap_{step}"] for step in range(int(settings["LastSnapShotNr"]) + 1)]
        return {name: np.concatenate([step[name][()] for step in steps]) for name in steps[-1]}


def differences(one: Galaxies, other: Galaxies) -> list[str]:
    """Fields that differ in any bit. Positions get one rounding, as one format stores them in kpc/h."""

    def same(name: str) -> bool:
        if name.startswith("Pos") and one[name].shape == other[name].shape:
            return np.allclose(one[name], other[name], rtol=2e-7, atol=0)
        return np.array_equal(one[name], other[name], equal_nan=True)

    return [name for name in one if name not in LABELS and not same(name)]


def stellar_masses(galaxies: Galaxies) -> np.ndarray:
    """At the last snapshot, in Msun/h."""
    return galaxies["StellarMass"][galaxies["SnapNum"] == galaxies["SnapNum"].max()].astype(float) * 1e10


def draw(results: dict[str, Galaxies], volume: float, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 4.2), layout="constrained")
    ax = figure.subplots()
    edges = np.arange(7.5, 12.1, 0.5)
    for name, label, shift in ((OWN, "GADGET-4's own trees (SUBFIND)", -0.02), (FORMATS[0], "hbt-db", 0.02)):
        counts = np.histogram(stellar_masses(results[name]), 10**edges)[0]
        centres, counts = (edges[1:] + edges[:-1])[counts > 0] / 2, counts[counts > 0]
        scale = 1 / (volume * (edges[1] - edges[0]))
        ax.errorbar(10 ** (centres + shift), counts * scale, np.sqrt(counts) * scale, fmt="o-", label=label)
    ax.set(xscale="log", yscale="log", title="SAGE's stellar mass function at the last snapshot")
    ax.set_xlabel(r"$M_*$ [$h^{-1}\,\mathrm{M_\odot}$]")
    ax.set_ylabel(r"d$n$ / d$\log_{10} M_*$ [$h^3\,\mathrm{Mpc}^{-3}$]")
    ax.legend(frameon=False)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("catalogue", type=Path, help="a trace of every snapshot of the run")
    parser.add_argument("trees", type=Path, help="the run's trees.hdf5, in Mpc/h and 1e10 Msun/h")
    parser.add_argument("--sage", type=Path, required=True, help="the executable")
    parser.add_argument("--physics", type=Path, required=True, help="a SAGE parameter file")
    parser.add_argument("--figure", type=Path, help="where to draw the two stellar mass functions")
    given = parser.parse_args()

    physics, results, quiet = read_parameters(given.physics), {}, {}
    with tempfile.TemporaryDirectory() as scratch:
        folders = {
            format: export(given.catalogue, format, Path(scratch, format)).folder for format in FORMATS
        }
        parameters = {format: read_parameters(folder / "sage.par") for format, folder in folders.items()}
        folders[OWN] = Path(scratch, "own")
        folders[OWN].mkdir()
        (folders[OWN] / "trees.0.hdf5").symlink_to(given.trees.resolve())
        parameters[OWN] = parameters["gadget4"] | {"SimulationDir": f"{folders[OWN]}/"}
        for name, folder in folders.items():
            results[name] = run_sage(given.sage, physics | parameters[name], folder)
            quiet[name] = run_sage(given.sage, physics | parameters[name] | {"AGNrecipeOn": "0"}, folder)

    print(f"{'trees':<22}galaxies  mergers  disruptions  stellar mass [Msun/h]  ratio  ratio without AGN")
    for name, galaxies in results.items():
        masses, ends = stellar_masses(galaxies), galaxies["mergeType"]
        usual, without = (
            stellar_masses(r[name]).sum() / stellar_masses(r[OWN]).sum() for r in (results, quiet)
        )
        print(
            f"{name:<22}{len(masses):>8}{np.isin(ends, MERGED).sum():>9}{np.sum(ends == DISRUPTED):>13}"
            f"{masses.sum():>23.3g}{usual:>7.2f}{without:>19.2f}"
        )
    failures = []
    for format in FORMATS[1:3]:
        if fields := differences(results[FORMATS[0]], results[format]):
            failures.append(f"{format} differs from {FORMATS[0]} in {', '.join(fields)}")
        else:
            print(f"{format} equals {FORMATS[0]} in all but SAGE's own labels")
    if given.figure:
        draw(results, float(parameters[OWN]["BoxSize"]) ** 3, given.figure)
    sys.exit("\n".join(failures) or None)


if __name__ == "__main__":
    main()
