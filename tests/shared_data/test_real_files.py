"""Files that the simulation codes themselves wrote. HBT_DB_DATA names the folder that holds them."""

import os
from pathlib import Path

import numpy as np
import pytest

from hbt_db.settings import InputSettings
from hbt_db.snapshots import open_run
from hbt_db.spatial.fof.groups import find_groups

DATA = Path(os.environ.get("HBT_DB_DATA", ""))
pytestmark = pytest.mark.skipif("HBT_DB_DATA" not in os.environ, reason="HBT_DB_DATA is not set")
UNITS = {"length_unit": "Mpc/h", "mass_unit": "1e10 Msun/h", "velocity_unit": "km/s", "softening": (0.00625,)}


def last_snapshot(name, **settings):
    run = open_run(DATA / name, InputSettings(**settings))
    return run.read(run.numbers[-1])


@pytest.mark.parametrize("folder", ["format1", "format2"])
def test_binary_snapshot_holds_the_same_particles_as_hdf5(folder):
    binary = last_snapshot(f"binary32/{folder}", omega_m=0.3, omega_lambda=0.7, hubble_param=0.7, **UNITS)
    hdf5 = last_snapshot("box32")
    assert binary.epoch == hdf5.epoch
    ours, theirs = (each.particles.take(np.argsort(each.particles.ids)) for each in (binary, hdf5))
    for name in ("ids", "positions", "velocities", "masses", "types"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name), strict=True)


def test_public_binary_samples():
    sphere = last_snapshot("public/gassphere_littleendian.gadget2", **UNITS)
    particles = sphere.particles
    assert not sphere.simulation.expanding and sphere.simulation.box_size is None
    assert sorted(particles.ids) == list(range(1, 1473)) and set(particles.types) == {0}
    assert particles.positions[0] == pytest.approx([-0.07133729, -0.35668644, -0.92738473])
    assert particles.masses[0] == pytest.approx(6.7935e6, rel=1e-5)

    stars = last_snapshot("public/pot_acc.format2.gadget2", **UNITS)
    particles = stars.particles
    assert (
        sorted(particles.ids) == list(range(1, 1001))
        and particles.ids[0] == 374
        and set(particles.types) == {4}
    )
    assert particles.velocities[0] == pytest.approx([0.10411359, 2.0814545, 1.3681259])
    assert particles.masses[0] == pytest.approx(100)
    assert stars.epoch.time * stars.simulation.hubble_param == pytest.approx(0.0005 * 977.792, rel=1e-5)

    particles = last_snapshot("public/gadget_no_mass", **UNITS).particles
    assert (len(particles), len(set(particles.ids)), particles.ids.min(), particles.ids.max()) == (
        9030,
        1988,
        3716,
        6591,
    )
    assert particles.masses[0] == pytest.approx(0.105068957)


@pytest.mark.parametrize(("name", "min_size"), [("swift32", 20), ("arepo20", 32), ("collision", 20)])
def test_our_groups_are_the_codes_own(name, min_size):
    snapshot = last_snapshot(name)
    ours, theirs = find_groups(snapshot, InputSettings(min_group_size=min_size)), snapshot.particles.groups
    labels = np.unique(theirs[theirs >= 0])
    alike = sum(np.bincount(ours[theirs == label] + 1, minlength=2)[1:].max() for label in labels)
    assert alike >= 0.999 * ((ours >= 0) | (theirs >= 0)).sum()
