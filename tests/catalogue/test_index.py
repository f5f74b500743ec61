import numpy as np
import pytest
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from hbt_db import HbtError
from hbt_db.store.connection import transaction, writing
from hbt_db.store.index import rebuild_index
from tests.catalogue.truth import View, grouped, key
from tests.catalogue.universe import NUMBERS, Universe, load_tables, store


@pytest.fixture(scope="module", params=[1, 2])
def history(request, tmp_path_factory):
    return load_tables(store(tmp_path_factory.mktemp("index") / "c.duckdb", Universe(request.param).tables))


def test_nodes_are_numbered_as_a_recursive_walk_would(history):
    view, nodes = View(history), {key(n): n for n in history.tree_nodes}
    assert [n.node_id for n in history.tree_nodes] == list(range(len(history.subhaloes)))
    assert any(view.progenitors(life[0]) for life in view.lives.values()), "no birth from a merger"

    def number(subhalo):
        return nodes[key(subhalo)].node_id if subhalo else None

    for s in history.subhaloes:
        node, tree, descendant = nodes[key(s)], view.tree(s), view.descendant(s)
        assert list(map(number, tree)) == list(range(node.node_id, node.last_progenitor_id + 1))
        assert node.descendant_id == number(descendant)
        assert node.first_progenitor_id == number(next(iter(view.progenitors(s)), None))
        siblings = [*(view.progenitors(descendant) if descendant else [s]), None]
        assert node.next_progenitor_id == number(siblings[siblings.index(s) + 1])
        assert node.main_leaf_id == number(next(below for below in tree if not view.progenitors(below)))
        if not descendant:
            assert {nodes[key(below)].root_id for below in tree} == {node.node_id}


def test_forests_are_the_components_of_descendant_and_host_links(history):
    view, ids = View(history), {key(n): n.node_id for n in history.tree_nodes}
    edges = [(n.node_id, n.descendant_id) for n in history.tree_nodes if n.descendant_id is not None]
    for s in (s for s in history.subhaloes if s.host_id is not None):
        edges.append((ids[key(s)], ids[s.snapshot, view.host[s.snapshot, s.host_id].central_track_id]))
    n, labels = connected_components(coo_array((np.ones(len(edges)), np.transpose(edges))), directed=False)
    lowest = np.unique(labels, return_index=True)[1]
    assert 1 < n < len({node.root_id for node in history.tree_nodes})
    assert [node.forest_id for node in history.tree_nodes] == list(lowest[labels]) == sorted(lowest[labels])


def test_tracks_summarise_each_life(history):
    view, events = View(history), grouped(history.events, lambda e: (e.track_id, e.kind))
    assert [t.track_id for t in history.tracks] == sorted(view.lives)
    for track in history.tracks:
        life = view.lives[track.track_id]
        heaviest, fastest = max(life, key=lambda s: s.m_bound), max(life, key=lambda s: s.v_max)
        parent, heir = events[track.track_id, "birth"][0].other_track_id, view.descendant(life[-1])
        is_first_satellite = life[0].rank > 0 and not parent
        ended = "sunk" if events[track.track_id, "sinking"] else "disrupted"
        assert vars(track) == {
            "track_id": track.track_id,
            "birth_snapshot": life[0].snapshot,
            "last_snapshot": life[-1].snapshot,
            "fate": "alive" if life[-1].snapshot == NUMBERS[-1] else ended,
            "origin": "splinter" if parent else "phase_space" if is_first_satellite else "halo",
            "origin_track_id": parent,
            "descendant_track_id": heir and heir.track_id,
            "n_snapshots": len(life),
            "first_infall_snapshot": min((s.snapshot for s in life if s.rank > 0), default=None),
            "last_isolation_snapshot": max((s.snapshot for s in life if s.rank == 0), default=None),
            "m_peak": heaviest.m_bound,
            "m_peak_snapshot": heaviest.snapshot,
            "v_peak": fastest.v_max,
            "v_peak_snapshot": fastest.snapshot,
            "peak_is_limit": is_first_satellite,
        }


def test_the_index_does_not_depend_on_row_order_or_threads(copy, tables):
    with writing(copy) as connection:
        connection.execute("SET threads = 1")
        for table in ("subhaloes", "links", "events"):
            connection.execute(f"CREATE OR REPLACE TABLE {table} AS FROM {table} ORDER BY hash({table})")
        rebuild_index(connection)
    again = load_tables(copy)
    assert (again.tracks, again.tree_nodes) == (tables.tracks, tables.tree_nodes)


def test_a_loop_of_links_is_refused_and_the_old_index_kept(copy, tables):
    with writing(copy) as connection:
        connection.execute("UPDATE links SET descendant_track_id = track_id WHERE kind = 'merger'")
        with pytest.raises(HbtError, match="do not lead from each of its subhaloes"), transaction(connection):
            rebuild_index(connection)
    assert load_tables(copy).tree_nodes == tables.tree_nodes
