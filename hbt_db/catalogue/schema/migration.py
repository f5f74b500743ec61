"""Brings a stored catalogue up to this release."""

import time
from pathlib import Path

from hbt_db.catalogue import connection as opening
from hbt_db.catalogue.commands import begin_command, finish_command
from hbt_db.catalogue.schema.library import library_is_current


def migrate(path: opening.PathLike) -> bool:
    """Upgrade the tables, views and macros; False if they were current and the file is untouched."""
    path, start = Path(path).expanduser(), time.perf_counter()
    version = opening.stored_format(path)
    with opening.writing_any_format(path) as connection:
        if version == opening.FORMAT_VERSION and library_is_current(connection):
            return False
        from hbt_db.catalogue.schema.revisions import upgrading

        with upgrading(connection):
            versions = {"from_format": version, "to_format": opening.FORMAT_VERSION}
            command_id = begin_command(connection, "migrate", {}, versions)
            finish_command(connection, command_id, {"total": time.perf_counter() - start})
    return True
