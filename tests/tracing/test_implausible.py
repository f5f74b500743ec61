"""Input that can be read, but cannot be what it seems, is refused or warned of."""

import shutil

import h5py
import numpy as np
import pytest

import hbt_db
from hbt_db.errors import HbtError, HbtWarning
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.snapshots import open_run
from hbt_db.store.summary import describe, summarise
from tests.snapshots.suites import replace_dataset, snapshot_files

pytestmark = pytest.mark.filterwarnings("error::hbt_db.errors.HbtWarning")


def copy_example(folder, snapshots, catalogues=None):
    folder.mkdir(exist_ok=True)
    for base, numbers in (
        ("snapshot", snapshots),
        ("fof_subhalo_tab", snapshots if catalogues is None else catalogues),
    ):
        for name in (f"{base}_{number:03}.hdf5" for number in numbers):
            shutil.copyfile(EXAMPLE_RUN / name, folder / name)
    return folder


def trace(run, folder, **options):
    hbt_db.trace(run, folder / "cat.duckdb", threads=1, **options).close()


def stored(folder, selection):
    return [value for (value,) in hbt_db.open(folder / "cat.duckdb").sql(f"SELECT {selection}").fetchall()]


def example_arrays(number, **changes):
    snapshot = open_run(EXAMPLE_RUN).read(number)
    names = ("ids", "positions", "velocities", "masses", "groups")
    arguments = {name: getattr(snapshot.particles, name) for name in names}
    arguments |= {"softening": 0.00625, "box_size": 8, "omega_m": 0.3, "hubble_param": 0.7}
    changes = {
        name: change(arguments[name]) if callable(change) else change for name, change in changes.items()
    }
    return hbt_db.Snapshot.from_arrays(
        number, scale_factor=snapshot.epoch.scale_factor, **arguments | changes
    )


def test_a_generator_of_sound_snapshots_draws_no_warning(tmp_path):
    trace((example_arrays(number) for number in (21, 22, 23)), tmp_path)
    with hbt_db.open(tmp_path / "cat.duckdb") as catalogue:
        assert catalogue.sql("SELECT count(DISTINCT snapshot) FROM subhaloes").fetchall() == [(3,)]


def test_ids_that_are_row_numbers(tmp_path):
    for file in snapshot_files(copy_example(tmp_path / "run", (22, 23))):
        replace_dataset(file["PartType1"], "ParticleIDs", np.arange(32768))
    for snapshots in (None, 23):  # in one command, and when the catalogue is extended
        with pytest.raises(HbtError, match=r"(?s)further than their speeds allow.*row numbers"):
            trace(tmp_path / "run", tmp_path, snapshots=snapshots)
        assert stored(tmp_path, "snapshot FROM snapshots") == [22]


def test_a_half_written_snapshot_is_not_stored(tmp_path):
    run = copy_example(tmp_path / "run", (22, 23))
    with h5py.File(run / "snapshot_023.hdf5", "r+") as file:
        file["PartType1/Velocities"][3000:] = 0
    with pytest.raises(HbtError, match="velocities is exactly zero"):
        trace(run, tmp_path)
    assert stored(tmp_path, "snapshot FROM snapshots") == [22]
    trace(copy_example(run, [23]), tmp_path)
    assert stored(tmp_path, "snapshot FROM snapshots ORDER BY 1") == [22, 23]


def test_warnings_are_stored_once_and_shown(tmp_path):
    run = copy_example(tmp_path / "run", (18, 19, 21, 22))
    with pytest.warns(HbtWarning, match="has no snapshot 20"):
        trace(run, tmp_path)
    trace(copy_example(run, [23]), tmp_path)
    [message] = stored(tmp_path, "message FROM warnings")
    assert "has no snapshot 20" in message
    assert message in describe(tmp_path / "cat.duckdb", summarise(tmp_path / "cat.duckdb"))


@pytest.mark.parametrize("left_out", [[0, 4], [4]])
def test_groups_without_baryons(tmp_path, left_out):
    run = tmp_path / "run"
    shutil.copytree(EXAMPLE_RUN.with_name("example_hydro"), run)
    with h5py.File(run / "fof_subhalo_tab_031.hdf5", "r+") as file:
        for kind in left_out:
            file["Group/GroupLenType"][:, kind] = 0
    with pytest.raises(HbtError, match=r"(?s)hold no stars.*groups=fof"):
        trace(run, tmp_path, snapshots=31)
    trace(run, tmp_path, snapshots=31, settings={"groups": "fof"})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"groups": lambda labels: np.where(labels < 0, 1000, labels)},
            "group 1000 holds .* of the box's mass",
        ),
        ({"velocities": lambda v: 30 * v}, "groups of 100 or more particles hold anything bound"),
        ({"time": 0.0138}, "contradicts its redshift"),
    ],
)
def test_results_that_no_simulation_has(tmp_path, changes, message):
    with pytest.raises(HbtError, match=message):
        trace([example_arrays(23, **changes)], tmp_path)


def test_groups_without_gas_before_there_are_stars(tmp_path):
    groups = open_run(EXAMPLE_RUN).read(23).particles.groups
    arrays = {"types": np.where(groups < 0, 0, 1), "thermal_energies": np.ones(len(groups))}
    with pytest.raises(HbtError, match="hold no gas"):
        trace([example_arrays(23, **arrays)], tmp_path)


def test_gas_without_thermal_energies(tmp_path):
    run = tmp_path / "run"
    shutil.copytree(EXAMPLE_RUN.with_name("example_hydro"), run)
    with h5py.File(run / "snapshot_007.hdf5", "r+") as file:
        del file["PartType0/InternalEnergy"]
    with pytest.raises(HbtError, match=r"(?s)no thermal energies.*thermal_energy=false"):
        trace(run, tmp_path, snapshots=7)
    trace(run, tmp_path, snapshots=7, settings={"thermal_energy": False})


def test_a_trace_that_finds_nothing(tmp_path):
    with pytest.warns(HbtWarning, match="no subhaloes were found"):
        trace([example_arrays(23, groups=lambda labels: np.full(len(labels), -1))], tmp_path)


def test_softening_in_the_wrong_unit(tmp_path):
    with pytest.raises(HbtError, match=r"softening of 6\.25 Mpc/h leaves nothing bound in a box of 8"):
        trace(EXAMPLE_RUN, tmp_path, settings={"softening": 6.25})
    assert not any(tmp_path.iterdir())
    with pytest.warns(HbtWarning, match=r"2\.5e-05 times the mean spacing"):
        trace(EXAMPLE_RUN, tmp_path, snapshots=0, settings={"softening": 6.25e-6})


def test_particle_lists_of_a_snapshot_that_the_run_lacks(tmp_path):
    with pytest.warns(HbtWarning, match="particle_lists names 99, but"):
        trace(EXAMPLE_RUN, tmp_path, snapshots=0, settings={"particle_lists": "0,last,99"})


@pytest.mark.parametrize("later_catalogues", [(), (2,)])
def test_resume_does_not_switch_to_our_groups(tmp_path, later_catalogues):
    trace(copy_example(tmp_path / "old", [0]), tmp_path)
    with pytest.raises(HbtError, match=r"groups, but .* has none for snapshot 1"):
        trace(copy_example(tmp_path / "new", [1, 2], later_catalogues), tmp_path)


def test_resume_does_not_switch_to_catalogues_that_have_appeared(tmp_path):
    trace(copy_example(tmp_path / "run", [0], []), tmp_path)
    run = copy_example(tmp_path / "run", [0, 1])
    with pytest.raises(HbtError, match=r"(?s)groups that hbt-db found.*groups=fof"):
        trace(run, tmp_path)
    trace(run, tmp_path, settings={"groups": "fof"})


def test_resume_notices_other_catalogues(tmp_path):
    run = copy_example(tmp_path / "run", [22])
    trace(run, tmp_path)
    with h5py.File(run / "fof_subhalo_tab_022.hdf5", "r+") as file:
        groups = file["Group"]
        lengths = groups["GroupLenType"][...]
        halves = [lengths[0] // 2, lengths[0] - lengths[0] // 2]
        replace_dataset(groups, "GroupLenType", np.vstack([*halves, lengths[1:]]))
        replace_dataset(groups, "GroupPos", np.vstack([groups["GroupPos"][0], groups["GroupPos"]]))
        file["Header"].attrs.update(Ngroups_ThisFile=len(lengths) + 1, Ngroups_Total=len(lengths) + 1)
    with pytest.raises(HbtError, match="traced with other groups"):
        trace(copy_example(run, [23]), tmp_path)
