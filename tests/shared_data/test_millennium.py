"""Our depth-first numbering against the Millennium database's. HBT_DB_DATA names the folder of the sample."""

import os
from pathlib import Path

import pandas as pd
import pytest

import hbt_db
from tests.catalogue.universe import empty_run, store

pytestmark = pytest.mark.skipif("HBT_DB_DATA" not in os.environ, reason="HBT_DB_DATA is not set")


def test_subtree_ranges_are_those_of_the_millennium_table(tmp_path):
    sample = pd.read_csv(Path(os.environ["HBT_DB_DATA"], "public/millenniumTestTrees.csv"), comment="#")
    haloes = {h.haloId: h for h in sample.sort_values("haloId").itertuples()}
    tables, track, last = empty_run(range(64)), {}, {i: i for i in haloes}
    for i, halo in haloes.items():
        is_main = halo.descendantId == i - 1
        track[i] = track[i - 1] if is_main else i
        # The sample's order of siblings is not that of their masses, so a stand-in mass carries it.
        row = {"snapshot": halo.snapNum, "track_id": track[i]}
        tables["subhaloes"].append(row | {"most_bound_id": i, "m_bound": 1e15 - i})
        if halo.descendantId >= 0:
            end = {
                "descendant_snapshot": haloes[halo.descendantId].snapNum,
                "descendant_track_id": track[halo.descendantId],
            }
            tables["links"].append(row | end | {"kind": "main" if is_main else "merger"})
    for i in reversed(haloes):
        if haloes[i].descendantId >= 0:
            last[haloes[i].descendantId] = max(last[haloes[i].descendantId], last[i])

    ours = hbt_db.open(store(tmp_path / "millennium.duckdb", tables)).sql(
        """SELECT s.most_bound_id, r.most_bound_id + node_id - root_id,
                  r.most_bound_id + last_progenitor_id - root_id
           FROM tree_nodes JOIN subhaloes AS s USING (snapshot, track_id)
           JOIN (SELECT node_id AS root_id, most_bound_id
                 FROM tree_nodes JOIN subhaloes USING (snapshot, track_id)) AS r USING (root_id)
           ORDER BY 1"""
    )
    assert len(ours) == 12920
    assert ours.fetchall() == [(i, i, last[i]) for i in haloes]
