"""The members of groups that the trace found itself, against friends-of-friends on the whole snapshot."""

import numpy as np
import pytest

import hbt_db
from hbt_db.measure import particles
from hbt_db.resources import EXAMPLE_HYDRO_RUN
from hbt_db.settings import load_settings
from hbt_db.snapshots import open_run
from hbt_db.spatial.fof.groups import find_groups
from hbt_db.store.traced_run import TracedSnapshot


@pytest.mark.parametrize("is_too_long", [False, True])
def test_a_group_is_found_again_among_its_neighbours(tmp_path, monkeypatch, is_too_long):
    settings = {"groups": "fof"}
    catalogue = hbt_db.trace(EXAMPLE_HYDRO_RUN, tmp_path / "c.duckdb", snapshots=31, settings=settings)
    inputs = load_settings(overrides=settings).inputs
    whole = open_run(EXAMPLE_HYDRO_RUN, inputs).read(31, groups=False)
    groups = find_groups(whole, inputs)
    if is_too_long:
        monkeypatch.setattr(particles, "_GROUP_REACH", 0.1)
    else:
        monkeypatch.delattr(TracedSnapshot, "read")  # which holds the whole snapshot
    for host_id in (0, 1, groups.max() // 2, groups.max()):
        found = catalogue.particles(host_id=host_id)
        assert np.array_equal(found["particle_id"], whole.particles.ids[groups == host_id])
