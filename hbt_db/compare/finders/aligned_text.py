"""Columns parted by any amount of white space, which DuckDB's CSV reader does not take by itself."""

from collections.abc import Mapping
from pathlib import Path

import duckdb
from duckdb import DuckDBPyConnection

from hbt_db.compare.finders.text import only
from hbt_db.errors import HbtError
from hbt_db.store.text import identifier, literal

_LINES = """read_csv($path, columns = {'line': 'VARCHAR'}, delim = chr(1), quote = '', header = false,
                     auto_detect = false, hive_partitioning = false)"""
_WORDS = "list_filter(string_split(replace(line, chr(9), ' '), ' '), lambda word: word <> '')"
_IS_ROW = "regexp_matches(line, '^ *[^# ]')"


def stage_words(
    connection: DuckDBPyConnection, path: Path, kinds: Mapping[str, str], skip: int, file: int
) -> None:
    """Add the rows that follow the first `skip` lines to their_rows, as columns of these names and types."""
    declared = ", ".join(f"{identifier(name)} {kind}" for name, kind in kinds.items())
    connection.execute(f"CREATE TEMP TABLE IF NOT EXISTS their_rows ({declared}, _file INT)")
    lines = _LINES.replace("header", f"skip = {skip:d}, header")
    values = ", ".join(f"words[{place}]::{kind}" for place, kind in enumerate(kinds.values(), 1))
    try:
        connection.execute(
            f"""INSERT INTO their_rows
                SELECT {values}, if(len(words) = {len(kinds)}, $file, error('uneven'))
                FROM (SELECT {_WORDS} AS words FROM {lines} WHERE {_IS_ROW})""",
            {"path": only(path), "file": file},
        )
    except (duckdb.ConversionException, duckdb.InvalidInputException, duckdb.IOException) as error:
        cause = _first_bad_line(connection, path, kinds, skip) or str(error).splitlines()[0]
        raise HbtError(f"{path}: {cause}.\nThe file is cut off or damaged; copy it again.") from None


def _first_bad_line(
    connection: DuckDBPyConnection, path: Path, kinds: Mapping[str, str], skip: int
) -> str | None:
    tests = " ".join(
        f"WHEN TRY_CAST(words[{place}] AS {kind}) IS NULL "
        f"THEN {literal(f'its {name} cannot be ')} || words[{place}]"
        for place, (name, kind) in enumerate(kinds.items(), 1)
    )
    try:
        found = connection.execute(
            f"""SELECT number, CASE WHEN len(words) <> {len(kinds)}
                                    THEN 'it has ' || len(words) || ' columns, not {len(kinds)}'
                                    {tests} END AS cause
                FROM (SELECT row_number() OVER () AS number, line, {_WORDS} AS words FROM {_LINES})
                WHERE number > $skip AND {_IS_ROW} AND cause NOT NULL LIMIT 1""",
            {"path": only(path), "skip": skip},
        ).fetchone()
    except duckdb.Error:
        return None
    return f"line {found[0]:,}: {found[1]}" if found else None
