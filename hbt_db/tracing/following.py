"""Follows a running simulation: decides which snapshots are ready, and when the run has ended."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path

from hbt_db.errors import HbtError
from hbt_db.settings import Settings
from hbt_db.settings.ranges import parse_selection
from hbt_db.snapshots.arriving import ArrivingFiles
from hbt_db.snapshots.file_run import FileRun
from hbt_db.snapshots.parts import DamagedFile
from hbt_db.snapshots.run import missing_numbers
from hbt_db.tracing.plan import Plan

POLL_SECONDS = 0.25
SETTLING_SECONDS = 2.0  # for which a snapshot's files must not have changed
GRACE_SECONDS = 30.0  # for files that may never come, and for those that are wrong but not plainly cut short


class Follower:
    def __init__(
        self,
        folder: Path,
        selection: str | int | Iterable[int] | None,
        settings: Settings,
        say: Callable[[str], None],
    ) -> None:
        if not folder.is_dir():
            raise HbtError(f"{folder}: is not a folder.\nTo follow a run, give the folder that it writes to.")
        self._folder = folder
        try:
            self._ranges = parse_selection(selection)
        except (ValueError, TypeError) as error:
            raise HbtError(f"snapshots: {error}.\nWrite them as FIRST-LAST or FIRST:LAST:STEP.") from None
        self._settings = settings
        self._say = say
        self._files = ArrivingFiles(folder, settings.inputs.group_folder)
        self._done: set[int] = set()
        self._last_done = -1
        self._finds_groups = settings.inputs.groups == "fof"
        self._last_said = ""

    def follow(self, carry_out: Callable[[Plan], None]) -> None:
        while True:
            plan = self._await_plan()
            try:
                if plan.numbers:
                    carry_out(plan)
            except HbtError as error:
                if not (self._files.look() or isinstance(error, DamagedFile)):
                    raise
                self._tell(str(error))
                self._await_change(plan.numbers)
                continue
            if not plan.more_may_come:
                return
            self._done.update(plan.numbers)
            self._last_done = plan.numbers[-1]
            self._finds_groups = not plan.run.has_groups_at(self._last_done)

    def _tell(self, reason: str) -> None:
        if reason != self._last_said:
            self._say(f"Waiting: {reason.splitlines()[0]}")
            self._last_said = reason

    def _await_change(self, numbers: list[int]) -> None:
        while all(self._files.ages.get(number, 0) > SETTLING_SECONDS for number in numbers):
            time.sleep(SETTLING_SECONDS / 2)
            self._files.look()

    def _await_plan(self) -> Plan:
        while True:
            start = time.monotonic()
            self._files.look()
            try:
                if plan := self._plan():
                    return plan
            except HbtError as error:
                may_pass = isinstance(error, DamagedFile) or self._settings.inputs.groups == "files"
                if not (may_pass or min(self._files.ages.values(), default=0) < GRACE_SECONDS):
                    raise
                self._tell(str(error))
            # Looking at a large run takes a while, and must not burden the simulation's file system.
            time.sleep(max(POLL_SECONDS, 5 * (time.monotonic() - start)))

    def _plan(self) -> Plan | None:
        """The snapshots that are ready, if there are any or the run has ended."""
        ages = self._files.ages
        if not any(number > self._last_done and ages[number] >= SETTLING_SECONDS for number in ages):
            after = f"after {self._last_done}" if self._last_done >= 0 else "yet"
            self._tell(f"{self._folder} has no finished snapshot {after}.")
            return None
        run = FileRun(self._folder, self._settings.inputs)
        # One that has come too late is passed on, for the trace to refuse.
        late = (number for number in run.numbers if number < self._last_done and number not in self._done)
        ready = [number for number in late if self._is_chosen(run, number)]
        for number in (number for number in run.numbers if number > self._last_done):
            try:
                if awaited := self._awaited(run, number):
                    self._tell(awaited)
                    break
            except HbtError:
                if not ready:
                    raise
                break
            if self._is_chosen(run, number):
                ready.append(number)
            if self._ends_selection(number, run.numbers[0]) or self._ends_run(run, number):
                if not ready and self._last_done < 0:
                    raise HbtError(f"{self._folder}: has none of the chosen snapshots.\nChoose others.")
                return Plan(run, ready, self._settings)
        return Plan(run, ready, self._settings, more_may_come=True) if ready else None

    def _is_chosen(self, run: FileRun, number: int) -> bool:
        return any(span.holds(number, run.numbers[0]) for span in self._ranges)

    def _awaited(self, run: FileRun, number: int) -> str | None:
        """What holds a snapshot up. Blank data show only when the trace reads them, which then waits too."""
        age, series = self._files.ages.get(number, 0), sorted({*self._done, *run.file_numbers})
        previous = series[max(series.index(number) - 1, 0)]
        # A hole in an even series is waited for without end, and any other gap for a while.
        holes = [hole for hole in missing_numbers(series) if previous < hole < number]
        if hole := next((hole for hole in holes if self._is_chosen(run, hole)), None):
            return (
                f"snapshot {hole} has not come, though {number} has. If it never will, "
                f"repeat the command with --snapshots :{previous},{number}:"
            )
        is_new_gap = not holes and number > previous + 1 and age < GRACE_SECONDS
        if is_new_gap and (self._is_chosen(run, previous + 1) or self._is_chosen(run, number - 1)):
            return f"up to {GRACE_SECONDS:.0f} s, for any snapshot between {previous} and {number}."
        if not self._is_chosen(run, number):
            return None  # whatever state it is in, it holds nothing up
        if age < SETTLING_SECONDS:
            return f"for the files of snapshot {number} to stand still."
        run.epoch(number)
        if self._finds_groups or run.has_groups_at(number):
            return None
        if run.expects_groups:
            return (
                f"snapshot {number} has no group catalogue yet, though its code writes them. "
                "To have hbt-db find the groups, repeat the command with --set groups=fof."
            )
        if age < GRACE_SECONDS:
            return (
                f"snapshot {number} has no groups. Unless they come in {GRACE_SECONDS:.0f} s, hbt-db "
                "finds its own; --set groups=fof or groups=files settles it."
            )
        return None

    def _ends_selection(self, number: int, origin: int) -> bool:
        return not any(
            span.last is None or any(span.holds(later, origin) for later in range(number + 1, span.last + 1))
            for span in self._ranges
        )

    def _ends_run(self, run: FileRun, number: int) -> bool:
        try:
            return number == run.numbers[-1] and run.ends_with(number)
        except DamagedFile:  # one that was not chosen may be half written
            return False
