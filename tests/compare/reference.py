"""The example's files and a catalogue's rows, read without the code under test."""

import duckdb
import h5py
import numpy as np

from hbt_db.resources import EXAMPLE_RUN

BOX = 8.0


def rows(path, sql):
    with duckdb.connect(path, read_only=True) as connection:
        return connection.execute(sql).fetchall()


def frame(path, sql):
    with duckdb.connect(path, read_only=True) as connection:
        return connection.execute(sql).df()


def dataset(name, file):
    with h5py.File(EXAMPLE_RUN / file) as opened:
        return opened[name][...]


def example_particles(number):
    """IDs, positions, peculiar velocities, and the particle mass."""
    with h5py.File(EXAMPLE_RUN / f"snapshot_{number:03}.hdf5") as file:
        header, particles = file["Header"].attrs, file["PartType1"]
        velocities = particles["Velocities"][...].astype(float) * np.sqrt(header["Time"])
        positions = particles["Coordinates"][...].astype(float)
        return particles["ParticleIDs"][...], positions, velocities, header["MassTable"][1] * 1e10


def distances(positions, centre):
    gaps = positions - centre
    return np.linalg.norm(gaps - BOX * np.rint(gaps / BOX), axis=-1)
