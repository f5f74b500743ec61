"""Makes a catalogue's file under another name and then moves it into place, so it is never seen half made."""

import glob
import os
from contextlib import suppress
from pathlib import Path

import duckdb

from hbt_db.errors import HbtError
from hbt_db.resources import SCHEMA
from hbt_db.store.attaching import FOR_WRITING, attach, log_of, new_engine
from hbt_db.store.failures import explained


def remove_drafts(target: Path) -> None:
    """Those that a killed command has left."""
    for stale in target.parent.glob(f".{glob.escape(target.name)}.????????.draft*"):
        stale.unlink(missing_ok=True)


def write_empty_tables(path: Path) -> None:
    with new_engine(path.parent) as connection:
        attach(connection, path, FOR_WRITING)
        connection.execute((SCHEMA / "tables.sql").read_text(encoding="utf-8"))
        connection.execute("CHECKPOINT catalogue")


def create_catalogue(path: Path) -> bool:
    """A catalogue with empty tables. False if someone else was first."""
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{target.name}.{os.urandom(4).hex()}.draft")
    try:
        with explained(path):
            target.parent.mkdir(parents=True, exist_ok=True)
            for name in (target, log_of(draft)):  # a loop of links, or a name too long, fails here
                with suppress(FileNotFoundError):
                    name.stat()
            write_empty_tables(draft)
            if target.exists():
                return False
            log_of(target).unlink(missing_ok=True)  # of a deleted catalogue; it must not be replayed
            try:
                os.link(draft, target)  # unlike renaming, this never replaces a file
            except FileExistsError:
                return False
            except OSError:  # a file system without hard links
                draft.rename(target)
            remove_drafts(target)
            return True
    except (OSError, duckdb.IOException) as error:
        cause = getattr(error, "strerror", None) or str(error).rpartition(": ")[2]
        raise HbtError(f"{path}: cannot be created ({cause}).\nChoose another name or place.") from error
    finally:
        for leftover in (draft, log_of(draft)):
            with suppress(OSError):
                leftover.unlink()
