"""Turns a value from a command line, a TOML file or Python into the type that a setting declares."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import Field
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import Any, Literal, get_args, get_origin

_TRUTH = {
    "true": True,
    "yes": True,
    "on": True,
    "1": True,
    "false": False,
    "no": False,
    "off": False,
    "0": False,
}
_LARGEST_INTEGER = 2**31 - 1


def convert(setting: Field[Any], value: Any) -> Any:
    """Raises ValueError saying what the setting takes."""
    kind = setting.type
    if isinstance(value, str):
        value = _unquote(value.strip())
    if isinstance(kind, UnionType):
        if value is None or (isinstance(value, str) and value.lower() in ("none", "auto")):
            return None
        kind = next(option for option in get_args(kind) if option is not NoneType)
    if get_origin(kind) is Literal:
        choice = str(value).lower().replace("-", "_").replace("center", "centre")
        if choice not in get_args(kind):
            raise ValueError(f"one of {', '.join(get_args(kind))}")
        return choice
    if get_origin(kind) is tuple:
        if isinstance(value, str) and re.search(r"[0-9],0[0-9]", value):
            raise ValueError("numbers with a decimal point, not a decimal comma")
        if not (items := _items(value)):
            raise ValueError("at least one number")
        return tuple(_number(get_args(kind)[0], item, setting.metadata) for item in items)
    if kind is bool:
        if str(value).lower() not in _TRUTH:
            raise ValueError("true or false")
        return _TRUTH[str(value).lower()]
    if kind is str:
        return _text(value)
    return _number(kind, value, setting.metadata)


def _unquote(text: str) -> str:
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


def _number(kind: Any, value: Any, limits: Mapping[str, Any]) -> Any:
    low, high = limits["low"], limits["high"]
    wanted = "a whole number" if kind is int else "a number"
    if high is not None:
        wanted += f" from {low:g} to {high:g}"
    elif low is not None:
        wanted += " above 0" if 0 < low < 1e-9 else f" of at least {low:g}"
    if isinstance(value, bool) or not isinstance(value, str | Real | Integral):
        raise ValueError(wanted)
    try:
        number = float(value)
    except (ValueError, OverflowError):
        raise ValueError(wanted) from None
    in_range = (low is None or number >= low) and (high is None or number <= high)
    if not (math.isfinite(number) and in_range) or (kind is int and not number.is_integer()):
        raise ValueError(wanted)
    if kind is int and number > _LARGEST_INTEGER:
        raise ValueError(f"{wanted}, up to {_LARGEST_INTEGER}")
    return kind(number)
