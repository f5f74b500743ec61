"""What a catalogue holds, for Tab, `help` and Jupyter: its tables, their columns, and itself."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

from hbt_db.errors import UnknownNameError
from hbt_db.query import display
from hbt_db.settings.words import did_you_mean
from hbt_db.store.connection import reading
from hbt_db.store.schema.relations import public_relations

Entry = TypeVar("Entry")


def named(noun: str, entries: Mapping[str, Entry], name: str) -> Entry:
    if name not in entries:
        hint = did_you_mean(name, entries)
        raise UnknownNameError(f"There is no {noun} {name!r}.{hint}\nChoose from: {', '.join(entries)}.")
    return entries[name]


class CompletingProperty(Generic[Entry]):
    """Like `property`. For that one, IPython's Tab offers the attributes of the class, not of the value."""

    def __init__(self, getter: Callable[[Any], Entry], on_class: Any = None) -> None:
        self._getter, self._on_class = getter, on_class or self
        self.__doc__ = (on_class or getter).__doc__

    def __get__(self, instance: Any, owner: type) -> Entry:
        return self._on_class if instance is None else self._getter(instance)  # type: ignore[return-value]


class Names(Generic[Entry]):
    """Entries that are both attributes and items. It has no public method, whose name one might need."""

    def __init__(
        self, noun: str, entries: Mapping[str, Entry], lists: Mapping[str, list[tuple[str, str]]]
    ) -> None:
        """`lists` has each entry's name and what it is, under one heading or several."""
        self._noun, self._entries, self._lists = noun, entries, lists
        self.__doc__ = repr(self)

    def __getitem__(self, name: str) -> Entry:
        return named(self._noun, self._entries, name)

    def __getattr__(self, name: str) -> Entry:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __dir__(self) -> list[str]:
        return list(self._entries)

    _ipython_key_completions_ = __dir__

    def __repr__(self) -> str:
        return "\n\n".join(
            "\n  ".join([heading, *(f"{name:26}{words}" for name, words in rows)])
            for heading, rows in self._lists.items()
        )

    def _repr_html_(self) -> str:
        lists = self._lists.items()
        return display.page(*(display.heading(heading) + display.grid((), rows) for heading, rows in lists))


@dataclass
class Column:
    """A column's `name`, SQL `type`, `unit` (empty if it has none) and `description`."""

    name: str
    type: str
    unit: str
    description: str

    def __post_init__(self) -> None:
        self.__doc__ = f"{self.description}{f' [{self.unit}]' if self.unit else ''} ({self.type})"

    def __repr__(self) -> str:
        return f"{self.name}: {self.__doc__}"


class Tables(Names[Names[Column]]):
    """The tables and views of a catalogue as they are now, whose attributes are their columns."""

    def __init__(self, path: Path) -> None:
        with reading(path) as connection:
            relations = public_relations(connection)
        tables = {}
        for table, relation in relations.items():
            columns = {name: Column(name, *described) for name, described in relation.columns.items()}
            rows = [(name, str(column.__doc__)) for name, column in columns.items()]
            tables[table] = Names("column", columns, {f"{table}: {relation.description}": rows})
        rows = [(table, relation.description) for table, relation in relations.items()]
        super().__init__("table", tables, {"Tables and views": rows})
