"""What all named queries share."""

import re

import numpy as np
import pytest

import hbt_db
from hbt_db import HbtError
from hbt_db.query.files import load_query, query_names
from hbt_db.store.connection import writing
from tests.catalogue.universe import PEER, empty_run, store

MASS_FUNCTION = "subhalo_mass_function"


@pytest.fixture(scope="module", params=[[0, 1], []], ids=["no subhaloes", "no snapshots"])
def empty(request, tmp_path_factory):
    return hbt_db.open(store(tmp_path_factory.mktemp("empty") / "empty.duckdb", empty_run(request.param)))


@pytest.mark.parametrize("name", query_names())
def test_a_catalogue_with_no_subhaloes(empty, name):
    if required := {p.name: 0 for p in load_query(name).parameters.values() if p.default is None}:
        with pytest.raises(HbtError, match="from: none"):
            empty.query(name, **required)
    elif name == "tree_quality":
        assert set(empty.query(name).arrow()["value"].to_pylist()) == {0, None}
    else:
        result = empty.query(name)
        assert len(result) == 0 and list(result.numpy()) == result.columns != []


def test_an_empty_catalogue_is_sound(empty):
    assert empty.check() == []


@pytest.mark.parametrize("name", query_names())
def test_a_query_documents_exactly_the_parameters_it_uses(name):
    query = load_query(name)
    assert query.question.endswith("?") and query.explanation
    assert set(re.findall(r"\$(\w+)", query.sql)) == set(query.parameters)


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("branch_histroy", {}, "Did you mean branch_history?\nChoose from: backsplash, births_from"),
        ("../schema/views", {}, "no such query"),
        ("branch_history", {}, "track_id is missing"),
        ("branch_history", {"track": 3}, "Did you mean track_id?\nIt takes: track_id, finder;"),
        ("branch_history", {"track_id": 4}, "no track 4.\nChoose track_id= from: 3:233:2"),
        ("branch_history", {"track_id": "3; DROP TABLE links"}, "Give a whole number"),
        ("branch_history", {"track_id": 3.5}, "Give a whole number"),
        ("branch_history", {"track_id": 2**70}, "Give a whole number"),
        ("progenitors", {"track_id": 55, "snapshot": 2}, "not resolved in snapshot 2.\nChoose from: 3"),
        ("host_hierarchy", {"host_id": 999}, "no host 999.\nChoose host_id= from: 0"),
        ("density_profile", {"subhalo_id": 4}, "no profile was measured for subhalo 4"),
        ("cross_match", {"snapshot": 22}, "Choose from: 21."),
        (MASS_FUNCTION, {"snapshot": 5}, "no snapshot 5.\nChoose from: 2-4,7-10,12-15,20-22."),
        (MASS_FUNCTION, {"snapshot": 22, "finder": PEER}, "12-15,20-21."),
        (MASS_FUNCTION, {"redshift": 9}, "Choose one from 0 to 4."),
        (MASS_FUNCTION, {"redshift": 1, "snapshot": 9}, "Leave one out"),
        (MASS_FUNCTION, {"finder": "x' OR '1"}, f"Choose finder= from: hbt-db, {PEER}"),
        (MASS_FUNCTION, {"definition": "500c"}, "one of vir, 200c, 200m, fof"),
        (MASS_FUNCTION, {"bin_width": 0}, "a number above 0"),
        (MASS_FUNCTION, {"radius": "nan"}, "a number above 0"),
        (MASS_FUNCTION, {"relative": "perhaps"}, "true or false"),
        (MASS_FUNCTION, {"min_host_mass": 1e13, "max_host_mass": 1e12}, "Widen the range"),
    ],
)
def test_a_wrong_name_or_value_is_told_the_right_ones(universe, name, parameters, message):
    with pytest.raises(HbtError, match=re.escape(message)):
        universe.query(name, **parameters)


def test_text_numpy_scalars_and_a_redshift_all_name_a_snapshot(universe, tables):
    epoch = tables.snapshots[5]
    expected = universe.query("formation_times", snapshot=epoch.snapshot).fetchall()
    assert expected != universe.query("formation_times").fetchall()
    for given in ({"snapshot": "9"}, {"snapshot": np.int32(9)}, {"redshift": epoch.redshift + 0.05}):
        assert universe.query("formation_times", **given).fetchall() == expected


def test_a_run_without_expansion_or_spheres_is_not_given_empty_answers(copy):
    with writing(copy) as connection:
        connection.execute("UPDATE simulation SET expanding = false, box_size = NULL, resolved_volume = NULL")
        connection.execute("UPDATE hosts SET m_vir = NULL, m200c = NULL, m200m = NULL")
    catalogue = hbt_db.open(copy)
    with pytest.raises(HbtError, match="no redshifts"):
        catalogue.query("vmax_function", redshift=0)
    with pytest.raises(HbtError, match="Choose definition= from: fof"):
        catalogue.query(MASS_FUNCTION)
    assert catalogue.query("vmax_function")["density"].mask.all()
    assert catalogue.sql("SELECT max(r_over_r200m) FROM orbits").fetchone()[0] > 20  # not wrapped


def test_a_query_covers_the_snapshots_in_which_its_own_table_was_measured(copy, universe):
    with writing(copy) as connection:
        connection.execute("DELETE FROM profiles; DELETE FROM measured WHERE name = 'profiles'")
    catalogue = hbt_db.open(copy)
    sizes = [each.query("satellite_sizes").fetchall() for each in (catalogue, universe)]
    assert sizes[0] == sizes[1] != []
    for name, given in [("density_profile", {"subhalo_id": 3}), ("stellar_mass_function", {})]:
        with pytest.raises(HbtError, match="hbt-db measure"):
            catalogue.query(name, **given)
