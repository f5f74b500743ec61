"""Baryons that share an ID, as in GIZMO's runs."""

import h5py
import numpy as np
import pytest

from tests.snapshots.model import make_output
from tests.snapshots.saved import Saved, save
from tests.snapshots.suites import BARE, strip_to_header


def test_split_particles_get_ids_that_last(tmp_path):
    found = []
    for folder, children in (("a", [0, 1, 2]), ("b", [2, 0, 1])):
        output = make_output(1, 0.5)
        output.ids[:3] = output.ids[0]
        saved = save(tmp_path / folder, "arepo", [output])
        with h5py.File(saved.files(1)[0], "r+") as file:
            file["PartType0/ParticleChildIDsNumber"] = np.pad(children, (0, output.counts()[0] - 3))
        ids = saved.read_all()[0].particles.ids
        np.testing.assert_array_equal(ids[3:], output.ids[3:])
        found.append(dict(zip(children, ids[:3].tolist(), strict=True)))
    assert found[0] == found[1] and found[0][0] == output.ids[0] and len(set(found[0].values())) == 3


@pytest.mark.parametrize("pieces", [1, 7])
def test_twins_without_child_numbers_are_told_apart_and_keep_their_own_groups(tmp_path, pieces):
    output = make_output(1, 0.5)
    star, gas, other_gas = -1, 0, 1  # in the smallest and the largest group
    far_from_group = np.abs((output.positions - output.centres[5] + 4) % 8 - 4).max(axis=1) > 3
    loner = np.flatnonzero((output.types == 0) & (output.groups < 0) & far_from_group)[0]
    output.ids[gas] = output.ids[star]
    output.ids[loner] = output.ids[np.flatnonzero(output.groups == 5)[0]]
    output.ids[other_gas] = output.ids[star]
    for path in save(tmp_path, "arepo-stored-ids", [output], length=1e-3, floats="f8").files(1):
        with h5py.File(path, "r+") as file:
            strip_to_header(file)
    run = Saved(tmp_path, BARE).open()
    slices = [run.read(1, piece, pieces).particles for piece in range(pieces)]
    ids, groups, x = (
        np.concatenate([getattr(s, name) for s in slices]) for name in ("ids", "groups", "positions")
    )
    np.testing.assert_array_equal(ids, run.read(1).particles.ids)
    assert len(set(ids)) == len(ids)
    ours, theirs = np.argsort(x[:, 0]), np.argsort(output.positions[:, 0])
    np.testing.assert_array_equal(groups[ours], output.groups[theirs])
    is_gas = output.types[theirs] == 0
    np.testing.assert_array_equal(ids[ours][~is_gas], output.ids[theirs][~is_gas])
