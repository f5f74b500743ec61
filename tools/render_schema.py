"""Renders the revisions as schema/tables.sql, and the common named queries as schema/macros.sql."""

import io
import re
import textwrap

from alembic import command

from hbt_db.query.files import Parameter, Query, load_query
from hbt_db.resources import SCHEMA
from hbt_db.store.revisions import configuration

MACROS = (
    "subhalo_mass_function",
    "host_mass_function",
    "branch_history",
    "progenitors",
    "descendants",
    "host_hierarchy",
)


def render_tables() -> str:
    output = io.StringIO()
    command.upgrade(configuration(output), "head", sql=True)
    lines = [line.rstrip() for line in output.getvalue().splitlines() if line.strip()]
    return "\n".join(["-- Rendered from migrations/ by `make schema`. Do not edit.", *lines, ""])


def render_macros() -> str:
    notice = "-- Rendered from queries/ by `make schema`. Do not edit.\n"
    return "\n".join([notice, *(_macro(load_query(name)) for name in MACROS)])


def _macro(query: Query) -> str:
    """DuckDB refuses the macro unless each column named like a parameter is qualified by its table."""
    parameters = query.parameters.values()
    body = re.sub(r"\$(\w+)", lambda found: _argument(query.parameters[found[1]]), query.sql)
    return (
        f"CREATE OR REPLACE MACRO {query.name}({', '.join(map(_declaration, parameters))}) AS TABLE FROM (\n"
        f"{textwrap.indent(body, '    ')}\n) LIMIT _own_catalogue();\n"
    )


def _declaration(parameter: Parameter) -> str:
    if parameter.default is None:
        return parameter.name
    if parameter.default in ("NULL", "last"):
        return f"{parameter.name} := NULL"
    is_text = parameter.sql_type == "VARCHAR" or parameter.default == "inf"
    return f"{parameter.name} := " + (f"'{parameter.default}'" if is_text else parameter.default)


def _argument(parameter: Parameter) -> str:
    if parameter.default == "last":
        return "coalesce(snapshot, (SELECT max(latest.snapshot) FROM snapshots AS latest))::BIGINT"
    if parameter.kind == "TRACKS":  # the SQL takes one number or a list
        return parameter.name
    return f"{parameter.name}::{parameter.sql_type}"


if __name__ == "__main__":
    (SCHEMA / "tables.sql").write_text(render_tables(), encoding="utf-8")
    (SCHEMA / "macros.sql").write_text(render_macros(), encoding="utf-8")
