"""What a user can set, and how it is read."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from hbt_db.settings.inputs import InputSettings
    from hbt_db.settings.loading import Settings, load_settings
    from hbt_db.settings.physics import Physics
    from hbt_db.settings.storage import Storage

__all__ = ["InputSettings", "Physics", "Settings", "Storage", "load_settings"]


def __getattr__(name: str) -> Any:
    """Loaded on first use, so that a query, which needs only the parser of values, starts quickly."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("hbt_db.settings.loading"), name)
