"""A catalogue that is rewound equals one traced only that far, and goes on to equal one made in one go."""

import shutil

import pytest

import hbt_db
from hbt_db.resources import EXAMPLE_RUN
from tests.science import science_tables


@pytest.mark.parametrize("store", ["file", "folder"])
def test_rewinding_needs_no_snapshots_and_undoes_revivals(tmp_path, store):
    settings = {"particle_store": store, "min_bound": 32}
    run = shutil.copytree(EXAMPLE_RUN, tmp_path / "run")
    catalogue = hbt_db.trace(run, tmp_path / "cat.duckdb", settings=settings)
    in_one_go = science_tables(catalogue.path)
    shutil.rmtree(run)
    # There a track has merged, as it seems until it revives.
    [(last,)] = catalogue.sql("SELECT max(revival_snapshot) - 1 FROM _undone_links").fetchall()

    assert catalogue.rewind(last) == list(range(last + 1, 24))
    shorter = hbt_db.trace(EXAMPLE_RUN, tmp_path / "short.duckdb", snapshots=f"0:{last}", settings=settings)
    assert science_tables(catalogue.path) == science_tables(shorter.path)
    assert catalogue.check() == [] and catalogue.rewind(last) == []
    hbt_db.trace(EXAMPLE_RUN, catalogue.path, settings=settings)
    assert science_tables(catalogue.path) == in_one_go


def test_without_particle_lists_the_state_is_found_again(tmp_path):
    settings = {"particle_lists": "none"}
    catalogue = hbt_db.trace(EXAMPLE_RUN, tmp_path / "cat.duckdb", snapshots="0:12", settings=settings)
    in_one_go = science_tables(catalogue.path)
    catalogue.rewind(7)
    hbt_db.trace(EXAMPLE_RUN, catalogue.path, snapshots="0:12", settings=settings)
    assert science_tables(catalogue.path) == in_one_go
    assert list(tmp_path.iterdir()) == [catalogue.path]


def test_a_snapshot_that_was_not_traced_is_refused(tmp_path, example_catalogue):
    copy = shutil.copy(example_catalogue, tmp_path)
    with pytest.raises(hbt_db.HbtError, match="snapshot 40 was not traced"):
        hbt_db.open(copy).rewind(40)
    assert science_tables(copy) == science_tables(example_catalogue)
