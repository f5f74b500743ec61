"""The output folder: it gains a whole export, or stays as it was."""

import errno
import json
import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb

from hbt_db.errors import HbtError

RECORD = "export.json"

_DRAFT = ".hbt-db-export-"
_NO_ROOM = re.compile("|".join(map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.EFBIG))))


@contextmanager
def drafting(folder: Path, overwrite: bool) -> Iterator[Path]:
    """A hidden folder inside `folder`, whose files are moved up once the block has written them all."""
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise HbtError(f"{folder}: is a file, and an export needs a folder.\nName a folder.")
    if folder.suffix.lower() in (".zip", ".tar", ".gz", ".tgz") and not folder.is_dir():
        raise HbtError(f"{folder}: an export is a folder, not an archive.\nName a folder, and pack it later.")
    _in_the_way(folder, [RECORD], overwrite)
    created = [path for path in (folder, *folder.parents) if not os.path.exists(path)]
    try:
        with blaming(folder):
            folder.mkdir(parents=True, exist_ok=True)
            for killed in folder.glob(f"{_DRAFT}*"):
                shutil.rmtree(killed, ignore_errors=True)
            with TemporaryDirectory(prefix=_DRAFT, dir=folder, ignore_cleanup_errors=True) as workspace:
                (draft := Path(workspace, "new")).mkdir()
                yield draft
                _publish(draft, folder, overwrite)
    finally:
        for path in created:
            with suppress(OSError):
                path.rmdir()  # succeeds only if nothing was published


def _in_the_way(folder: Path, names: Iterable[str], overwrite: bool) -> list[Path]:
    """The files that are to be replaced, unless they may not be."""
    taken = [folder / name for name in dict.fromkeys(names) if os.path.lexists(folder / name)]
    for path in taken:
        if path.is_dir():
            raise HbtError(f"{path}: a folder is in the way.\nExport somewhere else.")
        if not overwrite:
            raise HbtError(f"{path}: exists already.\nExport elsewhere, or add --overwrite to replace it.")
    return taken


def _publish(draft: Path, folder: Path, overwrite: bool) -> None:
    """The record leaves first and arrives last, so that a folder that has one is whole."""
    names = sorted(os.listdir(draft), key=lambda name: name == RECORD)
    earlier = set()  # readers find parts by pattern, so none of an earlier export may stay behind
    with suppress(OSError, ValueError, KeyError, TypeError):
        earlier = set(json.loads((folder / RECORD).read_bytes())["files"]) & set(os.listdir(folder))
    outgoing = _in_the_way(folder, [RECORD, *names, *earlier], overwrite)
    moves = [(path, draft.with_name(f"old-{path.name}")) for path in outgoing]
    with ExitStack() as undo:
        for source, target in moves + [(draft / name, folder / name) for name in names]:
            undo.callback(_move_back, source, target)
            source.rename(target)
        undo.pop_all()


def _move_back(source: Path, target: Path) -> None:
    if not os.path.lexists(source):
        target.rename(source)


@contextmanager
def blaming(folder: Path) -> Iterator[None]:
    """A failure to write, ours or that of DuckDB as it spills, is the folder's and not the catalogue's."""
    try:
        yield
    except (OSError, duckdb.IOException, duckdb.OutOfMemoryException) as error:
        if "Out of Memory Error" in str(error):  # a stream's errors arrive as Arrow's OSError
            raise HbtError(
                f"{folder}: DuckDB ran out of its share of memory, or of disk to spill to.\n"
                "Allow more with HBT_DB_MEMORY_LIMIT, or make room in that folder."
            ) from error
        if isinstance(error, OSError) and error.errno:
            cause = os.strerror(error.errno)
        elif full := _NO_ROOM.search(str(error)):
            cause = full.group()
        else:
            raise
        raise HbtError(
            f"{folder}: cannot be written ({cause}); nothing was exported.\n"
            "Make room or mend the permissions, or export somewhere else."
        ) from error
