"""However the pass is run, it gives the same rows."""

import os
import signal
import subprocess
import sys

import pytest

from hbt_db.errors import HbtError
from hbt_db.measure import regions, sites, tasks
from hbt_db.measure.summary import describe_measured
from hbt_db.snapshots.file_run import FileRun
from tests.compare.reference import rows
from tests.measure import raw

TABLES = (
    "profiles",
    "sizes",
    "halo_properties",
    "galaxies",
    "star_births",
    "environments",
    "orphan_cores",
    "infalls",
)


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


def drag(particles):
    """A sum whose rounding depends on the particles' order."""
    return (particles["vx"] * particles["mass"]).sum()


def test_regions_give_the_rows_of_whole_snapshots(hydro, measured_hydro, monkeypatch, tmp_path):
    """They start far too narrow, so each must widen itself and find strays."""
    hydro.add_property("whole", drag, radius="r200c", snapshots=31)
    sizes, read = [], regions.Region.read

    def counted(region, team):
        sizes.append(len((snapshot := read(region, team)).particles))
        return snapshot

    monkeypatch.setattr(regions.Region, "read", counted)
    monkeypatch.setattr(tasks, "_MOST_WHOLE", 3_000_000)
    monkeypatch.setattr(tasks, "_BYTES_SHELVED", 10**9)  # so that they go through files
    monkeypatch.setattr(sites, "_REACH_OVER_R_HALF", 0)
    tables = "profiles,sizes,halo_properties,galaxies,infalls"
    hydro.measure(only=tables, snapshots="21:31", scratch=tmp_path / "scratch")
    hydro.add_property("cut", drag, radius="r200c", snapshots=31)
    assert len(sizes) > 8 and max(sizes) < len(raw.snapshot(31)[1]) / 2
    hydro.measure(only="environments", snapshots=31)
    monkeypatch.undo()
    hydro.measure()

    assert contents(hydro) == contents(measured_hydro)
    assert rows(hydro.path, "SELECT bool_and(whole = cut) FROM properties") == [(True,)]
    assert not list((tmp_path / "scratch").iterdir())


def test_regions_of_a_snapshot_with_nothing_to_measure(hydro, monkeypatch):
    """The first has no orphans."""
    monkeypatch.setattr(tasks, "_MOST_WHOLE", 3_000_000)
    assert hydro.measure(only="orphan_cores", snapshots=7) == [7]
    assert rows(hydro.path, "SELECT name, snapshot FROM measured") == [("orphan_cores", 7)]
    assert describe_measured(hydro.path, []) == "The catalogue now holds:\n  orphan_cores: snapshots 7"


def test_a_host_too_large_for_the_memory_is_refused(hydro, monkeypatch):
    monkeypatch.setattr(tasks, "_BYTES_PER_PARTICLE", 10**7)
    with pytest.raises(HbtError, match=r"snapshot_007.*largest host(?s:.*)--memory"):
        hydro.measure(memory="2GB")
    assert rows(hydro.path, "FROM measured") == []


def test_on_dask(hydro, measured_hydro, monkeypatch):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with distributed.Client(host="127.0.0.1", protocol="tcp://", **options) as client:
        hydro.measure(client=client, snapshots="7:26")
        with monkeypatch.context() as in_regions:
            in_regions.setattr(tasks, "_MOST_WHOLE", 6_000_000)
            hydro.measure(client=client)
        hydro.add_property("n", lambda particles: len(particles["x"]), client=client, snapshots="21:31")
        with pytest.raises(HbtError, match=r"failed on track \d+ in snapshot (7|14)"):
            hydro.add_property("bad", lambda particles: 1 / 0, client=client)

    assert contents(hydro) == contents(measured_hydro)
    joined = "SELECT bool_and(n = n_bound) FROM properties JOIN subhaloes USING (snapshot, track_id)"
    assert rows(hydro.path, joined) == [(True,)]
