"""particle_store=folder gives the same catalogue as one file does."""

import os
import shutil

import duckdb
import pyarrow.parquet as pq
import pytest

import hbt_db
from hbt_db import HbtError
from hbt_db.resources import EXAMPLE_RUN
from hbt_db.tracing.stores.folder import FolderStore
from tests.science import science_tables
from tests.tracing.runs import count

FOLDER = {"particle_store": "folder"}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("folder") / "c.duckdb"
    hbt_db.trace(EXAMPLE_RUN, path, snapshots="0:19", settings=FOLDER)
    return path


@pytest.fixture
def moved(original, tmp_path):
    """In a place whose name means something to SQL, to globs and to Hive."""
    return shutil.copytree(original.parent, tmp_path / "it's [a*]" / "snapshot=7") / original.name


def folder_of(path):
    return path.with_name(f"{path.name}.particles")


def listed_files(path):
    return {name for (name,) in hbt_db.open(path).sql("SELECT name FROM _particle_files").fetchall()}


@pytest.mark.slow
def test_a_moved_catalogue_is_extended_to_the_same_tables(moved, example_catalogue):
    catalogue = hbt_db.trace(EXAMPLE_RUN, moved, settings=FOLDER, threads=3)
    assert science_tables(moved) == science_tables(example_catalogue)
    assert catalogue.check() == []
    assert catalogue.tables.bound_particles.particle_ids.description.startswith("IDs of the bound")
    with duckdb.connect(moved, read_only=True) as connection:
        assert connection.sql("SELECT count(*) FROM bound_particles").fetchone() == (0,)
    assert {file.name for file in folder_of(moved).iterdir()} == listed_files(moved)
    [state] = folder_of(moved).glob("*-state-0023-*")
    assert "bound_ids" not in pq.ParquetFile(state).schema_arrow.names


def test_the_store_may_change_midway(moved, example_catalogue):
    hbt_db.trace(EXAMPLE_RUN, moved, snapshots=":21")
    hbt_db.trace(EXAMPLE_RUN, moved, settings=FOLDER)
    assert science_tables(moved) == science_tables(example_catalogue)


def test_commands_that_need_lists_find_them(moved, example_catalogue, tmp_path):
    answers = []
    for k, path in enumerate([moved, shutil.copy(example_catalogue, tmp_path / "file.duckdb")]):
        catalogue = hbt_db.open(path)
        catalogue.import_finder(EXAMPLE_RUN, finder="subfind", snapshots="19")
        catalogue.match("subfind")
        catalogue.export("parquet", tmp_path / f"export{k}")
        exported = pq.read_table(
            tmp_path / f"export{k}/bound_particles.parquet", filters=[("snapshot", "=", 19)]
        )
        matches = catalogue.sql("FROM matches ORDER BY ALL").fetchall()
        answers.append((matches, exported.sort_by("track_id").to_pylist()))
    assert answers[0] == answers[1] and all(answers[0])


def test_a_renamed_catalogue_reads_its_folder_but_does_not_write_to_it(moved):
    copy = shutil.copy(moved, moved.with_name("copy.duckdb"))
    assert science_tables(copy) == science_tables(moved)
    with pytest.raises(HbtError, match=r"under the name copy\.duckdb\.particles"):
        hbt_db.trace(EXAMPLE_RUN, copy, settings=FOLDER)
    folder_of(moved).rename(folder_of(copy))
    assert hbt_db.trace(EXAMPLE_RUN, copy, snapshots=":20", settings=FOLDER).check() == []


def test_without_its_folder_only_the_lists_are_refused(moved):
    n_lists = count(moved, "bound_particles")
    shutil.rmtree(folder_of(moved))
    catalogue = hbt_db.open(moved)
    assert catalogue.info()["rows"]["bound_particles"] == n_lists
    for needs_lists in (
        lambda: catalogue.sql("FROM bound_particles"),
        lambda: catalogue.particles(19, track_id=0),
        catalogue.check,
        lambda: hbt_db.trace(EXAMPLE_RUN, moved),
    ):
        with pytest.raises(HbtError, match=r"^[^\n]*c\.duckdb: its particle lists are in a folder"):
            needs_lists()


def test_a_file_that_is_cut_short_spoils_only_its_own_snapshot(moved):
    [file] = folder_of(moved).glob("*-lists-0000-*")
    os.truncate(file, file.stat().st_size // 2)
    catalogue = hbt_db.open(moved)
    lists = "SELECT sum(len(particle_ids)) FROM bound_particles WHERE snapshot = 19"
    bound = "SELECT sum(n_bound) FROM subhaloes WHERE snapshot = 19"
    assert catalogue.sql(lists).fetchall() == catalogue.sql(bound).fetchall()
    with pytest.raises(HbtError, match=file.name):
        catalogue.check()


def test_files_that_were_never_committed_are_ignored_and_then_removed(moved, example_catalogue, monkeypatch):
    class Killed(BaseException):
        pass

    def die(*arguments, **keywords):
        raise Killed

    (folder_of(moved) / "notes.txt").write_text("mine")
    before = science_tables(moved)
    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(FolderStore, "save_state", die)
        patch.setattr("hbt_db.tracing.writer.Writer.finish", die)
        hbt_db.trace(EXAMPLE_RUN, moved, settings=FOLDER)
    assert list(folder_of(moved).glob("*-lists-0020-*"))
    assert science_tables(moved) == before
    hbt_db.trace(EXAMPLE_RUN, moved, settings=FOLDER)
    assert science_tables(moved) == science_tables(example_catalogue)
    assert {file.name for file in folder_of(moved).iterdir()} == listed_files(moved) | {"notes.txt"}


def test_a_new_catalogue_spares_the_files_of_one_that_had_its_name(moved):
    old = moved.rename(moved.with_name("old.duckdb"))
    before = science_tables(old)
    with pytest.warns(hbt_db.HbtWarning, match="already holds files"):
        hbt_db.trace(EXAMPLE_RUN, moved, snapshots="18:19", settings=FOLDER)
    assert science_tables(old) == before
