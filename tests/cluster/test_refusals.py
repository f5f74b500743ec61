import errno
import itertools
import os
import socket
import warnings
from pathlib import Path

import pytest
from distributed import Client

import hbt_db
from hbt_db import HbtError, HbtWarning
from hbt_db.engine.routing import sharing
from hbt_db.parallel import clusters, scratch
from hbt_db.parallel.opening import open_executor
from hbt_db.parallel.resources import Resources
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.snapshots import open_run
from hbt_db.tracing import stepping
from tests.cluster.external import ExternalCluster
from tests.cluster.runs import LATE
from tests.science import science_tables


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
        ({"memory": "plenty"}, "'plenty' is not a size"),
        ({"memory": "100MB"}, "leaves this process 100 MB, but it needs 600 MB"),
        ({"memory": "1GB", "workers": 3}, "shared with 3 workers"),
        ({"scratch": __file__}, "cannot be used for scratch files"),
    ],
)
def test_wrong_options(output, options, message):
    assert_refused(output, message, **options)


def test_a_closed_client(output, shared_cluster):
    client = Client(shared_cluster.address, set_as_default=False)
    client.close()
    assert_refused(output, "not an open, blocking Dask client", client=client)


def test_snapshots_in_memory(output):
    assert_refused(output, "in memory cannot be used on Dask", [open_run(EXAMPLE_RUN).read(0)], workers=1)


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
    assert_refused(output, r"cannot read the input files.*\n.*shared file", run, client=shared_cluster.client)


def test_a_worker_s_warnings_reach_the_user(output, shared_cluster):
    with (
        open_executor(Resources(client=shared_cluster.client), output, check=int) as executor,
        pytest.warns(HbtWarning, match="a doubt"),
    ):
        executor.map(lambda text, team: warnings.warn(text, HbtWarning, stacklevel=1), ["a doubt"])


def test_a_host_too_large_for_the_limit_loses_nothing(output, late_tables, monkeypatch):
    hbt_db.trace(EXAMPLE_RUN, output, snapshots="14:20")
    with monkeypatch.context() as patch:
        patch.setattr(stepping, "BYTES_TO_UNBIND", 10**7)
        patch.setattr(sharing, "_BYTES_PER_MEMBER", 10**7)
        with pytest.raises(
            HbtError, match=r"021.hdf5: host 0 has [\d,]+ particles, which need .*\n.*--memory"
        ):
            hbt_db.trace(EXAMPLE_RUN, output, snapshots=LATE, memory="1GB")
    assert [file.name for file in output.parent.iterdir()] == [output.name]
    hbt_db.trace(EXAMPLE_RUN, output, snapshots=LATE)
    assert science_tables(output) == late_tables


def test_a_full_scratch_disk_loses_nothing(output, late_tables, monkeypatch):
    def write_until_full(*arguments):
        if next(writes) > 30:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        write(*arguments)

    write, writes, folder = scratch._write, itertools.count(), output.parent / "scratch"
    with monkeypatch.context() as patch, pytest.raises(HbtError, match=r"scratch files \(No space left"):
        patch.setattr(scratch, "_write", write_until_full)
        patch.setattr(stepping, "BYTES_WHOLE", 10**9)
        hbt_db.trace(EXAMPLE_RUN, output, snapshots=LATE, scratch=folder, threads=1)
    assert not list(folder.iterdir())
    assert hbt_db.open(output).sql("SELECT count(*) BETWEEN 1 AND 9 FROM snapshots").fetchone() == (True,)
    hbt_db.trace(EXAMPLE_RUN, output, snapshots=LATE)
    assert science_tables(output) == late_tables
