"""The same simulation, saved in different ways, gives the same catalogue. HBT_DB_FULL traces all of it."""

import os
import shutil
from dataclasses import replace

import duckdb
import numpy as np
import pytest

from hbt_db.errors import HbtError
from hbt_db.store.connection import reading
from hbt_db.tracing.trace import trace
from tests.snapshots.model import BOX
from tests.snapshots.saved import save
from tests.snapshots.suites import example_outputs
from tests.snapshots.writers import WRITERS

NUMBERS = range(24) if "HBT_DB_FULL" in os.environ else (20, 21, 23)
TABLES = ("snapshots", "hosts", "tracks", "subhaloes", "sources", "links", "bound_particles", "tree_nodes")


@pytest.fixture(scope="module")
def outputs():
    return example_outputs(NUMBERS)


def traced(saved, **settings):
    trace(saved.folder, saved.folder / "cat.duckdb", settings=saved.settings | settings)
    with reading(saved.folder / "cat.duckdb") as connection:
        return {name: connection.execute(f"FROM {name} ORDER BY ALL").fetchall() for name in TABLES}


def share_alike(catalogue, other, original_id=int):
    """Of the particles bound in either, those whose subhaloes overlap best in the two."""
    ours, theirs = (
        {(row[0], convert(id_)): row[1] for row in each["bound_particles"] for id_ in row[2]}
        for each, convert in ((catalogue, original_id), (other, int))
    )
    shared = {}
    for key in ours.keys() & theirs.keys():
        counts = shared.setdefault((key[0], ours[key]), {})
        counts[theirs[key]] = counts.get(theirs[key], 0) + 1
    share = sum(max(counts.values()) for counts in shared.values()) / len(ours.keys() | theirs.keys())
    print(f"{share:.5f} alike")
    return share


@pytest.fixture(scope="module")
def clean(outputs, tmp_path_factory):
    catalogue = traced(save(tmp_path_factory.mktemp("clean"), outputs=outputs))
    assert len(catalogue["subhaloes"]) > 200
    return catalogue


@pytest.mark.parametrize("code", [code for code in WRITERS if code not in ("swift", "eagle")])
def test_format_and_layout_change_nothing(tmp_path, outputs, clean, code):
    style = {"parts": 12, "empty_parts": (0, 7), "mass_table": False, "ids": "u8"}
    assert traced(save(tmp_path / 'Zoë\'s "run"', code, outputs, **style)) == clean


def test_eagle_differs_only_in_its_labels(tmp_path, outputs, clean):
    catalogue = traced(save(tmp_path, "eagle", outputs, parts=3))
    assert all(catalogue[name] == clean[name] for name in ("bound_particles", "links", "sources"))


@pytest.mark.parametrize(
    ("code", "style"), [("gadget4", {"length": 1e-3}), ("gadget4", {"floats": "f8"}), ("swift", {"parts": 2})]
)
def test_units_and_precision_change_little(tmp_path, outputs, clean, code, style):
    assert share_alike(traced(save(tmp_path, code, outputs, **style)), clean) >= 0.99


def test_huge_sparse_ids(tmp_path, outputs, clean):
    changed = [replace(output, ids=output.ids * np.uint64(10**9) + np.uint64(2**63)) for output in outputs]
    catalogue = traced(save(tmp_path, outputs=changed, ids="u8"))
    assert share_alike(catalogue, clean, lambda id_: (id_ - 2**63) // 10**9) == 1


def test_positions_just_outside_the_box(tmp_path, outputs, clean):
    changed = [
        replace(o, positions=np.where(o.positions > BOX - 0.1, o.positions - BOX, o.positions))
        for o in outputs
    ]
    assert traced(save(tmp_path, outputs=changed)) == clean


def test_own_groups_do_not_depend_on_file_order(tmp_path, outputs):
    ordered, shuffled = (save(tmp_path / code, code, outputs) for code in ("gadget4", "format2-big"))
    assert traced(ordered, groups="fof") == traced(shuffled, groups="fof")


@pytest.mark.parametrize("fault", ["nan", "duplicate", "catalogue"])
def test_refusal_leaves_a_catalogue_that_resumes(tmp_path, outputs, clean, fault):
    last = outputs[-1].take(np.arange(len(outputs[-1].ids)))
    if fault == "nan":
        last.velocities[-1] = np.nan
    if fault == "duplicate":
        last.ids[-1] = last.ids[-2]
    saved = save(tmp_path, outputs=[*outputs[:-1], last])
    if fault == "catalogue":
        shutil.copy(saved.files(21, "tab")[0], saved.files(23, "tab")[0])
    with pytest.raises(HbtError, match=r"_023\.hdf5"):
        traced(saved)
    with duckdb.connect(tmp_path / "cat.duckdb", read_only=True) as connection:
        assert connection.execute("SELECT count(*) FROM snapshots").fetchone() == (len(outputs) - 1,)
    assert traced(save(tmp_path, outputs=outputs)) == clean
