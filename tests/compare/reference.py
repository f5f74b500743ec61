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


def assert_equals_ytree(path, arbor, mass, key=None, length=1):
    """Every node, link, mass, position and velocity of a converted catalogue.

    `key` names ytree's fields for the snapshot and source_id, where its own IDs are not the finder's.
    `length` is the true unit in Mpc/h, where ytree takes it for 1.
    """
    units = {mass: "Msun/h"} | {f"position_{axis}": "Mpc/h" for axis in "xyz"}
    units |= {f"velocity_{axis}": "km/s" for axis in "xyz"}
    nodes, links = {}, set()
    for tree in arbor:
        uids = np.asarray(tree["forest", "uid"]).tolist()
        keys = list(
            zip(*(np.asarray(tree["forest", name], int).tolist() for name in key or ["uid"]), strict=True)
        )
        key_of = dict(zip(uids, keys, strict=True))
        values = np.column_stack([tree["forest", name].to(unit).d for name, unit in units.items()])
        nodes.update(zip(keys, values, strict=True))
        descendants = np.asarray(tree["forest", "desc_uid"]).tolist()
        links |= {own + key_of[uid] for own, uid in zip(keys, descendants, strict=True) if uid >= 0}

    ours = "{0}.snapshot, {0}.source_id" if key else "{0}.source_id"
    found = rows(
        path,
        f"""SELECT row({ours.format("f")}), m_bound, x, y, z, vx, vy, vz
            FROM subhaloes JOIN finder_columns AS f USING (snapshot, track_id) ORDER BY 1""",
    )
    assert [row[0] for row in found] == sorted(nodes)
    expected = np.array([nodes[row[0]] for row in found])
    expected[:, 1:4] *= length
    expected[:, 1:4] %= rows(path, "SELECT box_size FROM simulation")[0][0]
    np.testing.assert_allclose([row[1:] for row in found], expected, rtol=1e-6, atol=1e-6)
    assert links == set(
        rows(
            path,
            f"""SELECT {ours.format("a")}, {ours.format("b")}
                FROM links JOIN finder_columns AS a USING (snapshot, track_id)
                JOIN finder_columns AS b
                    ON (b.snapshot, b.track_id) = (descendant_snapshot, descendant_track_id)""",
        )
    )
