"""`catalogue.query.NAME` and `catalogue.plot.KIND`: a method's choices as attributes, for Tab and `help`."""

import inspect
from collections.abc import Callable
from functools import cached_property, partial, update_wrapper
from types import MethodType
from typing import Any, NamedTuple

from hbt_db.query.files import load_query, query_names
from hbt_db.view.browsing import CompletingProperty, Names
from hbt_db.view.options import Option, describe_options, query_options

_COLUMNS = Option(None, "if its rows are subhaloes, further columns that are stored or measured")
_AX = Option(None, "the Matplotlib axes to draw on; by default those of a new figure")


class Choice(NamedTuple):
    heading: str  # under which it is listed
    doc: str  # its first line is a summary
    options: dict[str, Option]


Choices = Callable[[], dict[str, Choice]]


class Menu(Names[Callable[..., Any]]):
    """A bound method whose first argument may be given as an attribute."""

    def __init__(self, method: MethodType, choices: Choices) -> None:
        self._noun, self._method, self._choices = method.__name__, method, choices
        update_wrapper(self, method)

    def __call__(self, *arguments: Any, **parameters: Any) -> Any:
        return self._method(*arguments, **parameters)

    @cached_property
    def _entries(self) -> dict[str, Callable[..., Any]]:  # type: ignore[override]
        return {name: self._function(name, choice) for name, choice in self._choices().items()}

    def _function(self, name: str, choice: Choice) -> Callable[..., Any]:
        def chosen(**parameters: Any) -> Any:
            return self._method(name, **parameters)

        keyword = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
        parameters = [keyword(key, default=option.default) for key, option in choice.options.items()]
        chosen.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        chosen.__name__ = chosen.__qualname__ = name
        chosen.__doc__ = "\n    ".join([f"{choice.doc}\n\nParameters:", *describe_options(choice.options)])
        return chosen

    @property
    def _lists(self) -> dict[str, list[tuple[str, str]]]:  # type: ignore[override]
        lists: dict[str, list[tuple[str, str]]] = {}
        for name, choice in self._choices().items():
            lists.setdefault(choice.heading, []).append((name, choice.doc.partition("\n")[0]))
        return lists


def with_menu(choices: Choices) -> Callable[[Callable[..., Any]], CompletingProperty[Menu]]:
    return lambda method: CompletingProperty(lambda self: Menu(MethodType(method, self), choices), method)


def query_choices() -> dict[str, Choice]:
    return {
        query.name: Choice(
            "To diagnose the finder" if query.is_diagnostic else "For science",
            f"{query.question}\n\n{query.explanation}",
            query_options(query.name) | {"columns": _COLUMNS},
        )
        for query in sorted(map(load_query, query_names()), key=lambda query: query.is_diagnostic)
    }


def plot_choices() -> dict[str, Choice]:
    from hbt_db.view import plots  # Matplotlib is slow to import

    return {
        kind: Choice("Plots", inspect.getdoc(draw) or "", plots.parameters_of(kind) | {"ax": _AX})
        for kind, draw in plots.KINDS.items()
    }
