"""One suite for all readers."""

import pickle
import shutil
from dataclasses import fields, replace

import numpy as np
import pytest

from hbt_db.errors import HbtError
from hbt_db.snapshots import layout
from tests.snapshots import model
from tests.snapshots.model import BOX, make_output, make_run
from tests.snapshots.saved import assert_identical, save
from tests.snapshots.writers import WRITERS

pytestmark = [pytest.mark.parametrize("code", WRITERS), pytest.mark.filterwarnings("error")]


def assert_reads_as(saved, outputs, code):
    snapshots = saved.read_all()
    assert [snapshot.epoch.number for snapshot in snapshots] == [output.number for output in outputs]
    for snapshot, output in zip(snapshots, outputs, strict=True):
        found, truth = (
            snapshot.particles.take(np.argsort(snapshot.particles.ids)),
            output.take(np.argsort(output.ids)),
        )
        np.testing.assert_array_equal(found.ids, truth.ids, strict=True)
        np.testing.assert_array_equal(found.types, truth.types)
        first_label = code in ("swift", "eagle")
        np.testing.assert_array_equal(
            found.groups, np.where(truth.groups < 0, -1, truth.groups + first_label)
        )
        assert found.groups.dtype == np.int32
        assert found.positions.min() >= 0 and float(found.positions.max()) < snapshot.simulation.box_size
        assert np.abs((found.positions - truth.positions + BOX / 2) % BOX - BOX / 2).max() < 2e-6
        np.testing.assert_allclose(found.velocities, truth.velocities, rtol=1e-6)
        np.testing.assert_allclose(found.masses, truth.masses, rtol=1e-6)
        np.testing.assert_allclose(found.thermal_energies, truth.energies, rtol=1e-6)
        epoch, a = snapshot.epoch, output.a
        assert (epoch.scale_factor, epoch.n_particles) == (a, len(truth.ids))
        assert epoch.hubble == pytest.approx(100 * (0.3 / a**3 + 0.7) ** 0.5)
        assert epoch.time == pytest.approx(
            977.792 / 70 * 2 / 3 / 0.7**0.5 * np.arcsinh((7 / 3 * a**3) ** 0.5), 1e-5
        )
        assert epoch.critical_density == pytest.approx(2.77537e11 * (0.3 / a**3 + 0.7), 1e-5)
        assert epoch.softenings == pytest.approx([min(model.SOFTENING * a, model.MAX_SOFTENING)] * 6)
    simulation = snapshots[0].simulation
    values = (simulation.box_size, simulation.omega_m, simulation.omega_lambda, simulation.hubble_param)
    assert simulation.expanding and values == pytest.approx((BOX, 0.3, 0.7, 0.7))
    assert simulation.particle_masses == pytest.approx((None, model.DARK_MASS, None, None, None, None))


@pytest.mark.parametrize(
    "style", [{}, {"length": 1e-3, "floats": "f8", "parts": 2}], ids=["Mpc-f4", "kpc-f8"]
)
def test_values_are_those_written(tmp_path, code, style):
    assert_reads_as(save(tmp_path, code, **style), make_run(), code)


def test_huge_ids_and_positions_just_outside_the_box(tmp_path, code):
    outputs = make_run(first_id=2**64 - 10_000)
    for output in outputs:
        output.positions[-40:-36] = [[-1e-9] * 3, [BOX] * 3, [-0.01] * 3, [BOX + 0.01] * 3]
    assert_reads_as(save(tmp_path, code, outputs, ids="u8"), outputs, code)


def test_layout_and_stray_files_change_no_bit(tmp_path, code):
    plain = save(tmp_path / "plain", code)
    split = save(
        tmp_path / 'Zoë\'s "run" [2] %s', code, parts=12, empty_parts=(0, 5), ids="u8", mass_table=False
    )
    first = split.files(1)[0]
    for name in (
        f"bak-{first.name}",
        f"._{first.name}",
        f"{first.name}.tmp",
        "snapshot-prevmostboundonly_001.hdf5",
    ):
        shutil.copy(first, first.with_name(name))
    for name in ("energy.txt", "log_001", "ics_000.hdf5"):
        (split.folder / name).write_text("stray")
    shutil.copytree(first.parent, split.folder / "backup_001")
    assert_identical(split.read_all(), plain.read_all())


def test_pieces_add_up_to_the_snapshot(tmp_path, code, monkeypatch):
    saved = save(tmp_path, code, parts=3, length=1e-3)
    whole = saved.open().read(1)
    monkeypatch.setattr(layout, "BLOCK_ROWS", 64)
    run = pickle.loads(pickle.dumps(saved.open()))
    pieces = [run.read(1, piece, 7).particles for piece in range(7)]
    assert max(map(len, pieces)) - min(map(len, pieces)) <= 1
    joined = {
        field.name: np.concatenate([getattr(p, field.name) for p in pieces])
        for field in fields(pieces[0])[:-1]
    }
    assert_identical([replace(whole, particles=replace(whole.particles, **joined))], [whole])
    assert len(run.read(1, 0, 10_000).particles) == 0


def test_groups_and_energies_are_read_only_on_request(tmp_path, code):
    saved = save(tmp_path, code)
    assert saved.open().has_groups and not saved.open(groups="fof").has_groups
    assert saved.open().read(1, groups=False).particles.groups is None
    particles = saved.open(groups="fof", thermal_energy=False).read(1).particles
    assert particles.groups is None and particles.thermal_energies is None


@pytest.mark.parametrize("part", [0, 2])
def test_missing_or_truncated_part_is_named(tmp_path, code, part):
    saved = save(tmp_path, code, parts=3)
    path = saved.files(1)[part]
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(HbtError, match=f"{path.name}: is truncated"):
        saved.open().epoch(1)
    path.unlink()
    with pytest.raises(HbtError, match=f"{path.name}: not found"):
        saved.open().epoch(1)
    assert len(saved.open().read(4).particles) > 0


def test_newest_snapshot_may_still_be_being_written(tmp_path, code):
    saved = save(tmp_path, code)
    saved.files(4)[0].write_bytes(b"")
    with pytest.raises(HbtError, match=r"still writing it, wait, or .* --snapshots :1\."):
        saved.open().epoch(4)


@pytest.mark.parametrize("field", ["positions", "velocities", "masses", "energies"])
def test_values_that_are_not_finite(tmp_path, code, field):
    outputs = make_run()[:2]
    getattr(outputs[0], field)[7] = np.nan
    getattr(outputs[1], field)[7] = np.inf
    run = save(tmp_path, code, outputs).open()
    for number in run.numbers:
        with pytest.raises(HbtError, match=f"{number:03}.*type 0, .*{field} hold NaN or infinite"):
            run.read(number)


def test_time_running_backwards(tmp_path, code):
    run = save(tmp_path, code, [make_output(0, 0.5), make_output(1, 0.4), make_output(2, 0.5)]).open()
    run.epoch(0)
    with pytest.raises(HbtError, match=r"time runs backwards: snapshot 1 is at a = 0\.4"):
        run.epoch(1)
    with pytest.raises(HbtError, match="time stands still"):
        run.epoch(2)


def test_part_from_another_snapshot(tmp_path, code):
    saved = save(tmp_path, code, parts=2)
    shutil.copy(saved.files(4)[1], saved.files(1)[1])
    with pytest.raises(HbtError, match="belongs to another snapshot"):
        saved.open().epoch(1)


def test_description_gives_each_value_a_source(tmp_path, code):
    saved = save(tmp_path, code, length=1e-3)
    rows = {what: (value, source) for what, value, source in saved.open().describe()}
    assert rows["snapshots"][0] == "3: 0-1,4" and rows["box"][0] == "8 Mpc/h, periodic"
    assert rows["length unit"][0] == ("kpc" if code == "swift" else "kpc/h")
    assert rows["softening"][0] == "0.008 Mpc/h"
    assert (rows["softening"][1] == "setting softening") == bool(saved.settings)
