"""Halo properties against NumPy on the raw files, and concentrations against NFW haloes."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import hbt_db
from tests.measure import raw
from tests.measure.raw import VELOCITY, XYZ, G


def nfw_mass(x):
    return np.log1p(x) - x / (1 + x)


def unbinned_concentration(x, masses, ball):
    """The most likely one, for radii in units of R200c, those inside the ball being only counted."""
    outer = x > ball

    def cost(log_c):
        c = np.exp(log_c)
        log_density = np.log(c**2 / (1 + c * x[outer]) ** 2)
        inner = masses[~outer].sum() * np.log(nfw_mass(c * ball))
        return masses.sum() * np.log(nfw_mass(c)) - masses[outer] @ log_density - inner

    return np.exp(minimize_scalar(cost, bounds=(-2, 6)).x)


@pytest.mark.parametrize("number", raw.EPOCHS)
def test_spheres_equal_a_sort_of_all_particles(measured_hydro, number):
    a, everything = raw.snapshot(number)
    [(softening,)] = measured_hydro.sql(
        "SELECT softening FROM snapshots WHERE snapshot = ?", [number]
    ).fetchall()
    fitted = []
    for halo, members in raw.subhaloes(measured_hydro, number, "halo_properties", step=3):
        if np.isnan(halo.r200c):
            assert np.isnan([halo.concentration, halo.r_s, halo.m500c, halo.r500c, halo.m2500c]).all()
            sphere, mass = members, members.mass.sum()
            radius = np.cbrt(mass / (200 * raw.critical_density(a) * 4 / 3 * np.pi))
        else:
            sphere = raw.centred(everything, halo).query("r <= @halo.r200c").sort_values("r")
            mass, radius, enclosed = sphere.mass.sum(), halo.r200c, sphere.mass.cumsum().to_numpy()
            for contrast in (500, 2500):
                radii = np.cbrt(enclosed / (contrast * raw.critical_density(a) * 4 / 3 * np.pi))
                last = np.flatnonzero(sphere.r <= radii)[-1]
                expected = (enclosed[last], radii[last]) if last else (np.nan, np.nan)
                stored = getattr(halo, f"m{contrast}c"), getattr(halo, f"r{contrast}c")
                assert stored == pytest.approx(expected, rel=1e-4, nan_ok=True)
            if len(sphere) < 100:
                assert np.isnan(halo.concentration)
            elif halo.concentration > 1.5:
                ball = 2.8 * softening / radius
                expected = unbinned_concentration(sphere.r.to_numpy() / radius, sphere.mass.to_numpy(), ball)
                fitted.append(halo.concentration / expected)
                assert halo.r_s * halo.concentration == pytest.approx(radius, rel=1e-5)
        velocities = sphere[VELOCITY] - np.average(sphere[VELOCITY], axis=0, weights=sphere.mass)
        j = np.average(np.cross(a * sphere[XYZ], velocities), axis=0, weights=sphere.mass)
        circular_speed = np.sqrt(G * mass / (a * radius))
        spin = np.linalg.norm(j) / (np.sqrt(2) * circular_speed * a * radius)
        assert halo.spin_bullock == pytest.approx(spin, rel=2e-3)
    assert len(fitted) >= 3
    assert np.median(fitted) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("number", raw.EPOCHS)
def test_moments_equal_numpys(measured_hydro, number):
    for halo, members in raw.subhaloes(measured_hydro, number, "halo_properties", step=3):
        centre_of_mass = np.average(members[XYZ], axis=0, weights=members.mass)
        assert halo.centre_offset == pytest.approx(np.linalg.norm(centre_of_mass), abs=2e-6)
        assert halo.virial_ratio == pytest.approx(2 * halo.kinetic_energy / abs(halo.potential_energy))

        weighted = (members[XYZ].to_numpy() - centre_of_mass) * np.sqrt(members[["mass"]].to_numpy())
        major, _, minor = np.linalg.svd(weighted, full_matrices=False).Vh
        for name, expected in (("major", major), ("minor", minor)):
            stored = [getattr(halo, f"{name}_axis_{axis}") for axis in XYZ]
            assert abs(expected @ stored) == pytest.approx(1, abs=1e-5)
            assert max(stored, key=abs) > 0

        core = members[: max(20, len(members) // 10)]
        for names, tolerance in ((XYZ, 2e-6), (VELOCITY, 1e-3)):
            expected = np.average(core[names], axis=0, weights=core.mass) + [getattr(halo, n) for n in names]
            stored = [getattr(halo, f"core_{name}") for name in names]
            assert stored == pytest.approx(expected % raw.BOX if names is XYZ else expected, abs=tolerance)


def nfw_haloes(concentrations, count, a):
    """Haloes of `count` particles inside R200c, which go on to 1.3 R200c, across the edge of a box."""
    rng = np.random.default_rng(5)
    mass = 1e12
    radius = np.cbrt(mass / (200 * raw.critical_density(a) * 4 / 3 * np.pi))
    positions, velocities, groups = [], [], []
    for index, c in enumerate(concentrations):
        grid = np.linspace(0, 1.3, 10_000)
        shares = nfw_mass(c * grid) / nfw_mass(c)
        n = round(count * shares[-1])
        x = np.interp(rng.uniform(0, shares[-1], n), shares, grid)
        directions = rng.normal(size=(n, 3))
        positions.append(
            directions * (radius * x / np.linalg.norm(directions, axis=1))[:, None] + [2 * index, 0, 0]
        )
        velocities.append(rng.normal(0, 0.4 * np.sqrt(G * mass / (a * radius)), (n, 3)))
        groups.append(np.full(n, index))
    return hbt_db.Snapshot.from_arrays(
        0,
        ids=np.arange(sum(map(len, groups))),
        positions=np.concatenate(positions) % 100,
        velocities=np.concatenate(velocities),
        masses=mass / count,
        groups=np.concatenate(groups),
        softening=radius / 200,
        box_size=100,
        scale_factor=a,
        omega_m=0.3,
        hubble_param=0.7,
    )


def test_concentrations_of_nfw_haloes_are_unbiased(tmp_path):
    truth = np.repeat([4, 8, 13, 20], 5)
    run = [nfw_haloes(truth, 10_000, a=0.5)]
    catalogue = hbt_db.trace(run, tmp_path / "nfw.duckdb")
    catalogue.measure(run=run, only="halo_properties")

    found = catalogue.sql(
        "SELECT concentration FROM halo_properties JOIN subhaloes USING (snapshot, track_id) "
        "WHERE rank = 0 ORDER BY host_id"
    )["concentration"]
    ratios = (found / truth).reshape(4, 5)
    assert ratios.mean(axis=1) == pytest.approx(1, abs=0.04)
    assert ratios.std() < 0.05
