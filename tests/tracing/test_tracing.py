import json
import os
import pty
import subprocess
import sys
import warnings

import h5py
import numba
import numpy as np
import pytest

import hbt_db
from hbt_db.compute.stopwatch import Stopwatch
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.tracing.progress import Progress
from tests.science import science_tables

pytestmark = pytest.mark.usefixtures("example_catalogue")  # so that kernels are cached


def test_host_masses_agree_with_gadget(example_catalogue):
    hosts = hbt_db.open(example_catalogue).sql("FROM hosts WHERE snapshot = 23 ORDER BY host_id").numpy()
    with h5py.File(EXAMPLE_RUN / "fof_subhalo_tab_023.hdf5") as file:
        groups = {name: values[:] for name, values in file["Group"].items()}
    large = groups["GroupLen"] >= 200
    assert np.array_equal(hosts["n_particles"], groups["GroupLen"])
    for ours, theirs in {"m200c": "Crit200", "m200m": "Mean200", "m_vir": "TopHat200"}.items():
        masses = np.ma.filled(hosts[ours][large], np.nan)
        assert np.median(np.abs(masses / (1e10 * groups[f"Group_M_{theirs}"][large]) - 1)) < 0.01


@pytest.mark.parametrize("stops, store", [([23], "file"), ([7, 15, 23], "file"), ([7, 15, 23], "folder")])
def test_only_chosen_lists_and_last_central_ones_are_kept(tmp_path, example_catalogue, stops, store):
    settings = {"particle_lists": "10,12", "particle_store": store}
    for last in stops:
        catalogue = hbt_db.trace(EXAMPLE_RUN, tmp_path / "c.duckdb", snapshots=f"0:{last}", settings=settings)
    wanted = """SELECT b.* FROM bound_particles AS b JOIN tracks USING (track_id)
                WHERE snapshot IN (10, 12, last_isolation_snapshot) ORDER BY ALL"""
    assert (
        catalogue.sql("FROM bound_particles ORDER BY ALL").fetchall()
        == hbt_db.open(example_catalogue).sql(wanted).fetchall()
    )
    assert catalogue.check() == []
    with pytest.raises(hbt_db.HbtError, match="kept"):
        catalogue.particles(11, track_id=0)


def test_sparse_snapshots_are_warned_of(tmp_path):
    with pytest.warns(hbt_db.HbtWarning, match="too far apart.*completeness"):
        hbt_db.trace(EXAMPLE_RUN, tmp_path / "sparse.duckdb", snapshots="3:23:5")
    with warnings.catch_warnings(action="error", category=hbt_db.HbtWarning):
        hbt_db.trace(EXAMPLE_RUN, tmp_path / "dense.duckdb", snapshots="20:23")


def test_snapshots_without_any_group(story):
    halo = story.add_halo(100)
    halo.groups[:] = -1
    story.snapshot()
    story.snapshot()
    result = story.trace()
    assert (science_tables(result.path)["snapshots"][0], result.rows("FROM subhaloes")) == (2, [])
    assert result.catalogue.check() == []


def test_time_per_stage_is_recorded(example_catalogue):
    timings = json.loads(hbt_db.open(example_catalogue).sql("SELECT timings FROM commands").fetchone()[0])
    assert all(
        timings[stage] > 0 for stage in ("read", "route", "resolve", "host_masses", "link", "write", "index")
    )


def test_the_command_says_what_it_understood_and_imports_nothing_heavy(tmp_path):
    command = [
        sys.executable,
        "-X",
        "importtime",
        "-m",
        "hbt_db",
        "trace",
        EXAMPLE_RUN,
        "-o",
        tmp_path / "c.duckdb",
    ]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    assert "box: 8 Mpc/h, periodic" in said
    assert "[24/24] snapshot 23, z = 0.00" in said
    assert "\x1b" not in said
    assert "Compiling" not in said
    imported = {
        line.rpartition("|")[2].strip() for line in said.splitlines() if line.startswith("import time")
    }
    assert "numba" in imported
    assert not imported & {"sqlalchemy", "alembic", "matplotlib", "dask"}


@pytest.mark.slow
def test_a_terminal_gets_a_bar_with_the_time_left(tmp_path):
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "hbt_db", "trace", EXAMPLE_RUN, "-o", tmp_path / "c.duckdb"]
    shown = b""
    with subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm", "COLUMNS": "120"}):
        os.close(theirs)
        while b"tracks, in" not in shown:
            shown += os.read(ours, 4096)
    os.close(ours)
    assert all(part in shown.decode() for part in ("━", "24/24", "0:00:00 left"))


def test_a_notice_is_given_while_kernels_compile(capsys):
    with Progress(True, Stopwatch()).counting(1):
        numba.njit(lambda x: x + 1)(1)
    assert "Compiling kernels" in capsys.readouterr().err


def test_inserting_on_several_threads_keeps_every_row_and_their_order(
    tmp_path, example_catalogue, monkeypatch
):
    monkeypatch.setattr("hbt_db.store.insert.ROW_GROUP_SIZE", 100)
    monkeypatch.setattr("hbt_db.tracing.writer._LEAST_CORES_TO_SHARE", 1)
    catalogue = hbt_db.trace(EXAMPLE_RUN, tmp_path / "c.duckdb", threads=3)
    assert science_tables(catalogue.path) == science_tables(example_catalogue)
    stored = "SELECT snapshot, track_id FROM bound_particles"
    assert catalogue.sql(stored).fetchall() == hbt_db.open(example_catalogue).sql(stored).fetchall()
