"""Friends-of-friends, against SciPy's neighbour search and GADGET-4's own groups."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.model.snapshot import Snapshot
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.settings import InputSettings
from hbt_db.snapshots import open_run
from hbt_db.spatial.fof import nearest
from hbt_db.spatial.fof.groups import ATTACHMENT_REACH, find_groups, linking_length


def snapshot_of(positions, **options):
    ids = np.random.default_rng(0).permutation(len(positions)).astype("u8") + np.uint64(2**63 - 100)
    options = {"masses": 1e9, "softening": 0.01, "time": 0.0} | options
    return Snapshot.from_arrays(0, ids=ids, positions=positions, velocities=0 * positions, **options)


def expected_groups(snapshot, length, min_size):
    particles = snapshot.particles
    dark = particles.types == 1
    tree = KDTree(particles.positions[dark], boxsize=snapshot.simulation.box_size)
    pairs = tree.query_pairs(length, output_type="ndarray")
    _, of_dark = connected_components(
        coo_array((np.ones(len(pairs)), pairs.T), (tree.n, tree.n)), directed=False
    )
    _, nearest = tree.query(particles.positions, distance_upper_bound=ATTACHMENT_REACH * length)
    sets = np.append(of_dark, -1)[nearest]
    large = [rows for k in np.flatnonzero(np.bincount(sets + 1)[1:] >= min_size) if (rows := sets == k).any()]
    labels = np.full(len(sets), -1)
    for label, rows in enumerate(sorted(large, key=lambda rows: (-rows.sum(), particles.ids[rows].min()))):
        labels[rows] = label
    return labels


@pytest.mark.parametrize("box_size", [1.0, None])
@pytest.mark.parametrize("seed", range(6))
def test_groups_are_scipys_in_any_order_and_on_any_team(seed, box_size):
    rng = np.random.default_rng(seed)
    centres = np.vstack([[[0, 0, 0], [0, 0.5, 1], [1, 0.3, 0.3]], rng.random((12, 3))])
    clumps = centres[rng.integers(15, size=2500)] + rng.normal(size=(2500, 3)) * rng.uniform(
        0, 0.04, (2500, 1)
    )
    positions = np.vstack([clumps, rng.random((2500, 3))]).astype("f4" if seed % 2 else "f8")
    types = rng.choice([0, 1, 1, 4], len(positions)) if seed > 1 else 1
    snapshot = snapshot_of(positions, types=types, box_size=box_size)
    inputs = InputSettings(mean_separation=0.05 + 0.04 * seed, min_group_size=4)
    expected = expected_groups(snapshot, 0.2 * inputs.mean_separation, 4)
    assert expected.max() > 10
    np.testing.assert_array_equal(find_groups(snapshot, inputs), expected)
    order = rng.permutation(len(positions))
    with Team(3) as team:
        shuffled = find_groups(replace(snapshot, particles=snapshot.particles.take(order)), inputs, team)
    np.testing.assert_array_equal(shuffled, expected[order])


def test_many_particles_are_sorted_in_slabs():
    snapshot = snapshot_of(np.random.default_rng(1).random((100_000, 3)), box_size=1.0)
    inputs = InputSettings(linking_length=0.8, min_group_size=40)
    with Team(2) as team:
        labels = find_groups(snapshot, inputs, team)
    assert labels.max() > 10
    np.testing.assert_array_equal(labels, expected_groups(snapshot, linking_length(snapshot, inputs), 40))


def test_gadget4s_groups_are_reproduced():
    snapshot = open_run(EXAMPLE_RUN).read(23)
    ours, theirs = find_groups(snapshot, InputSettings()), snapshot.particles.groups
    assert ours.max() == theirs.max()
    alike = sum(np.bincount(ours[theirs == group] + 1)[1:].max() for group in range(theirs.max() + 1))
    assert alike >= 0.999 * ((ours >= 0) | (theirs >= 0)).sum()


def test_coincident_particles_and_gas_midway_between_groups():
    positions = np.repeat([[0.0, 0, 0], [1, 0, 0], [0.5, 0, 0]], [50, 30, 1], axis=0)
    snapshot = snapshot_of(positions, types=[1] * 80 + [0])
    labels = find_groups(snapshot, InputSettings(mean_separation=1))
    assert labels[:80].tolist() == [0] * 50 + [1] * 30
    assert labels[80] == labels[np.argmin(snapshot.particles.ids[:80])]


@pytest.mark.parametrize(("gas", "omega_baryon"), [(0, 0.05), (100, 0.05), (100, None)])
def test_zoom_links_at_the_spacing_of_its_fine_particles(gas, omega_baryon):
    cell_mass = 0.3 * 2.775371e11 * 0.01**3
    types = np.repeat([0, 1, 2], [gas, 100, 500])
    masses = cell_mass * np.array([1 / 6, 5 / 6 if gas else 1, 512])[types]
    cosmology = {"scale_factor": 0.5, "omega_m": 0.3, "omega_baryon": omega_baryon, "hubble_param": 0.7}
    snapshot = snapshot_of(np.zeros((len(types), 3)), types=types, masses=masses, box_size=100, **cosmology)
    assert linking_length(snapshot, InputSettings()) == pytest.approx(0.002, rel=1e-5)


def test_zoom_with_more_coarse_than_fine_particles_in_one_type():
    masses = 0.3 * 2.775371e11 * 0.01**3 * np.repeat([1, 8, 64], [100, 300, 500])
    cosmology = {"scale_factor": 0.5, "omega_m": 0.3, "hubble_param": 0.7}
    snapshot = snapshot_of(np.zeros((900, 3)), masses=masses, box_size=100, **cosmology)
    assert linking_length(snapshot, InputSettings()) == pytest.approx(0.002, rel=1e-5)


def test_dark_matter_keeps_its_spacing_when_the_gas_is_left_out():
    cosmology = {"scale_factor": 0.5, "omega_m": 0.3, "hubble_param": 0.7}
    snapshot = snapshot_of(np.zeros((1000, 3)), masses=0.255 * 2.775371e11, box_size=10, **cosmology)
    assert linking_length(snapshot, InputSettings()) == pytest.approx(0.2, rel=1e-5)


def test_isolated_system_needs_a_separation_within_limits():
    snapshot = snapshot_of(np.eye(3))
    with pytest.raises(HbtError, match="mean_separation"):
        find_groups(snapshot, InputSettings())
    with pytest.raises(HbtError, match="above the limit"):
        find_groups(snapshot, InputSettings(mean_separation=1e-7))
    assert linking_length(replace(snapshot, length_unit=1e-3), InputSettings(mean_separation=5)) == 1e-3


@pytest.mark.parametrize("box", [None, 16.0])
def test_the_nearest_point_is_found_across_slabs_with_ties_by_id(monkeypatch, box):
    monkeypatch.setattr(nearest, "_LEAST_PER_SLAB", 10)
    random = np.random.default_rng(3)
    positions, targets = random.integers(0, 16, (2, 300, 3)).astype(np.float32)  # a lattice is full of ties
    ids = random.permutation(300).astype(np.uint64)
    gaps = np.abs(targets[:, None] - positions)
    squares = ((np.minimum(gaps, box - gaps) if box else gaps) ** 2).sum(axis=2)
    expected = np.where(squares.min(axis=1) < 2.1**2, (1000 * squares + ids).argmin(axis=1), -1)
    with Team(7) as team:
        assert nearest.nearest_points(positions, ids, targets, 2.1, box, team).tolist() == expected.tolist()
