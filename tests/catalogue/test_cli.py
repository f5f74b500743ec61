import csv
import gzip
import io
import json
import os
import resource
import signal
import subprocess
import sys
import time
from functools import partial

import pyarrow.parquet as pq
import pytest

from hbt_db.cli.query import query, sql
from hbt_db.query.files import query_names
from hbt_db.resources import EXAMPLE_RUN

AWKWARD = """
SELECT 18446744073709551615::UBIGINT AS id, 'é, "x"' AS "it's", '=1+1' AS formula, '-2' AS number,
       NULL AS absent, 'nan'::DOUBLE AS nan, 0.1::DOUBLE + 0.2 AS exact, sum(9007199254740993) AS total
"""


def test_csv_json_and_parquet_keep_every_value(universe, cli, tmp_path):
    [row] = csv.DictReader(io.StringIO(cli("sql", universe.path, AWKWARD, "--format", "csv").stdout))
    assert list(row.values()) == [
        str(2**64 - 1),
        'é, "x"',
        "'=1+1",
        "-2",
        "",
        "nan",
        repr(0.1 + 0.2),
        str(2**53 + 1),
    ]
    expected = {"id": 2**64 - 1, "it's": 'é, "x"', "formula": "=1+1", "number": "-2", "absent": None}
    expected |= {"exact": 0.1 + 0.2, "total": 2**53 + 1}
    for name in ("l'été.json", "l'été.parquet"):
        assert cli("sql", universe.path, AWKWARD, "-o", tmp_path / name).stdout == ""
    assert json.loads((tmp_path / "l'été.json").read_text()) == [expected | {"nan": None}]
    assert pq.read_table(tmp_path / "l'été.parquet").drop_columns("nan").to_pylist() == [expected]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv.gz", "'=A1,b\n0.123456789,'@x\n"),
        ("a.TSV", "'=A1\tb\n0.123456789\t'@x\n"),
        ("a.jsonl.gz", '{"=A1":0.123456789,"b":"@x"}\n'),
    ],
)
def test_a_file_holds_what_its_name_says_and_no_formula(universe, tmp_path, name, content):
    sql(universe.path, """SELECT 0.123456789::DOUBLE AS "=A1", '@x' AS b""", None, tmp_path / name)
    with (gzip.open if name.endswith(".gz") else open)(tmp_path / name, "rt") as file:
        assert file.read() == content


def test_a_query_says_which_snapshot_it_picked(universe, capsys):
    for words, said in [([], "snapshot 22"), (["redshift=4"], "snapshot 2 "), (["snapshot=9"], "")]:
        query(universe.path, "vmax_function", words)
        note = capsys.readouterr().err
        assert said in note and bool(said) == bool(note)


def test_output_survives_a_terminal_without_unicode(universe, cli):
    done = cli(
        "sql", universe.path, "SELECT chr(937) AS omega", env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert done.returncode == 0 and "u03a9" in done.stdout


def test_a_query_prints_its_rows_in_order(universe, cli):
    expected = universe.query("progenitors", track_id=5)
    head, _, *lines = cli("query", universe.path, "progenitors", "track_id=5").stdout.splitlines()
    assert head.split() == expected.columns
    assert [int(line.split()[0]) for line in lines] == list(expected["node_id"])


def test_queries_are_listed_and_explained(universe, cli):
    listing = cli("query", universe.path).stdout
    assert all(name in listing for name in query_names())
    assert "bin_width=0.25" in cli("query", universe.path, "host_mass_function", "--describe").stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["sql", "SELECT mass FROM subhaloes"], '"mass" not found'),
        (["sql", "SELECT error('late') FROM subhaloes", "-o", "old.csv"], "late"),
        (["sql", "FROM hosts", "--format", "parquet"], "-o FILE"),
        (["sql", "FROM hosts", "-o", "copy.duckdb"], "would be lost"),
        (["sql", "FROM hosts", "-o", "absent/x.csv"], "folder does not exist"),
        (["sql", "FROM hosts", "-o", "rows.xlsx"], "does not write rows as .xlsx"),
        (["sql", "FROM hosts", "-o", "old.csv", "--format", "json"], "the name says csv"),
        (["query", "branch_history", "5"], "KEY=VALUE"),
        (["info", "--set", "softening=1"], "are for a run"),
    ],
)
def test_a_mistake_gets_one_plain_message_and_changes_no_file(copy, cli, monkeypatch, arguments, message):
    monkeypatch.chdir(copy.parent)
    copy.with_name("old.csv").write_text("precious")
    before = {file: file.read_bytes() for file in copy.parent.iterdir()}
    done = cli(arguments[0], copy, *arguments[1:])
    assert (done.returncode, done.stdout) == (1, "") and message in done.stderr
    assert {file: file.read_bytes() for file in copy.parent.iterdir()} == before


@pytest.mark.parametrize("name", ["rows.csv", "rows.txt"])
def test_a_full_disk_is_blamed_on_the_output_and_leaves_no_part_of_it(universe, cli, tmp_path, name):
    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (100_000, 100_000))
    done = cli("sql", universe.path, "FROM range(100000)", "-o", tmp_path / name, preexec_fn=limit)
    assert done.stderr.startswith(f"{tmp_path / name}: cannot be written") and not os.listdir(tmp_path)


def test_info_of_a_catalogue_and_of_a_run(example_catalogue, cli):
    said = cli("info", example_catalogue).stdout
    assert all(fact in said for fact in ("0-23", "8 Mpc/h", "32,768", str(EXAMPLE_RUN), "the defaults"))
    for run in (EXAMPLE_RUN, EXAMPLE_RUN / "snapshot_003.hdf5"):
        assert "GADGET" in cli("info", run).stdout
    assert "softening" in cli("info", EXAMPLE_RUN, "--set", "sofetning=1").stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_a_query_cleanly(universe, tmp_path, number):
    endless = "SELECT * FROM range(1000000000000) WHERE range < 200000 OR hash(range) = 7"
    command = [sys.executable, "-m", "hbt_db", "sql", universe.path, endless, "-o", tmp_path / "out.csv"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as running:
        try:
            while not os.listdir(tmp_path) and running.poll() is None:
                time.sleep(0.02)
            running.send_signal(number)
            assert running.wait(300) == 128 + number
        finally:
            running.kill()
        assert running.stderr.read().startswith("Stopped.") and not os.listdir(tmp_path)


def test_a_closed_pipe_is_no_error_to_report(universe):
    command = [sys.executable, "-m", "hbt_db", "sql", universe.path, "FROM range(1000000)"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as running:
        running.stdout.readline()
        running.stdout.close()
        assert running.stderr.read() == b""


@pytest.mark.parametrize("asks", ["help", "sql", "query"])
def test_start_up_loads_nothing_heavy(universe, cli, asks):
    question = "FROM hosts" if asks == "sql" else "subhalo_mass_function"
    arguments = ["--help"] if asks == "help" else [asks, universe.path, question]
    done = cli(*arguments, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "typer" in loaded
    assert not loaded & {"numba", "h5py", "sqlalchemy", "alembic", "matplotlib"}
    assert "pandas" not in loaded or asks == "query"  # DuckDB loads it to bind a parameter
