"""Halo properties against NumPy on the raw files, and concentrations against NFW haloes."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import hbt_db
from hbt_db.measure.haloes.environment import nearest_heavier
from tests.compare.reference import frame, rows
from tests.measure import raw
from tests.measure.raw import VELOCITY, XYZ, G
from tests.measure.tracing import trace_hydro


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
    subhaloes = frame(measured_hydro.path, f"FROM subhaloes WHERE snapshot = {number}")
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
                is_sphere = enclosed[last] > 1.5 * members.mass.mean()
                expected = (enclosed[last], radii[last]) if is_sphere else (np.nan, np.nan)
                stored = getattr(halo, f"m{contrast}c"), getattr(halo, f"r{contrast}c")
                assert stored == pytest.approx(expected, rel=1e-4, nan_ok=True)
            offset = np.linalg.norm(np.average(sphere[XYZ], axis=0, weights=sphere.mass)) / radius
            others = raw.centred(subhaloes.query("host_id == @halo.host_id and rank > 0"), halo)
            assert halo.offset_200c == pytest.approx(offset, abs=1e-4)
            assert halo.substructure_fraction == pytest.approx(
                others.m_bound[others.r <= radius].sum() / mass, rel=1e-4
            )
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


def test_environments_equal_direct_sums(measured_hydro):
    _, everything = raw.snapshot(14)
    hosts = frame(
        measured_hydro.path,
        """SELECT e.*, s.x, s.y, s.z, s.vx, s.vy, s.vz, m_fof
           FROM hosts JOIN environments AS e USING (snapshot, host_id)
           JOIN subhaloes AS s USING (snapshot, track_id) WHERE snapshot = 14 ORDER BY m_fof DESC""",
    )
    assert len(hosts) > 20
    for host in hosts[::9].itertuples():
        r = raw.centred(everything, host).r
        for radius in (1, 2, 4):
            expected = everything.mass[r <= radius].sum() / (
                everything.mass.sum() * 4.18879 * (radius / raw.BOX) ** 3
            )
            assert 1 + getattr(host, f"overdensity_{radius}mpc") == pytest.approx(expected, rel=3e-3)
        heavier = raw.centred(hosts[hosts.m_fof > host.m_fof], host).set_index("track_id").r
        assert host.distance_to_heavier == pytest.approx(heavier.min(), nan_ok=True)
        assert heavier.empty or host.heavier_track_id == heavier.idxmin()


@pytest.mark.parametrize("count", [0, 1, 2, 700])
def test_the_nearest_heavier_host_is_found_among_equal_masses(count):
    rng = np.random.default_rng(count)
    centres, masses = rng.random((count, 3)), np.floor(1 / rng.random(count))
    gaps = np.linalg.norm(centres[:, None] - centres, axis=2)
    expected = np.where(masses > masses[:, None], gaps, np.inf).min(axis=1, initial=np.inf)
    np.testing.assert_allclose(np.nan_to_num(nearest_heavier(centres, masses, None)[0], nan=np.inf), expected)


def test_retained_masses_follow_the_lists_also_after_an_extension(measured_hydro, tmp_path):
    lists = "SELECT snapshot, track_id, particle_ids FROM bound_particles"
    bound = {(number, track): set(ids) for number, track, ids in rows(measured_hydro.path, lists)}
    retained = "SELECT snapshot, track_id, m_retained FROM halo_properties ORDER BY ALL"
    padded, regained = [None, *raw.NUMBERS, None], 0
    for number, track, mass in rows(measured_hydro.path, retained):
        before, now, after = (bound.get((n, track), set()) for n in padded[padded.index(number) - 1 :][:3])
        assert mass == pytest.approx(raw.snapshot(number)[1].mass[list(now | before & after)].sum())
        regained += bool(before & after - now)
    assert regained > 10

    growing = trace_hydro(tmp_path / "growing.duckdb", snapshots="7:21")
    growing.measure(only="halo_properties")
    trace_hydro(growing.path)
    assert rows(growing.path, "SELECT count(m_retained) FROM halo_properties WHERE snapshot = 21") == [(0,)]
    growing.measure(only="halo_properties")
    assert rows(growing.path, retained) == rows(measured_hydro.path, retained)


def test_contamination_counts_coarse_particles_that_are_not_bound(tmp_path):
    halo = nfw_haloes([8], 2000, a=0.5)
    fine, count = halo.particles, len(halo.particles)
    run = [
        hbt_db.Snapshot.from_arrays(
            0,
            ids=np.arange(count + 2),
            positions=[*fine.positions, (0.05, 0, 0), (50, 0, 0)],
            velocities=[*fine.velocities, (5000, 0, 0), (0, 0, 0)],
            masses=[*fine.masses, 1e11, 1e11],
            types=[1] * count + [2, 2],
            groups=[0] * count + [-1, -1],
            softening=0.001,
            box_size=100,
            scale_factor=0.5,
            omega_m=0.3,
            hubble_param=0.7,
        )
    ]
    catalogue = hbt_db.trace(run, tmp_path / "zoom.duckdb")
    catalogue.measure(run=run, only="halo_properties,environments")

    [(m_boundary, *in_spheres)] = rows(
        catalogue.path,
        """SELECT m_boundary, p.contamination * m200c, contamination_200m * m200m,
                  e.contamination * (m_fof + 1e11)
           FROM environments AS e JOIN halo_properties AS p USING (track_id)
           JOIN subhaloes USING (track_id), hosts""",
    )
    assert m_boundary == 0
    assert in_spheres == pytest.approx([1e11] * 3, rel=1e-3)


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
