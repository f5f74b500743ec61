"""Sizes and profiles against analytic haloes, and shell sums against brute force."""

import numpy as np
import pytest
from scipy.optimize import brentq

from hbt_db.compute.arrays import offsets_of
from hbt_db.compute.threads import Team
from hbt_db.measure.haloes.radii import density_profiles, equality_radii, tides
from hbt_db.spatial.search_tree import LEAF_SIZE, build_nodes
from hbt_db.spatial.shells import Members, ParticleTree, Shells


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


def place(host, satellite, distance, box_size=None):
    rng = np.random.default_rng(1)
    centres = np.array([[0.0, 0, 0], [distance, 0, 0]])
    positions = np.concatenate([sample(host, rng), sample(satellite, rng) + centres[1]])
    if box_size:
        positions, centres = (positions - 0.98 * distance) % box_size, (centres - 0.98 * distance) % box_size
    masses = np.ones(len(positions), np.float32)
    members = Members(centres, offsets_of([host.count, satellite.count]), positions, masses, box_size or 0.0)
    return ParticleTree(positions, masses, box_size), members


@pytest.mark.parametrize("box_size", [None, 5.0])
def test_isothermal_satellite_has_the_hosts_density_at_its_tidal_radius(box_size):
    host, distance, r_eq = Isothermal(400_000, 1.0), 0.5, 0.1
    # Equal densities at r_eq, where the satellite is cut off.
    satellite = Isothermal(round(host.count * r_eq * (r_eq / distance) ** 2), r_eq)
    tree, members = place(host, satellite, distance, box_size)

    result = tides(tree, members, members.centres[[0, 0]])

    assert result.distance[1] == pytest.approx(distance)
    assert result.m_enclosed[1] == pytest.approx(host.mass(distance), rel=1e-4)
    assert result.mass_slope[1] == pytest.approx(1, abs=1e-3)
    assert result.r_tidal[1] == pytest.approx(r_eq, rel=1e-3)
    assert equality_radii(density_profiles(tree, members, 0.002), 1)[1] == pytest.approx(r_eq, rel=0.04)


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
    tree, members = place(host, satellite, distance)
    profiles = density_profiles(tree, members, 0.002)

    def contrast(r):
        return satellite.density(r) - ratio * shell_average(host, distance, r)

    expected = brentq(contrast, 1e-3, satellite.radius)
    assert equality_radii(profiles, ratio)[1] == pytest.approx(expected, rel=0.03)

    slope = 4 * np.pi * distance**3 * host.density(distance) / host.mass(distance)
    r_tidal = distance * np.cbrt(satellite.count / ((2 - slope) * host.mass(distance)))
    assert tides(tree, members, members.centres[[0, 0]]).r_tidal[1] == pytest.approx(r_tidal, rel=0.005)

    own = slice(*profiles.offsets[1:])
    inner, outer = profiles.r_inner[own], profiles.r_outer[own]
    assert profiles.m_bound[own] == pytest.approx(satellite.mass(outer) - satellite.mass(inner), abs=1.01)
    busy = (profiles.n_background[own] > 400) & (outer < 0.5)
    background = [shell_average(host, distance, r) for r in np.sqrt(inner * outer)[busy]]
    assert busy.sum() >= 3
    assert (profiles.m_background / profiles.volume)[own][busy] == pytest.approx(background, rel=0.15)


def test_undefined_sizes_are_not_numbers():
    rng = np.random.default_rng(2)
    uniform = rng.uniform(-1, 1, (200_000, 3))
    faint = rng.uniform(-0.2, 0.2, (100, 3)) + np.array([0.5, 0, 0])
    alone = rng.normal(0, 0.01, (150, 3)) + np.array([9, 0, 0])
    positions = np.concatenate([uniform, faint, alone])
    masses = np.ones(len(positions))
    centres = np.array([[0.0, 0, 0], [0.5, 0, 0], [9, 0, 0]])
    members = Members(centres, offsets_of([200_000, 100, 150]), positions, masses, 0.0)
    tree = ParticleTree(positions, masses, None)

    result = tides(tree, members, centres[[0, 0, 0]])
    r_eq = equality_radii(density_profiles(tree, members, 0.05), 1)

    assert result.mass_slope[1] == pytest.approx(3, abs=0.05)
    assert np.isnan(result.r_tidal[:2]).all()  # no distance; a tide that compresses
    assert np.isnan(r_eq[1:]).all()  # never above the background; no background


@pytest.mark.parametrize("count", [0, 1, 32, 33, 5000])
@pytest.mark.parametrize("box_size", [None, 1.0])
def test_shell_sums_equal_brute_force(count, box_size):
    rng = np.random.default_rng(count)
    positions, masses = rng.random((count, 3)) ** 3, rng.random(count, np.float32)
    positions[: count // 50] = 0.25  # coincident particles
    centres = rng.random((150, 3)) ** 3
    edges = np.sort(rng.uniform(0, 0.5, (150, 4)), axis=1)

    with Team(2) as team:
        shells = Shells(centres, edges.ravel(), 4 * np.arange(151))
        counts, sums = ParticleTree(positions, masses, box_size).sum_shells(shells, team)

    gaps = positions - centres[:, None]
    radii = np.linalg.norm(gaps - np.rint(gaps) if box_size else gaps, axis=2)
    within = radii[:, None, :] <= edges[:, :, None]
    np.testing.assert_array_equal(counts.reshape(-1, 4).cumsum(axis=1), within.sum(axis=2))
    np.testing.assert_allclose(sums.reshape(-1, 4).cumsum(axis=1), within @ masses.astype(float))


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
