"""A named query's parameters, from text or Python values to their types."""

import math
from collections.abc import Mapping
from contextlib import suppress
from itertools import chain
from typing import Any, Literal

from hbt_db.errors import HbtError
from hbt_db.query.files import Parameter, Query
from hbt_db.settings.ranges import parse_range
from hbt_db.settings.values import parse_value
from hbt_db.settings.words import did_you_mean

_REDSHIFT = Parameter("redshift", "DOUBLE", ">", "-1", "NULL", "")
_LEFT_TO_THE_CATALOGUE = ("NULL", "last", "only")
_MUST_BE_FINITE = ("bin_width", "redshift")
_MOST_TRACKS = 10_000_000


def read_values(query: Query, given: Mapping[str, Any]) -> dict[str, Any]:
    """Typed values for all parameters. None leaves one to the catalogue."""
    known = dict(query.parameters)
    if "snapshot" in known:
        known["redshift"] = _REDSHIFT
    for name in given:
        if name not in known:
            raise HbtError(
                f"{query.name}: no parameter {name}.{did_you_mean(name, known)}\n"
                f"It takes: {', '.join(known)}; and columns=NAME,NAME if its rows are subhaloes."
            )
    values = {}
    for name, parameter in known.items():
        value = given.get(name)
        if not (value is None or (isinstance(value, str) and value in ("", parameter.default))):
            values[name] = _parsed(query, parameter, value)
        elif parameter.default is None:
            raise HbtError(f"{query.name}: {name} is missing ({parameter.doc}).\nGive it as {name}=N.")
        else:
            values[name] = default_of(query, parameter)
    if values.get("redshift") is not None and values["snapshot"] is not None:
        raise HbtError(f"{query.name}: both a snapshot and a redshift are given.\nLeave one out.")
    if values.get("min_host_mass", 0) >= values.get("max_host_mass", math.inf):
        raise HbtError(f"{query.name}: min_host_mass is not below max_host_mass.\nWiden the range.")
    return values


def default_of(query: Query, parameter: Parameter) -> Any:
    """None if it is left to the catalogue."""
    if parameter.default in _LEFT_TO_THE_CATALOGUE:
        return None
    return _parsed(query, parameter, parameter.default)


def _parsed(query: Query, parameter: Parameter, value: Any) -> Any:
    try:
        if parameter.kind == "TRACKS":
            return _tracks(value)
        if "|" in parameter.kind:
            return parse_value(Literal[tuple(parameter.kind.split("|"))], value)
        if parameter.sql_type == "VARCHAR":
            return str(value)  # a label, in which quotes and spaces count
        bound = None if parameter.bound is None else float(parameter.bound)
        return parse_value(
            {"BIGINT": int, "DOUBLE": float, "BOOLEAN": bool}[parameter.sql_type],
            value,
            low=bound if parameter.relation == ">=" else None,
            above=bound if parameter.relation == ">" else None,
            infinite=parameter.name not in _MUST_BE_FINITE,
        )
    except ValueError as wanted:
        raise HbtError(f"{query.name}: {parameter.name} cannot be {str(value)!r}.\nGive {wanted}.") from None


def _tracks(value: Any) -> list[int]:
    """One track or several. Text may hold ranges, as messages print them: 3,5-8."""
    tracks: list[int] = []
    try:
        tracks += parse_value(tuple[int, ...], value)
    except ValueError:
        with suppress(ValueError, TypeError):  # a range that is left open has an end of None
            ends: Any = map(parse_range, str(value).split(","))
            spans = [range(first, last + 1, step) for first, last, step in ends]
            tracks += chain(*spans) if sum(map(len, spans)) <= _MOST_TRACKS else []
    if not tracks:
        raise ValueError("a whole number, or several such as 3,5-8")
    return tracks
