"""Makes a run of any size from the example that ships with hbt-db, as GADGET-4 would write it.

python -m benchmarks.make_run FOLDER --tile 4     # 4³ copies side by side: more haloes
python -m benchmarks.make_run FOLDER --split 64   # each particle as 64: larger haloes, for timing only
"""

import argparse
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from hbt_db.model.periodic import nearest_image
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.snapshots import open_run


@dataclass
class Output:
    """In order of ID, and in the files' own units, which for lengths are Mpc/h."""

    positions: np.ndarray  # not wrapped into the box
    velocities: np.ndarray
    groups: np.ndarray


def tiled(output: Output, box: float, side: int) -> Output:
    tiles = np.indices((side,) * 3).reshape(3, -1).T
    grouped = output.groups >= 0
    _, first_members = np.unique(output.groups[grouped], return_index=True)
    # A member that has come round the box belongs to its group's copy in a neighbouring tile.
    apart = output.positions[grouped] - output.positions[grouped][first_members][output.groups[grouped]]
    groups = np.full((len(tiles), len(grouped)), -1)
    for k, tile in enumerate(tiles):
        home = np.ravel_multi_index((tile + np.rint(apart / box).astype(int)).T, (side,) * 3, mode="wrap")
        groups[k, grouped] = output.groups[grouped] * len(tiles) + home
    positions = (output.positions + box * tiles[:, None]).reshape(-1, 3)
    return Output(positions, np.tile(output.velocities, (len(tiles), 1)), groups.ravel())


def split(output: Output, softening: float, copies: int) -> Output:
    positions, velocities, groups = (np.repeat(column, copies, axis=0) for column in vars(output).values())
    rng = np.random.default_rng(0)  # so that each copy keeps its offset
    scatter = rng.normal(size=(2, *positions.shape)) if copies > 1 else np.zeros(2)
    return Output(positions + softening * scatter[0], velocities + 5 * scatter[1], groups)


def write(folder: Path, number: int, output: Output, box: float, copies: int) -> None:
    order = np.argsort(np.where(output.groups >= 0, output.groups, len(output.groups)), kind="stable")
    sizes = np.bincount(output.groups[output.groups >= 0])
    positions = (output.positions[order] % box).astype(np.float32)
    for name in (f"snapshot_{number:03}.hdf5", f"fof_subhalo_tab_{number:03}.hdf5"):
        with (
            h5py.File(EXAMPLE_RUN / name) as like,
            h5py.File(folder / name.replace("_subhalo", ""), "w") as file,
        ):
            for group in ("Header", "Parameters", "Config"):
                like.copy(group, file)
            header = file["Header"].attrs
            header["BoxSize"] = file["Parameters"].attrs["BoxSize"] = box
            if name.startswith("snapshot"):
                header["NumPart_ThisFile"] = header["NumPart_Total"] = np.array([0, len(order)], np.uint64)
                header["MassTable"] = header["MassTable"] / copies
                file["PartType1/Coordinates"] = positions
                file["PartType1/Velocities"] = output.velocities[order].astype(np.float32)
                file["PartType1/ParticleIDs"] = (order + 1).astype(np.uint32)
                continue
            for what, total in {"Ngroups": len(sizes), "Nids": sizes.sum(), "Nsubhalos": 0}.items():
                header[f"{what}_ThisFile"] = header[f"{what}_Total"] = np.uint64(total)
            file["Group/GroupLen"] = sizes
            file["Group/GroupLenType"] = np.column_stack([0 * sizes, sizes])
            file["Group/GroupPos"] = positions[np.cumsum(sizes) - sizes]


def main() -> None:
    cli = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    cli.add_argument("folder", type=Path)
    cli.add_argument("--tile", type=int, default=1)
    cli.add_argument("--split", type=int, default=1)
    options = cli.parse_args()
    options.folder.mkdir(parents=True)
    run = open_run(EXAMPLE_RUN)
    box, softening = run.simulation.box_size, run.simulation.softening_comoving[1]
    positions = 0
    for number in run.numbers:
        snapshot = run.read(number)
        particles = snapshot.particles.take(np.argsort(snapshot.particles.ids))
        positions = positions + nearest_image(particles.positions - np.float64(positions) % box, box)
        output = Output(
            positions, particles.velocities / np.sqrt(snapshot.epoch.scale_factor), particles.groups
        )
        output = split(tiled(output, box, options.tile), softening, options.split)
        write(options.folder, number, output, box * options.tile, options.split)


if __name__ == "__main__":
    main()
