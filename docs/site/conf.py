"""Sphinx's settings for `make docs`.

The site's source is the repository itself, so that a link works both there and in the site.
"""

import logging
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
extensions = ["myst_nb"]

root_doc = "README"
include_patterns = [
    "*.md",
    "docs",
    "docs/*.md",
    "docs/reference",
    "docs/reference/*.md",
    "notebooks",
    "notebooks/*.ipynb",
]
myst_heading_anchors = 4
nb_execution_mode = "off"  # they arrive executed
nb_merge_streams = True
nb_mime_priority_overrides = [("html", "text/latex", None)]  # MathJax would need the network

html_theme = "furo"
html_title = "hbt-db"
html_static_path = ["style.css", "search.js"]
html_css_files = ["style.css"]
html_copy_source = False
html_show_copyright = False
templates_path = ["templates"]  # our own search page

logging.getLogger("traitlets").setLevel(logging.WARNING)  # or each notebook is announced

SECTIONS = {
    "Making a catalogue": [
        "docs/tutorial",
        "docs/inputs",
        "docs/tracing",
        "docs/measuring",
        "docs/other-finders",
    ],
    "Using it": ["docs/querying", "docs/viewing", "docs/galaxy-models", "docs/exports"],
    "Notebooks": ["notebooks/*"],
    "Reference": ["docs/reference/*"],
    "Method and evidence": ["docs/algorithm", "docs/validation"],
    "The project": ["docs/development", "CHANGELOG"],
}


class DuckDbLexer(SqlLexer):
    """Standard SQL has no named parameters and no structs."""

    tokens = {"root": [(r"\$\w+", Name.Variable), (r"[{}]", Punctuation), inherit]}  # noqa: RUF012


def sidebar():
    trees = []
    for caption, names in SECTIONS.items():
        pages = "\n".join(names)
        trees.append(f"\n```{{toctree}}\n:hidden:\n:glob:\n:caption: {caption}\n\n{pages}\n```\n")
    return "".join(trees)


def complete_source(app, name, source):
    if name == root_doc:
        source[0] += sidebar()
    elif name.startswith("notebooks/"):
        source[0] = executed_text(ROOT / f"{name}.ipynb")


def add_files(app, error):
    """Web servers look for index.html, and Sphinx does not follow the README's <img> tags."""
    if error is None:
        site = Path(app.outdir)
        shutil.copyfile(site / f"{root_doc}.html", site / "index.html")
        shutil.copytree(ROOT / "docs/images", site / "docs/images", dirs_exist_ok=True)


def setup(app):
    app.add_lexer("sql", DuckDbLexer)
    app.connect("source-read", complete_source)
    app.connect("build-finished", add_files)
    app.connect("build-finished", write_passages)
