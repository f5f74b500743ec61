"""Halo lists, against the catalogue's tables and the meanings that Consistent-Trees gives its columns."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hbt_db
from hbt_db.errors import HbtError
from tests.export.reading import consistent_trees_rows
from tests.export.truth import inside_heavier_spheres

BOX = 8
KEY = ["Snap_num", "Orig_halo_ID"]


@pytest.fixture(scope="module")
def example(example_catalogue):
    return hbt_db.open(example_catalogue)


def listed(catalogue, folder, **options):
    catalogue.export("hlist", folder, **options)
    paths = sorted(folder.glob("hlist_*.list"))
    names = [word.split("(")[0] for word in paths[0].read_text().splitlines()[0][1:].split()]
    lists = [pd.read_csv(path, sep=" ", comment="#", names=names) for path in paths]
    return pd.concat([each for each in lists if len(each)], ignore_index=True)


@pytest.fixture(scope="module")
def resolved(example, tmp_path_factory):
    return listed(example, tmp_path_factory.mktemp("lists"))


@pytest.fixture(scope="module")
def with_orphans(example, tmp_path_factory):
    return listed(example, tmp_path_factory.mktemp("lists"), orphans=True)


def test_ids_are_those_of_tree_nodes(example, resolved):
    nodes = example.sql(
        """SELECT snapshot, track_id, node_id, coalesce(descendant_id, -1), root_id, last_progenitor_id,
                  coalesce(next_progenitor_id, -1), main_leaf_id FROM tree_nodes ORDER BY ALL"""
    )
    names = ["id", "desc_id", "Tree_root_ID", "Last_progenitor_depthfirst_ID"]
    names += ["Next_coprogenitor_depthfirst_ID", "Last_mainleaf_depthfirst_ID"]
    np.testing.assert_array_equal(resolved[KEY + names], nodes.fetchall())


def test_subhaloes_are_those_inside_heavier_spheres(resolved):
    for _, haloes in resolved.groupby("Snap_num"):
        for halo, holds in zip(haloes.itertuples(), inside_heavier_spheres(haloes, BOX), strict=True):
            hosts = haloes[holds].sort_values("Mvir")
            if hosts.empty:
                assert halo.pid == halo.upid == -1
            else:
                heaviest = hosts.iloc[-1]
                assert (halo.pid, halo.upid) == (
                    hosts.id.iloc[0],
                    heaviest.id if heaviest.upid < 0 else heaviest.upid,
                )
    assert 0 < (resolved.upid >= 0).sum() < 0.8 * (resolved.FoF_central_ID >= 0).sum()


def test_peaks_and_accretion_follow_from_the_listed_masses(with_orphans):
    haloes = with_orphans[with_orphans.Type < 2]
    assert (haloes.Mpeak == haloes.groupby("Orig_halo_ID").Mvir.cummax()).all()
    when_distinct = (
        haloes[["Mvir", "vmax"]].where(haloes.upid < 0).groupby(haloes.Orig_halo_ID).ffill().dropna()
    )
    np.testing.assert_array_equal(haloes.loc[when_distinct.index, ["Macc", "Vacc"]], when_distinct)
    assert (with_orphans.Mpeak >= with_orphans.Macc).all() and (with_orphans.Mvir > 0).all()


def test_the_last_major_merger_goes_by_masses_before_infall(example, resolved):
    mergers = example.sql(
        """SELECT descendant_track_id, max(scale_factor) FROM mergers
           JOIN snapshots AS s ON s.snapshot = descendant_snapshot WHERE mass_ratio > 0.3 GROUP BY 1"""
    )
    last = resolved.groupby("Orig_halo_ID").scale_of_last_MM.last()
    never_central = example.sql("SELECT descendant_track_id FROM mergers WHERE m_secondary IS NULL")
    last = last.drop(list(set(never_central["descendant_track_id"]) - set(mergers["descendant_track_id"])))
    assert last[last > 0].to_dict() == pytest.approx(dict(mergers.fetchall())) and len(mergers) > 5


def test_orphans_bring_the_sites_and_links_of_the_mock(example, with_orphans):
    sites = example.sql(
        "SELECT snapshot, track_id, galaxy_type, coalesce(next_track_id, -1) FROM mock_haloes ORDER BY ALL"
    )
    by_id = with_orphans.set_index("id")
    following = by_id.reindex(with_orphans.desc_id)
    next_tracks = following.Orig_halo_ID.fillna(-1).to_numpy()
    np.testing.assert_array_equal(with_orphans[[*KEY, "Type"]].assign(next=next_tracks), sites.fetchall())
    np.testing.assert_array_equal(with_orphans.desc_pid, following.pid.fillna(-1))
    np.testing.assert_array_equal(
        by_id.num_prog, with_orphans.desc_id.value_counts().reindex(by_id.index, fill_value=0)
    )


def test_lists_and_trees_agree(example, resolved, tmp_path):
    example.export("consistent-trees", tmp_path)
    trees = consistent_trees_rows(tmp_path).query("phantom == 0").sort_values(KEY)
    names = [*KEY, "Mvir", "Rvir", "rs", "x", "vz", "Jy", "M200c", "scale_of_last_MM"]
    np.testing.assert_allclose(trees[names], resolved[names], rtol=1e-6)
    [(density,)] = example.sql(
        "SELECT critical_density * virial_overdensity FROM snapshots WHERE snapshot = 23"
    )
    last = resolved[resolved.Snap_num == 23]
    assert (last.Mvir / (4 / 3 * np.pi * (last.Rvir / 1000) ** 3)).to_numpy() == pytest.approx(
        density, rel=1e-4
    )


def test_retained_masses_can_stand_for_bound_ones(example, tmp_path):
    catalogue = hbt_db.open(shutil.copy(example.path, tmp_path))
    with pytest.raises(HbtError, match="m_retained is not known"):
        catalogue.export("lhalotree", tmp_path / "trees", mass="retained")
    catalogue.measure(only="halo_properties")
    retained = catalogue.sql("SELECT m_retained FROM halo_properties ORDER BY snapshot, track_id")[
        "m_retained"
    ]
    assert listed(catalogue, tmp_path / "lists", mass="retained").Mbound.to_numpy() == pytest.approx(retained)


def test_orphans_are_for_halo_lists_only(example, tmp_path):
    with pytest.raises(HbtError, match="applies to hlist"):
        example.export("shark", tmp_path, orphans=True)


@pytest.mark.filterwarnings("ignore")
def test_the_manuals_snippet_populates_halotools_models(example, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))  # importing it makes a cache folder
    pytest.importorskip("halotools")
    manual = (Path(__file__).parents[2] / "docs/exports.md").read_text()
    [snippet] = [
        block for block in re.findall(r"```python\n(.*?)```", manual, re.DOTALL) if "halotools" in block
    ]
    monkeypatch.chdir(tmp_path)
    haloes = listed(example, tmp_path / "lists").query("scale == 1")
    exec(snippet, names := {})
    assert len(names["matching"].mock.galaxy_table) == len(haloes)
    assert 5 < len(names["occupation"].mock.galaxy_table) < len(haloes)
