"""A zoom's coarse particles are known by mass, and its spacing and volume are those of the fine ones."""

from dataclasses import replace

import astropy.units as u
import numpy as np
import pytest
from scipy.spatial import KDTree

import hbt_db
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.snapshots import open_run
from tests.snapshots.saved import save
from tests.snapshots.suites import example_outputs

DENSITY = 0.3 * 2.775371e11
COSMOLOGY = {"scale_factor": 1.0, "omega_m": 0.3, "hubble_param": 0.7, "softening": 0.006}
# A box of 10 Mpc/h, in three levels: their counts, and the volumes of their particles.
COUNTS, CELLS = [8000, 2000, 976], [0.1**3, 0.2**3, 1.0]


def snapshot_of(masses, types=1, **more):
    places = np.zeros((len(masses), 3))
    arrays = {"ids": np.arange(len(masses)), "positions": places, "velocities": places}
    return hbt_db.Snapshot.from_arrays(
        0, **arrays, masses=masses, types=types, box_size=10, **COSMOLOGY, **more
    )


@pytest.mark.parametrize("dark_types", [[1, 1, 1], [1, 2, 3], [1, 1, 2], [1, 5, 5]])
@pytest.mark.parametrize("levels_with_gas", [0, 1, 3])
def test_wherever_the_levels_and_the_gas_are(dark_types, levels_with_gas):
    level = np.repeat([0, 1, 2], COUNTS)
    cells, has_gas = DENSITY * np.array(CELLS)[level], level < levels_with_gas
    masses = np.concatenate([cells * np.where(has_gas, 0.85, 1), 0.15 * cells[has_gas]])
    snapshot = snapshot_of(
        masses, np.concatenate([np.array(dark_types)[level], np.zeros(has_gas.sum(), int)])
    )
    simulation = snapshot.simulation
    assert simulation.mean_separation == pytest.approx(0.1, rel=1e-5)
    assert simulation.resolved_volume == pytest.approx(8, rel=1e-5)
    is_coarse = np.isin(snapshot.particles.types, simulation.boundary_types)
    np.testing.assert_array_equal(is_coarse, np.concatenate([level, level[has_gas]]) > 0)
    assert set(snapshot.epoch.softenings) == {0.006}


def test_gas_that_stars_have_enriched_is_not_coarse():
    gas = 0.15 * CELLS[0] * np.where(np.arange(COUNTS[0]) < 50, 10, 1)
    masses = DENSITY * np.concatenate([gas, np.repeat(CELLS, COUNTS)])
    assert snapshot_of(masses, np.repeat([0, 1, 2, 3], [COUNTS[0], *COUNTS])).simulation.boundary_types == (
        2,
        3,
    )


def test_coarse_gas_alone_contaminates_a_halo(tmp_path):
    """Five heavy gas particles lie at the centre of the largest halo, and the coarse dark matter far off."""
    output = example_outputs([23])[0]
    is_fine = output.groups >= 0
    centre, loose = np.flatnonzero(output.groups == 0)[:5], np.flatnonzero(~is_fine)
    far = loose[KDTree(output.positions[is_fine], boxsize=8).query(output.positions[loose])[0] > 0.5][::8]
    pieces = [(np.flatnonzero(is_fine), 0, 0.15), (centre, 0, 1.2), (far, 0, 1.2)]
    pieces += [(np.flatnonzero(is_fine), 1, 0.85), (far[::2], 2, 6.8), (far[1::2], 3, 6.8)]
    rows, types, shares = (
        np.concatenate([np.broadcast_to(piece[k], len(piece[0])) for piece in pieces]) for k in range(3)
    )
    zoom = output.take(rows)
    zoom = replace(zoom, ids=1 + np.arange(len(rows)), types=types, masses=zoom.masses * shares)
    zoom = replace(zoom, energies=1.0 * (types == 0))
    save(tmp_path / "run", "swift", [zoom])
    catalogue = hbt_db.trace(tmp_path / "run", tmp_path / "c.duckdb", threads=1)
    coarse_mass = 5 * 1.2 * output.masses[0]
    assert catalogue.sql("SELECT boundary_types FROM simulation").fetchall() == [([2, 3, 6],)]
    [(m_boundary,)] = catalogue.sql("SELECT sum(m_boundary) FROM subhaloes").fetchall()
    [(share, m200c)] = catalogue.sql(
        "SELECT contamination, m200c FROM hosts WHERE contamination > 0"
    ).fetchall()
    assert (m_boundary, share) == pytest.approx((coarse_mass, coarse_mass / m200c), rel=1e-4)


def test_a_spread_of_masses_is_no_zoom():
    snapshot = snapshot_of(np.random.default_rng(0).uniform(0.3, 1.7, 1000) * DENSITY)
    assert snapshot.simulation.boundary_types == () and snapshot.simulation.resolved_volume == 1000


def test_contamination_and_densities_of_a_zoom_in_one_type(tmp_path):
    particles = open_run(EXAMPLE_RUN).read(23).particles
    is_coarse = (particles.groups < 0) & (particles.ids % 8 == 0)
    is_coarse[np.flatnonzero(particles.groups == 0)[:5]] = True  # the most bound
    rows = np.flatnonzero(is_coarse | (particles.groups >= 0))
    mass = float(particles.masses[0])
    arrays = {name: getattr(particles, name)[rows] for name in ("ids", "positions", "velocities", "groups")}
    masses = np.where(is_coarse[rows], 8 * mass, mass) / 0.7 * u.Msun
    snapshot = hbt_db.Snapshot.from_arrays(0, **arrays, masses=masses, box_size=8, **COSMOLOGY)
    catalogue = hbt_db.trace([snapshot], tmp_path / "c.duckdb", threads=1)
    [(m_boundary,)] = catalogue.sql("SELECT sum(m_boundary) FROM subhaloes").fetchall()
    assert m_boundary == pytest.approx(5 * 8 * mass, rel=1e-5)
    function = catalogue.query("host_mass_function").fetchnumpy()
    volume = 8**3 * np.count_nonzero(~is_coarse[rows]) / len(particles)
    assert function["cumulative_density"][0] == pytest.approx(function["n"].sum() / volume, rel=2e-3)


def test_a_catalogue_that_took_coarse_particles_for_fine_can_go_on(tmp_path):
    def snapshot(number, **more):
        example = open_run(EXAMPLE_RUN).read(number)
        arrays = {
            name: getattr(example.particles, name) for name in ("ids", "positions", "velocities", "groups")
        }
        masses = example.particles.masses * np.where(arrays["ids"] % 100, 1, 2)
        run = COSMOLOGY | {"scale_factor": example.epoch.scale_factor}
        return hbt_db.Snapshot.from_arrays(number, **arrays, masses=masses, box_size=8, **run, **more)

    hbt_db.trace([snapshot(22, boundary_types=[])], tmp_path / "c.duckdb", threads=1)
    with pytest.raises(hbt_db.HbtError, match=r"go on with --set boundary_types=\[\]"):
        hbt_db.trace([snapshot(23)], tmp_path / "c.duckdb", threads=1)
    hbt_db.trace([snapshot(23, boundary_types=[])], tmp_path / "c.duckdb", threads=1)
