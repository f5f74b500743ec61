"""What particular codes and folders do differently."""

import shutil
import warnings

import h5py
import numpy as np
import pytest

from hbt_db.errors import HbtError, HbtWarning
from hbt_db.model.particles import is_uniform
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.snapshots import open_run
from tests.snapshots import suites
from tests.snapshots.model import BOX, H, make_output
from tests.snapshots.saved import Saved, assert_identical, save


def one_snapshot(folder, code="gadget4", **style):
    saved = save(folder, code, [make_output(1, 0.5)], **style)
    return saved, saved.read_all()[0], saved.files(1)[0]


def test_example_run_matches_its_own_catalogue():
    particles = open_run(EXAMPLE_RUN).read(12).particles
    with h5py.File(EXAMPLE_RUN / "fof_subhalo_tab_012.hdf5") as file:
        a, masses, velocities = (
            file["Header"].attrs["Time"],
            file["Group/GroupMass"][:],
            file["Group/GroupVel"][:],
        )
    for group, (mass, velocity) in enumerate(zip(masses, velocities, strict=True)):
        members = particles.groups == group
        assert particles.masses[members].sum() == pytest.approx(mass * 1e10, rel=1e-5)
        assert particles.velocities[members].mean(axis=0) == pytest.approx(velocity / a, abs=1)
    assert is_uniform(particles.masses) and is_uniform(particles.types) and particles.positions.dtype == "f4"


def test_gadget4_with_h_kept_out_of_its_units(tmp_path):
    saved, expected, path = one_snapshot(tmp_path, floats="f8")
    with h5py.File(path, "r+") as file, h5py.File(saved.files(1, "tab")[0], "r+") as catalogue:
        file["Parameters"].attrs.update(HubbleParam=1.0, Hubble=100 * H)
        for name in (
            "Header/BoxSize",
            "Header/MassTable",
            "Parameters/SofteningComovingClass0",
            "Parameters/SofteningMaxPhysClass0",
        ):
            group, attribute = name.split("/")
            file[group].attrs[attribute] = file[group].attrs[attribute] / H
        for name in (
            f"PartType{kind}/{field}" for kind in (0, 1, 2, 4) for field in ("Coordinates", "Masses")
        ):
            if name in file:
                file[name][...] = file[name][...] / H
        catalogue["Group/GroupPos"][...] = catalogue["Group/GroupPos"][...] / H
    found = saved.read_all()[0]
    assert (found.simulation.hubble_param, found.simulation.box_size) == pytest.approx((H, BOX))
    assert (found.epoch.time, found.epoch.hubble) == pytest.approx(
        (expected.epoch.time, expected.epoch.hubble)
    )
    assert found.epoch.softenings == pytest.approx(expected.epoch.softenings)
    np.testing.assert_allclose(found.particles.positions, expected.particles.positions, rtol=1e-12)
    np.testing.assert_allclose(found.particles.masses, expected.particles.masses, rtol=1e-6)


def test_integer_positions_half_precision_and_big_endian_datasets(tmp_path):
    saved, expected, path = one_snapshot(tmp_path)
    with h5py.File(path, "r+") as file:
        for group in (file[f"PartType{kind}"] for kind in (0, 1, 2, 4)):
            group["IntCoordinates"] = (group.pop("Coordinates")[...].astype("f8") / BOX * 2**32).astype("u4")
            group["Velocities"] = group.pop("Velocities")[...].astype("f2")
            group.create_dataset(
                "ParticleIDs", data=group.pop("ParticleIDs")[...].astype(">i8"), compression=4
            )
    found = saved.read_all()[0].particles
    np.testing.assert_allclose(found.positions, expected.particles.positions, atol=1e-8)
    np.testing.assert_allclose(found.velocities, expected.particles.velocities, rtol=1e-3)
    np.testing.assert_array_equal(found.ids, expected.particles.ids)


@pytest.mark.parametrize("time", [0.0, 1.0, 2.5])
def test_run_without_expansion(tmp_path, time):
    saved, _, path = one_snapshot(tmp_path, length=1e-3)
    saved.files(1, "tab")[0].unlink()
    with h5py.File(path, "r+") as file:
        file["Header"].attrs.update(Time=time, Redshift=0.0, BoxSize=0.0)
        file["Parameters"].attrs.update(ComovingIntegrationOn=0, HubbleParam=1.0, Hubble=0.07)
        del file["Config"].attrs["PERIODIC"]
        stored = file["PartType0/Velocities"][...]
    snapshot = saved.read_all()[0]
    epoch = snapshot.epoch
    assert snapshot.simulation.box_size is None and (epoch.scale_factor, epoch.hubble) == (1, 0)
    assert (epoch.time, epoch.critical_density) == pytest.approx(
        (0.977792 * time, 2.77537e11 * 0.49), rel=1e-5
    )
    assert epoch.softenings[1] == pytest.approx(0.008)
    np.testing.assert_array_equal(snapshot.particles.velocities[: len(stored)], stored)


@pytest.mark.parametrize(("code", "kind", "dataset"), [("arepo", 3, "TracerID"), ("swift", 6, "Weights")])
def test_tracers_and_neutrinos_are_skipped(tmp_path, code, kind, dataset):
    saved, expected, path = one_snapshot(tmp_path, code)
    with h5py.File(path, "r+") as file:
        for name in ("NumPart_ThisFile", "NumPart_Total"):
            counts = np.append(file["Header"].attrs[name], 0)
            counts[kind] = 5
            file["Header"].attrs[name] = counts
        file[f"PartType{kind}/{dataset}"] = np.arange(5)
    assert_identical(saved.read_all(), [expected])


def test_swift_virtual_file_reads_like_its_parts(tmp_path):
    _, expected, _ = one_snapshot(tmp_path, "swift", parts=3)
    assert_identical(Saved(tmp_path / "run_0001/run_0001.hdf5", {}).read_all(), [expected])


def test_swift_labels_not_made_for_the_snapshot_are_distrusted(tmp_path):
    saved, expected, path = one_snapshot(tmp_path, "swift")
    with h5py.File(path, "r+") as file:
        file["Parameters"].attrs["Snapshots:invoke_fof"] = np.bytes_("0")
    assert not saved.open().has_groups
    assert_identical(saved.read_all(groups="files"), [expected])


def test_swift_before_fof_could_run_for_snapshots(tmp_path):
    saved, _, path = one_snapshot(tmp_path, "swift")
    with h5py.File(path, "r+") as file:
        del file["Parameters"].attrs["Snapshots:invoke_fof"]
        file["Parameters"].attrs["Snapshots:basename"] = "run"
    assert not saved.open().has_groups


@pytest.mark.parametrize("source", ["gizmo", "setting"])
def test_dark_energy_sets_the_critical_density(tmp_path, source):
    suites.gizmo(tmp_path, [make_output(1, 0.5)])
    for file in suites.snapshot_files(tmp_path) if source == "gizmo" else ():
        file["Header"].attrs["DarkEnergyConstantW"] = -0.8
    run = Saved(tmp_path, {"w0": -0.8} if source == "setting" else {}).open()
    assert run.simulation.w0 == -0.8
    assert run.epoch(1).critical_density == pytest.approx(2.77537e11 * (0.3 * 8 + 0.7 * 2**0.6), rel=1e-5)


def test_arepo_groups_from_post_processing_use_the_reordered_copy(tmp_path):
    _, expected, path = one_snapshot(tmp_path / "output", "arepo")
    path.rename(path.with_name("snap-groupordered_001.hdf5"))
    shutil.copy(save(tmp_path / "other", "arepo-stored-ids").files(1)[0], path)
    assert_identical(Saved(tmp_path, {}).read_all(), [expected])


def test_one_part_or_its_folder_stands_for_the_snapshot(tmp_path):
    _, expected, path = one_snapshot(tmp_path, parts=3)
    for given in (path, path.parent):
        assert_identical(Saved(given, {}).read_all(), [expected])


def test_several_series_need_a_choice_but_one_stray_does_not(tmp_path):
    saved = save(tmp_path)
    shutil.copy(saved.files(0)[0], tmp_path / "other_000.hdf5")
    with pytest.warns(HbtWarning, match="ignoring other_000"):
        assert saved.open().numbers == (0, 1, 4)
    shutil.copy(tmp_path / "snapshot_001.hdf5", tmp_path / "other_001.hdf5")
    with pytest.raises(HbtError, match=r"(?s)several series.*snapshot_base=snapshot"):
        saved.open()
    assert saved.open(snapshot_base="other").numbers == (0, 1)


def test_catalogues_elsewhere_or_only_from_a_later_snapshot(tmp_path):
    saved = save(tmp_path / "run")
    expected = saved.read_all()
    (tmp_path / "haloes").mkdir()
    for path in saved.folder.glob("fof_tab_*"):
        path.rename(tmp_path / "haloes" / path.name)
    assert not saved.open().has_groups
    with pytest.raises(HbtError, match="holds no groups"):
        saved.open(groups="files")
    assert_identical(saved.read_all(group_folder="../haloes"), expected)
    (tmp_path / "haloes/fof_tab_000.hdf5").unlink()
    found = saved.read_all(group_folder=tmp_path / "haloes")
    assert found[0].particles.groups is None
    assert_identical(found[1:], expected[1:])


def test_damaged_first_snapshot_does_not_hide_the_rest(tmp_path):
    saved = save(tmp_path)
    saved.files(0)[0].write_text("broken")
    with warnings.catch_warnings(action="error"):
        assert saved.open().read(1).epoch.scale_factor == 0.5


@pytest.mark.parametrize(
    ("code", "options", "refusal"),
    [
        ("gadget4", {"LONG_Z_BITS": 1}, "not a cube"),
        ("gadget4", {"LONG_Z_BITS": 0}, None),
        ("arepo", {"LONG_X": 2.0}, "not a cube"),
        ("arepo", {"LONG_X": 1.0, "SELFGRAVITY": b""}, None),
        ("arepo", {"DARKENERGY": b""}, "dark energy is not a constant"),
        ("arepo", {"EXTERNALHUBBLE": b""}, "follows a table"),
    ],
)
def test_options_that_the_code_was_compiled_with(tmp_path, code, options, refusal):
    saved, _, path = one_snapshot(tmp_path, code)
    with h5py.File(path, "r+") as file:
        file.require_group("Config").attrs.update(options)
    if refusal:
        with pytest.raises(HbtError, match=refusal):
            saved.open()
    else:
        assert saved.open().simulation.box_size == pytest.approx(BOX)


def test_subfinds_lists_serve_where_the_groups_own_lack_their_ids(tmp_path):
    saved, expected, _ = one_snapshot(tmp_path, "format1-little")
    [table], [ids] = saved.files(1, "tab"), saved.files(1, "ids")
    stored = table.read_bytes()
    table.with_name("subhalo_tab_001").write_bytes(stored[:24] + bytes(8) + stored[24:])
    ids.rename(ids.with_name("subhalo_ids_001"))
    assert_identical(saved.read_all(), [expected])
    ids.with_name("subhalo_ids_001").unlink()
    with pytest.raises(HbtError, match="group_ids_001: not found"):
        saved.read_all()
