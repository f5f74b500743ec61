"""Hierarchical Bound-Tracing: a subhalo finder and merger-tree catalogue on DuckDB."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hbt_db.errors import HbtError, HbtWarning

if TYPE_CHECKING:
    from hbt_db.analysis.measuring.user_functions import subhalo_property
    from hbt_db.api import Catalogue, open, trace
    from hbt_db.catalogue.query.result import Result
    from hbt_db.engine.unbinding.standalone import unbind
    from hbt_db.model.snapshot import Snapshot

__version__ = "0.2.0"
__all__ = [
    "Catalogue",
    "HbtError",
    "HbtWarning",
    "Result",
    "Snapshot",
    "open",
    "subhalo_property",
    "trace",
    "unbind",
]

# Loaded on first use, so that a query never waits for numba.
_HOMES = {
    "Catalogue": "hbt_db.api",
    "open": "hbt_db.api",
    "trace": "hbt_db.api",
    "Result": "hbt_db.catalogue.query.result",
    "Snapshot": "hbt_db.model.snapshot",
    "subhalo_property": "hbt_db.analysis.measuring.user_functions",
    "unbind": "hbt_db.engine.unbinding.standalone",
}


def __getattr__(name: str) -> Any:
    if name == "orm":
        return import_module("hbt_db.orm")
    if name not in _HOMES:
        raise AttributeError(f"module 'hbt_db' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__", "orm"]
