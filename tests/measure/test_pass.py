"""However the pass is run, it gives the same rows."""

import os
import signal
import subprocess
import sys

import pytest

from hbt_db.errors import HbtError
from hbt_db.snapshots.file_run import FileRun
from tests.compare.reference import rows
from tests.measure import raw

TABLES = ("profiles", "sizes", "halo_properties", "galaxies", "star_births")


def contents(catalogue):
    return {table: rows(catalogue.path, f"FROM {table} ORDER BY ALL") for table in TABLES}


@pytest.fixture
def reads(monkeypatch):
    """The snapshots that are read, each with its further fields."""
    seen, read = [], FileRun.read

    def counted(run, number, *arguments, fields=(), **options):
        seen.append((number, list(fields)))
        return read(run, number, *arguments, fields=fields, **options)

    monkeypatch.setattr(FileRun, "read", counted)
    return seen


def test_killed_and_repeated_on_one_thread(hydro, measured_hydro, tmp_path, reads):
    killer = tmp_path / "killer.py"
    killer.write_text(
        f"import os\ndef fatal(p): return p.snapshot == 26 and os.kill(os.getpid(), {signal.SIGKILL:d})\n"
    )
    command = [sys.executable, "-m", "hbt_db", "measure", hydro.path, "--properties", killer]
    assert subprocess.run(command, timeout=600, env=os.environ).returncode == -signal.SIGKILL
    done = {number for (number,) in hydro.sql("SELECT snapshot FROM measured").fetchall()}
    assert {7, 14} <= done <= {7, 14, 21}

    assert hydro.measure(threads=1) == raw.NUMBERS

    assert [number for number, _ in reads] == [number for number in raw.NUMBERS if number not in done]
    assert contents(hydro) == contents(measured_hydro)
    assert hydro.check() == []


def test_only_what_is_asked_for_is_read_and_done(hydro, measured_hydro, reads):
    hydro.measure(only="sizes", snapshots=14)
    hydro.measure(only=["sizes"], snapshots=14)
    assert reads == [(14, [])]
    assert [table for table, found in contents(hydro).items() if found] == ["sizes"]

    hydro.measure(threads=3)
    hydro.measure(snapshots="21:26", again=True)
    assert [number for number, _ in reads] == [14, *raw.NUMBERS, 21, 26]
    assert contents(hydro) == contents(measured_hydro)
    with pytest.raises(HbtError, match=r"'galaxy' is nothing(?s:.*)galaxies"):
        hydro.measure(only="sizes,galaxy")


def test_on_dask(hydro, measured_hydro):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with distributed.Client(host="127.0.0.1", protocol="tcp://", **options) as client:
        hydro.measure(client=client)
        hydro.add_property("n", lambda particles: len(particles["x"]), client=client, snapshots="21:31")
        with pytest.raises(HbtError, match=r"failed on track \d+ in snapshot 7"):
            hydro.add_property("bad", lambda particles: 1 / 0, client=client)

    assert contents(hydro) == contents(measured_hydro)
    joined = "SELECT bool_and(n = n_bound) FROM properties JOIN subhaloes USING (snapshot, track_id)"
    assert rows(hydro.path, joined) == [(True,)]
