"""The files of a simulation that is still running: how long they have stood still, and whether more come."""

from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from time import monotonic

import numpy as np

from hbt_db.settings import InputSettings
from hbt_db.snapshots.discovery import find_snapshots
from hbt_db.snapshots.files import find_foreign_outputs, find_outputs
from hbt_db.snapshots.hdf5 import is_hdf5, open_hdf5
from hbt_db.snapshots.run import Run

_SUBFOLDERS = ("", "output", "snapshots", "data")
_TIME_TOLERANCE = 1e-4  # codes round the times of their outputs to whole steps
# Where /Parameters has the final time, and /Header the present one: GADGET-4 and AREPO, then SWIFT.
_CLOCKS = {
    True: (("TimeMax", "Time"), ("Cosmology:a_end", "Scale-factor")),
    False: (("TimeMax", "Time"), ("TimeIntegration:time_end", "Time")),
}

_Status = tuple[Path, int, int]


class ArrivingFiles:
    """Ages are counted from when we saw a change, since the file server's clock may not be ours."""

    def __init__(self, folder: Path, group_folder: str | None) -> None:
        self._folders = [folder / name for name in _SUBFOLDERS]
        if group_folder is not None:
            self._folders.append(folder / Path(group_folder).expanduser())
        self._statuses: dict[int, set[_Status]] = {}
        self._changed: dict[int, float] = {}
        self._last_look = monotonic()

    @property
    def numbers(self) -> list[int]:
        """Of snapshots and group catalogues alike."""
        return sorted(self._statuses)

    def look(self) -> bool:
        """Whether any file has changed that belongs to a number which we had seen before."""
        before = self._statuses
        self._statuses = self._scan()
        self._last_look = monotonic()
        changed = [number for number, files in self._statuses.items() if files != before.get(number)]
        self._changed |= dict.fromkeys(changed, self._last_look)
        return any(number in before for number in changed)

    def age(self, number: int) -> float:
        """For how many seconds the files of this number had stood still at the last look."""
        return self._last_look - self._changed.get(number, self._last_look)

    def least_age(self) -> float:
        return min(map(self.age, self._statuses), default=0)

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


def _share_of_stated_time(path: Path, expanding: bool) -> float | None:
    """The snapshot's time over the one at which the simulation was told to stop."""
    if is_hdf5(path):
        with open_hdf5(path) as file:
            for final, present in _CLOCKS[expanding]:
                with suppress(KeyError, ValueError, IndexError, ZeroDivisionError):
                    now = float(np.ravel(file["Header"].attrs[present])[0])
                    return now / float(np.ravel(file["Parameters"].attrs[final])[0])
    return None


def is_final(run: Run, number: int, inputs: InputSettings) -> bool:
    """Whether the run ends here: at the final time that its files state, or else at a = 1."""
    assert run.path is not None
    expanding = run.simulation.expanding
    outputs, _ = find_snapshots(run.path, inputs.snapshot_base, lambda doubt: None)
    share = _share_of_stated_time(outputs[number].first, expanding)
    if share is None:
        share = run.epoch(number).scale_factor if expanding else 0
    return share >= 1 - _TIME_TOLERANCE
