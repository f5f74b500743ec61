"""Brings a stored catalogue up to this release."""

from pathlib import Path

from hbt_db.store import connection as opening
from hbt_db.store.schema.library import library_is_current


def migrate(path: opening.PathLike) -> bool:
    """Upgrade the tables, views and macros; False if they were current and the file is untouched."""
    path = Path(path).expanduser()
    version = opening.stored_format(path)
    with opening.writing_any_format(path) as connection:
        if version == opening.FORMAT_VERSION and library_is_current(connection):
            return False
        opening.upgrade_format(connection, path, version)
    return True
