"""A user's table in a text file, whatever its separator."""

import csv
import glob
import gzip
import zlib
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.store.text import identifier

_MISSING = ("", "na", "n/a", "nan", "null", "none")
_TYPE = r"""CASE WHEN bool_and(@ ~ '[-+]?(\d{1,18}|[1-8]\d{18})') THEN 'BIGINT'
                 WHEN bool_and(TRY_CAST(coalesce(@, '0') AS DOUBLE) NOT NULL) THEN 'DOUBLE'
                 WHEN bool_and(lower(@) IN ('true', 'false')) THEN 'BOOLEAN' ELSE 'VARCHAR' END"""
_MOST_TITLE_LINES = 1000
_FEWEST_COLUMNS = 5  # by which a header's separator is known


def lines_of(path: Path) -> Iterator[str]:
    try:
        with (gzip.open if path.suffix == ".gz" else open)(
            path, "rt", encoding="utf-8-sig", errors="replace"
        ) as file:
            yield from file
    except (OSError, EOFError, zlib.error) as error:
        raise HbtError(f"{path}: cannot be read ({error}).\nName one whole file.") from None


def only(path: Path) -> str:
    """DuckDB takes a file's name for a pattern."""
    return glob.escape(str(path.absolute()))


def stage_table(connection: DuckDBPyConnection, path: Path, wanted: Collection[str], scratch: Path) -> None:
    """Fill their_rows from a table of any separator. Its header is the first line to name `wanted`."""
    header, separator, names = _find_header(path, wanted)
    # DuckDB miscounts the lines that it skips, so titles and comments become blank lines in a copy.
    with (body := scratch / "rows.txt").open("w", encoding="utf-8") as file:
        for number, line in enumerate(lines_of(path), 1):
            is_row = number > header and line.strip(separator + " \n") and not line.startswith("#")
            text = ",".join(line.split()) + "\n" if separator == " " else line
            file.write(text if is_row else "\n")
    try:
        connection.execute(
            """CREATE TEMP TABLE their_rows AS
               FROM read_csv(?, columns = ?, delim = ?, header = false, quote = '"', escape = '"',
                             auto_detect = false, hive_partitioning = false)""",
            [only(body), dict.fromkeys(names, "VARCHAR"), separator.replace(" ", ",")],
        )
    except duckdb.InvalidInputException as error:
        cause = " ".join(str(error).partition(": ")[2].partition("Possible")[0].split())
        raise HbtError(f"{path}: {cause}.\nMend that line, or copy the file again.") from None
    _give_types(connection, path, names, separator)


def _find_header(path: Path, wanted: Collection[str]) -> tuple[int, str, list[str]]:
    for number, line in enumerate(islice(lines_of(path), _MOST_TITLE_LINES), 1):
        text = line.lstrip("# ").rstrip("\n")
        for separator in ",;|\t ":
            words = text.split() if separator == " " else next(csv.reader([text], delimiter=separator), [])
            names = [word.strip() or f"column{place}" for place, word in enumerate(words)]
            lowered = [name.lower() for name in names]
            if not any(name.lower() in lowered for name in wanted) or len(names) < _FEWEST_COLUMNS:
                continue
            if len(set(lowered)) < len(names):
                repeated = max(lowered, key=lowered.count)
                raise HbtError(f"{path}: line {number} names {repeated} twice.\nRename one of them.")
            return number, separator, names
    raise HbtError(
        f"{path}: no line of it is a header that names {' or '.join(wanted)} beside the other columns.\n"
        "Save it as UTF-8 with a header, and name its IDs with --column source_id=NAME."
    )


def _give_types(connection: DuckDBPyConnection, path: Path, names: list[str], separator: str) -> None:
    """A column is of integers, numbers or truth values if all its values are."""
    values = [f"if(lower(trim({name})) IN {_MISSING}, NULL, trim({name}))" for name in map(identifier, names)]

    def of_each(aggregate: str) -> tuple[Any, ...]:
        tests = ", ".join(aggregate.replace("@", value) for value in values)
        return connection.execute(f"SELECT {tests} FROM their_rows").fetchall()[0]

    # A comma before exactly three digits could also mark thousands, so it alone decides nothing.
    if separator not in ", " and any(of_each(r"bool_or(@ ~ '[-+]?\d+,(\d\d?|\d{4,})([eE].*)?')")):
        if any(of_each(r"bool_or(@ ~ '-?[1-9]\d?\d?\.\d{3}')")):
            raise HbtError(f"{path}: has decimal commas, and numbers like 1.234.\nSave it with points only.")
        values = [rf"regexp_replace({value}, '^([-+]?\d+),', '\1.')" for value in values]
    typed = zip(values, of_each(_TYPE), map(identifier, names), strict=True)
    columns = ", ".join(f"({value})::{kind} AS {name}" for value, kind, name in typed)
    connection.execute(f"CREATE OR REPLACE TEMP TABLE their_rows AS SELECT {columns} FROM their_rows")
