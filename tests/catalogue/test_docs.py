"""The manual's reference is current, its links lead somewhere, and its examples run."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import hbt_db
from hbt_db.resources import EXAMPLE_RUN
from tools.render_reference import pages

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(
        rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL
    )


def test_the_reference_is_that_of_the_code():
    for path, text in pages().items():
        assert path.read_text(encoding="utf-8") == text, "run: make schema"


def test_the_sql_examples_return_rows(example_catalogue):
    [block] = blocks("querying.md", "sql")
    for statement in block.splitlines():
        assert len(hbt_db.open(example_catalogue).sql(statement)), statement


def test_the_python_examples_follow_on_from_one_another(example_catalogue, tmp_path, monkeypatch):
    shutil.copy(example_catalogue, tmp_path / "run.duckdb")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks("querying.md", "python")), names)
    assert len(names["fates"]) == 2 and len(names["growth"]) > 10 and names["totals"].fetchone()[0] == 0.9


def test_links_between_pages_lead_somewhere():
    for source in [*ROOT.glob("docs/**/*.md"), *ROOT.glob("*.md")]:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", source.read_text(encoding="utf-8")):
            assert (source.parent / target).exists(), f"{source.name}: {target}"


@pytest.mark.slow
def test_the_tutorial_leads_to_a_figure_and_to_trees(cli, tmp_path, monkeypatch):
    shutil.copytree(EXAMPLE_RUN, tmp_path / "run")
    monkeypatch.chdir(tmp_path)
    for command in "".join(blocks("tutorial.md", "sh")).splitlines():
        done = cli(*shlex.split(command)[1:])
        assert done.returncode == 0, done.stderr
    exec(*blocks("tutorial.md", "python"), {})
    assert all((tmp_path / name).stat().st_size for name in ("stripping.png", "tree.html", "trees/sage.par"))
