"""The files of a simulation that is still running: how long they have stood still."""

from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from time import monotonic

from hbt_db.snapshots.discovery import SUBFOLDERS
from hbt_db.snapshots.files import find_foreign_outputs, find_outputs

_Status = tuple[Path, int, int]


class ArrivingFiles:
    """Ages are counted from when we saw a change, since the file server's clock may not be ours."""

    def __init__(self, folder: Path, group_folder: str | None) -> None:
        self._folders = [folder / name for name in SUBFOLDERS]
        if group_folder is not None:
            self._folders.append(folder / Path(group_folder).expanduser())
        self._statuses: dict[int, set[_Status]] = {}
        self._changed: dict[int, float] = {}
        self.ages: dict[int, float] = {}  # by number: the seconds for which its files had stood still

    def look(self) -> bool:
        """Whether any file has changed that belongs to a number which we had seen before."""
        before, self._statuses, now = self._statuses, self._scan(), monotonic()
        changed = [number for number, files in self._statuses.items() if files != before.get(number)]
        self._changed |= dict.fromkeys(changed, now)
        self.ages = {number: now - self._changed[number] for number in self._statuses}
        return any(number in before for number in changed)

    def _scan(self) -> dict[int, set[_Status]]:
        statuses = defaultdict(set)
        for folder in filter(Path.is_dir, self._folders):
            for series in (find_outputs(folder) or find_foreign_outputs(folder)).values():
                for number, output in series.items():
                    for path in filter(None, (output.whole, *output.parts.values())):
                        with suppress(OSError):  # it has just been renamed
                            status = path.stat()
                            statuses[number].add((path, status.st_size, status.st_mtime_ns))
        return dict(statuses)
