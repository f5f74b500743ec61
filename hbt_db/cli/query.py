"""The commands sql and query."""

import sys
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

import hbt_db
from hbt_db.cli.options import Parameters
from hbt_db.errors import HbtError

_ONE_OR_MANY = "The catalogue, or a pattern in quotes, such as 'runs/*.duckdb'."
Format = Annotated[
    Literal["table", "csv", "tsv", "json", "jsonl", "parquet"] | None,
    Option("--format", help="table, csv, tsv, json, jsonl or parquet; by default what the file's name says."),
]
Output = Annotated[Path | None, Option("--output", "-o", metavar="FILE", help="Write or replace this file.")]


def sql(
    catalogue: Annotated[Path, Argument(help=_ONE_OR_MANY, metavar="CAT")],
    statement: Annotated[str, Argument(help="DuckDB SQL.", metavar="SQL")],
    form: Format = None,
    output: Output = None,
) -> None:
    """Run SQL on a catalogue, read-only."""
    from hbt_db.query.output import Destination
    from hbt_db.query.statements import is_pattern, prepare_sql, querying

    destination = Destination(form, output)
    if is_pattern(catalogue):
        return destination.write_table(hbt_db.Suite([catalogue]).sql(statement).arrow())
    with querying(catalogue) as connection:
        if (rows := prepare_sql(connection, catalogue, statement)) is not None:
            destination.write(connection, rows)
        elif output:
            raise HbtError(f"{output}: not written, as the SQL returns no rows.\nEnd it with a SELECT.")


def query(
    catalogue: Annotated[Path | None, Argument(help=_ONE_OR_MANY, metavar="CAT")] = None,
    name: Annotated[str | None, Argument(help="Leave it out to list the queries.", metavar="NAME")] = None,
    parameters: Parameters = None,
    form: Format = None,
    output: Output = None,
    describe: Annotated[bool, Option("--describe", help="Explain the query; do not run it.")] = False,
) -> None:
    """Run a named query, such as subhalo_mass_function or branch_history, or list them."""
    from hbt_db.query.files import listing, load_query, query_names
    from hbt_db.query.output import Destination
    from hbt_db.query.running import plan_query
    from hbt_db.query.statements import is_pattern, querying
    from hbt_db.settings.words import split_assignments

    if name is None and str(catalogue) in query_names():
        if not describe:
            raise HbtError(f"{catalogue}: no catalogue is named.\nWrite: hbt-db query CAT {catalogue}")
        name = str(catalogue)
    if catalogue is None or name is None:
        return print(*listing(), "For more about one: hbt-db query CAT NAME --describe", sep="\n")
    if name not in query_names() and Path(name).is_file():
        raise HbtError(f"{name}: a file, where a query is wanted.\nPut a pattern in quotes: 'runs/*.duckdb'")
    if describe:
        return print(load_query(name))
    destination, given = Destination(form, output), split_assignments(parameters or [])
    if is_pattern(catalogue):
        return destination.write_table(hbt_db.Suite([catalogue]).query(name, **given).arrow())
    with querying(catalogue) as connection:
        planned = plan_query(connection, catalogue, name, given)
        if planned.note:
            print(f"Using {planned.note}.", file=sys.stderr)
        destination.write(connection, planned.rows)
