"""One column has one definition, so a property goes on only if it proves to be the one that is stored.

It must have the same unit, arguments and code, and give some of the stored values again.
"""

import ast
import math
import textwrap
import warnings
from dataclasses import replace

from hbt_db.errors import HbtError, HbtWarning
from hbt_db.measure.measurement import Job
from hbt_db.measure.tasks import Measurer
from hbt_db.measure.user.functions import PREFIX, Property
from hbt_db.measure.user.properties import as_measurement, choose_subhaloes
from hbt_db.measure.user.values import are_alike
from hbt_db.store.fetching import OURS, column
from hbt_db.store.text import identifier
from hbt_db.store.traced_run import require_fields

_ROWS_TO_REPEAT = 64


def starts_anew(measurer: Measurer, wanted: Property, may_replace: bool) -> bool:
    """False if the very same property is there, and goes on. A finished one of its name is refused."""
    connection, path = measurer.connection, measurer.path
    require_fields(measurer.run, wanted.field_names)
    choose_subhaloes(wanted, connection, -1)  # checks its SQL before any snapshot is read
    columns = connection.table("properties").columns
    taken = next((each for each in columns if each.lower() == wanted.name.lower()), None)  # as SQL sees names
    if may_replace or taken is None:
        return True
    if (difference := _difference(measurer, wanted)) is None:
        return False
    ever_finished = "SELECT bool_or(finished NOT NULL) FROM measured NATURAL JOIN commands WHERE name = ?"
    if column(connection, ever_finished, [PREFIX + taken]) == [False]:
        message = f"{path}: {taken!r} was never finished and {difference}, so it starts again."
        warnings.warn(message, HbtWarning, stacklevel=2)
        return True
    raise HbtError(
        f"{path}: it already has a property {taken!r}, and {difference}.\n"
        "Choose another name, or discard its values with --replace (replace=True in Python)."
    )


def _difference(measurer: Measurer, wanted: Property) -> str | None:
    connection = measurer.connection
    known = """SELECT source, fingerprint FROM property_definitions
               WHERE name = ? AND arguments = ? AND unit IS NOT DISTINCT FROM ?"""
    stored = connection.execute(known, [wanted.name, wanted.arguments, wanted.unit]).fetchone()
    if stored is None:
        return "that has another unit or other arguments"
    source, fingerprint = stored
    if None not in (codes := {_code(source), _code(wanted.source)}) and len(codes) > 1:
        return "its function has changed"
    filled = f"SELECT DISTINCT snapshot FROM properties WHERE {identifier(wanted.name)} NOT NULL"
    numbers = set(column(connection, filled))
    if readable := numbers.intersection(measurer.run.numbers):
        return _changed_value(measurer, wanted, max(readable))
    if numbers and fingerprint != wanted.fingerprint:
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


def _changed_value(measurer: Measurer, wanted: Property, number: int) -> str | None:
    """Repeats rows of all masses. Each is worked out twice, to pass over what is drawn at random."""
    rows = measurer.connection.execute(
        f"""SELECT track_id, p.{identifier(wanted.name)} AS _value
            FROM properties AS p JOIN subhaloes AS s USING (snapshot, track_id)
            WHERE snapshot = ? AND _value NOT NULL ORDER BY s.m_bound DESC, track_id""",
        [number],
    ).fetchall()
    stored = dict(rows[:: math.ceil(len(rows) / _ROWS_TO_REPEAT)])
    sample = replace(wanted, where=f"({wanted.where or 'true'}\n) AND track_id IN {list(stored)}")
    tables = measurer.measure(number, 2 * [Job(as_measurement(sample), OURS)])
    first, second = ({row["track_id"]: row["value"] for row in table.to_pylist()} for table in tables)
    for track, value in stored.items():
        if are_alike(now := first.get(track), second.get(track)) and not are_alike(now, value):
            where = f"for track {track} in snapshot {number}"
            return f"its function now gives {now!r:.40} {where}, not {value!r:.40}"
    return None
