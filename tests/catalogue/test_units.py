"""A result's units, and what else it says about itself."""

import json

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import hbt_db
from hbt_db.store.connection import writing
from tests.catalogue.universe import PEER

MASS, COMOVING, PHYSICAL, SPEED = "Msun/h", "comoving Mpc/h", "physical Mpc/h", "km/s"


@pytest.mark.parametrize(
    ("statement", "expected"),
    [
        ("SELECT track_id, M_BOUND AS m, s.x FROM subhaloes AS s", [None, MASS, COMOVING]),
        ("SELECT m_bound / 1e10 AS m_bound, log10(v_max) AS v_max, x + 1 AS x FROM subhaloes", [None] * 3),
        ("SELECT v_max AS m_bound FROM subhaloes", [SPEED]),
        ("SELECT distance FROM orbits", [PHYSICAL]),
        ("SELECT distance FROM sizes", [COMOVING]),
        ("SELECT max(m_bound), var_pop(vx), median(vx)::REAL FROM subhaloes", [MASS, None, SPEED]),
        ("SELECT m_peak - m_bound, x - vx, m_bound_by_type[2] FROM subhaloes", [MASS, None, MASS]),
        ("SELECT CASE WHEN x > 1 THEN vx END, coalesce(x, vx) FROM subhaloes", [SPEED, None]),
        ("SELECT lag(x) OVER (), count(x) OVER () FROM hosts", [COMOVING, None]),
        ("WITH subhaloes AS (SELECT 1.0 AS m_bound) SELECT m_bound FROM subhaloes", [None]),
        ("WITH t AS (SELECT x AS a, vx AS b FROM hosts) SELECT * RENAME (a AS c) FROM t", [COMOVING, SPEED]),
        ("SELECT * EXCLUDE (y) REPLACE (2 * x AS x) FROM (SELECT x, y, z FROM hosts)", [None, COMOVING]),
        ("SELECT x FROM (SELECT vx, x FROM hosts) AS t(x, vx)", [SPEED]),
        ("SELECT x FROM (SELECT * FROM (VALUES (1.0)) AS t(x), hosts)", [None]),
        ("SELECT x FROM (SELECT COLUMNS('^x$') * 2, y AS x FROM hosts)", [None]),
        ("FROM (SELECT 3 AS track_id, 1.0 AS m_peak) SEMI JOIN tracks USING (track_id)", [None, None]),
        ("SELECT x, y FROM hosts UNION ALL SELECT y, vx FROM hosts", [COMOVING, None]),
        ("SELECT x FROM hosts UNION ALL BY NAME SELECT vx AS x, m_fof FROM hosts", [None, MASS]),
        ("SELECT x FROM hosts AS t(x)", [None]),
        ("SELECT 1000 * x AS a, a AS b, sum(y) FILTER (z > 1) OVER () FROM hosts", [None, None, COMOVING]),
        ("SELECT median(x), quantile_cont(vx, 0.1), arg_max(x, vx) FROM hosts", [COMOVING, SPEED, COMOVING]),
        ("WITH RECURSIVE t AS (SELECT x FROM hosts UNION SELECT 0 * x FROM t) FROM t", [None]),
        ("SELECT (SELECT max(time) FROM snapshots) AS age", ["Gyr"]),
        ("SELECT m_bound FROM descendants(3)", [MASS]),
        ("CREATE TEMP TABLE hosts AS SELECT 1.0 AS x; SELECT x FROM hosts", [None]),
        ("SELECT " + " + ".join(["x"] * 500) + " + vx FROM hosts", [None]),
    ],
    ids=lambda value: str(value)[:60],
)
def test_a_unit_follows_a_column_and_not_its_name(universe, statement, expected):
    result = universe.sql(statement)
    assert [result.units.get(name) for name in result.columns] == expected


def test_every_stored_column_has_the_unit_of_its_comment(universe):
    tables = universe.tables
    connection = universe.connect()
    for name in tables:
        expected = {column: tables[name][column].unit for column in tables[name]}
        assert connection.sql(f"FROM {name} LIMIT 0").units == {k: v for k, v in expected.items() if v}, name


def test_a_temporary_table_does_not_borrow_the_units_of_the_one_that_it_hides(universe):
    connection = universe.connect()
    connection.sql("CREATE TEMP TABLE hosts AS SELECT 1000 * x AS x FROM hosts")
    assert connection.sql("FROM hosts").units == {}


def test_named_queries_know_what_they_compute(universe):
    assert universe.query("host_hierarchy").units == {"m_bound": MASS, "v_max": SPEED, "distance": COMOVING}
    assert universe.query("subhalo_mass_function").units["mean_mass"] == MASS
    assert universe.query("subhalo_mass_function", relative=True).units == {}


def test_units_reach_arrow_parquet_and_pandas(copy, tmp_path):
    with writing(copy) as connection:
        connection.execute("ALTER TABLE properties ADD mine DOUBLE")
        connection.execute("COMMENT ON COLUMN properties.mine IS 'Mine [K]'")
    result = hbt_db.open(copy).sql("SELECT track_id, x, mine FROM subhaloes NATURAL LEFT JOIN properties")
    pq.write_table(result.arrow(), tmp_path / "rows.parquet")
    schema = pq.read_schema(tmp_path / "rows.parquet")
    assert [field.metadata for field in schema] == [None, {b"unit": COMOVING.encode()}, {b"unit": b"K"}]
    assert json.loads(schema.metadata[b"hubble_param"]) == 0.7
    assert result.pandas().attrs == {"units": {"x": COMOVING, "mine": "K"}, "hubble_param": 0.7}


def test_astropy_has_h_explicit(universe):
    u = pytest.importorskip("astropy.units")
    from astropy.cosmology.units import littleh, with_H0

    result = universe.sql(
        """SELECT track_id, m_bound, m200c, m_bound_by_type, jx, hubble, critical_density, kinetic_energy
           FROM subhaloes LEFT JOIN hosts USING (snapshot, host_id) JOIN snapshots USING (snapshot)"""
    )
    table = result.astropy()
    without_h = with_H0(100 * table.meta["hubble_param"] * u.km / u.s / u.Mpc)
    assert table["m_bound"].to_value(u.Msun, without_h) == pytest.approx(result["m_bound"] / 0.7)
    assert table["hubble"].to_value("km / (s Mpc)", without_h) == pytest.approx(result["hubble"] * 0.7)
    assert table["jx"].unit == u.Mpc * u.km / u.s / littleh
    assert table["jx"].info.description.startswith("physical")
    assert table["critical_density"].unit == u.Msun * littleh**2 / u.Mpc**3
    assert table["kinetic_energy"].unit == u.km**2 / u.s**2
    assert table["m200c"].mask.sum() == result["m200c"].mask.sum() > 0
    assert table["track_id"].dtype == np.int64 and table["m_bound_by_type"].unit == u.Msun / littleh
    densities = universe.query("vmax_function").astropy()["density"]
    assert densities.unit == (littleh / u.Mpc) ** 3


def test_astropy_knows_every_declared_unit_and_keeps_an_unknown_one_as_text(universe):
    pytest.importorskip("astropy")
    units = {
        universe.tables[table][column].unit for table in universe.tables for column in universe.tables[table]
    }
    units = {unit: unit for unit in units - {"", "UTC"} | {"stars <b>"}}
    table = hbt_db.Result(pa.table({unit: [1.0] for unit in units}), units=units).astropy()
    assert [name for name in table.colnames if table[name].unit is None] == ["stars <b>"]
    assert table["stars <b>"].info.description == "stars <b>"


def test_a_result_says_which_snapshot_was_picked(universe):
    by_default = universe.query("host_mass_function")
    assert (by_default.snapshot, by_default.note) == (22, "snapshot 22 (z = 0), the last")
    by_redshift = universe.query("host_mass_function", redshift=np.float32(2))
    assert (by_redshift.snapshot, by_redshift.note) == (4, "snapshot 4 (z = 2.1), the nearest to z = 2")
    assert by_redshift.note in repr(by_redshift) and by_redshift.note in by_redshift._repr_html_()
    assert by_redshift.pandas().attrs["parameters"]["snapshot"] == 4
    assert universe.query("host_mass_function", finder=PEER).note.endswith("the catalogue reaches 22")
    named = universe.query("host_mass_function", snapshot=7)
    assert (named.snapshot, named.note) == (7, None)
    assert universe.query("tree_quality").snapshot is None


@pytest.mark.parametrize("name", ["branch_history", "progenitors", "descendants"])
def test_the_queries_of_trees_have_units(universe, name):
    for result in (universe.query(name, track_id=3), universe.sql(f"FROM {name}(3)")):
        assert (result.units["m_bound"], result.units["v_max"]) == ("Msun/h", "km/s")
