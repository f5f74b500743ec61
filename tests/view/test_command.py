"""The explore command and its refusals, which need no browser."""

import shutil

import duckdb
import numpy as np
import pytest
from typer.testing import CliRunner

import hbt_db
from hbt_db.cli.app import app
from hbt_db.errors import HbtError
from hbt_db.store.index import TREE_TABLES


def explore(*arguments):
    return CliRunner().invoke(app, ["explore", *map(str, arguments)], catch_exceptions=False).output


def test_the_command_writes_one_file_and_leaves_the_catalogue_alone(example, tmp_path):
    before = example.path.read_bytes()
    page = tmp_path / "new folder" / "tree.html"

    said = explore(example.path, "track_id=3", "colour=hosts.m200c", "-o", page)

    assert "the tree of track 3" in said and page.as_uri() in said
    assert list(page.parent.iterdir()) == [page]
    assert example.path.read_bytes() == before
    assert str(example.explore(np.float64(3))) in said


@pytest.mark.parametrize("colour", ["role", "fate"])
def test_every_colour_of_the_menu_can_be_asked_for(example, tmp_path, colour):
    explore(example.path, f"colour={colour}", "-o", tmp_path / "tree.html")
    assert f'"colour":"{colour}"' in (tmp_path / "tree.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("parameter", "message"),
    [
        ("track_id=99999", "no track 99999"),
        ("track_id=1.5", "not the number of a track"),
        ("track_id=1; DROP TABLE tracks", "not the number of a track"),
        (f"track_id={2**70}", "not the number of a track"),
        ("track=3", "Give track_id=N"),
        ("colour=vmax", "Did you mean v_max"),
        ("colour=m_star", "no values of 'm_star'"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(example, tmp_path, parameter, message):
    with pytest.raises(HbtError, match=message):
        explore(example.path, parameter, "-o", tmp_path / "tree.html")
    assert not list(tmp_path.iterdir())


def test_a_page_never_replaces_a_catalogue(example, tmp_path):
    copy = shutil.copy(example.path, tmp_path / "copy.duckdb")
    with pytest.raises(HbtError, match=r"End it with \.html"):
        explore(copy, "-o", copy)
    assert hbt_db.open(copy).check() == []


def test_a_trace_that_was_cut_short_has_the_same_tree(example, tmp_path):
    copy = shutil.copy(example.path, tmp_path / "copy.duckdb")
    with duckdb.connect(copy) as connection:
        connection.execute("; ".join(f"DELETE FROM {table}" for table in TREE_TABLES))
    assert str(hbt_db.open(copy).explore()) == str(example.explore())


def test_a_catalogue_with_no_subhaloes_is_refused(story):
    story.add_halo(5)
    story.add_halo(4)
    story.snapshot()
    with pytest.raises(HbtError, match="no subhaloes"):
        story.trace().catalogue.explore()
