"""The classes of hbt_db.orm, against SQL on the tables that they map."""

import gc
import pickle
from collections import defaultdict
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa
from sqlalchemy.orm import aliased, selectinload

import hbt_db
from hbt_db.orm import Galaxy, Host, Snapshot, Subhalo, Track
from hbt_db.store.connection import writing

EDGES = """
SELECT l.snapshot, l.track_id, descendant_snapshot, descendant_track_id, kind, m_bound
FROM links AS l JOIN subhaloes USING (snapshot, track_id)
"""
LEVELS = "SELECT snapshot, track_id, ancestor_track_id, levels, rank FROM sat_of_sat NATURAL JOIN subhaloes"

# For each relationship of a subhalo: its key and the key of each relative, in order.
RELATIVES = {
    "descendant": f"SELECT #1, #2, #3, #4 FROM ({EDGES}) WHERE kind <> 'splinter'",
    "progenitors": f"""SELECT #3, #4, #1, #2 FROM ({EDGES}) WHERE kind <> 'splinter'
                       ORDER BY kind = 'merger', m_bound DESC, track_id""",
    "splinters": f"SELECT #1, #2, #3, #4 FROM ({EDGES}) WHERE kind = 'splinter' ORDER BY 4",
    "parent": f"SELECT #1, #2, #1, #3 FROM ({LEVELS}) WHERE levels = 1",
    "ancestors": f"SELECT #1, #2, #1, #3 FROM ({LEVELS}) ORDER BY levels",
    "satellites": f"SELECT #1, #3, #1, #2 FROM ({LEVELS}) WHERE levels = 1 ORDER BY rank",
    "all_satellites": f"SELECT #1, #3, #1, #2 FROM ({LEVELS}) ORDER BY rank",
}


def keys(related):
    listed = related if isinstance(related, list) else [related]
    return [(subhalo.snapshot, subhalo.track_id) for subhalo in listed if subhalo is not None]


def relatives(catalogue, name):
    expected = defaultdict(list)
    for row in catalogue.sql(RELATIVES[name]):
        expected[row[:2]].append(row[2:])
    return expected


@contextmanager
def counted_queries():
    statements = []

    def note(connection, cursor, statement, *_):
        statements.append(statement)

    sa.event.listen(sa.Engine, "before_cursor_execute", note)
    yield statements
    sa.event.remove(sa.Engine, "before_cursor_execute", note)


@pytest.mark.parametrize("name", RELATIVES)
def test_a_relationship_loaded_for_all_subhaloes(universe, name):
    expected = relatives(universe, name)
    loaded = universe.session().scalars(sa.select(Subhalo).options(selectinload(getattr(Subhalo, name))))
    found = {(s.snapshot, s.track_id): keys(getattr(s, name)) for s in loaded}
    assert {key: value for key, value in found.items() if value} == expected != {}


@pytest.mark.parametrize("name", RELATIVES)
def test_a_relationship_loaded_at_first_use(universe, name):
    expected = relatives(universe, name)
    richest = max(expected, key=lambda key: len(expected[key]))
    lacking = next(key for key in universe.sql("SELECT #1, #2 FROM subhaloes") if key not in expected)
    for snapshot, track_id in (richest, lacking):
        assert keys(getattr(universe.subhalo(track_id, snapshot), name)) == expected[snapshot, track_id]


@pytest.mark.slow
def test_walking_gives_every_link_whichever_branch_was_loaded_first(universe):
    descendants, progenitors = relatives(universe, "descendant"), relatives(universe, "progenitors")
    for subhalo in universe.session().scalars(sa.select(Subhalo).order_by(Subhalo.x)).all():
        [key] = keys(subhalo)
        assert keys(subhalo.descendant) == descendants[key]
        assert keys(subhalo.progenitors) == progenitors[key]


def test_the_main_branch_is_that_of_the_tree_even_through_a_birth_by_merger(universe):
    track_id, snapshot = universe.sql(
        """SELECT top.track_id, top.snapshot FROM tree_nodes AS top
           JOIN tree_nodes AS leaf ON leaf.node_id = top.main_leaf_id
           WHERE leaf.track_id <> top.track_id ORDER BY leaf.node_id - top.node_id DESC"""
    ).fetchone()
    tree = universe.query("progenitors", track_id=track_id, snapshot=snapshot).pandas()
    expected = list(tree[tree.on_main_branch][["snapshot", "track_id"]].itertuples(index=False, name=None))
    assert keys(universe.subhalo(track_id, snapshot).main_branch) == expected


def test_a_walk_along_a_branch_does_not_query_at_each_step(universe):
    track_id, first, length = universe.sql(
        "SELECT track_id, birth_snapshot, n_snapshots FROM tracks WHERE fate = 'alive' ORDER BY 3 DESC"
    ).fetchone()
    step, last = universe.subhalo(track_id, first), universe.subhalo(track_id)
    with counted_queries() as statements:
        steps = 0
        while step is not None:
            step = step.descendant
            steps += 1
    assert (steps, len(statements)) == (length, 3) and length > 10
    with counted_queries() as statements:
        history = [(s.redshift, s.host and s.host.m_fof, len(s.progenitors)) for s in last.main_branch]
    assert (len(history), len(statements)) == (length, 7)


def test_hosts_tracks_and_snapshots(universe, tables):
    session = universe.session()
    wanted = (Host.central, Host.subhaloes, Host.satellites)
    for host in session.scalars(sa.select(Host).options(*map(selectinload, wanted))):
        members = [s for s in tables.subhaloes if (s.snapshot, s.host_id) == (host.snapshot, host.host_id)]
        members.sort(key=lambda s: s.rank)
        assert keys(host.subhaloes) == keys(members) == keys(host.central) + keys(host.satellites)
        assert all(subhalo.host is host for subhalo in host.subhaloes)
    assert session.scalar(sa.select(Subhalo).filter_by(host_id=None)).host is None

    wanted = (Track.subhaloes, Track.events, Track.progenitors)
    for track in session.scalars(sa.select(Track).options(*map(selectinload, wanted))).all():
        links = [link for link in tables.links if link.descendant_track_id == track.track_id]
        assert keys(track.subhaloes) == sorted(
            keys([s for s in tables.subhaloes if s.track_id == track.track_id])
        )
        assert track.subhaloes[0].track is track and track.events[0].kind == "birth"
        assert {t.track_id for t in track.progenitors} == {k.track_id for k in links if k.kind == "merger"}
        assert all(other.descendant is track for other in track.progenitors)
        origin = [track.origin_track.track_id] if track.origin_track else []
        assert origin == [link.track_id for link in links if link.kind == "splinter"]

    epoch = session.get(Snapshot, np.int32(7))
    assert keys(epoch.subhaloes) == sorted(keys([s for s in tables.subhaloes if s.snapshot == 7]))
    assert len(epoch.hosts) == sum(host.snapshot == 7 for host in tables.hosts)
    assert epoch.subhaloes[0].redshift == epoch.redshift > 0


def test_relationships_join_and_numpy_values_filter(universe):
    later = aliased(Subhalo)
    growing = (
        sa.select(Subhalo.snapshot, Subhalo.track_id)
        .join(Subhalo.descendant.of_type(later))
        .where(later.m_bound > np.float32(1.5) * Subhalo.m_bound, Subhalo.redshift < np.float64(1))
        .where(Subhalo.snapshot.in_(np.arange(20)))
    )
    expected = universe.sql(
        """SELECT l.snapshot, l.track_id FROM links AS l JOIN subhaloes AS s USING (snapshot, track_id)
           JOIN subhaloes AS d ON (d.snapshot, d.track_id) = (descendant_snapshot, descendant_track_id)
           JOIN snapshots AS e ON e.snapshot = l.snapshot
           WHERE kind <> 'splinter' AND d.m_bound > 1.5 * s.m_bound AND redshift < 1 AND l.snapshot < 20"""
    )
    with universe.session() as session:
        assert sorted(session.execute(growing)) == sorted(expected) != []
        assert len(pd.read_sql(growing, session.connection())) == len(expected)


def test_a_subhalo_has_its_row_and_its_particles(example_catalogue):
    catalogue = hbt_db.open(example_catalogue)
    row = catalogue.sql("FROM subhaloes ORDER BY snapshot DESC, m_bound DESC").arrow().to_pylist()[0]
    subhalo = catalogue.subhalo(np.int64(row["track_id"]))
    assert {name: getattr(subhalo, name) for name in row} == row
    assert subhalo == catalogue.subhalo(row["track_id"], row["snapshot"]) != subhalo.main_progenitor
    assert len(subhalo.particle_ids) == subhalo.n_bound and subhalo.particle_ids[0] == subhalo.most_bound_id
    assert subhalo.particles()["mass"].sum() == pytest.approx(subhalo.m_bound, rel=1e-5)
    assert len(subhalo.host.particles()["mass"]) == subhalo.host.n_particles
    assert "[Msun/h]" in Subhalo.m_bound.__doc__


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((4,), "no track 4.\nChoose track_id= from: 3"),
        ((3, 5), "not resolved in snapshot 5"),
        ((3.5,), "whole number"),
    ],
)
def test_a_subhalo_that_is_not_there(universe, arguments, message):
    with pytest.raises(hbt_db.HbtError, match=message):
        universe.subhalo(*arguments)


def test_a_session_hears_of_what_is_not_measured(universe):
    with pytest.warns(hbt_db.HbtWarning, match="galaxies have not been measured"):
        assert universe.session().scalars(sa.select(Galaxy).filter_by(snapshot=3)).all() == []


def test_a_session_changes_nothing(copy):
    before = copy.read_bytes()
    with hbt_db.open(copy).session() as session:
        with pytest.raises(hbt_db.HbtError, match="read-only"):
            session.execute(sa.delete(Track))
        subhalo = session.scalar(sa.select(Subhalo).limit(1))
        mass, subhalo.m_bound = subhalo.m_bound, 0
        with pytest.raises(hbt_db.HbtError, match="read-only"):
            session.commit()
        session.rollback()
        assert subhalo.m_bound == mass
    assert copy.read_bytes() == before


def test_objects_outlive_their_block_lock_nobody_out_and_see_what_is_measured(copy):
    catalogue = hbt_db.open(copy)
    with catalogue.session() as session:
        half_read = iter(session.scalars(sa.select(Subhalo).filter_by(snapshot=3)))
        subhalo = next(half_read)
        assert subhalo.m_star is None and not hasattr(subhalo, "mine")
        with writing(copy) as connection:
            key = f"3 AS snapshot, {subhalo.track_id} AS track_id"
            connection.execute(
                f"""ALTER TABLE properties ADD COLUMN mine DOUBLE; ALTER TABLE properties ADD m_bound DOUBLE;
                    INSERT INTO properties BY NAME SELECT {key}, 4 AS mine, 5 AS m_bound;
                    INSERT INTO galaxies BY NAME
                    SELECT {key}, 1 AS n_star, 0 AS n_gas, 7 AS m_star, 0 AS m_gas, 0 AS m_black_hole"""
            )
        assert session.scalar(sa.select(Subhalo).join(Subhalo.galaxy).where(Galaxy.m_star > 6)) is subhalo
    del session, half_read
    gc.collect()
    assert subhalo.m_star == subhalo.galaxy.m_star == 7 and subhalo.halo_properties is None
    assert subhalo.mine == 4 and "mine" in dir(subhalo) and subhalo.progenitors[0].mine is None
    assert subhalo.properties == {"mine": 4, "m_bound": 5} and subhalo.m_bound > 5


def test_objects_can_be_sent_to_another_process(universe):
    subhalo = universe.subhalo(5)
    sent, track, epoch = pickle.loads(pickle.dumps([subhalo, subhalo.track, subhalo.epoch]))
    assert (sent, track, epoch) == (subhalo, subhalo.track, subhalo.epoch)
    assert [step.m_bound for step in sent.main_branch] == [step.m_bound for step in subhalo.main_branch]
