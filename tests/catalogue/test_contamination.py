"""Leaving out what binds a zoom's boundary particles."""

import pandas as pd
import pytest

import hbt_db
from hbt_db.query.files import load_query, query_names
from hbt_db.store.connection import writing
from hbt_db.store.summary import describe
from tests.catalogue.truth import grouped
from tests.catalogue.universe import PEER

SNAPSHOT = 21


def share(subhalo):
    return {0: 0.2, 1: 0.01}.get(subhalo.track_id % 5, 0)


@pytest.fixture
def zoom(copy):
    boundary = "m_bound * CASE track_id % 5 WHEN 0 THEN 0.2 WHEN 1 THEN 0.01 ELSE 0 END"
    with writing(copy) as connection:
        connection.execute("UPDATE simulation SET boundary_types = [2, 3]")
        connection.execute(f"UPDATE subhaloes SET m_boundary = {boundary}")
        connection.execute(
            f"UPDATE external_subhaloes SET m_bound_by_type = [0, m_bound - {boundary}, {boundary}]"
        )
    return hbt_db.open(copy)


@pytest.mark.parametrize("limit", [0, 0.05])
@pytest.mark.parametrize("finder", ["hbt-db", PEER])
def test_mass_functions_count_only_what_is_clean(zoom, tables, finder, limit):
    stored = tables.subhaloes if finder == "hbt-db" else tables.external_subhaloes
    subhaloes = [s for s in stored if s.snapshot == SNAPSHOT]
    hosts = grouped((s for s in subhaloes if s.host_id is not None), lambda s: s.host_id).values()
    clean = [h for h in hosts if sum(share(s) * s.m_bound for s in h) <= limit * sum(s.m_bound for s in h)]
    assert 0 < len(clean) < len(hosts)

    def count(name, **more):
        return zoom.query(name, snapshot=SNAPSHOT, finder=finder, max_contamination=limit, **more)["n"].sum()

    assert count("vmax_function") == sum(share(s) <= limit for s in subhaloes)
    assert count("host_mass_function", definition="fof") == len(clean)
    satellites = [s for host in clean for s in host if s.rank > 0 and share(s) <= limit]
    assert count("subhalo_mass_function", definition="fof") == len(satellites)


def test_info_counts_the_contaminated(zoom, tables):
    last = [s for s in tables.subhaloes if s.snapshot == 22]
    assert f"{sum(share(s) > 0 for s in last)} of {len(last)} subhaloes" in describe(zoom.path, zoom.info())


def test_an_export_keeps_the_forests_whose_heaviest_root_is_clean(zoom, tmp_path):
    roots = zoom.sql(
        "FROM tree_nodes JOIN subhaloes USING (snapshot, track_id) WHERE descendant_id IS NULL"
    ).pandas()
    heaviest = roots.sort_values(["m_bound", "track_id"]).groupby("forest_id").last()
    clean = {root.Index for root in heaviest.itertuples() if share(root) == 0}
    zoom.export("parquet", tmp_path / "out", max_contamination=0)
    assert set(pd.read_parquet(tmp_path / "out/tree_nodes.parquet").forest_id) == clean
    assert 0 < len(clean) < len(heaviest)


ABOUT_ONE_OBJECT = {
    "branch_history",
    "density_profile",
    "descendants",
    "host_hierarchy",
    "progenitors",
    "star_formation_history",
}


@pytest.mark.parametrize("name", sorted(set(query_names()) - ABOUT_ONE_OBJECT))
def test_every_query_that_selects_haloes_can_leave_out_the_contaminated(name):
    assert "max_contamination" in load_query(name).parameters


@pytest.mark.parametrize(
    "name", ["formation_times", "main_branch_lengths", "mass_growth", "branch_jumps", "births_from_nothing"]
)
def test_lists_of_tracks_lose_the_contaminated_and_no_other(zoom, name):
    everything = zoom.query(name, min_n_bound=0).pandas()
    clean = zoom.query(name, min_n_bound=0, max_contamination=0.05)
    assert 0 < len(clean) < len(everything)
    assert list(clean["track_id"]) == [row.track_id for row in everything.itertuples() if share(row) <= 0.05]


@pytest.mark.parametrize(
    "name", ["merger_rate", "radial_distribution", "branching_ratio", "splinter_mass_function"]
)
def test_statistics_count_nothing_if_all_is_contaminated(zoom, name):
    options = {"min_n_bound": 1} if name == "merger_rate" else {}
    with writing(zoom.path) as connection:
        connection.execute("UPDATE subhaloes SET m_boundary = 0.1 * m_bound")
    assert (
        zoom.query(name, max_contamination=0.2, **options)["n"].sum()
        == zoom.query(name, **options)["n"].sum()
        > 0
    )
    assert len(zoom.query(name, max_contamination=0.05, **options)) == 0
