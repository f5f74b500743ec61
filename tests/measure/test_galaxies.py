"""Galaxies against NumPy on the raw files, and against SUBFIND's catalogue of the same run."""

from collections import Counter
from dataclasses import replace

import h5py
import numpy as np
import pytest

import hbt_db
from hbt_db.resources import EXAMPLE_HYDRO_RUN
from hbt_db.settings import Settings
from hbt_db.snapshots import open_run
from tests.compare.reference import rows
from tests.measure import raw
from tests.measure.tracing import trace_hydro

EX_SITU = "SELECT track_id, m_star_in_situ, m_star_ex_situ FROM galaxies WHERE snapshot = 31 ORDER BY 1"


def half_mass_radius(particles):
    ordered = particles.sort_values("r")
    return ordered.r[ordered.mass.cumsum() >= ordered.mass.sum() / 2 * (1 - 1e-9)].min()


def mean(particles, values):
    return np.average(values, weights=particles.mass) if len(particles) else np.nan


@pytest.mark.parametrize("number", raw.EPOCHS)
def test_columns_equal_numpys(measured_hydro, number):
    a, _ = raw.snapshot(number)
    for galaxy, members in raw.subhaloes(measured_hydro, number, "galaxies", step=3):
        stars, gas = members[members.type == 4], members[members.type == 0]
        if not len(stars) + len(gas):
            assert galaxy.m_star != galaxy.m_star  # it has no row
            continue
        expected = {
            "m_black_hole": 0,
            "sfr": gas.StarFormationRate.sum(),
            "stellar_age": mean(stars, raw.age(a) - raw.age(stars.StellarFormationTime.astype(float))),
        }
        for kind, part in (("star", stars), ("gas", gas)):
            physical_kpc = 1000 * part.r * a / raw.H
            in_two_radii = part.mass[part.r <= 2 * half_mass_radius(stars)].sum()
            expected |= {
                f"n_{kind}": len(part),
                f"m_{kind}": part.mass.sum(),
                f"r_half_{kind}": half_mass_radius(part),
                f"m_{kind}_2r_half": in_two_radii if len(stars) else np.nan,
                f"metallicity_{kind}": mean(part, part.Metallicity),
            }
            for size in (30, 50):  # the files' positions are rounded, so a particle can lie on the very edge
                least, most = (part.mass[physical_kpc <= size + slack].sum() for slack in (-0.01, 0.01))
                assert 0.9999 * least <= getattr(galaxy, f"m_{kind}_{size}kpc") <= 1.0001 * most
        stored = {name: getattr(galaxy, name) for name in expected}
        assert stored == pytest.approx(expected, rel=1e-3, abs=2e-6, nan_ok=True)


@pytest.mark.parametrize("number", raw.EPOCHS)
def test_galaxies_are_subfinds(measured_hydro, number):
    a, _ = raw.snapshot(number)
    with h5py.File(EXAMPLE_HYDRO_RUN / f"fof_subhalo_tab_{number:03}.hdf5") as file:
        theirs = {name: values[...] for name, values in file["Subhalo"].items()}
    ratios = []
    for x, y, z, m_star, sfr, r_half in rows(
        measured_hydro.path,
        f"""SELECT x, y, z, m_star, sfr, r_half_star FROM galaxies JOIN subhaloes USING (snapshot, track_id)
            WHERE snapshot = {number} AND n_star >= 20 AND sfr > 0""",
    ):
        twin = np.linalg.norm(theirs["SubhaloPos"] / 1000 - [x, y, z], axis=1).argmin()
        comoving_radius = theirs["SubhaloHalfmassRadType"][twin, 4] / 1000 / a
        values = 1e10 * theirs["SubhaloMassType"][twin, 4], theirs["SubhaloSFR"][twin], comoving_radius
        ratios.append(np.divide(values, [m_star, sfr, r_half]))
    assert len(ratios) > 10
    assert np.median(ratios, axis=0) == pytest.approx(1, abs=0.05)


def test_ex_situ_stars_were_first_bound_by_another_track(measured_hydro):
    born_in, mixed, unknown = {}, 0, 0
    start, first = raw.snapshot(raw.NUMBERS[0])
    for number in raw.NUMBERS:
        stars = raw.snapshot(number)[1].query("type == 4")
        is_old = (
            (stars.StellarFormationTime < start) | stars.index.isin(first.query("type == 4").index)
        ).to_dict()
        stars = stars.mass.to_dict()
        for track, ids, *stored in rows(
            measured_hydro.path,
            f"""SELECT track_id, particle_ids, m_star_in_situ, m_star_ex_situ, m_star_untraced
                FROM galaxies JOIN bound_particles USING (snapshot, track_id) WHERE snapshot = {number}""",
        ):
            masses, untraced = Counter(), 0
            for star in stars.keys() & ids:
                is_own = born_in.setdefault(star, track) == track
                masses[is_own] += stars[star]
                untraced += stars[star] * (is_own and is_old[star])
            if untraced > 0.05 * masses.total() * (1 + 1e-6):
                assert stored == [None, None, pytest.approx(untraced)]
                unknown += 1
            elif untraced < 0.05 * masses.total() * (1 - 1e-6):
                assert stored == pytest.approx([masses[True], masses[False], untraced])
                mixed += len(masses) == 2
    assert unknown > 0
    assert mixed > 10
    assert dict(rows(measured_hydro.path, "SELECT particle_id, track_id FROM star_births")) == born_in


def test_formation_times_stand_in_for_snapshots_that_were_not_measured(hydro, measured_hydro):
    hydro.measure(snapshots=31, only="galaxies")
    assert rows(hydro.path, EX_SITU) == rows(measured_hydro.path, EX_SITU)


def test_origins_are_unknown_after_a_late_start(tmp_path):
    late = trace_hydro(tmp_path / "late.duckdb", snapshots=31)
    late.measure(only="galaxies")
    found = "SELECT count(m_star_ex_situ), bool_and(m_star_untraced = m_star) FROM galaxies WHERE n_star > 0"
    assert rows(late.path, found) == [(0, True)]


def test_the_disc_and_bulge_of_a_model_galaxy_are_stars(tmp_path):
    rng = np.random.default_rng(0)
    types = np.repeat([1, 2, 3, 4], [500, 60, 30, 10])
    run = [
        hbt_db.Snapshot.from_arrays(
            0,
            ids=np.arange(600),
            positions=rng.normal(0, 0.01, (600, 3)),
            velocities=rng.normal(0, 10, (600, 3)),
            masses=np.where(types == 1, 1e9, 1e8),
            types=types,
            groups=np.zeros(600, int),
            softening=0.001,
            time=0.0,
        )
    ]
    catalogue = hbt_db.trace(run, tmp_path / "disc.duckdb")
    with pytest.warns(hbt_db.HbtWarning, match="types 2 and 3 count as stars"):
        catalogue.measure(run=run, only="galaxies")
    assert rows(catalogue.path, "SELECT n_star, m_star FROM galaxies") == [(100, pytest.approx(1e10))]


def without_fields(black_holes=False):
    run = open_run(EXAMPLE_HYDRO_RUN, Settings().inputs)
    snapshots = [run.read(number) for number in raw.NUMBERS]
    if black_holes:  # in the place of the stars, each with a sub-grid mass of 10⁶
        for k, each in enumerate(snapshots):
            types = np.where(each.particles.types == 4, 5, each.particles.types).astype(np.uint8)
            fields = {"black_hole_mass": np.where(types == 5, 1e6, np.nan)}
            snapshots[k] = replace(each, particles=replace(each.particles, types=types, fields=fields))
    return snapshots


def test_without_formation_times_origins_wait_for_the_earlier_snapshots(hydro, measured_hydro):
    run = without_fields()
    hydro.measure(snapshots=31, only="galaxies", run=run)
    unknown = "SELECT count(m_star_ex_situ), count(sfr), count(stellar_age) FROM galaxies WHERE n_star > 0"
    assert rows(hydro.path, unknown) == [(0, 0, 0)]

    hydro.measure(only="galaxies", run=run)
    assert rows(hydro.path, EX_SITU) == rows(measured_hydro.path, EX_SITU)


def test_black_holes_have_their_sub_grid_mass(hydro, measured_hydro):
    hydro.measure(snapshots=31, only="galaxies", run=without_fields(black_holes=True))
    last = "FROM galaxies WHERE snapshot = 31 ORDER BY track_id"
    expected = rows(measured_hydro.path, f"SELECT 0, 1e6 * n_star {last}")
    assert rows(hydro.path, f"SELECT m_star, m_black_hole {last}") == expected


def test_lists_that_were_not_kept_leave_what_needs_them_null(measured_hydro, tmp_path):
    lean = trace_hydro(tmp_path / "lean.duckdb", settings={"particle_lists": "last"})
    with pytest.warns(hbt_db.HbtWarning, match="skipping snapshots 7.* for profiles, sizes, galaxies"):
        assert lean.measure() == [31]

    for same in (
        "SELECT snapshot, track_id, concentration, m500c, spin_bullock, virial_ratio FROM halo_properties",
        "FROM halo_properties WHERE snapshot = 31",
        "SELECT * EXCLUDE (m_star_in_situ, m_star_ex_situ, m_star_untraced) FROM galaxies "
        "WHERE snapshot = 31",
    ):
        assert rows(lean.path, f"{same} ORDER BY ALL") == rows(measured_hydro.path, f"{same} ORDER BY ALL")
    with_cores = "SELECT snapshot, track_id FROM halo_properties WHERE core_x NOT NULL ORDER BY ALL"
    assert rows(lean.path, with_cores) == rows(
        lean.path, "SELECT snapshot, track_id FROM bound_particles ORDER BY ALL"
    )
    assert rows(lean.path, "SELECT count(m_star_ex_situ) FROM galaxies WHERE n_star > 100") == [(0,)]
