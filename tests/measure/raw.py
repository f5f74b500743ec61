"""The hydrodynamic example's files, read and converted without the code under test."""

from functools import cache

import h5py
import numpy as np
import pandas as pd

from hbt_db.resources import EXAMPLE_HYDRO_RUN
from tests.compare.reference import frame

BOX = 10.0
H = 0.7
G = 4.30091e-9
NUMBERS = [7, 14, 21, 26, 31]
EPOCHS = [14, 31]  # z = 2.1 and 0
XYZ = ["x", "y", "z"]
VELOCITY = ["vx", "vy", "vz"]


def age(a):
    """Gyr, in the flat universe with Ωm = 0.3."""
    return 2 / (3 * np.sqrt(0.7)) * np.arcsinh(np.sqrt(0.7 / 0.3 * a**3)) * 9.7779 / H


def critical_density(a):
    """Per comoving volume."""
    return 3 * 100**2 * (0.3 + 0.7 * a**3) / (8 * np.pi * G)


@cache
def snapshot(number):
    """The scale factor, and the particles by ID."""
    tables = []
    with h5py.File(EXAMPLE_HYDRO_RUN / f"snapshot_{number:03}.hdf5") as file:
        a = file["Header"].attrs["Time"]
        for kind in (0, 1, 4):
            stored = {name: values[...] for name, values in file[f"PartType{kind}"].items()}
            table = pd.DataFrame(index=stored.pop("ParticleIDs").astype(np.uint64))
            table[XYZ] = stored.pop("Coordinates").astype(float) / 1000
            table[VELOCITY] = stored.pop("Velocities").astype(float) * np.sqrt(a)
            masses = stored.pop("Masses", file["Header"].attrs["MassTable"][kind])
            tables.append(table.assign(mass=1e10 * np.float64(masses), type=kind, **stored))
    return a, pd.concat(tables)


def centred(particles, subhalo):
    """With positions and velocities from the subhalo's, and the distance r."""
    moved = particles.copy()
    gaps = particles[XYZ].to_numpy() - [subhalo.x, subhalo.y, subhalo.z]
    moved[XYZ] = gaps - BOX * np.rint(gaps / BOX)
    moved[VELOCITY] = particles[VELOCITY].to_numpy() - [subhalo.vx, subhalo.vy, subhalo.vz]
    return moved.assign(r=np.linalg.norm(moved[XYZ], axis=1))


def subhaloes(catalogue, number, table, step=1, only="true"):
    """Every step-th subhalo by mass, as a row that has the table's columns too, with its centred members."""
    rows = frame(
        catalogue.path,
        f"""FROM subhaloes JOIN bound_particles USING (snapshot, track_id)
            LEFT JOIN (SELECT snapshot, central_track_id AS track_id, r200c FROM hosts)
                USING (snapshot, track_id)
            LEFT JOIN {table} USING (snapshot, track_id)
            WHERE snapshot = {number} AND {only} ORDER BY m_bound DESC, track_id""",
    )
    for row in rows[::step].itertuples():
        yield row, centred(snapshot(number)[1].loc[row.particle_ids], row)
