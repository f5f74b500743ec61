"""One column has one definition, so a property goes on only if it proves to be the one that is stored.

It must have the same unit, arguments and code, and give some of the stored values again.
"""

import ast
import json
import math
import textwrap
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace

import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError, HbtWarning
from hbt_db.measure.measurement import Measurement
from hbt_db.measure.user.functions import Property
from hbt_db.measure.user.properties import as_measurement
from hbt_db.measure.user.table import ledger_name
from hbt_db.measure.user.values import are_alike
from hbt_db.store.connection import PathLike
from hbt_db.store.fetching import column
from hbt_db.store.text import identifier

TryOut = Callable[[Measurement, int], pa.Table]  # works out its rows in a snapshot, without storing them

_ROWS_TO_REPEAT = 64


def starts_anew(
    connection: DuckDBPyConnection, path: PathLike, wanted: Property, readable: Sequence[int], try_out: TryOut
) -> bool:
    """False if the very same property is there, and goes on. A finished one of its name is refused."""
    columns = connection.table("properties").columns
    taken = next((each for each in columns if each.lower() == wanted.name.lower()), None)  # as SQL sees names
    if taken is None:
        return True
    difference = _difference(connection, wanted, readable, try_out)
    if difference is None:
        return False
    ever_finished = "SELECT bool_or(finished NOT NULL) FROM measured NATURAL JOIN commands WHERE name = ?"
    if column(connection, ever_finished, [ledger_name(taken)]) == [False]:
        message = f"{path}: {taken!r} was never finished and {difference}, so it starts again."
        warnings.warn(message, HbtWarning, stacklevel=2)
        return True
    raise HbtError(
        f"{path}: it already has a property {taken!r}, and {difference}.\n"
        "Choose another name, or discard its values with --replace (replace=True in Python)."
    )


def _difference(
    connection: DuckDBPyConnection, wanted: Property, readable: Sequence[int], try_out: TryOut
) -> str | None:
    known = """SELECT source, fingerprint FROM property_definitions
               WHERE name = ? AND arguments = ? AND unit IS NOT DISTINCT FROM ?"""
    stored = connection.execute(known, [wanted.name, json.dumps(wanted.arguments), wanted.unit]).fetchone()
    if stored is None:
        return "that has another unit or other arguments"
    source, fingerprint = stored
    if None not in (codes := {_code(source), _code(wanted.source)}) and len(codes) > 1:
        return "its function has changed"
    [number] = column(
        connection,
        f"SELECT max(snapshot) FROM properties WHERE {identifier(wanted.name)} NOT NULL AND snapshot IN ?",
        [list(readable)],
    )
    if number is not None:
        return _changed_value(connection, wanted, number, try_out)
    if (
        fingerprint != wanted.fingerprint
        and column(connection, f"SELECT count({identifier(wanted.name)}) FROM properties")[0]
    ):
        return "its file has changed, while the run has no snapshot left to compare values in"
    return None


def _code(source: str | None) -> str | None:
    """A function's own code without comments or layout. None for a lambda, whose source is a line."""
    try:
        match ast.parse(textwrap.dedent(source or "")).body:
            case [ast.FunctionDef(args=arguments, body=body)]:
                return " ".join(map(ast.dump, [arguments, *body]))
    except SyntaxError:
        pass
    return None


def _changed_value(
    connection: DuckDBPyConnection, wanted: Property, number: int, try_out: TryOut
) -> str | None:
    """Repeats rows of all masses. Each is worked out twice, to pass over what is drawn at random."""
    rows = connection.execute(
        f"""SELECT track_id, p.{identifier(wanted.name)} AS _value
            FROM properties AS p JOIN subhaloes AS s USING (snapshot, track_id)
            WHERE snapshot = ? AND _value NOT NULL ORDER BY s.m_bound DESC, track_id""",
        [number],
    ).fetchall()
    stored = dict(rows[:: math.ceil(len(rows) / _ROWS_TO_REPEAT)])
    sample = replace(wanted, where=f"({wanted.where or 'true'}\n) AND track_id IN {list(stored)}")
    found = {row["track_id"]: row for row in try_out(as_measurement(sample, twice=True), number).to_pylist()}
    for track, value in stored.items():
        row = found.get(track, {"value": None, "again": None})
        if are_alike(row["value"], row["again"]) and not are_alike(row["value"], value):
            where = f"for track {track} in snapshot {number}"
            return f"its function now gives {row['value']!r:.40} {where}, not {value!r:.40}"
    return None
