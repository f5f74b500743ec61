"""What a user can set, and how it is read."""

from hbt_db.settings.inputs import InputSettings
from hbt_db.settings.loading import Settings, load_settings
from hbt_db.settings.physics import Physics
from hbt_db.settings.storage import Storage

__all__ = ["InputSettings", "Physics", "Settings", "Storage", "load_settings"]
