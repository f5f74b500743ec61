"""A user's own property: a Python function with what it needs, checked, and recognised when it returns."""

import dis
import functools
import hashlib
import inspect
import math
import re
import runpy
import traceback
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from types import CodeType
from typing import Any, TypeVar

import numpy as np

from hbt_db.errors import HbtError

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS = "_hbt_db_property"  # the attribute in which the decorator leaves its arguments
_KEY = ("snapshot", "track_id", "rowid")


@dataclass(frozen=True)
class Property:
    name: str
    function: Callable[[Any], Any]
    unit: str | None
    description: str | None
    fields: tuple[str, ...]
    radius: float | str | None  # comoving Mpc/h, or an SQL expression that gives them
    where: str | None

    @property
    def arguments(self) -> dict[str, Any]:
        return {"fields": self.fields, "radius": self.radius, "where": self.where}

    @property
    def source(self) -> str | None:
        try:
            return inspect.getsource(self.function)
        except (OSError, TypeError):
            return None

    @property
    def fingerprint(self) -> str:
        """It changes with the code, and with the constants and helper functions that the code names."""
        parts = [self.unit, self.arguments, *_ingredients(self.function, set())]
        return hashlib.sha256(repr(parts).encode()).hexdigest()


def define(
    name: str,
    function: Callable[[Any], Any],
    *,
    unit: str | None = None,
    description: str | None = None,
    fields: str | Iterable[str] | None = None,
    radius: float | str | None = None,
    where: str | None = None,
) -> Property:
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII):
        raise HbtError(
            f"{name!r} cannot name a property.\n"
            "Use up to 63 letters, digits and underscores, and begin with a letter."
        )
    if name.lower() in _KEY:
        raise HbtError(f"{name!r} cannot name a property: it identifies the row.\nChoose another name.")
    if not callable(function):
        raise HbtError(f"{name}: {function!r:.60} is not a function.\nGive one that takes the particles.")
    for option, text in (("unit", unit), ("description", description), ("where", where)):
        if not isinstance(text, str | None):
            raise HbtError(f"{name}: its {option} is {text!r:.60}, which is not text.\nGive a string.")
    if not isinstance(radius, str | None):
        if not (isinstance(radius, Real) and 0 < float(radius) < math.inf):
            raise HbtError(
                f"{name}: {radius!r:.60} is not a radius.\n"
                "Give a number of comoving Mpc/h above 0, or an SQL expression such as '2 * r_half'."
            )
        radius = float(radius)
    if description is None and inspect.isfunction(function) and function.__doc__:
        description = inspect.cleandoc(function.__doc__).partition("\n")[0].removesuffix(".")
    names = (fields,) if isinstance(fields, str) else tuple(fields or ())
    return Property(name, function, unit or None, description or None, names, radius, where)


def subhalo_property(
    *,
    name: str | None = None,
    unit: str | None = None,
    description: str | None = None,
    fields: Iterable[str] = (),
    radius: float | str | None = None,
    where: str | None = None,
) -> Callable[[Function], Function]:
    """Mark a function in a file for `hbt-db measure --properties`.

    The arguments are those of `Catalogue.add_property`. `name` defaults to the function's own.
    """

    def mark(function: Function) -> Function:
        marked = define(
            name or function.__name__,
            function,
            unit=unit,
            description=description,
            fields=fields,
            radius=radius,
            where=where,
        )
        setattr(function, _OPTIONS, marked)
        return function

    return mark


def load_properties(path: Path) -> list[Property]:
    """Run a file, and return its marked functions; if none is marked, all its public ones."""
    if not path.is_file():
        raise HbtError(f"{path}: no such file.\nName a Python file that defines the properties.")
    try:
        defined = runpy.run_path(str(path), run_name="hbt_db_properties")
    except HbtError as error:
        raise HbtError(f"{path}: {error}") from None
    except Exception as error:
        raise HbtError(f"{path}: it fails with {describe_failure(error, str(path))}.\nCorrect it.") from error
    functions = {name: each for name, each in defined.items() if inspect.isfunction(each)}
    properties = [getattr(each, _OPTIONS) for each in functions.values() if hasattr(each, _OPTIONS)] or [
        define(name, each)
        for name, each in functions.items()
        if each.__module__ == "hbt_db_properties" and not name.startswith("_")
    ]
    if not properties:
        raise HbtError(f"{path}: it defines no property.\nWrite a function that takes a subhalo's particles.")
    return properties


def describe_failure(error: BaseException, filename: str | None) -> str:
    """The exception, with the last line of the user's file that it passed."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == filename]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"


def _ingredients(value: Any, seen: set[int]) -> Iterator[Any]:
    """What decides a function's results, as far as that is plain to see. Lists and dicts are left out."""
    if isinstance(value, bool | Real | str | bytes | None):
        yield value
    elif isinstance(value, np.ndarray):
        yield hashlib.sha256(value.tobytes()).hexdigest()
    elif isinstance(value, frozenset):
        yield sorted(map(repr, value))
    elif isinstance(value, tuple):
        for part in value:
            yield from _ingredients(part, seen)
    elif (callable(value) or isinstance(value, CodeType)) and id(value) not in seen:
        seen.add(id(value))
        yield from _ingredients(_parts_of(value), seen)


def _parts_of(code: Any) -> tuple[Any, ...]:
    if isinstance(code, CodeType):
        return code.co_code, code.co_names, code.co_consts
    if isinstance(code, functools.partial):
        return code.func, code.args, *code.keywords.items()
    if inspect.ismethod(code):
        return code.__func__, *getattr(code.__self__, "__dict__", {}).items()
    if inspect.isfunction(code):
        named = [code.__globals__.get(name) for name in _names_in(code.__code__)]
        own_globals = [value for value in named if not callable(value) or _same_file(value, code)]
        enclosed = [cell.cell_contents for cell in code.__closure__ or ()]
        defaults = code.__defaults__, *(code.__kwdefaults__ or {}).items()
        return code.__code__, *defaults, *enclosed, *own_globals
    if inspect.isfunction(call := type(code).__call__):
        return (call.__get__(code),)
    return (getattr(code, "__name__", None),)


def _names_in(code: CodeType) -> Iterator[str]:
    """The globals that it reads, also in its comprehensions and inner functions."""
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _same_file(helper: Any, function: Any) -> bool:
    return getattr(helper, "__module__", None) == function.__module__
