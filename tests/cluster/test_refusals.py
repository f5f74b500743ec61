import shutil
import socket
from pathlib import Path

import h5py
import numpy as np
import pytest
from distributed import Client

import hbt_db
from hbt_db import HbtError, HbtWarning
from hbt_db.parallel import clusters, vetting
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.snapshots import open_run
from tests.cluster.external import ExternalCluster
from tests.cluster.runs import as_output, with_baryons
from tests.snapshots import writers


def assert_refused(output, message, run=EXAMPLE_RUN, **options):
    with pytest.raises(HbtError, match=message):
        hbt_db.trace(run, output, **options)
    assert not output.exists()


def test_an_unreachable_scheduler(output, monkeypatch):
    monkeypatch.setattr(clusters, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as closed:  # bound, so that nothing else can take the port, but not listening
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert_refused(output, f"{address}: cannot reach a Dask scheduler", scheduler=address)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "workers cannot be 0"),
        ({"workers": 2, "client": object()}, "More than one"),
        ({"scheduler": " "}, "address is empty"),
        ({"scheduler": "tcp://127.0.0.1:port"}, "cannot reach"),
        ({"client": "tcp://127.0.0.1:port"}, "not an open, blocking Dask client"),
        ({"workers": 2, "settings": {"groups": "fof"}}, "needs its own FoF groups"),
    ],
)
def test_wrong_options(output, options, message):
    assert_refused(output, message, **options)


def test_a_closed_client(output, shared_cluster):
    client = Client(shared_cluster.address, set_as_default=False)
    client.close()
    assert_refused(output, "not an open, blocking Dask client", client=client)


def test_snapshots_in_memory(output):
    assert_refused(output, "in memory cannot be traced on Dask", [open_run(EXAMPLE_RUN).read(0)], workers=1)


def test_a_scheduler_without_workers(tmp_path, output, monkeypatch):
    monkeypatch.setattr(clusters, "WORKER_WAIT_SECONDS", 0.3)
    with ExternalCluster(tmp_path, workers=0) as cluster:
        assert_refused(output, "has had no workers", client=cluster.client)


def test_workers_with_another_version(output, shared_cluster, monkeypatch):
    version = hbt_db.__version__
    monkeypatch.setattr(hbt_db, "__version__", "99.0")
    message = f"has hbt-db version {version}, but this process has version 99.0"
    assert_refused(output, message, client=shared_cluster.client)


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs a path that differs by process")
def test_workers_without_the_input(output, shared_cluster, monkeypatch):
    monkeypatch.chdir(EXAMPLE_RUN.parent)
    run = Path("/proc/self/cwd", EXAMPLE_RUN.name)
    assert_refused(
        output, r"cannot read these input files.*\n.*shared file", run, client=shared_cluster.client
    )


def test_runs_and_snapshots_without_groups(tmp_path, output, shared_cluster):
    for name in ("snapshot_010.hdf5", "snapshot_011.hdf5"):
        shutil.copy(EXAMPLE_RUN / name, tmp_path)
    assert_refused(output, "needs its own FoF groups, but the run has none", tmp_path, workers=1)
    shutil.copy(EXAMPLE_RUN / "fof_subhalo_tab_011.hdf5", tmp_path)
    with pytest.raises(HbtError, match=r"snapshot_010.hdf5: has no FoF groups"):
        hbt_db.trace(tmp_path, output, client=shared_cluster.client)


def test_a_readers_doubts_reach_the_user(tmp_path, output, shared_cluster):
    writers.arepo(tmp_path / "run", [with_baryons(23)], writers.Style(ids="u8", mass_table=False))
    with h5py.File(next((tmp_path / "run").glob("snap*.hdf5")), "r+") as file:
        del file["PartType0/InternalEnergy"]
    with pytest.warns(HbtWarning, match="its gas has no thermal energies"):
        hbt_db.trace(tmp_path / "run", output, client=shared_cluster.client)


def test_one_label_for_all_is_warned_of(tmp_path, output, shared_cluster):
    few = as_output(20, groups=lambda p: np.zeros(len(p), int)).take(np.arange(2000))
    writers.swift(tmp_path / "run", [few], writers.Style())
    with pytest.warns(HbtWarning, match="every particle has the same group label, 1"):
        hbt_db.trace(tmp_path / "run", output, client=shared_cluster.client)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (
            "_BYTES_PER_HOST_PARTICLE",
            r"the largest host must fit one worker, but host 0 has [\d,]+ particles",
        ),
        ("_BYTES_PER_SLICE_PARTICLE", r"each of 2 workers would take 16,384 particles"),
    ],
)
def test_too_little_memory(output, shared_cluster, monkeypatch, cost, message):
    monkeypatch.setattr(vetting, cost, 10**12)
    with pytest.raises(HbtError, match=message):
        hbt_db.trace(EXAMPLE_RUN, output, snapshots=23, client=shared_cluster.client)
