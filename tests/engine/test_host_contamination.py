"""Coarse particles that fly through a host are part of its M200c, though it does not bind them."""

import numpy as np
import pytest

import hbt_db
from hbt_db.model.constants import G

A, MASS = 0.5, 1e9


def test_a_host_is_contaminated_by_all_coarse_matter_in_its_spheres(tmp_path):
    rng = np.random.default_rng(0)
    offsets = rng.normal(0, 0.03, (1000, 3))
    motions = rng.normal(0, 0.2 * np.sqrt(G * 1000 * MASS / (A * 0.03)), (1000, 3))
    coarse = np.vstack([rng.normal((0, 5, 5), 0.03, (4, 3)), rng.uniform(8, 9, (50, 3))])
    snapshot = hbt_db.Snapshot.from_arrays(
        0,
        ids=np.arange(2054),
        positions=np.vstack([offsets + np.array([0, 5, 5]), offsets + 5, coarse]) % 10,
        velocities=np.vstack([motions, motions, np.full((54, 3), 3000)]),
        masses=np.repeat([MASS, 64 * MASS], [2000, 54]),
        types=np.repeat([1, 2], [2000, 54]),
        groups=np.repeat([0, 1, -1], [1000, 1000, 54]),
        softening=0.002,
        box_size=10,
        scale_factor=A,
        omega_m=0.3,
        hubble_param=0.7,
    )
    catalogue = hbt_db.trace([snapshot], tmp_path / "zoom.duckdb")
    assert catalogue.sql("SELECT max(m_boundary) FROM subhaloes").fetchone() == (0,)
    assert catalogue.sql("FROM hosts ORDER BY host_id")["contamination"] == pytest.approx(
        [256 / 1256, 0], abs=0.01
    )
    counts = [
        catalogue.query("host_mass_function", max_contamination=share)["n"].sum() for share in (0.1, 0.3)
    ]
    assert counts == [1, 2]
