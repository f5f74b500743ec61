"""The one parser of values: from a command line, a TOML file or Python, to a declared type."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BeforeValidator, Field, TypeAdapter

from hbt_db.errors import HbtError
from hbt_db.model.quantities import has_unit

_LARGEST_INTEGER = 2**63 - 1


def parse_named(name: str, kind: Any, value: Any, **bounds: Any) -> Any:
    """As `parse_value`, but a bad value is refused by its name."""
    try:
        return parse_value(kind, value, **bounds)
    except ValueError as wanted:
        raise HbtError(f"{name} cannot be {value!r}.\nGive {wanted}.") from None


def parse_value(
    kind: Any,
    value: Any,
    *,
    low: float | None = None,
    high: float | None = None,
    above: float | None = None,
    infinite: bool = False,
) -> Any:
    """`kind` is bool, int, float, str, a Literal, a tuple of numbers, or one of these or None.

    Numbers lie from `low` to `high`, or `above` a bound, and are finite unless `infinite` allows more.
    Raises ValueError with what is wanted, in words that follow "Give".
    """
    if has_unit(value):
        raise ValueError("a plain number, in the unit that its description states")
    if hasattr(value, "tolist"):  # NumPy's scalars and arrays
        value = value.tolist()
    if isinstance(value, str):
        value = _unquoted(value.strip())
    if get_origin(kind) in (UnionType, Union):
        if value is None or (isinstance(value, str) and value.lower() in ("none", "auto")):
            return None
        kind = next(option for option in get_args(kind) if option is not NoneType)
    if get_origin(kind) is Literal:
        return _choice(get_args(kind), value)
    if get_origin(kind) is tuple:
        if isinstance(value, str) and re.search(r"[0-9],0[0-9]", value):
            raise ValueError("numbers with a decimal point, not a decimal comma")
        item_kind = get_args(kind)[0]
        return tuple(parse_value(item_kind, item, low=low, high=high, above=above) for item in _items(value))
    if kind is str:
        return _text(value)
    try:
        parsed = _validator(kind, low, high, above, infinite).validate_python(value)
    except ValueError:
        parsed = math.nan
    if math.isnan(parsed) or (isinstance(value, bool) and kind is not bool):
        raise ValueError(_wanted(kind, low, high, above))
    return parsed


@cache
def _validator(kind: type, low: Any, high: Any, above: Any, infinite: bool) -> TypeAdapter[Any]:
    if kind is bool:
        return TypeAdapter(bool)
    if kind is float:
        return TypeAdapter(Annotated[float, Field(ge=low, le=high, gt=above, allow_inf_nan=infinite)])
    low, high = -_LARGEST_INTEGER if low is None else int(low), int(high or _LARGEST_INTEGER)
    bounds = Field(ge=low, le=high, gt=None if above is None else int(above))
    return TypeAdapter(Annotated[int, bounds, BeforeValidator(_without_exponent)])


def _without_exponent(value: Any) -> Any:
    return float(value) if isinstance(value, str) and "e" in value.lower() else value


def _wanted(kind: type, low: float | None, high: float | None, above: float | None) -> str:
    if kind is bool:
        return "true or false"
    words = "a whole number" if kind is int else "a number"
    if low is not None and high is not None:
        return f"{words} from {low:.12g} to {high:.12g}"
    if above is not None:
        words += f" above {above:.12g}"
    elif low is not None:
        words += " above 0" if 0 < low < 1e-9 else f" of at least {low:.12g}"
    return words if high is None else f"{words}, up to {high:.12g}"


def _choice(choices: tuple[str, ...], value: Any) -> str:
    spelling = str(value).lower().replace("-", "_").replace("center", "centre")
    for choice in choices:
        if choice == value or choice.lower() == spelling:
            return choice
    raise ValueError(f"one of {', '.join(choices)}")


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"" else text


def _items(value: Any) -> list[Any]:
    if isinstance(value, str):
        return [item for item in re.split(r"[,\s]+", value.strip("[]()")) if item]
    return list(value) if isinstance(value, Iterable) else [value]


def _text(value: Any) -> str:
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if value is None or isinstance(value, bool | Mapping):
        raise ValueError("some text")
    return ",".join(map(str, _items(value)))
