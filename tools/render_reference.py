"""Writes docs/reference/ from the help texts, settings, docstrings and comments that it documents."""

import inspect
import re
import tempfile
from pathlib import Path

from typer.main import get_command

import hbt_db
from hbt_db import orm
from hbt_db.cli.app import app
from hbt_db.query.files import load_query, query_names
from hbt_db.query.kept_connection import Connection
from hbt_db.settings.loading import DECLARED
from hbt_db.settings.physics import PRESETS
from hbt_db.store.connection import writing
from hbt_db.store.schema.library import store_library
from hbt_db.store.schema.relations import public_relations
from hbt_db.view.explorer import Explorer
from tools.render_schema import MACROS

REFERENCE = Path(__file__).parents[1] / "docs/reference"
NOTICE = "<!-- `make schema` writes this page. Edit the text in the code that it documents. -->"


def table(*rows):
    head, *body = ("| " + " | ".join(cell.replace("|", "\\|") for cell in row) + " |" for row in rows)
    return "\n".join([head, "|---" * len(rows[0]) + "|", *body])


def commands():
    yield "# Commands"
    yield "`hbt-db COMMAND --help` prints the same, and `python -m hbt_db` is the same program."
    for name, command in get_command(app).commands.items():
        yield f"## `hbt-db {name}`"
        yield inspect.cleandoc(command.help)
        rows = [(f"`{spelling(parameter)}`", parameter.help or "") for parameter in command.params]
        yield table(("Argument", "Meaning"), *rows)


def spelling(parameter):
    if parameter.param_type_name == "argument":
        return parameter.metavar or parameter.name.upper()
    value = parameter.metavar or parameter.opts[0].lstrip("-").upper()
    return ", ".join(parameter.opts) + ("" if parameter.is_flag else f" {value}")


def settings():
    yield "# Settings"
    yield "[Tracing](../tracing.md) says how to give them. An input that is unset is left to the run's files."
    for section in dict.fromkeys(section for section, _ in DECLARED.values()):
        rows = [
            (f"`{name}`", shown(setting.default), choices(setting), setting.metadata["doc"])
            for name, (within, setting) in DECLARED.items()
            if within == section
        ]
        yield f"## {section.title()}"
        yield table(("Setting", "Default", "Values", "Meaning"), *rows)
    yield "## The preset `paper`"
    yield table(
        ("Setting", "Value"), *((f"`{name}`", shown(value)) for name, value in PRESETS["paper"].items())
    )


def shown(value):
    if value is None:
        return "unset"
    return f"`{','.join(map(str, value)) if isinstance(value, tuple) else str(value).lower()}`"


def choices(setting):
    if words := re.findall(r"'(\w+)'", str(setting.type)) if "Literal" in str(setting.type) else []:
        return ", ".join(f"`{word}`" for word in words)
    low, high = setting.metadata["low"], setting.metadata["high"]
    return "" if low is None else f"from {low:g}" + ("" if high is None else f" to {high:g}")


def python():
    yield "# Python"
    yield "`help()` shows the same. [Querying](../querying.md) is the guide to these names."
    public = {f"hbt_db.{name}": getattr(hbt_db, name) for name in hbt_db.__all__}
    public |= {"Connection": Connection, "Explorer": Explorer}
    public |= {f"hbt_db.orm.{name}": getattr(orm, name) for name in orm.__all__}
    for name, thing in sorted(public.items(), key=lambda item: inspect.isclass(item[1])):
        yield f"## `{name}`"
        yield from described(name, thing)
        if inspect.isclass(thing):
            yield from members(thing)


def members(kind):
    relatives = kind.__mapper__.relationships if hasattr(kind, "__mapper__") else []
    if relatives:
        yield table(("Attribute", "Meaning"), *((f"`{each.key}`", each.doc) for each in relatives))
    for name in list(vars(kind)):
        member = getattr(kind, name)
        is_documented = (inspect.isroutine(member) or isinstance(member, property)) and member.__doc__
        if is_documented and not name.startswith("_"):
            yield f"### `{kind.__name__}.{name}`"
            original = getattr(member, "__name__", name)
            yield from described(name, member) if original == name else [f"Another name for `{original}`."]


def described(name, thing):
    """Its signature without annotations, then its docstring, whose sections become lists."""
    if inspect.isfunction(thing) or inspect.ismethod(thing):
        parameters = inspect.signature(thing).parameters.values()
        bare = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
        yield f"```text\n{name}{inspect.Signature(bare)}\n```"
    for paragraph in (inspect.getdoc(thing) or "").split("\n\n"):
        heading, _, body = paragraph.partition(":\n")
        if heading in ("Args", "Attributes", "Raises"):
            items = re.findall(r"^    (\S+): (.*(?:\n        .*)*)", body, re.MULTILINE)
            yield "\n".join(f"- `{key}`: {' '.join(text.split())}" for key, text in items)
        elif heading == "Returns":
            yield f"Returns: {' '.join(body.split())}"
        else:
            yield paragraph if paragraph.startswith("    ") else " ".join(paragraph.split())


def tables():
    with (
        tempfile.TemporaryDirectory() as folder,
        writing(Path(folder, "new.duckdb"), create=True) as connection,
    ):
        store_library(connection)
        relations = public_relations(connection)
    yield "# Tables and views"
    yield "The file holds these comments too. [Querying](../querying.md) gives the conventions."
    for heading, are_tables in (("Tables", True), ("Views", False)):
        yield f"## {heading}"
        for name, relation in relations.items():
            if relation.is_table == are_tables:
                rows = [
                    (f"`{key}`", each.type, each.description, each.unit)
                    for key, each in relation.columns.items()
                ]
                yield f"### `{name}`"
                yield f"{relation.description}."
                yield table(("Column", "Type", "Meaning", "Unit"), *rows)


def queries():
    yield "# Named queries"
    yield "[Querying](../querying.md) says how to run them. Sections are those of Han et al. (2012)."
    loaded = [load_query(name) for name in query_names()]
    for heading, are_diagnostic in (("For science", False), ("To diagnose the finder", True)):
        yield f"## {heading}"
        for query in (each for each in loaded if each.is_diagnostic == are_diagnostic):
            macro = " It is also a macro in the file." * (query.name in MACROS)
            rows = [(f"`{p.name}`", p.shown_default, p.shown_doc) for p in query.parameters.values()]
            yield f"### `{query.name}`"
            yield f"{query.question} {' '.join(query.explanation.split())}{macro}"
            yield table(("Parameter", "Default", "Meaning"), *rows)


def pages():
    writers = (commands, settings, python, tables, queries)
    return {REFERENCE / f"{write.__name__}.md": "\n\n".join([NOTICE, *write()]) + "\n" for write in writers}


if __name__ == "__main__":
    REFERENCE.mkdir(exist_ok=True)
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
