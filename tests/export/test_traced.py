"""Exports of catalogues that the engine wrote."""

import pytest

import hbt_db
from hbt_db.export import export
from hbt_db.resources import EXAMPLE_RUN
from tests.export.reading import READERS
from tests.export.truth import Truth, assert_export_is, links
from tests.export.ytree_checks import YTREE, assert_ytree_agrees


@pytest.fixture(scope="module")
def every_second(tmp_path_factory):
    path = tmp_path_factory.mktemp("sparse") / "sparse.duckdb"
    hbt_db.trace(EXAMPLE_RUN, path, snapshots="1:23:2", threads=1, progress=False)
    return path, Truth(path)


@pytest.fixture(scope="module")
def example_truth(example_catalogue):
    return Truth(example_catalogue)


@pytest.mark.parametrize("format", READERS)
def test_the_example(example_catalogue, example_truth, tmp_path, format):
    hbt_db.open(example_catalogue).export(format, tmp_path)
    assert len(assert_export_is(example_truth, tmp_path, format)) > 1000
    if format in YTREE:
        assert_ytree_agrees(example_truth, tmp_path, format)


@pytest.mark.parametrize("format", READERS)
def test_every_second_snapshot(every_second, tmp_path, format):
    catalogue, truth = every_second
    export(catalogue, format, tmp_path)
    nodes = assert_export_is(truth, tmp_path, format)
    assert (nodes.index.get_level_values("snapshot") == 2 * nodes.step + 1).all()


def test_a_fly_by_and_a_splinter(story, tmp_path):
    giant, visitor, fragment = story.add_halo(1500), story.add_halo(300), story.add_halo(100)
    story.add_halo(50)  # a bystander
    story.fall_in(fragment, into=giant, offset=(0, 0.03, 0), velocity=(0, 0, 0))
    story.snapshot()  # 0: the fragment is found as part of the giant
    story.fall_in(visitor, into=giant, offset=(0.3, 0, 0))
    story.snapshot()
    story.leave(visitor)
    story.leave(fragment, offset=(0, 0, 3))
    story.snapshot()
    traced = story.trace()
    host, guest, splinter = (traced.find(halo, 2).track_id for halo in (giant, visitor, fragment))
    assert traced.track(splinter).origin == "splinter"

    truth = Truth(traced.path)
    for format in READERS:
        summary = export(traced.path, format, tmp_path / format)
        nodes = assert_export_is(truth, tmp_path / format, format)
        assert links(nodes, "central")[1, guest] == (1, guest if format == "shark" else host)
        assert (2, splinter) not in links(nodes, "descendant").values()
        assert (summary.forests, summary.changes["splinter_links_cut"]) == (3, 1)
