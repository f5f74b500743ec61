"""Writes the reference sections of catalogue.md and queries.md from the comments they document."""

import re
from pathlib import Path

import duckdb

from hbt_db.query.files import load_query, query_names
from hbt_db.resources import SCHEMA
from hbt_db.store.schema.library import store_library

DOCS = Path(__file__).parent
MARK = "<!-- `make schema` writes the rest of this page. -->\n"


def table(*rows: tuple[str, ...]) -> str:
    head, *body = ("| " + " | ".join(row) + " |" for row in rows)
    return "\n".join([head, "|---" * len(rows[0]) + "|", *body])


def with_unit(comment: str) -> tuple[str, str]:
    meaning, unit = re.fullmatch(r"(.*?)(?: \[(.*)\])?", comment).groups()
    return meaning, unit or ""


def tables_and_views() -> str:
    connection = duckdb.connect()
    connection.execute((SCHEMA / "tables.sql").read_text(encoding="utf-8"))
    store_library(connection)
    created = re.findall(
        r"^CREATE (?:OR REPLACE )?(TABLE|VIEW) ([a-z]\w+)",
        "".join(
            (SCHEMA / name).read_text(encoding="utf-8") for name in ("tables.sql", "views.sql", "mocks.sql")
        ),
        re.MULTILINE,
    )
    sections = []
    for kind in ("table", "view"):
        sections.append(f"## {kind.title()}s")
        for name in (name for what, name in created if what.lower() == kind):
            [(comment,)] = connection.execute(
                f"SELECT comment FROM duckdb_{kind}s() WHERE {kind}_name = ?", [name]
            ).fetchall()
            columns = connection.execute(
                "SELECT column_name, data_type, comment FROM duckdb_columns() "
                "WHERE table_name = ? AND NOT internal ORDER BY column_index",
                [name],
            ).fetchall()
            rows = [(f"`{column}`", sql_type, *with_unit(text)) for column, sql_type, text in columns]
            sections += [f"### `{name}`", f"{comment}.", table(("Column", "Type", "Meaning", "Unit"), *rows)]
    return "\n\n".join(sections)


def queries() -> str:
    loaded = [load_query(name) for name in query_names()]
    macros = re.findall(r"^CREATE OR REPLACE MACRO (\w+)", (SCHEMA / "macros.sql").read_text("utf-8"), re.M)
    index = [(f"[`{q.name}`](#{q.name})", q.question, "yes" * (q.name in macros)) for q in loaded]
    sections = ["## The queries", table(("Name", "Question", "Macro"), *index)]
    for query in loaded:
        rows = [(f"`{p.name}`", p.shown_default, p.shown_doc) for p in query.parameters.values()]
        explanation = query.explanation.replace("\n", " ")
        sections += [f"### `{query.name}`", f"{query.question} {explanation}"]
        sections.append(table(("Parameter", "Default", "Meaning"), *rows))
    return "\n\n".join(sections)


def pages() -> dict[Path, str]:
    written = {DOCS / "catalogue.md": tables_and_views(), DOCS / "queries.md": queries()}
    return {
        page: f"{page.read_text(encoding='utf-8').partition(MARK)[0]}{MARK}\n{text}\n"
        for page, text in written.items()
    }


if __name__ == "__main__":
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
