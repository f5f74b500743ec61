"""An export is whole and right, or it is refused and leaves the folder as it was."""

import json
import resource
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from hbt_db.errors import HbtError
from hbt_db.export import export, light_cone, selection, trees
from hbt_db.export import run as described
from hbt_db.export.job import FORMATS
from hbt_db.store.connection import writing
from hbt_db.store.drafting import workspace
from tests.export.catalogues import Script, every_turn
from tests.export.truth import identified


def contents(folder):
    return {file.name: file.is_file() and file.read_bytes() for file in folder.iterdir()}


def altered(catalogue, folder, statement):
    copy = shutil.copy(catalogue, folder)
    with writing(copy) as connection:
        connection.execute(statement)
    return copy


def run_command(*arguments, **options):
    command = [sys.executable, "-c", "from hbt_db.cli import main; main()", "export", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, **options)


@pytest.mark.parametrize(
    ("format", "options", "message"),
    [
        ("sage", {}, "Choose from lhalotree, "),
        ("shark", {"files": 0}, "whole number"),
        ("shark", {"files": 6}, "only 5"),
        ("consistent-trees", {"files": 2}, "cubic"),
        ("parquet", {"files": 2}, "applies to lhalotree"),
        ("shark", {"track_ids": True}, "applies to lhalotree"),
        ("shark", {"tracks": [3, 99, 2**62]}, f"no track 99, {2**62}.\nIts tracks run from 0 to 10"),
        ("shark", {"tracks": []}, "one or more values"),
        ("shark", {"tracks": "1; DROP TABLE hosts"}, "whole number"),
        ("shark", {"min_root_mass": float("nan")}, "min_root_mass cannot be nan"),
        ("parquet", {"min_root_mass": 1e15}, r"from 5.25e\+10 to 3.5e\+12 Msun/h"),
    ],
)
def test_bad_options(turns, tmp_path, format, options, message):
    with pytest.raises(HbtError, match=message):
        export(turns, format, tmp_path / "new/folder", **options)
    assert not contents(tmp_path)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("UPDATE simulation SET expanding = false", "not cosmological.*\n.*parquet"),
        ("UPDATE simulation SET box_size = NULL", "no periodic box"),
        ("DELETE FROM links WHERE track_id = 3", "hbt-db check"),
        ("UPDATE hosts SET central_track_id = 1 WHERE snapshot = 7", "hbt-db check"),
        ("UPDATE subhaloes SET v_max = 'nan' WHERE track_id = 9", "nan does not fit SubhaloVmax"),
        ("UPDATE subhaloes SET n_bound = n_bound << 21, m_bound = m_bound * 2 ** 21", "not fit SubhaloLen"),
    ],
)
def test_catalogues_that_cannot_be_trees(turns, tmp_path, statement, message):
    with pytest.raises(HbtError, match=message):
        export(altered(turns, tmp_path, statement), "gadget4", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_catalogue_without_subhaloes(tmp_path):
    catalogue = Script().snapshot(0).write(tmp_path / "cat.duckdb")
    with pytest.raises(HbtError, match="no subhaloes"):
        export(catalogue, "lhalotree", tmp_path / "out")
    assert tmp_path / "out/subhaloes.parquet" in export(catalogue, "parquet", tmp_path / "out").files


@pytest.mark.parametrize(
    ("format", "largest"), [("gadget4", 2**32 - 1), ("lhalotree", 2**63 - 1), ("lhalotree-hdf5", 2**64 - 1)]
)
def test_particle_ids_are_never_truncated(turns, tmp_path, format, largest):
    update = "UPDATE subhaloes SET most_bound_id = {} WHERE track_id = 7"
    export(altered(turns, tmp_path, update.format(largest)), format, tmp_path / "fits")
    assert int(identified(tmp_path / "fits", format).most_bound_id[20, 7]) == largest
    if largest < 2**64 - 1:
        catalogue = altered(turns, tmp_path, update.format(largest + 1))
        with pytest.raises(HbtError, match=f"{largest + 1} does not fit.*\n.*--track-ids"):
            export(catalogue, format, tmp_path / "out")
        export(catalogue, format, tmp_path / "out", track_ids=True)
        assert identified(tmp_path / "out", format).most_bound_id[20, 7] == 7


def test_replacing_needs_asking_and_spares_other_files(turns, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    export(turns, "lhalotree", tmp_path, files=3)
    before = contents(tmp_path)
    with pytest.raises(HbtError, match="--overwrite"):
        export(turns, "shark", tmp_path)
    assert contents(tmp_path) == before
    summary = export(turns, "shark", tmp_path, overwrite=True)
    assert set(tmp_path.iterdir()) == {*summary.files, tmp_path / "notes.txt"}


def test_a_file_of_the_users_is_not_replaced(turns, tmp_path):
    (tmp_path / "sage.par").write_text("mine")
    with pytest.raises(HbtError, match=r"sage\.par: exists"):
        export(turns, "gadget4", tmp_path)
    with pytest.raises(HbtError, match="is a file"):
        export(turns, "gadget4", tmp_path / "sage.par", overwrite=True)
    assert contents(tmp_path) == {"sage.par": b"mine"}


@pytest.mark.parametrize("format", sorted(set(FORMATS) - {"duckdb"}))
def test_any_file_in_the_way_is_refused_before_the_work(history, tmp_path, monkeypatch, format):
    cone = {"min_redshift": 6, "max_redshift": 7, "radius": 0.5} if format == "light-cone" else {}
    files = export(history, format, tmp_path / "first", **cone).files
    for owner, name in (selection, "select_forests"), (described, "select_forests"), (light_cone, "_shells"):
        monkeypatch.setattr(owner, name, lambda job: pytest.fail("the work began"))
    for file in files[:: 20 if format == "parquet" else 1]:
        (mine := tmp_path / file.name).write_text("mine")
        with pytest.raises(HbtError, match=f"{file.name}: exists"):
            export(history, format, tmp_path, **cone)
        mine.unlink()


@pytest.mark.parametrize(("format", "name"), [("shark", "trees.tar.xz"), ("duckdb", "trees.zip")])
def test_an_export_does_not_pose_as_an_archive(turns, tmp_path, format, name):
    with pytest.raises(HbtError, match="not an archive"):
        export(turns, format, tmp_path / name)


def test_a_cone_is_not_emptied_by_contamination_that_is_not_known(history, tmp_path):
    unknown = altered(history, tmp_path, "UPDATE subhaloes SET m_boundary = NULL, m_bound_by_type = NULL")
    with pytest.raises(HbtError, match="does not record the mass in boundary"):
        export(unknown, "light-cone", tmp_path / "out", min_redshift=6, max_redshift=7, max_contamination=0)


def test_a_killed_draft_is_removed_and_a_running_one_is_not(turns, tmp_path):
    code = f"""import os, pathlib, hbt_db.store.drafting as d
with d.workspace(pathlib.Path({str(tmp_path)!r}), inside=True): os._exit(0)"""
    subprocess.run([sys.executable, "-c", code], check=True)
    assert len(list(tmp_path.iterdir())) == 1
    with workspace(tmp_path, inside=True) as running:
        export(turns, "shark", tmp_path)
        assert list(tmp_path.glob(".*")) == [running.parent]
    assert not list(tmp_path.glob(".*"))


def test_an_edited_record_removes_nothing_outside_the_folder(turns, tmp_path):
    (tmp_path / "kept").write_text("mine")
    (tmp_path / "out").mkdir()
    (tmp_path / "out/export.json").write_text(json.dumps({"files": ["../kept", str(tmp_path / "kept")]}))
    export(turns, "lhalotree", tmp_path / "out", overwrite=True)
    assert (tmp_path / "kept").read_text() == "mine"


@pytest.mark.parametrize(("owner", "name", "calls"), [(trees, "Forests", 1), (Path, "rename", 9)])
def test_an_interruption_keeps_the_earlier_export(turns, tmp_path, monkeypatch, owner, name, calls):
    export(turns, "lhalotree", tmp_path)
    before, original, count = contents(tmp_path), getattr(owner, name), iter(range(99))

    def interrupted(*arguments):
        if next(count) == calls:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(owner, name, interrupted)
    with pytest.raises(KeyboardInterrupt):
        export(turns, "gadget4", tmp_path, files=2, overwrite=True)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("format", FORMATS)
def test_a_full_disk(history, tmp_path, format):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    cone = {"min_redshift": 6, "max_redshift": 7, "radius": 0.5} if format == "light-cone" else {}
    export(history, format, tmp_path / "first", **cone)  # so that nothing is imported under the limit
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limits[1]))
    try:
        with pytest.raises(HbtError, match=r"out: cannot be written \(File too large\)"):
            export(history, format, tmp_path / "out", **cone)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not (tmp_path / "out").exists()


def test_the_command(tmp_path):
    catalogue = every_turn().write(tmp_path / "cat.duckdb")
    arguments = (catalogue, "--format", "shark", "-o", tmp_path / "out", "--track", 7, "--track", 9)
    done = run_command(*arguments, "--files", 2)
    assert done.returncode == 0 and "2 forests, 3 nodes" in done.stdout and "Writing 3 nodes" in done.stderr
    again = run_command(*arguments)
    assert again.returncode == 1 and "--overwrite" in again.stderr and "Traceback" not in again.stderr
