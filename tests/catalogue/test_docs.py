"""The manual covers everything public, and its examples run."""

import re
import runpy
from pathlib import Path

import pytest
from typer.main import get_command

import hbt_db
from hbt_db.cli.app import app

DOCS = Path(__file__).parents[2] / "docs"
COMMANDS = get_command(app).commands


def page(name):
    return (DOCS / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_and_its_options_are_documented(name):
    text = page("commands.md")
    assert f"`hbt-db {name} " in text
    rows = " ".join(row for row in text.splitlines() if re.match(rf"\|[^|]*`{name}`", row))
    for option in (flag for p in COMMANDS[name].params for flag in p.opts if flag.startswith("--")):
        assert re.search(rf"`{option}[ `]", rows), option


def test_the_python_api_is_documented():
    members = [name for kind in (hbt_db.Catalogue, hbt_db.Result) for name in vars(kind) if name[0] != "_"]
    for name in [*(f"hbt_db.{name}" for name in hbt_db.__all__), *members]:
        assert re.search(rf"`{name}[(`]", page("commands.md")), name


def test_the_reference_is_that_of_the_comments():
    for path, text in runpy.run_path(str(DOCS / "reference.py"))["pages"]().items():
        assert path.read_text(encoding="utf-8") == text, "run: make schema"


def test_the_sql_examples_return_rows(example_catalogue):
    [block] = re.findall(r"```sql\n(.*?)```", page("queries.md"), re.DOTALL)
    for statement in block.splitlines():
        assert len(hbt_db.open(example_catalogue).sql(statement)), statement


def test_links_between_pages_lead_somewhere():
    for source in [*DOCS.glob("*.md"), DOCS.parent / "README.md"]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", source.read_text(encoding="utf-8")):
            assert (source.parent / target).exists(), f"{source.name}: {target}"
