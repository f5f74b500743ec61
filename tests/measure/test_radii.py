"""Sizes and profiles against analytic haloes, and shell sums against brute force."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import hbt_db
from hbt_db.compute.arrays import Ragged, offsets_of
from hbt_db.compute.threads import Team
from hbt_db.measure.haloes.profiles import profile_rows, size_rows
from hbt_db.measure.scene import Matter, Scene
from hbt_db.spatial.search_tree import LEAF_SIZE, build_nodes
from hbt_db.spatial.shells import ParticleTree


class Isothermal:
    def __init__(self, count, radius):
        self.count, self.radius = count, radius

    def mass(self, r):
        return self.count * np.minimum(r / self.radius, 1)

    def density(self, r):
        return self.count / (4 * np.pi * self.radius * r**2)


class Nfw:
    def __init__(self, count, radius, scale):
        self.count, self.radius, self.scale = count, radius, scale
        self.norm = count / (np.log1p(radius / scale) - radius / (radius + scale))

    def mass(self, r):
        x = np.minimum(r, self.radius) / self.scale
        return self.norm * (np.log1p(x) - x / (1 + x))

    def density(self, r):
        return self.norm / (4 * np.pi * r * (r + self.scale) ** 2)


def sample(model, rng):
    grid = np.linspace(0, model.radius, 100_000)
    radii = np.interp(np.arange(model.count) + 0.5, model.mass(grid), grid)
    directions = rng.normal(size=(model.count, 3))
    return directions * (radii / np.linalg.norm(directions, axis=1))[:, None]


def shell_average(host, distance, r):
    """The host's density over a sphere of radius r about a point at this distance from its centre."""
    cosines = np.linspace(-1, 1, 2001)
    return host.density(np.sqrt(distance**2 + r**2 + 2 * distance * r * cosines)).mean()


def scene_of(parts, distances, softening, box_size=None):
    """Each part is a subhalo, at its distance along x from the first, which is the central."""
    centres = np.outer(distances, [1.0, 0, 0])
    positions = np.concatenate([part + centre for part, centre in zip(parts, centres, strict=True)])
    if box_size:
        positions, centres = (positions - 0.49) % box_size, (centres - 0.49) % box_size
    ids = np.arange(len(positions), dtype=np.uint64)
    snapshot = hbt_db.Snapshot.from_arrays(
        0,
        ids=ids,
        positions=positions,
        velocities=positions,
        masses=1,
        softening=softening,
        box_size=box_size,
        time=1,
    )
    subhaloes = dict(zip("xyz", centres.T, strict=True)) | {
        "subhalo_id": np.arange(len(parts)),
        "central_id": np.zeros(len(parts), int),
        "distance": np.array(distances, float),
    }
    lists = {"bound": Ragged(ids, offsets_of([len(part) for part in parts]))}
    return Scene(Matter(snapshot, softening, Team()), "ours", subhaloes, lists)


def place(host, satellite, distance, box_size=None):
    rng = np.random.default_rng(1)
    return scene_of([sample(host, rng), sample(satellite, rng)], [0, distance], 0.002, box_size)


@pytest.mark.parametrize("box_size", [None, 5.0])
def test_isothermal_satellite_has_the_hosts_density_at_its_tidal_radius(box_size):
    host, distance, r_eq = Isothermal(400_000, 1.0), 0.5, 0.1
    # Equal densities at r_eq, where the satellite is cut off.
    satellite = Isothermal(round(host.count * r_eq * (r_eq / distance) ** 2), r_eq)

    sizes = size_rows(place(host, satellite, distance, box_size))

    assert sizes["m_enclosed"] == pytest.approx([host.mass(distance)], rel=1e-4)
    assert sizes["mass_slope"] == pytest.approx([1], abs=1e-3)
    assert sizes["r_tidal"] == pytest.approx([r_eq], rel=1e-3)
    assert sizes["r_eq"] == pytest.approx([r_eq], rel=0.04)


@pytest.mark.parametrize(
    ("host", "satellite", "ratio"),
    [
        (Isothermal(400_000, 2.0), Isothermal(10_000, 0.5), 1),
        (Isothermal(400_000, 2.0), Isothermal(400, 0.6), 0.02),
        (Nfw(400_000, 2.0, 0.4), Nfw(30_000, 0.6, 0.05), 1),
        (Nfw(400_000, 2.0, 0.4), Nfw(1_500, 0.6, 0.02), 0.02),
    ],
)
def test_radii_and_profiles_follow_the_models(host, satellite, ratio):
    distance = 0.9
    scene = place(host, satellite, distance)
    sizes = size_rows(scene)

    def contrast(r):
        return satellite.density(r) - ratio * shell_average(host, distance, r)

    expected = brentq(contrast, 1e-3, satellite.radius)
    assert sizes["r_eq" if ratio == 1 else "r_eq_002"][0] == pytest.approx(expected, rel=0.03)

    slope = 4 * np.pi * distance**3 * host.density(distance) / host.mass(distance)
    r_tidal = distance * np.cbrt(satellite.count / ((2 - slope) * host.mass(distance)))
    assert sizes["r_tidal"][0] == pytest.approx(r_tidal, rel=0.005)

    shells = pd.DataFrame(profile_rows(scene)).query("subhalo_id == 1")
    inner, outer = shells.r_inner.to_numpy(), shells.r_outer.to_numpy()
    masses = shells.density_bound.to_numpy() * 4 / 3 * np.pi * (outer**3 - inner**3)
    assert masses == pytest.approx(satellite.mass(outer) - satellite.mass(inner), abs=1.01)
    busy = (shells.n_background > 400) & (outer < 0.5)
    background = [shell_average(host, distance, r) for r in np.sqrt(inner * outer)[busy]]
    assert busy.sum() >= 3
    assert shells.density_background[busy].tolist() == pytest.approx(background, rel=0.15)


def test_undefined_sizes_are_not_numbers():
    rng = np.random.default_rng(2)
    uniform = rng.uniform(-1, 1, (200_000, 3))
    faint, alone = rng.uniform(-0.2, 0.2, (100, 3)), rng.normal(0, 0.01, (150, 3))

    sizes = size_rows(scene_of([uniform, faint, alone, faint[:5]], [0, 0.5, 9, 0], softening=0.05))

    assert sizes["mass_slope"][0] == pytest.approx(3, abs=0.05)
    assert np.isnan(sizes["r_tidal"][[0, 2]]).all()  # a tide that compresses; no distance
    assert np.isnan(sizes["r_eq"]).all()  # never above the background; no background; no profile


@pytest.mark.parametrize("count", [0, 1, 32, 33, 5000])
@pytest.mark.parametrize("box_size", [None, 1.0])
def test_shell_sums_equal_brute_force(count, box_size):
    rng = np.random.default_rng(count)
    positions, masses = rng.random((count, 3)) ** 3, rng.random(count, np.float32)
    positions[: count // 50] = 0.25  # coincident particles
    centres = rng.random((150, 3)) ** 3
    edges = np.sort(rng.uniform(0, 0.5, (150, 4)), axis=1)

    with Team(2) as team:
        counts, sums = ParticleTree(positions, masses, box_size, team).sum_spheres(centres, edges)

    gaps = positions - centres[:, None]
    radii = np.linalg.norm(gaps - np.rint(gaps) if box_size else gaps, axis=2)
    within = radii[:, None, :] <= edges[:, :, None]
    np.testing.assert_array_equal(counts, within.sum(axis=2))
    np.testing.assert_allclose(sums, within @ masses.astype(float))


def test_a_small_halo_in_a_wide_box_has_compact_leaves():
    rng = np.random.default_rng(3)
    halo = 500 + rng.normal(0, 1e-3, (20_000, 3))
    positions = np.concatenate([halo, rng.uniform(0, 1000, (200_000, 3))])

    nodes = build_nodes(positions, np.ones(1, np.float32), 1000.0, Team())

    assert sorted(nodes.rows) == list(range(len(positions)))
    starts, stops, _ = nodes.links.T
    in_halo = (stops - starts <= LEAF_SIZE) & (nodes.rows[stops - 1] < len(halo))
    sides = (nodes.bounds[:, 3:] - nodes.bounds[:, :3])[in_halo]
    assert np.median(sides) < 1e-3  # leaves cut by row would each span the halo, about 5e-3
