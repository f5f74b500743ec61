"""A slice of a snapshot costs what it holds, and equals the same rows of the whole."""

import pickle

import numpy as np
import pytest

from hbt_db.compute.threads import Team
from hbt_db.snapshots import repeated_ids
from hbt_db.snapshots.groups import index, membership
from tests.snapshots.model import make_output
from tests.snapshots.saved import save


@pytest.mark.parametrize("code", ["gadget4", "gadget4-format1-big"])
def test_a_slice_reads_only_its_own_groups(tmp_path, monkeypatch, code):
    monkeypatch.setattr(index, "BLOCK_GROUPS", 3)
    output = make_output(1, 0.5, n_groups=30)
    run = pickle.loads(pickle.dumps(save(tmp_path, code, [output], parts=2).open().at(1)))
    blocks, read = [], index.GroupIndex._read
    monkeypatch.setattr(
        index.GroupIndex, "_read", lambda *arguments: blocks.append(arguments[1]) or read(*arguments)
    )
    labels = [run.read(1, piece, 40).particles.groups for piece in range(40)]
    np.testing.assert_array_equal(np.concatenate(labels), output.groups)
    assert len(blocks) <= 40 + 3 * 10  # one for each slice, and one for each of a type's blocks


@pytest.mark.parametrize("block", [1, 2, 7, 64])
@pytest.mark.parametrize("code", ["gadget4", "format1-little"])
def test_labels_are_filled_in_blocks_of_any_size(tmp_path, monkeypatch, code, block):
    monkeypatch.setattr(membership, "_ROW_BLOCK", block)
    monkeypatch.setattr(membership, "_ID_BLOCK", 100)
    output = make_output(1, 0.5)
    output = output.take((output.types != 0) | (output.groups % 3 != 0))  # some groups have no gas
    run = save(tmp_path, code, [output]).open()
    with Team(3) as team:
        pieces = [run.read(1, k, 3, team=team).particles for k in range(3)]
    found = {i: group for piece in pieces for i, group in zip(piece.ids, piece.groups, strict=True)}
    assert found == dict(zip(output.ids, output.groups, strict=True))


def test_repeats_are_found_once_in_several_passes(tmp_path, monkeypatch):
    output = make_output(1, 0.5)
    output.ids[:60] = np.tile(output.ids[-20:], 3)
    saved = save(tmp_path, "gadget2-hdf5", [output])
    whole = saved.open(groups="fof").read(1).particles.ids
    monkeypatch.setattr(repeated_ids, "_IDS_PER_PASS", 50)
    run = saved.open(groups="fof").at(1)
    monkeypatch.delattr(repeated_ids.Repeats, "_find")
    np.testing.assert_array_equal(np.concatenate([run.read(1, k, 7).particles.ids for k in range(7)]), whole)
    assert len(set(whole)) == len(whole)
