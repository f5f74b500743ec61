"""The parameters of a query or a plot, as `help` and the command line describe them."""

import inspect
from typing import Any, NamedTuple

from hbt_db.query.files import load_query
from hbt_db.query.values import default_of

REQUIRED = inspect.Parameter.empty
REDSHIFT_DOC = "take the snapshot nearest to this redshift"


class Option(NamedTuple):
    default: Any
    doc: str
    kind: Any = Any  # the type that text is converted to, unless a query converts it


def query_options(name: str) -> dict[str, Option]:
    query = load_query(name)
    options = {
        key: Option(REQUIRED if each.default is None else default_of(query, each), each.shown_doc)
        for key, each in query.parameters.items()
    }
    if "snapshot" in options:
        options["snapshot"] = options["snapshot"]._replace(default="last")
        options["redshift"] = Option(None, REDSHIFT_DOC)
    return options


def describe_options(options: dict[str, Option]) -> list[str]:
    """A line for each, such as "axes=xy: the plane to draw"."""
    return [
        f"{key}{'' if default in (None, REQUIRED) else f'={default}'}: {doc}"
        for key, (default, doc, _) in options.items()
    ]
