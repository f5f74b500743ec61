"""The commands sql and query."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from hbt_db.errors import HbtError

if TYPE_CHECKING:
    from hbt_db.query.file_formats import FileFormat
    from hbt_db.query.files import Query
    from hbt_db.query.result import Result


_ONE_OR_MANY = "The catalogue, or a pattern in quotes, such as 'runs/*.duckdb'."
FormatOption = Annotated[
    Literal["table", "csv", "tsv", "json", "jsonl", "parquet"] | None,
    Option("--format", help="table, csv, tsv, json, jsonl or parquet; by default what the file's name says."),
]
OutputOption = Annotated[
    Path | None, Option("--output", "-o", help="Write to this file, replacing it.", metavar="FILE")
]


def sql(
    catalogue: Annotated[Path, Argument(help=_ONE_OR_MANY, metavar="CAT")],
    statement: Annotated[str, Argument(help="DuckDB SQL.", metavar="SQL")],
    form: FormatOption = None,
    output: OutputOption = None,
) -> None:
    """Run SQL on a catalogue, read-only."""
    from hbt_db.query.file_formats import choose_format
    from hbt_db.query.output import write_rows
    from hbt_db.query.running import prepare_sql, querying
    from hbt_db.query.suite import Suite, is_pattern

    chosen = choose_format(form, output)
    if is_pattern(catalogue):
        return _write_result(Suite([catalogue]).sql(statement), chosen, output)
    with querying(catalogue) as connection:
        if (rows := prepare_sql(connection, catalogue, statement)) is not None:
            write_rows(connection, rows, chosen, output)
        elif output:
            raise HbtError(f"{output}: not written, as the SQL returns no rows.\nEnd it with a SELECT.")


def query(
    catalogue: Annotated[Path | None, Argument(help=_ONE_OR_MANY, metavar="CAT")] = None,
    name: Annotated[str | None, Argument(help="Leave it out to list the queries.", metavar="NAME")] = None,
    parameters: Annotated[
        list[str] | None, Argument(help="Its parameters.", metavar="[KEY=VALUE]...")
    ] = None,
    form: FormatOption = None,
    output: OutputOption = None,
    describe: Annotated[bool, Option("--describe", help="Explain the query; do not run it.")] = False,
) -> None:
    """Run a named query, such as subhalo_mass_function or branch_history, or list them."""
    from hbt_db.query.files import load_query, query_names

    if catalogue is None or name is None:
        if str(catalogue) in query_names() and not describe:
            raise HbtError(f"{catalogue}: no catalogue is named.\nWrite: hbt-db query CAT {catalogue}")
        if str(catalogue) not in query_names():
            _list_queries([load_query(each) for each in query_names()])
            print("\nFor more about one: hbt-db query CAT NAME --describe")
            return
        name = str(catalogue)
    if describe or catalogue is None:
        print(_explanation(load_query(name)))
        return

    from hbt_db.query.file_formats import choose_format
    from hbt_db.query.output import write_rows
    from hbt_db.query.running import plan_query, querying
    from hbt_db.query.suite import Suite, is_pattern
    from hbt_db.settings.words import split_assignments

    chosen = choose_format(form, output)
    if name not in query_names() and Path(name).is_file():
        raise HbtError(f"{name}: a file, where a query is wanted.\nPut a pattern in quotes: 'runs/*.duckdb'")
    given = split_assignments(parameters or [])
    if is_pattern(catalogue):
        return _write_result(Suite([catalogue]).query(name, **given), chosen, output)
    with querying(catalogue) as connection:
        planned = plan_query(connection, catalogue, name, given)
        if planned.note:
            print(f"Using {planned.note}.", file=sys.stderr)
        write_rows(connection, planned.rows, chosen, output)


def _write_result(result: "Result", form: "FileFormat", output: Path | None) -> None:
    from hbt_db.query.output import write_rows
    from hbt_db.store.connection import reader_engine

    with reader_engine() as connection:
        write_rows(connection, connection.from_arrow(result.arrow()), form, output)


def _list_queries(queries: "list[Query]") -> None:
    for heading, are_diagnostic in (("For science:", False), ("\nTo diagnose the finder:", True)):
        print(heading)
        for listed in queries:
            if listed.is_diagnostic == are_diagnostic:
                print(f"{listed.name:24} {listed.question}\n{'':24}   {_usage(listed)}")


def _usage(listed: "Query") -> str:
    return " ".join(f"{p.name}=N" if p.default is None else f"[{p.name}]" for p in listed.parameters.values())


def _explanation(shown: "Query") -> str:
    lines = [f"{shown.name}: {shown.question}", "", shown.explanation, ""]
    for p in shown.parameters.values():
        lines.append(f"  {p.name}={p.shown_default}".ljust(28) + f" {p.shown_doc}")
    lines += ["", "A query whose rows are subhaloes also takes columns=NAME,NAME, and adds those columns."]
    return "\n".join(lines)
