"""`branch_history` for many tracks and any finder, and `columns=`."""

import duckdb
import numpy as np
import pytest

import hbt_db
from hbt_db.store.connection import writing
from tests.catalogue.truth import View, assert_rows, distance, key
from tests.catalogue.universe import PEER


def test_many_tracks_give_the_history_of_each_in_turn(universe, copy):
    expected = [row for track in (3, 9, 61) for row in universe.query("branch_history", track_id=track)]
    for given in ([61, 3, 9, 3], np.array([3, 9, 61]), "3,9,61"):
        assert universe.query("branch_history", track_id=given).fetchall() == expected
    with duckdb.connect(copy, read_only=True) as plain:
        assert plain.sql("FROM branch_history([61, 3, 9])").fetchall() == expected


def test_an_imported_finders_history(universe, tables):
    view = View(tables, PEER)
    tracks = sorted(view.lives)[:12]
    centrals = {(s.snapshot, s.host_id): s.track_id for s in view.subhaloes if s.rank == 0}
    expected = []
    for s in (s for track in tracks for s in view.lives[track]):
        host = view.host.get((s.snapshot, s.host_id))
        place = (centrals[s.snapshot, s.host_id], host.m200c, distance(s, host)) if host else (None,) * 3
        expected.append((*key(s), s.m_bound, *place, None, s.vx))
    history = universe.query("branch_history", track_id=tracks, finder=PEER, columns="vx")
    assert_rows(history, "snapshot track_id m_bound central_track_id host_m200c distance events vx", expected)
    with pytest.raises(hbt_db.HbtError, match="no track 3"):
        universe.query("branch_history", track_id=3, finder=PEER)


def test_columns_are_added_without_reordering_the_rows(universe, tables):
    view = View(tables)
    for name, parameters in (("progenitors", {"track_id": 5}), ("host_hierarchy", {"snapshot": 20})):
        bare = universe.query(name, **parameters)
        snapshots = bare["snapshot"] if "snapshot" in bare.columns else [20] * len(bare)
        expected = [
            (*row, view.at[snapshot, track].x, None)
            for row, snapshot, track in zip(bare, snapshots, bare["track_id"], strict=True)
        ]
        wider = universe.query(name, **parameters, columns=["x", "m_bound", "m_star"])
        assert wider.fetchall() == expected
        assert wider.units == bare.units | {"x": "comoving Mpc/h", "m_star": "Msun/h"}


def test_a_history_shows_the_users_properties_whatever_they_are_called(copy):
    with writing(copy) as connection:
        connection.execute(
            """ALTER TABLE properties ADD "order" DOUBLE; ALTER TABLE properties ADD "Distance" DOUBLE;
               ALTER TABLE properties ADD x DOUBLE; COMMENT ON COLUMN properties.Distance IS 'Mine [kpc]';
               INSERT INTO properties VALUES (3, 3, 1, 2, 3)"""
        )
    history = hbt_db.open(copy).query("branch_history", track_id=3, columns="x")
    assert history.columns[-4:] == ["x", "order", "properties.Distance", "properties.x"]
    assert [row[-3:] for row in history][:3] == [(None,) * 3, (1, 2, 3), (None,) * 3]
    assert (history.units["distance"], history.units["properties.Distance"]) == ("comoving Mpc/h", "kpc")


@pytest.mark.parametrize(
    ("name", "columns", "message"),
    [
        ("host_hierarchy", "m_str", "Did you mean m_star"),
        ("host_hierarchy", ['x" FROM links --'], "no column x"),
        ("host_hierarchy", 3, "no column 3"),
        ("host_mass_function", "x", "rows are not subhaloes"),
    ],
)
def test_columns_that_cannot_be_added(universe, name, columns, message):
    with pytest.raises(hbt_db.HbtError, match=message):
        universe.query(name, columns=columns)
