"""Hierarchical Bound-Tracing: a subhalo finder and merger-tree catalogue on DuckDB."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hbt_db.errors import HbtError, HbtWarning
from hbt_db.version import __version__ as __version__

if TYPE_CHECKING:
    from hbt_db.api.catalogue import Catalogue as Catalogue
    from hbt_db.api.opening import convert as convert
    from hbt_db.api.opening import open as open
    from hbt_db.api.opening import trace as trace
    from hbt_db.engine.unbinding.standalone import unbind as unbind
    from hbt_db.measure.user.functions import subhalo_property as subhalo_property
    from hbt_db.model.snapshot import Snapshot as Snapshot
    from hbt_db.query.result import Result as Result
    from hbt_db.query.suite import Suite as Suite

# Loaded on first use, so that a query never waits for numba.
_HOMES = {
    "Catalogue": "hbt_db.api.catalogue",
    "convert": "hbt_db.api.opening",
    "open": "hbt_db.api.opening",
    "trace": "hbt_db.api.opening",
    "Result": "hbt_db.query.result",
    "Suite": "hbt_db.query.suite",
    "Snapshot": "hbt_db.model.snapshot",
    "subhalo_property": "hbt_db.measure.user.functions",
    "unbind": "hbt_db.engine.unbinding.standalone",
}
__all__ = ["HbtError", "HbtWarning", *_HOMES]


def __getattr__(name: str) -> Any:
    if name == "orm":
        return import_module("hbt_db.orm")
    if name not in _HOMES:
        raise AttributeError(f"module 'hbt_db' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__", "orm"]
