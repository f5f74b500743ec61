"""`catalogue.query.NAME` and `catalogue.plot.KIND`: a method's choices as attributes, for Tab and `help`."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from functools import partial, update_wrapper
from types import MethodType
from typing import Any, NamedTuple

from hbt_db.query import display
from hbt_db.query.files import load_query, query_names
from hbt_db.view.browsing import Names


class Choice(NamedTuple):
    doc: str  # its first line is a summary
    defaults: dict[str, Any]  # by parameter; Parameter.empty for one that is required


class _Functions(Mapping[str, Callable[..., Any]]):
    """A function for each choice. The choices are read at first need, as a plain call needs none."""

    def __init__(self, method: MethodType, choices: Callable[[], dict[str, Choice]]) -> None:
        self.method = method
        self.choices = choices

    def __getitem__(self, name: str) -> Callable[..., Any]:
        choice = self.choices()[name]

        def chosen(**parameters: Any) -> Any:
            return self.method(name, **parameters)

        keyword = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
        parameters = [keyword(key, default=default) for key, default in choice.defaults.items()]
        chosen.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        chosen.__name__ = chosen.__qualname__ = name
        chosen.__doc__ = choice.doc
        return chosen

    def __iter__(self) -> Iterator[str]:
        return iter(self.choices())

    def __len__(self) -> int:
        return len(self.choices())


class Menu(Names[Callable[..., Any]]):
    """A bound method whose first argument may be given as an attribute."""

    def __init__(self, method: MethodType, choices: Callable[[], dict[str, Choice]]) -> None:
        super().__init__(method.__name__, _Functions(method, choices))
        self._method = method
        self._choices = choices
        update_wrapper(self, method)

    def __call__(self, *arguments: Any, **parameters: Any) -> Any:
        return self._method(*arguments, **parameters)

    def _summaries(self) -> list[tuple[str, str]]:
        return [(name, choice.doc.partition("\n")[0]) for name, choice in self._choices().items()]

    def __repr__(self) -> str:
        return "\n".join(f"{name:26}{summary}" for name, summary in self._summaries())

    def _repr_html_(self) -> str:
        return display.page(display.grid((self._noun.title(), "What it shows"), self._summaries()))


class MethodWithMenu:
    def __init__(self, choices: Callable[[], dict[str, Choice]], function: Callable[..., Any]) -> None:
        self.choices = choices
        self.function = function
        self.__doc__ = function.__doc__

    def __get__(self, instance: Any, owner: type) -> Any:
        return self.function if instance is None else Menu(MethodType(self.function, instance), self.choices)


def with_menu(choices: Callable[[], dict[str, Choice]]) -> Callable[[Callable[..., Any]], MethodWithMenu]:
    return partial(MethodWithMenu, choices)


def query_choices() -> dict[str, Choice]:
    return {name: _query_choice(name) for name in query_names()}


def _query_choice(name: str) -> Choice:
    query = load_query(name)
    lines = [query.question, "", query.explanation, "", "Args:"]
    defaults: dict[str, Any] = {}
    for parameter in query.parameters.values():
        lines.append(f"    {parameter.name}: {parameter.shown_doc}. Default: {parameter.shown_default}")
        defaults[parameter.name] = inspect.Parameter.empty if parameter.default is None else None
    if "snapshot" in defaults:
        defaults["redshift"] = None
    return Choice("\n".join(lines), defaults)


def plot_choices() -> dict[str, Choice]:
    from hbt_db.view.plots import (
        KINDS,
        parameters_of,  # Matplotlib is slow to import
    )

    return {
        kind: Choice(
            inspect.getdoc(draw) or "",
            {name: parameter.default for name, parameter in parameters_of(kind).items()} | {"ax": None},
        )
        for kind, draw in KINDS.items()
    }
