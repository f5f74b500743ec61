"""Faults that only some formats can have."""

import shutil
import struct

import h5py
import numpy as np
import pytest

from hbt_db.errors import HbtError, HbtWarning
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.snapshots import open_run
from hbt_db.snapshots import particles as particle_reader
from tests.snapshots import suites
from tests.snapshots.model import make_output, make_run
from tests.snapshots.saved import Saved, save
from tests.snapshots.writers import WRITERS

WITH_CATALOGUES = [code for code in WRITERS if code not in ("swift", "eagle")]


def edit(path, group, **attributes):
    with h5py.File(path, "r+") as file:
        file[group].attrs.update(attributes)


@pytest.mark.parametrize("code", WITH_CATALOGUES)
def test_catalogue_from_another_snapshot(tmp_path, code):
    saved = save(tmp_path, code)
    for kind in ("tab", "ids"):
        for source, target in zip(saved.files(4, kind), saved.files(1, kind), strict=True):
            shutil.copy(source, target)
    with pytest.raises(HbtError, match=r"tab_001.*: is not the group catalogue of snap.*_001"):
        saved.open().read(1)


def test_wrong_catalogue_with_the_right_time(tmp_path):
    saved = save(tmp_path)
    shutil.copy(saved.files(4, "tab")[0], saved.files(1, "tab")[0])
    edit(saved.files(1, "tab")[0], "Header", Time=0.5)
    with pytest.raises(HbtError, match="lie far apart"):
        saved.open().read(1)


def test_snapshot_that_is_not_in_group_order(tmp_path):
    with pytest.raises(HbtError, match="reordered"):
        save(tmp_path, outputs=[make_output(1, 0.5).shuffled()]).read_all()


@pytest.mark.filterwarnings("ignore:.*times the mass")
def test_disorder_is_noticed_where_few_particles_are_in_groups(tmp_path):
    output = make_output(1, 0.5)
    dark = np.flatnonzero(output.types == 1)
    output = output.take(np.append(dark, np.full(1_500_000, dark[-1])))
    output.groups[:] = np.append(np.repeat(np.arange(8), 20), np.full(len(output.ids) - 160, -1))
    output.ids[:] = 1 + np.arange(len(output.ids))
    output.positions[:] = np.random.default_rng(0).uniform(0, 8, output.positions.shape)
    with pytest.raises(HbtError, match="reordered"):
        save(tmp_path, outputs=[output]).open().read(1)


@pytest.mark.parametrize("code", WITH_CATALOGUES)
def test_missing_or_truncated_catalogue(tmp_path, code):
    saved = save(tmp_path, code, parts=2)
    first, second = saved.files(1, "tab")
    second.write_bytes(second.read_bytes()[:30])
    with pytest.raises(HbtError, match=f"{second.name}: is .*truncated"):
        saved.open().read(1)
    second.unlink()
    with pytest.raises(HbtError, match=f"{second.name}: not found"):
        saved.open().read(1)
    first.unlink()
    with pytest.raises(HbtError, match=r"(?s)has no group catalogue.*groups=fof"):
        saved.open().epoch(1)


@pytest.mark.parametrize("dataset", ["Coordinates", "Velocities", "ParticleIDs", "Masses", "InternalEnergy"])
def test_missing_short_or_unwritten_dataset(tmp_path, dataset):
    saved, name = save(tmp_path), f"PartType0/{dataset}"
    path = saved.files(1)[0]
    with h5py.File(path, "r+") as file:
        values = file.pop(name)[...]
    if dataset == "InternalEnergy":  # reduced outputs lack them on purpose
        assert saved.open().lacks_thermal_energies(1) and not saved.open().lacks_thermal_energies(0)
    else:
        with pytest.raises(HbtError, match=f"{dataset} of type 0 is missing"):
            saved.open().read(1)
    with h5py.File(path, "r+") as file:
        file[name] = values[:-1]
    with pytest.raises(HbtError, match=f"claims {len(values)} particles of type 0, but {name} has shape"):
        saved.open().read(1)
    for chunks in (None, (10, *values.shape[1:])):
        with h5py.File(path, "r+") as file:
            del file[name]
            file.create_dataset(name, values.shape, values.dtype, chunks=chunks)
            if chunks:
                file[name][:20] = values[:20]
        with pytest.raises(HbtError, match="not all were written"):
            saved.open().read(1)


def test_headers_that_claim_too_much(tmp_path):
    saved = save(tmp_path / "hdf5")
    edit(saved.files(1)[0], "Header", NumPart_ThisFile=[0, 10**13, 0, 0, 0, 0])
    with pytest.raises(HbtError, match="claims 10,000,000,000,000 particles"):
        saved.open().epoch(1)
    edit(saved.files(4)[0], "Header", NumPart_Total=[1, 1, 1, 0, 1, 0])
    with pytest.raises(HbtError, match="claims 1 particles of type 0 in all"):
        saved.open().epoch(4)
    saved = save(tmp_path / "binary", "format1-little")
    with saved.files(1)[0].open("r+b") as file:
        file.seek(8)
        file.write(struct.pack("<i", 2**31 - 1))
    with pytest.raises(HbtError, match=r"claims 2,147,.* but the POS block has"):
        saved.open().epoch(1)


def test_snapshot_too_large_for_memory(tmp_path, monkeypatch):
    run = save(tmp_path).open()
    monkeypatch.setattr(particle_reader, "available_memory", lambda: 20_000)
    with pytest.raises(HbtError, match="does not fit in memory"):
        run.read(1)
    assert len(run.read(1, 0, 4).particles) > 0


@pytest.mark.parametrize(
    ("group", "change", "evidence"),
    [
        ("Header", {"BoxSize": 9.0}, "box_size"),
        ("Header", {"MassTable": [0, 1.0, 0, 0, 0, 0]}, "particle mass"),
        ("Parameters", {"Omega0": 0.25}, "omega_m is 0.25, but 0.3 in snapshot_000"),
        ("Parameters", {"Seed": 2}, "Seed"),
    ],
)
def test_later_snapshot_from_another_simulation(tmp_path, group, change, evidence):
    saved = save(tmp_path)
    edit(saved.files(0)[0], "Parameters", Seed=1)
    edit(saved.files(4)[0], group, **change)
    with pytest.raises(HbtError, match=f"snapshot_004.hdf5: comes from another simulation: .*{evidence}"):
        saved.open().epoch(4)


def test_cosmologies_that_cannot_be_modelled(tmp_path):
    with pytest.raises(HbtError, match=r"cannot be modelled.*Big Bang"):
        save(tmp_path / "bouncing").open(omega_lambda=3).epoch(4)
    saved = save(tmp_path / "swift", "swift", make_run()[1:2])
    edit(saved.files(1)[0], "Cosmology", **{"w_0": [-0.8], "H [internal units]": [140.0]})
    assert saved.open().epoch(1).hubble == pytest.approx(200)
    with h5py.File(saved.files(1)[0], "r+") as file:
        del file["Cosmology"].attrs["H [internal units]"]
    assert saved.open().epoch(1).hubble == pytest.approx(100 * (0.3 * 8 + 0.7 * 2**0.6) ** 0.5)
    edit(saved.files(1)[0], "Cosmology", Omega_nu_0=[0.01])
    with pytest.raises(HbtError, match=r"cannot be modelled: it has Omega_nu_0 = 0\.01"):
        saved.open()


def test_oblong_box(tmp_path):
    saved = save(tmp_path, "swift")
    edit(saved.files(4)[0], "Header", BoxSize=[10.0, 10.0, 20.0])
    with pytest.raises(HbtError, match="not a cube"):
        saved.open().epoch(4)


@pytest.mark.parametrize("how", ["subsampled", "unwritten"])
def test_outputs_without_all_their_gas_are_left_out_unless_the_gas_is(tmp_path, how):
    saved = save(tmp_path, "swift")
    with h5py.File(saved.files(1)[0], "r+") as file:
        header = file["Header"].attrs
        if how == "subsampled":
            header.update(OutputType="SubSampled", SubSampleFractions=[0.1, 1, 1, 1, 1, 1])
        else:
            header["NumPart_ThisFile"] = header["NumPart_ThisFile"] * (np.arange(6) > 0)
            del file["PartType0"]
    with pytest.warns(HbtWarning, match="leaving out snapshots 1,"):
        assert saved.open().numbers == (0, 4)
    with pytest.raises(HbtError, match=r"(?s)lacks particles of type 0.*ignore_types=0"):
        open_run(saved.files(1)[0])
    assert len(saved.read_all(ignore_types=0)) == 3


def test_time_that_contradicts_the_redshift(tmp_path):
    saved = save(tmp_path)
    edit(saved.files(4)[0], "Header", Time=13.5)
    with pytest.raises(HbtError, match=r"contradicts its redshift: a = 13\.5, but z = 0"):
        saved.open().epoch(4)
    with pytest.raises(HbtError, match="as in a cosmological run"):
        saved.open(expanding=False)


def test_setting_the_softening_says_when_it_drops_a_cap(tmp_path):
    with pytest.warns(HbtWarning, match=r"drops the run's cap of 0\.005"):
        save(tmp_path).open(softening=0.01)


def test_tipsy_without_its_parameter_file_gets_no_default_units(tmp_path):
    suites.tipsy(tmp_path, [make_output(1, 0.5)])
    (tmp_path / "run.param").unlink()
    with pytest.raises(HbtError, match=r"(?s)run.000001: does not state length_unit.*\.param file"):
        open_run(tmp_path)


def test_virtual_file_whose_source_is_missing(tmp_path):
    saved = save(tmp_path, "swift", parts=3)
    saved.files(1)[1].unlink()
    with pytest.raises(HbtError, match=r"run_0001\.1\.hdf5: not found"):
        open_run(tmp_path / "run_0001/run_0001.hdf5").read(1)


def test_what_files_lack_is_asked_for_by_name(tmp_path):
    settings = save(tmp_path, "gadget4-format1-big").settings
    with pytest.raises(HbtError) as refusal:
        open_run(tmp_path)
    for name in settings.keys() - {"max_physical_softening"}:
        assert f"--set {name}=" in str(refusal.value)
    with pytest.raises(HbtError, match="none for type 2"):
        Saved(tmp_path, settings).open(softening=[0.1, 0.1])


def test_units_that_contradict_each_other(tmp_path):
    saved = save(tmp_path)
    edit(saved.files(0)[0], "Parameters", UnitLength_in_cm=3.085678e21)
    with pytest.raises(HbtError, match=r"(?s)length_unit=.*at odds with itself"):
        saved.open()
    assert saved.open(length_unit="Mpc/h").simulation.box_size == 8


def test_wrong_units_given_by_hand_are_noticed(tmp_path):
    with pytest.raises(HbtError, match="times the mass that omega_m implies"):
        save(tmp_path, "format1-little").open(length_unit="kpc/h")


def test_a_box_that_lacks_its_h_is_refused_and_a_heavy_model_is_not():
    with pytest.raises(HbtError, match=r"holds 0\.7 times the mass"):
        Saved(EXAMPLE_RUN, {"mass_unit": "1e10 Msun"}).open()
    with pytest.warns(HbtWarning, match="holds 5 times the mass"):
        Saved(EXAMPLE_RUN, {"mass_unit": "5e10 Msun/h"}).open()


def test_positions_far_outside_the_box_and_massless_particles(tmp_path):
    outputs = make_run()
    outputs[0].positions[0], outputs[1].masses[0] = 8000, 0
    run = save(tmp_path, outputs=outputs).open()
    with pytest.raises(HbtError, match=r"(?s)far outside a box of 8.*periodic=false"):
        run.read(0)
    with pytest.raises(HbtError, match="masses are zero or negative"):
        run.read(1)


def test_folders_that_hold_no_run(tmp_path):
    with pytest.raises(HbtError, match="No such file"):
        open_run(tmp_path / "absent")
    (tmp_path / "notes_1").write_text("nothing")
    with pytest.raises(HbtError, match="holds no snapshots"):
        open_run(tmp_path)
    with pytest.raises(HbtError, match="not a snapshot in a known format"):
        open_run(tmp_path / "notes_1")


def test_folder_of_runs_lists_them(tmp_path):
    save(tmp_path / "a")
    save(tmp_path / "b", "format2-big")
    with pytest.raises(HbtError, match="one of its folders: a, b"):
        open_run(tmp_path)


@pytest.mark.parametrize("kind", ["snapshot", "tab"])
def test_refused_file_can_be_mended_while_the_error_is_held(tmp_path, kind):
    saved = save(tmp_path)
    path = saved.files(1, kind)[0]
    edit(path, "Header", Time="soon")
    with pytest.raises(HbtError, match="Header/Time is not a number") as held:
        saved.open().read(1)
    edit(path, "Header", Time=0.5)
    assert held.value and saved.open().read(1).epoch.scale_factor == 0.5
