"""A user's own property: a Python function with what it needs, checked, and recognised when it returns."""

import hashlib
import inspect
import json
import linecache
import math
import re
import runpy
import traceback
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar

from hbt_db.errors import HbtError
from hbt_db.model.quantities import unit_of
from hbt_db.store.schema.relations import split_unit

Function = TypeVar("Function", bound=Callable[..., Any])

PREFIX = "properties."
_MARK = "_hbt_db_property"  # the attribute in which the decorator leaves the property
_KEY = ("snapshot", "track_id", "rowid")


@dataclass
class Property:
    """The arguments of `Catalogue.add_property`."""

    name: str
    function: Callable[[Any], Any]
    unit: str | None = None
    description: str | None = None
    fields: str | Iterable[str] | None = None
    radius: float | str | None = None
    where: str | None = None

    def __post_init__(self) -> None:
        name, function, radius = self.name, self.function, self.radius
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII):
            raise HbtError(
                f"{name!r} cannot name a property.\n"
                "Use up to 63 letters, digits and underscores, and begin with a letter."
            )
        if name.lower() in _KEY:
            raise HbtError(f"{name!r} cannot name a property: it identifies the row.\nChoose another name.")
        if not callable(function):
            raise HbtError(f"{name}: {function!r:.60} is not a function.\nGive one that takes the particles.")
        for option in ("unit", "description", "where"):
            if not isinstance(text := getattr(self, option), str | None):
                raise HbtError(f"{name}: its {option} is {text!r:.60}, which is not text.\nGive a string.")
        if not isinstance(radius, str | None):
            if unit_of(radius) is not None or not (isinstance(radius, Real) and 0 < float(radius) < math.inf):
                raise HbtError(
                    f"{name}: {radius!r:.60} is not a radius.\n"
                    "Give a plain number of comoving Mpc/h above 0, or SQL such as '2 * r_half'."
                )
            self.radius = float(radius)
        if self.description is None and inspect.isfunction(function) and function.__doc__:
            self.description = inspect.cleandoc(function.__doc__).partition("\n")[0].removesuffix(".")
        if split_unit(self.comment)[1] != (self.unit or ""):
            raise HbtError(
                f"{name}: the brackets of its unit, {self.unit!r}, are unpaired or nested.\nUse parentheses."
            )
        self.unit = self.unit or None
        self.fields = self.field_names = (
            (self.fields,) if isinstance(self.fields, str) else tuple(self.fields or ())
        )
        self.ledger_name = PREFIX + name  # what the table `measured` calls it
        self.arguments = json.dumps({"fields": self.field_names, "radius": self.radius, "where": self.where})
        self.filename = getattr(getattr(inspect.unwrap(function), "__code__", None), "co_filename", "")

    @property
    def source(self) -> str | None:
        try:
            return inspect.getsource(self.function)
        except (OSError, TypeError):
            return None

    @property
    def fingerprint(self) -> str:
        """A hash of the whole file or notebook cell that defines the function."""
        linecache.checkcache(self.filename)
        return hashlib.sha256("".join(linecache.getlines(self.filename)).encode()).hexdigest()

    @property
    def comment(self) -> str:
        """Of its column. Brackets at the end hold the unit, so a description's own are followed by some."""
        description = self.description or "A user's property"
        return f"{description} [{self.unit or ''}]" if self.unit or description.endswith("]") else description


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
        marked = Property(name or function.__name__, function, unit, description, fields, radius, where)
        setattr(function, _MARK, marked)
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
    properties = [getattr(each, _MARK) for each in functions.values() if hasattr(each, _MARK)] or [
        Property(name, each)
        for name, each in functions.items()
        if each.__module__ == "hbt_db_properties" and not name.startswith("_")
    ]
    if not properties:
        raise HbtError(f"{path}: it defines no property.\nWrite a function that takes a subhalo's particles.")
    return properties


def describe_failure(error: BaseException, filename: str) -> str:
    """The exception, with the last line of the user's file that it passed."""
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == filename]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{place}"
