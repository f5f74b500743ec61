"""Sphinx's settings for `make docs`.

The site's source is the repository itself, so that a link works both there and in the site.
"""

import logging
import re
import shutil
from pathlib import Path

from pygments.lexer import inherit
from pygments.lexers.sql import SqlLexer
from pygments.token import Name, Punctuation

import hbt_db
from docs.site.notebooks import ROOT, executed_text
from docs.site.search import write_passages

project = "hbt-db"
release = hbt_db.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

root_doc = "README"
include_patterns = [
    "*.md",
    "docs",
    "docs/*.md",
    "docs/site",
    "docs/site/*.rst",
    "notebooks",
    "notebooks/*.ipynb",
]
myst_heading_anchors = 4
nb_execution_mode = "off"  # they arrive executed
nb_merge_streams = True
nb_mime_priority_overrides = [("html", "text/latex", None)]  # MathJax would need the network

default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "hbt-db"
html_static_path = ["style.css", "search.js"]
html_css_files = ["style.css"]
html_copy_source = False
html_show_copyright = False
templates_path = ["templates"]  # our own search page

logging.getLogger("traitlets").setLevel(logging.WARNING)  # or each notebook is announced

# A page that no section names is listed under the one with "*".
SECTIONS = {
    "Tracing": ["tracing", "inputs", "settings", "dask"],
    "Using a catalogue": ["explorer", "python", "queries", "analysis", "*", "exports"],
    "Notebooks": ["notebooks"],
    "Reference": ["commands", "site/api", "catalogue"],
    "Method and evidence": ["algorithm", "tree-quality", "paper", "performance"],
    "Contributing": ["development"],
}


class DuckDbLexer(SqlLexer):
    """Standard SQL has no named parameters and no structs."""

    tokens = {"root": [(r"\$\w+", Name.Variable), (r"[{}]", Punctuation), inherit]}  # noqa: RUF012


def pages_of(name):
    if name == "notebooks":
        return [f"notebooks/{path.stem}" for path in sorted(ROOT.glob("notebooks/*.ipynb"))]
    if name == "*":
        named = {name for names in SECTIONS.values() for name in names}
        inner = [f"docs/{path.stem}" for path in sorted(ROOT.glob("docs/*.md")) if path.stem not in named]
        return inner + [path.stem for path in sorted(ROOT.glob("*.md")) if path.stem != root_doc]
    return [f"docs/{name}"]


def sidebar():
    trees = []
    for caption, names in SECTIONS.items():
        pages = "\n".join(page for name in names for page in pages_of(name))
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n")
    return "".join(trees)


def complete_source(app, name, source):
    if name == root_doc:
        source[0] += sidebar()
    elif name.startswith("notebooks/"):
        source[0] = executed_text(ROOT / f"{name}.ipynb")


def keep_comments_plain(app, kind, name, member, options, lines):
    """A column's docstring is its comment in the catalogue, where | and * are not markup."""
    if kind == "attribute" and name.startswith("hbt_db.orm."):
        lines[:] = [re.sub(r"[|*]", r"\\\g<0>", line) for line in lines]


def add_files(app, error):
    """Web servers look for index.html, and Sphinx does not follow the README's <img> tags."""
    if error is None:
        site = Path(app.outdir)
        shutil.copyfile(site / f"{root_doc}.html", site / "index.html")
        shutil.copytree(ROOT / "docs/images", site / "docs/images", dirs_exist_ok=True)


def setup(app):
    app.add_lexer("sql", DuckDbLexer)
    app.connect("source-read", complete_source)
    app.connect("autodoc-process-docstring", keep_comments_plain)
    app.connect("build-finished", add_files)
    app.connect("build-finished", write_passages)
