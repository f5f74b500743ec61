"""The output folder: it gains a whole export, or stays as it was."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from hbt_db.errors import HbtError
from hbt_db.store.drafting import workspace

RECORD = "export.json"


@contextmanager
def drafting(folder: Path, patterns: list[str], overwrite: bool) -> Iterator[Path]:
    """A hidden folder inside `folder`, whose files are moved up once the block has written them all.

    A file that is named like any of the `patterns` is refused now, and not after hours of work.
    """
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise HbtError(f"{folder}: is a file, and an export needs a folder.\nName a folder.")
    with workspace(folder, inside=True) as hidden:
        in_the_way(
            folder, [RECORD, *(path.name for each in patterns for path in folder.glob(each))], overwrite
        )
        (draft := hidden / "new").mkdir()
        yield draft
        _publish(draft, folder, overwrite)


def in_the_way(folder: Path, names: Iterable[str], overwrite: bool) -> list[Path]:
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
    outgoing = in_the_way(folder, [RECORD, *names, *earlier], overwrite)
    moves = [(path, draft.with_name(f"old-{path.name}")) for path in outgoing]
    with ExitStack() as undo:
        for source, target in moves + [(draft / name, folder / name) for name in names]:
            undo.callback(_move_back, source, target)
            source.rename(target)
        undo.pop_all()


def _move_back(source: Path, target: Path) -> None:
    if not os.path.lexists(source):
        target.rename(source)
