"""What an export should hold, worked out node by node from the catalogue's tables."""

from collections import defaultdict

import numpy as np
import pandas as pd

from hbt_db.store.connection import reading
from tests.export.reading import read

KEY = ["snapshot", "track_id"]
MEASURES = "m_bound x y z vx vy vz jx jy jz v_max r_max r_half sigma_v".split()  # noqa: SIM905


def table(catalogue, query):
    with reading(catalogue) as connection:
        return connection.execute(query).df()


class Truth:
    """Nodes are (snapshot, track_id)."""

    def __init__(self, catalogue):
        self.snapshots = table(catalogue, "FROM snapshots ORDER BY snapshot").snapshot.tolist()
        self.box = table(catalogue, "FROM simulation").box_size[0]
        self.subhaloes = table(
            catalogue,
            "SELECT s.*, scale_factor, m200c, m200m, m_vir, r_vir, n.forest_id, "
            "first.track_id AS first_track_id "
            "FROM subhaloes AS s JOIN snapshots USING (snapshot) LEFT JOIN hosts USING (snapshot, host_id) "
            "JOIN tree_nodes AS n USING (snapshot, track_id) "
            "LEFT JOIN tree_nodes AS first ON first.node_id = n.first_progenitor_id",
        ).set_index(KEY)
        rows = self.subhaloes
        hosted = rows[rows.host_id.notna()]
        centrals = {(node[0], host): node for node, host in hosted.host_id[hosted["rank"] == 0].items()}
        self.central = {node: node for node in rows.index}
        self.central |= {node: centrals[node[0], host] for node, host in hosted.host_id.items()}
        self.first = {
            node: (self.snapshots[self.snapshots.index(node[0]) - 1], int(track))
            for node, track in rows.first_track_id.dropna().items()
        }
        orphan_hosts = table(catalogue, "FROM orphans").set_index(KEY).host_id.dropna().to_dict()
        self.descendant, self.filled = {}, set()
        for link in table(catalogue, "FROM links WHERE kind <> 'splinter'").itertuples():
            node = start = (link.snapshot, link.track_id)
            for skipped in (s for s in self.snapshots if link.snapshot < s < link.descendant_snapshot):
                filler = (skipped, link.track_id)
                central = centrals.get((skipped, orphan_hosts.get(filler)))
                at_home = central and rows.forest_id[central] == rows.forest_id[start]
                self.central[filler] = central if at_home else filler
                self.descendant[node], self.first[filler] = filler, node
                self.filled.add(node := filler)
            self.descendant[node] = (link.descendant_snapshot, link.descendant_track_id)
        self.relinked = {
            node for node, central in self.central.items() if node not in self.descendant
            and central in self.descendant
        }  # fmt: skip
        self.descendant |= {node: self.descendant[self.central[node]] for node in self.relinked}

    def shark_hosts(self):
        """Sets of nodes that share a group now and at every later snapshot."""
        hosts = defaultdict(set)
        for node in self.central:
            future = [node]
            while future[-1] in self.descendant:
                future.append(self.descendant[future[-1]])
            hosts[tuple(self.central[later] for later in future)].add(node)
        return {frozenset(members) for members in hosts.values()}

    def main_branch(self, node):
        branch = [node]
        while branch[-1] in self.first:
            branch.append(self.first[branch[-1]])
        return branch


def identified(folder, format):
    """The nodes of an export, indexed by (snapshot, track_id); links are still row numbers."""
    nodes, whence = read(folder, format), pd.read_parquet(folder / "nodes.parquet")
    if "id" in nodes:
        whence = whence.set_index("id").loc[nodes.id].reset_index()
    else:
        assert (nodes.groupby("forest").cumcount() == whence.row).all()
        assert (nodes.forest - nodes.groupby("file").forest.transform("min") == whence.forest).all()
    numbers = np.loadtxt(folder / "snapshot_numbers.txt", ndmin=2)[:, 1]
    assert (numbers[nodes.step] == whence.snapshot).all() and (nodes.step == whence.snap_num).all()
    assert (nodes.file == whence.file).all() and (nodes.filled == whence.filled).all()
    assert ((nodes.track_id == whence.track_id) | (nodes.filled & (nodes.track_id == -1))).all()
    return nodes.assign(relinked=whence.relinked).set_index(pd.MultiIndex.from_frame(whence[KEY]))


def links(nodes, name):
    keys = nodes.index.tolist()
    return {node: keys[row] for node, row in zip(keys, nodes[name], strict=True) if row >= 0}


def inside_heavier_spheres(haloes, box):
    """Whether halo i lies within the Rvir of a heavier halo j, by comparing all pairs."""
    positions, masses, radii = (haloes[names].to_numpy() for names in (list("xyz"), "Mvir", "Rvir"))
    offsets = (positions[:, None] - positions + box / 2) % box - box / 2
    return (np.linalg.norm(offsets, axis=2) < radii / 1000) & (masses[:, None] < masses)


def assert_export_is(truth, folder, format):
    nodes = identified(folder, format)
    assert sorted(nodes.index) == sorted(truth.central)
    assert links(nodes, "descendant") == truth.descendant
    assert set(nodes.index[nodes.filled]) == truth.filled
    assert set(nodes.index[nodes.relinked]) == truth.relinked
    if format != "galacticus":  # which has no such mark
        assert links(nodes, "first") == truth.first
    if format == "shark":
        assert {frozenset(host.index) for _, host in nodes.groupby("central")} == truth.shark_hosts()
        centre = links(nodes, "central")
        assert all(centre[central] == central for central in truth.central.values())
    else:
        assert links(nodes, "central") == truth.central

    expected = truth.subhaloes
    found = nodes.loc[expected.index]
    for name in set(MEASURES) & set(found):
        is_physical = name in ("r_max", "r_half") and format in ("gadget4", "lhalotree")
        values = expected[name] * (expected.scale_factor if is_physical else 1)
        np.testing.assert_allclose(found[name], values, rtol=1e-6, atol=1e-7 * (name in "xyz"), err_msg=name)
    for name in {"m200c", "m200m", "m_vir"} & set(found):
        masses = expected[name].fillna(expected.m_bound).where(expected["rank"] == 0, 0)
        np.testing.assert_allclose(found[name], masses, rtol=1e-6, err_msg=name)
    for name, column in {"length": "n_bound", "most_bound_id": "most_bound_id"}.items():
        assert name not in found or (found[name] == expected[column]).all()
    if format == "consistent-trees":
        masses = expected.m_vir.where(expected["rank"] == 0).fillna(expected.m_bound)
        np.testing.assert_allclose(found.Mvir, masses, rtol=1e-6)
        for _, haloes in found.groupby(["step", "forest"]):
            is_inside = inside_heavier_spheres(haloes, truth.box).any(axis=1)
            assert ((haloes.upid >= 0) == is_inside).all()
    return nodes
