"""Whatever a command writes in one go is drafted out of sight, and appears only when it is whole."""

import errno
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import duckdb

from hbt_db.errors import HbtError
from hbt_db.parallel.scratch import Scratch
from hbt_db.resources import SCHEMA
from hbt_db.store.attaching import FOR_WRITING, SPILL, attach, log_of, new_engine
from hbt_db.store.failures import NO_ROOM

_SYSTEM_ERROR = re.compile("|".join(sorted(map(os.strerror, errno.errorcode), key=len, reverse=True)))


@contextmanager
def workspace(output: Path, inside: bool = False) -> Iterator[Path]:
    """A hidden folder beside `output`, or inside it. It goes afterwards; after a kill, with the next one.

    A failure to write there is blamed on `output`, whichever library reports it.
    """
    target = Path(os.path.realpath(output), ".export" * inside)
    new_folders, folder = [each for each in target.parents if not os.path.exists(each)], None
    try:
        with suppress(FileNotFoundError):
            target.stat()  # a loop of links fails here
        with closing(Scratch(None, target)) as scratch:
            shelf = scratch.shelf()
            folder = shelf.folder
            assert folder
            yield folder
    except (OSError, duckdb.Error, HbtError) as error:
        text = f"{error} {error.__context__}"
        is_ours = not folder or folder.parent.name in text or (re.search(NO_ROOM, text) and SPILL not in text)
        if is_ours and (cause := _SYSTEM_ERROR.search(text)):
            remedy = "Make room or mend the permissions, or write somewhere else."
            raise HbtError(f"{output}: cannot be written ({cause[0]}).\n{remedy}") from error
        raise
    finally:
        for each in new_folders:
            with suppress(OSError):
                each.rmdir()  # succeeds only if nothing was written


@contextmanager
def replacing(output: Path) -> Iterator[Path]:
    """A file to write in the block, which then replaces `output`."""
    with workspace(output) as folder:
        yield (draft := folder / "draft")
        if output.exists():
            shutil.copymode(output, draft)
        draft.replace(os.path.realpath(output))


def write_empty_tables(path: Path) -> None:
    with new_engine(path.parent) as connection:
        attach(connection, path, FOR_WRITING)
        connection.execute((SCHEMA / "tables.sql").read_text(encoding="utf-8"))
        connection.execute("CHECKPOINT catalogue")


def create_catalogue(path: Path) -> bool:
    """A catalogue with empty tables. False if someone else was first."""
    target = Path(os.path.realpath(path))
    with workspace(path) as folder:
        # The suffix fails for a name that would leave no room for those of the files beside it.
        write_empty_tables(draft := folder / f"{target.name}.unfinished")
        if target.exists():
            return False
        log_of(target).unlink(missing_ok=True)  # of a deleted catalogue; it must not be replayed
        try:
            os.link(draft, target)  # unlike renaming, this never replaces a file
        except FileExistsError:
            return False
        except OSError:  # a file system without hard links
            draft.rename(target)
        return True
