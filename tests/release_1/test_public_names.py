"""A program written against release 0.1.0 keeps working. public_names.json lists what it could use."""

import inspect
import json
from dataclasses import fields
from operator import attrgetter
from pathlib import Path

import duckdb
import pytest
from typer.main import get_command

import hbt_db
from hbt_db.cli.app import app
from hbt_db.export import ExportSummary, export
from hbt_db.export.exporting import FORMATS
from hbt_db.query.files import load_query
from hbt_db.settings import load_settings
from hbt_db.view import plots

RELEASED = json.loads(Path(__file__).with_name("public_names.json").read_text())


def begins_with(names, released):
    """New columns and arguments go last, since old programs may take them by position."""
    return list(names)[: len(released)] == released


@pytest.mark.parametrize("name", RELEASED["python"])
def test_a_python_name_takes_its_arguments(name):
    found, released = attrgetter(name)(hbt_db), RELEASED["python"][name]
    assert name.partition(".")[0] in hbt_db.__all__
    if released:
        parameters = [p for p in inspect.signature(found).parameters.values() if p.name != "self"]
        named = [p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
        assert begins_with([p.name for p in named if p.kind != p.KEYWORD_ONLY], released["positional"])
        assert {p.name for p in named if p.kind != p.POSITIONAL_ONLY} >= set(released["keywords"])
        assert {p.name for p in named if p.default is p.empty} <= set(released["required"])


@pytest.mark.parametrize("kind", [hbt_db.Snapshot, ExportSummary])
def test_a_record_has_its_fields(kind):
    assert begins_with([field.name for field in fields(kind)], RELEASED["fields"][kind.__name__])


@pytest.mark.parametrize("name", RELEASED["commands"])
def test_a_command_takes_its_arguments_and_flags(name):
    parameters, released = get_command(app).commands[name].params, RELEASED["commands"][name]
    assert sum(p.param_type_name == "argument" for p in parameters) >= released["arguments"]
    assert {flag for p in parameters for flag in p.opts} >= set(released["flags"])


def test_the_settings_exist():
    assert set(load_settings().as_dict()) >= set(RELEASED["settings"])


def test_the_exports_exist():
    assert set(FORMATS) >= set(RELEASED["export_formats"])
    assert set(inspect.signature(export).parameters) >= set(RELEASED["export_options"])


def test_info_has_its_keys(migrated):
    assert set(migrated.info()) >= set(RELEASED["info"])


def test_tables_views_and_macros_are_there_for_any_duckdb_client(migrated):
    with duckdb.connect(migrated.path, read_only=True) as plain:
        for name, columns in RELEASED["relations"].items():
            assert begins_with(plain.sql(f"FROM {name}").columns, columns), name
        listed = plain.sql("SELECT function_name, parameters FROM duckdb_functions() WHERE NOT internal")
        macros = dict(listed.fetchall())
    for name, parameters in RELEASED["macros"].items():
        assert begins_with(macros[name], parameters), name


@pytest.mark.parametrize("name", RELEASED["queries"])
def test_a_query_has_its_parameters_and_columns(migrated, name):
    released = RELEASED["queries"][name]
    assert set(load_query(name).parameters) >= set(released["parameters"])
    assert begins_with(migrated.query(name, **released["given"]).columns, released["columns"])


@pytest.mark.parametrize("kind", RELEASED["plots"])
def test_a_plot_has_its_parameters(kind):
    assert set(plots.parameters_of(kind)) >= set(RELEASED["plots"][kind])
