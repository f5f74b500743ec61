"""The paper's head-on collision (3.1), against unbinding by direct summation."""

import os
from pathlib import Path

import numpy as np
import pytest

import hbt_db

pytestmark = pytest.mark.skipif("HBT_DB_DATA" not in os.environ, reason="HBT_DB_DATA is not set")


@pytest.mark.parametrize("preset", [None, "paper"])
def test_the_small_halo_is_one_track_through_the_centre(tmp_path, preset):
    run = Path(os.environ["HBT_DB_DATA"]) / "collision"
    truth = np.genfromtxt(run / "peers" / "direct_sum.csv", delimiter=",", names=True)
    catalogue = hbt_db.trace(run, tmp_path / "c.duckdb", preset=preset)
    small = catalogue.sql("FROM subhaloes WHERE most_bound_id > 192975 ORDER BY snapshot").numpy()
    assert len(set(small["track_id"])) == 1
    assert np.array_equal(small["snapshot"], truth["snapshot"])
    assert small["n_bound"] == pytest.approx(truth["n_bound"], rel=0.2)
    assert small["v_max"] == pytest.approx(truth["v_max"], rel=0.05)
