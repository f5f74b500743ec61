"""One question over many catalogues, and the labels that tell them apart."""

import json
import shutil

import pytest

import hbt_db
from hbt_db.store.connection import writing


@pytest.fixture
def runs(copy, tmp_path):
    """Two runs, the second with hosts twice as heavy."""
    (tmp_path / "runs").mkdir()
    first, second = (shutil.copy(copy, tmp_path / "runs" / f"{name}.duckdb") for name in ("a", "it's b"))
    with writing(second) as connection:
        connection.execute("UPDATE hosts SET m_fof = 2 * m_fof")
    return first, second


def test_each_run_answers_for_itself(runs):
    rows = hbt_db.open(runs).query("host_mass_function", definition="fof")
    alone = [hbt_db.open(path).query("host_mass_function", definition="fof") for path in runs]
    assert alone[0].fetchall() != alone[1].fetchall()
    assert rows.fetchall() == [
        (run, *row) for run, each in zip(["a", "it's b"], alone, strict=True) for row in each
    ]
    assert rows.columns == ["run", *alone[0].columns] and rows.units == alone[0].units
    assert rows.meta["hubble_param"] == 0.7


def test_labels_become_columns_to_group_by(runs, tmp_path):
    assert hbt_db.open(runs[0]).label(name="007", sigma8=0.8, n=1) == {"name": "007", "n": 1, "sigma8": 0.8}
    hbt_db.open(runs[1]).label(sigma8="0.9", feedback="strong", gone=3)
    hbt_db.open(runs[1]).label(gone=None)
    rows = hbt_db.open(tmp_path / "runs/*.duckdb").sql("SELECT ? AS n", [5])
    assert rows.columns == ["run", "n", "feedback", "run.n", "sigma8"]
    assert rows.fetchall() == [("007", 5, None, 1, 0.8), ("it's b", 5, "strong", None, 0.9)]


def test_the_command_line_takes_a_pattern(runs, cli, tmp_path):
    assert cli("label", runs[0], "sigma8=0.8").stdout == "sigma8=0.8\n"
    pattern = tmp_path / "runs/*.duckdb"
    done = cli("query", pattern, "host_mass_function", "--format", "json")
    assert {(row["run"], row["sigma8"]) for row in json.loads(done.stdout)} == {("a", 0.8), ("it's b", None)}
    first, second = json.loads(
        cli("sql", pattern, "SELECT max(m_fof) m FROM hosts", "--format", "json").stdout
    )
    assert second["m"] == 2 * first["m"]
    assert "in quotes" in cli("query", *runs, "host_mass_function").stderr


def test_files_of_one_name_are_told_apart_by_their_folders(runs, tmp_path):
    twin = shutil.copy(runs[0], tmp_path / "a.duckdb")
    assert list(hbt_db.open([runs[0], twin]).sql("SELECT 1")["run"]) == ["runs/a", "a"]


def test_runs_that_differ_in_h_or_in_time_do_not_pass_for_alike(runs):
    with writing(runs[1]) as connection:
        connection.execute(
            "UPDATE simulation SET hubble_param = 0.6; UPDATE snapshots SET redshift = redshift + 1"
        )
    with pytest.warns(hbt_db.HbtWarning, match="different times"):
        rows = hbt_db.open(runs).query("host_mass_function")
    assert rows.meta["hubble_param"] is None and rows.meta["runs"]["it's b"]["hubble_param"] == 0.6


def test_what_would_mislead_is_refused(runs, tmp_path):
    for paths, cause in (([], "No catalogue"), ([runs[0]] * 2, "twice"), (tmp_path / "*.db", "no file")):
        with pytest.raises(hbt_db.HbtError, match=cause):
            hbt_db.open(paths)
    with pytest.raises(hbt_db.HbtError, match="overwrite"):
        hbt_db.open(runs).sql(f"COPY hosts TO '{tmp_path}/hosts.csv'")
    with pytest.raises(hbt_db.HbtError, match="decimal point"):
        hbt_db.open(runs[0]).label(sigma8="0,8")
    hbt_db.open(runs[1]).label(name="a")
    with pytest.raises(hbt_db.HbtError, match="called 'a' too"):
        hbt_db.open(runs).sql("SELECT 1")
