"""What a catalogue holds, for Tab, `help` and Jupyter: its tables, their columns, and itself."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, Generic, TypeVar

from hbt_db.errors import UnknownNameError
from hbt_db.query import display
from hbt_db.settings.words import did_you_mean
from hbt_db.store.connection import reading
from hbt_db.store.schema.relations import Relation, public_relations

Entry = TypeVar("Entry")


def named(noun: str, entries: Mapping[str, Entry], name: str) -> Entry:
    if name not in entries:
        hint = did_you_mean(name, entries)
        raise UnknownNameError(f"There is no {noun} {name!r}.{hint}\nChoose from: {', '.join(entries)}.")
    return entries[name]


class CompletingProperty(Generic[Entry]):
    """Like `property`. For that one, IPython's Tab offers the attributes of the class, not of the value."""

    def __init__(self, getter: Callable[[Any], Entry]) -> None:
        self._getter = getter
        self.__doc__ = getter.__doc__

    def __get__(self, instance: Any, owner: type) -> Entry:
        return self if instance is None else self._getter(instance)  # type: ignore[return-value]


class Names(Generic[Entry]):
    """Entries that are both attributes and items. It has no public method, whose name one might need."""

    def __init__(self, noun: str, entries: Mapping[str, Entry]) -> None:
        self._noun = noun
        self._entries = entries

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

    def _ipython_key_completions_(self) -> list[str]:
        return list(self._entries)

    def _lists(self) -> dict[str, list[tuple[str, str]]]:
        """Each entry's name and what it is, under one heading or several."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(
            "\n  ".join([heading, *(f"{name:26}{words}" for name, words in rows)])
            for heading, rows in self._lists().items()
        )

    def _repr_html_(self) -> str:
        lists = self._lists().items()
        return display.page(*(display.heading(heading) + display.grid((), rows) for heading, rows in lists))


class Column:
    """A column's `name`, SQL `type`, `unit` (empty if it has none) and `description`."""

    def __init__(self, name: str, sql_type: str, unit: str, description: str) -> None:
        self.name = name
        self.type = sql_type
        self.unit = unit
        self.description = description
        self.__doc__ = repr(self)

    def __repr__(self) -> str:
        return f"{self.name}: {self._words()}"

    def _words(self) -> str:
        return f"{self.description}{f' [{self.unit}]' if self.unit else ''} ({self.type})"


class Table(Names[Column]):
    """A table or view, whose attributes are its columns."""

    def __init__(self, name: str, relation: Relation) -> None:
        columns = {n: Column(n, c.type, c.unit, c.description) for n, c in relation.columns.items()}
        super().__init__("column", columns)
        self._name = name
        self._description = relation.description
        self.__doc__ = repr(self)

    def _lists(self) -> dict[str, list[tuple[str, str]]]:
        rows = [(name, column._words()) for name, column in self._entries.items()]
        return {f"{self._name}: {self._description}": rows}


class Tables(Names[Table]):
    """The tables and views of a catalogue, as they are now."""

    def __init__(self, path: Path) -> None:
        with reading(path) as connection:
            relations = public_relations(connection)
        super().__init__("table", {name: Table(name, relation) for name, relation in relations.items()})
        self.__doc__ = repr(self)

    def _lists(self) -> dict[str, list[tuple[str, str]]]:
        return {"Tables and views": [(name, table._description) for name, table in self._entries.items()]}
