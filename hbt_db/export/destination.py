"""The output folder: it gains a whole export, or stays as it was."""

import errno
import json
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import duckdb

from hbt_db.errors import HbtError

RECORD = "export.json"

_DRAFT = ".hbt-db-export-"
_NO_ROOM = re.compile("|".join(map(os.strerror, (errno.ENOSPC, errno.EDQUOT, errno.EFBIG))))


class Destination:
    """Files are written in `draft`, a hidden folder inside `folder`, and moved up by `publish`."""

    def __init__(self, folder: Path, workspace: Path, overwrite: bool) -> None:
        self.folder = folder
        self.draft = workspace / "new"
        self.scratch = workspace / "scratch"
        self._replaced = workspace / "old"
        self._overwrite = overwrite
        self.draft.mkdir()
        self._replaced.mkdir()

    def claim(self, names: Iterable[str]) -> list[str]:
        """Refuse names that may not be replaced; return those that are to be."""
        taken = [name for name in names if os.path.lexists(self.folder / name)]
        for name in taken:
            if (self.folder / name).is_dir():
                raise HbtError(f"{self.folder / name}: a folder is in the way.\nExport somewhere else.")
            if not self._overwrite:
                raise HbtError(
                    f"{self.folder / name}: exists already.\n"
                    "Export to another folder, or add --overwrite to replace what is there."
                )
        return taken

    def publish(self, record: dict[str, Any]) -> list[Path]:
        names = sorted(file.name for file in self.draft.iterdir())
        (self.draft / RECORD).write_text(json.dumps({**record, "files": names}, indent=2) + "\n")
        names.append(RECORD)
        # Readers find parts by pattern, so none of an earlier export may stay behind.
        outgoing = self.claim(dict.fromkeys([RECORD, *names, *self._earlier_files()]))
        moves = [(self.folder / name, self._replaced / name) for name in outgoing]
        moves += [(self.draft / name, self.folder / name) for name in names]
        begun = []
        try:
            for source, target in moves:
                begun.append((source, target))
                source.rename(target)
        except BaseException:
            for source, target in reversed(begun):
                if not os.path.lexists(source):
                    target.rename(source)
            raise
        return [self.folder / name for name in names]

    def _earlier_files(self) -> list[str]:
        try:
            listed = json.loads((self.folder / RECORD).read_bytes())["files"]
            return [file.name for file in self.folder.iterdir() if file.name in listed and file.is_file()]
        except (OSError, ValueError, KeyError, TypeError):
            return []


@contextmanager
def destination(folder: Path, overwrite: bool) -> Iterator[Destination]:
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise HbtError(f"{folder}: is a file, and an export needs a folder.\nName a folder.")
    created = [path for path in (folder, *folder.parents) if not os.path.exists(path)]
    try:
        with blaming(folder):
            folder.mkdir(parents=True, exist_ok=True)
            for killed in folder.glob(f"{_DRAFT}*"):
                shutil.rmtree(killed, ignore_errors=True)
            workspace = Path(tempfile.mkdtemp(prefix=_DRAFT, dir=folder))
            try:
                place = Destination(folder, workspace, overwrite)
                place.claim([RECORD])
                yield place
            finally:
                shutil.rmtree(workspace, ignore_errors=True)
    finally:
        for path in created:
            with suppress(OSError):
                path.rmdir()  # succeeds only if nothing was published


@contextmanager
def blaming(folder: Path) -> Iterator[None]:
    """A failure to write, ours or that of DuckDB as it spills, is the folder's and not the catalogue's."""
    try:
        yield
    except (OSError, duckdb.IOException) as error:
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
