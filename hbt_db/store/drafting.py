"""A new catalogue that is written in one go: it appears when it is whole, or nothing is left of it."""

import errno
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from duckdb import DuckDBPyConnection

from hbt_db.errors import HbtError
from hbt_db.parallel.scratch import Scratch
from hbt_db.store.attaching import log_of
from hbt_db.store.connection import writing

_FAILURES_TO_WRITE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EACCES, errno.EROFS, errno.ENOTDIR)


@contextmanager
def new_catalogue(path: Path, overwrite: bool = False) -> Iterator[tuple[DuckDBPyConnection, Path]]:
    """A connection to its empty tables, and a folder for scratch files."""
    if os.path.isdir(path) or (os.path.lexists(path) and not overwrite):
        raise HbtError(f"{path}: exists already.\nName a new file, or add --overwrite to replace that one.")
    target = Path(os.path.realpath(path))
    new_folders = [folder for folder in target.parents if not folder.exists()]
    try:
        with closing(Scratch(None, target)) as scratch:
            shelf = scratch.shelf()
            assert shelf.folder
            with writing(draft := shelf.folder / target.name, create=True) as connection:
                yield connection, shelf.folder
            log_of(target).unlink(missing_ok=True)  # of an earlier catalogue; it must not be replayed
            draft.replace(target)
    except HbtError as error:
        # Such a message would name the draft, and say that what was committed is safe.
        text = str(error).lower()
        causes = [cause for cause in map(os.strerror, _FAILURES_TO_WRITE) if cause.lower() in text]
        if causes and "scratch" in text:
            raise HbtError(
                f"{path}: cannot be written ({causes[0]}).\n"
                "Make room or mend the permissions, or write somewhere else."
            ) from error
        raise
    finally:
        for folder in new_folders:
            with suppress(OSError):
                folder.rmdir()  # succeeds only if nothing was written
