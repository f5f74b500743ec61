"""Where a run's groups come from: labels on its particles, its catalogues, or our friends-of-friends."""

from pathlib import Path

from hbt_db.errors import HbtError
from hbt_db.settings import InputSettings
from hbt_db.snapshots.discovery import Outputs
from hbt_db.snapshots.facts import Fact, LabelRule
from hbt_db.snapshots.files import find_outputs
from hbt_db.snapshots.groups.membership import GroupFiles, find_group_files
from hbt_db.snapshots.parts import DamagedFile
from hbt_db.snapshots.run import FIND_GROUPS


class GroupSource:
    def __init__(
        self,
        folder: Path,
        beside: Outputs,
        numbers: tuple[int, ...],
        labels: Fact[LabelRule] | None,
        inputs: InputSettings,
    ) -> None:
        """`beside` is what lies beside the snapshots, and `labels` what the first of them says."""
        self._inputs = inputs
        self._labels = labels
        self._first_number = numbers[0]
        wants_own = inputs.groups != "fof"
        if inputs.group_folder is not None and wants_own:
            beside = find_outputs(folder / Path(inputs.group_folder).expanduser())
        self.catalogues = {n: files for n, files in find_group_files(beside).items() if n in numbers}
        self._uses_labels = labels is not None and (labels.value.current or inputs.groups == "files")
        self.has_groups = wants_own and (self._uses_labels or bool(self.catalogues))
        if wants_own and not self.has_groups and (inputs.groups == "files" or inputs.group_folder):
            raise HbtError(
                f"{folder / (inputs.group_folder or '')}: holds no groups for these snapshots.\n"
                f"Name the catalogues' folder with --set group_folder=..., or {FIND_GROUPS}."
            )

    def at(self, number: int, origin: Path, labels: Fact[LabelRule] | None) -> LabelRule | GroupFiles | None:
        """None if groups have to be found, as before the first catalogue. One missing later is an error."""
        if not self.has_groups:
            return None
        if self._uses_labels:
            if labels is None:
                raise DamagedFile(
                    f"{origin}: its particles carry no group labels, unlike those of the first snapshot.\n"
                    f"Leave it out with --snapshots, or {FIND_GROUPS}."
                )
            return labels.value
        if number not in self.catalogues and number > (first := min(self.catalogues)):
            raise DamagedFile(
                f"{origin}: has no group catalogue, though snapshot {first} has "
                f"{self.catalogues[first].table.first.name}.\n"
                f"Copy the missing catalogue there, or {FIND_GROUPS}."
            )
        return self.catalogues.get(number)

    def describe(self) -> tuple[str, str]:
        inputs = self._inputs
        ours = f"friends-of-friends, b = {inputs.linking_length:g}, at least {inputs.min_group_size} members"
        if inputs.groups == "fof":
            return ours, "setting groups"
        if not self.has_groups:
            return ours, "FOFGroupIDs were not updated for snapshots" if self._labels else "the run has none"
        if self._uses_labels and self._labels:
            return "a label on each particle", self._labels.source
        first = min(self.catalogues)
        earlier = f"; before snapshot {first}, {ours}" if first > self._first_number else ""
        return f"the run's own catalogues{earlier}", self.catalogues[first].table.first.name
