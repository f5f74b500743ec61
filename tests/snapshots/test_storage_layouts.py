"""However HDF5 stores a dataset, and whoever else has the file open, it reads as h5py reads it."""

import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest

from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.snapshots import layout
from hbt_db.snapshots.hdf5 import Hdf5File
from tests.snapshots.model import make_output
from tests.snapshots.saved import assert_identical, save
from tests.snapshots.suites import replace_dataset, write_48_bit

OPTIONS = [
    {},
    {"chunks": (5000, 3), "compression": "gzip"},
    {"chunks": (5000, 2), "compression": "gzip", "shuffle": True},
    {"chunks": (7001, 1), "compression": "gzip", "shuffle": True, "fletcher32": True},
    {"chunks": (5000, 3), "compression": "gzip", "scaleoffset": 2},
    {"chunks": (100, 3), "compression": "lzf"},
    {"chunks": (5000, 3), **hdf5plugin.Blosc()},
]


@pytest.mark.parametrize("dtype", ["<f4", ">f8", "<i8"])
@pytest.mark.parametrize("options", OPTIONS)
def test_any_rows_of_any_layout(tmp_path, options, dtype):
    values = np.random.default_rng(0).uniform(0, 1000, (12_345, 3)).astype(dtype)
    with h5py.File(tmp_path / "a.hdf5", "w", userblock_size=512) as file:
        file.create_dataset("Group/Values", data=values, **options)
    with h5py.File(tmp_path / "a.hdf5") as file:
        truth = file["Group/Values"][...]
    with Hdf5File(tmp_path / "a.hdf5") as file:
        for start, stop in ((0, 12_345), (4999, 5001), (7500, 12_000)):
            np.testing.assert_array_equal(
                file.column("Group/Values").read(slice(start, stop)), truth[start:stop]
            )


@pytest.mark.parametrize("order", ["little", "big"])
def test_48_bit_integers(tmp_path, order):
    values = np.array([0, 1, 2**32 + 5, 2**48 - 1], "u8")
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        write_48_bit(file.create_group("Group"), "IDs", values, order)
    with Hdf5File(tmp_path / "a.hdf5") as file:
        np.testing.assert_array_equal(file.column("Group/IDs").read(), values, strict=True)


def test_corrupt_chunk_is_damage_but_an_unknown_filter_is_not(tmp_path):
    with h5py.File(tmp_path / "a.hdf5", "w") as file:
        corrupt = file.create_dataset(
            "Group/Corrupt", data=np.arange(5000), chunks=(5000,), compression="gzip"
        )
        packed = bytearray(corrupt.id.read_direct_chunk((0,))[1])
        packed[len(packed) // 2] ^= 1
        corrupt.id.write_direct_chunk((0,), bytes(packed))
        exotic = file.create_dataset("Group/Exotic", (4,), "i4", compression=32999, allow_unknown_filter=True)
        exotic.id.write_direct_chunk((0,), bytes(16))
    with Hdf5File(tmp_path / "a.hdf5") as file:
        with pytest.raises(HbtError, match=r"(?s)Corrupt cannot be read.*Restore"):
            file.column("Group/Corrupt").read()
        with pytest.raises(HbtError, match=r"(?s)filter 32999.*HDF5_PLUGIN_PATH"):
            file.column("Group/Exotic")


@pytest.mark.parametrize("code", ["gadget4", "swift", "arepo-stored-ids", "format1-little"])
def test_threads_and_block_size_change_no_bit(tmp_path, code, monkeypatch):
    run = save(tmp_path, code, parts=3, length=1e-3).open()
    expected = run.read(1)
    monkeypatch.setattr(layout, "BLOCK_ROWS", 50)
    with Team(4) as team:
        assert_identical([run.read(1, team=team)], [expected])


@pytest.mark.parametrize(("mode", "locking"), [("r", None), ("r+", None), ("r", True), ("r", False)])
def test_file_that_the_user_has_open_stays_open(tmp_path, mode, locking):
    saved = save(tmp_path, outputs=[make_output(1, 0.5)])
    expected = saved.read_all()
    with h5py.File(saved.files(1)[0], mode, locking=locking) as file:
        ids = file["PartType0/ParticleIDs"]
        assert_identical(saved.read_all(), expected)
        assert ids[0] == expected[0].particles.ids[0]


def test_file_that_another_process_has_locked(tmp_path):
    saved = save(tmp_path, outputs=[make_output(1, 0.5)])
    script = "import sys, h5py; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); sys.stdin.read()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, saved.files(1)[0]], **pipes) as holder:
        holder.stdout.readline()
        assert len(saved.read_all()[0].particles) > 0


def test_dataset_linked_from_another_file(tmp_path):
    saved = save(tmp_path, outputs=[make_output(1, 0.5)])
    expected = saved.read_all()
    with h5py.File(saved.files(1)[0], "r+") as file, h5py.File(tmp_path / "extra.h5", "w") as extra:
        extra["v"] = file.pop("PartType1/Velocities")[...]
        file["PartType1/Velocities"] = h5py.ExternalLink("extra.h5", "v")
    assert_identical(saved.read_all(), expected)
    (tmp_path / "extra.h5").unlink()
    with pytest.raises(HbtError, match=r"extra\.h5: not found"):
        saved.read_all()


def test_virtual_file_with_newer_labels_is_preferred_to_its_parts(tmp_path):
    saved = save(tmp_path, "swift", [make_output(1, 0.5)], parts=2)
    old = saved.read_all()[0].particles
    with (
        h5py.File(tmp_path / "run_0001/run_0001.hdf5", "r+") as file,
        h5py.File(tmp_path / "new.h5", "w") as new,
    ):
        for name in (f"PartType{kind}/FOFGroupIDs" for kind in (0, 1, 2, 4)):
            labels = file.pop(name)[...]
            new[name] = np.where(labels < 100, labels + 100, labels)
            mapping = h5py.VirtualLayout(labels.shape, labels.dtype)
            mapping[:] = h5py.VirtualSource("../new.h5", name, labels.shape)
            file.create_virtual_dataset(name, mapping)
    np.testing.assert_array_equal(
        saved.read_all()[0].particles.groups, np.where(old.groups < 0, -1, old.groups + 100)
    )


@pytest.mark.parametrize("rows", [np.s_[-20:], np.s_[100:170]])
@pytest.mark.parametrize(
    ("code", "name"),
    [
        ("gadget4", "PartType1/Coordinates"),
        ("gadget4", "PartType1/ParticleIDs"),
        ("gadget4", "PartType1/Velocities"),
        ("gadget4", "PartType0/Coordinates"),
        ("gadget4", "PartType0/Velocities"),
        ("gadget4", "PartType0/InternalEnergy"),
        ("swift", "PartType1/FOFGroupIDs"),
    ],
)
def test_stretch_that_was_never_written(tmp_path, code, name, rows):
    saved = save(tmp_path, code, [make_output(1, 0.5)])
    with h5py.File(saved.files(1)[0], "r+") as file:
        file[name][rows] = 0
    with pytest.raises(HbtError, match="not all were written"):
        saved.read_all()


@pytest.mark.parametrize("name", ["Coordinates", "Velocities"])
@pytest.mark.parametrize("kind", [0, 4, 5])
def test_one_type_that_was_never_written(tmp_path, name, kind):
    output = make_output(1, 0.5)
    output.types[-2:] = 5
    saved = save(tmp_path, outputs=[output])
    with h5py.File(saved.files(1)[0], "r+") as file:
        file[f"PartType{kind}/{name}"][...] = 0
    with pytest.raises(HbtError, match=f"type {kind}, .*not all were written"):
        saved.read_all(groups="fof")


def test_gas_at_rest_among_moving_gas_is_meant_but_a_long_stretch_is_not(tmp_path):
    output = make_output(1, 0.5, n_groups=40)
    gas = np.flatnonzero(output.types == 0)
    output.velocities[gas[np.random.default_rng(0).random(len(gas)) < 0.9]] = 0
    output.velocities[gas[-100:]] = 0
    [snapshot] = save(tmp_path, outputs=[output]).read_all()
    np.testing.assert_allclose(snapshot.particles.velocities, output.velocities, rtol=1e-6)
    output.velocities[gas[1500:2100]] = 0
    with pytest.raises(HbtError, match="not all were written"):
        save(tmp_path, outputs=[output]).read_all()


def test_catalogue_that_was_not_written_to_its_end(tmp_path):
    saved = save(tmp_path, outputs=[make_output(1, 0.5)])
    with h5py.File(saved.files(1, "tab")[0], "r+") as file:
        lengths = file["Group/GroupLenType"][...]
        replace_dataset(file["Group"], "GroupLenType", lengths * (np.arange(8) < 6)[:, None])
    with pytest.raises(HbtError, match="not all of GroupLenType was written"):
        saved.read_all()
