"""Where a run's groups come from: labels on its particles, its catalogues, or our friends-of-friends."""

from collections import ChainMap
from pathlib import Path

from hbt_db.errors import HbtError
from hbt_db.settings import InputSettings
from hbt_db.snapshots.facts import Facts
from hbt_db.snapshots.files import Outputs, find_outputs
from hbt_db.snapshots.groups.index import GroupIndex
from hbt_db.snapshots.groups.tables import LIST_NAMES, TABLE_NAMES
from hbt_db.snapshots.interpretation import Survey
from hbt_db.snapshots.parts import DamagedFile
from hbt_db.snapshots.run import FIND_GROUPS


class GroupSource:
    def __init__(
        self, folder: Path, beside: Outputs, numbers: tuple[int, ...], facts: Facts, inputs: InputSettings
    ) -> None:
        """`beside` is what lies beside the snapshots, and `facts` are those of the first."""
        self._inputs = inputs
        self._labels_source = facts.sources.get("labels")
        self._first_number = numbers[0]
        wants_own = inputs.groups != "fof"
        if inputs.group_folder is not None and wants_own:
            beside = find_outputs(folder / Path(inputs.group_folder).expanduser())
        lists = sorted(LIST_NAMES, key=lambda name: (name.replace("_tab", "_ids"), "") not in beside)
        preferred = [*TABLE_NAMES, *((name, "") for name in lists)]
        tables = ChainMap(*(beside.get(name, {}) for name in preferred))
        self._tables = {number: tables[number] for number in numbers if number in tables}
        self._uses_labels = facts.labels is not None and (facts.labels.current or inputs.groups == "files")
        self.has_groups = wants_own and (self._uses_labels or bool(self._tables))
        if wants_own and not self.has_groups and (inputs.groups == "files" or inputs.group_folder):
            raise HbtError(
                f"{folder / (inputs.group_folder or '')}: holds no groups for these snapshots.\n"
                f"Name the catalogues' folder with --set group_folder=..., or {FIND_GROUPS}."
            )

    def exist_at(self, survey: Survey) -> bool:
        """False if groups have to be found, as before the first catalogue. One missing later is an error."""
        number, path = survey.epoch.number, survey.layout.path
        if not self.has_groups:
            return False
        if self._uses_labels and survey.facts.labels is None:
            raise DamagedFile(
                f"{path}: its particles carry no group labels, unlike those of the first snapshot.\n"
                f"Leave it out with --snapshots, or {FIND_GROUPS}."
            )
        if self._uses_labels or number in self._tables:
            return True
        if number > (first := min(self._tables)):
            raise DamagedFile(
                f"{path}: has no group catalogue, though snapshot {first} has "
                f"{self._tables[first].first.name}.\nCopy the missing catalogue there, or {FIND_GROUPS}."
            )
        return False

    def catalogue_of(self, survey: Survey) -> GroupIndex | None:
        """None if particles carry their labels, or groups have to be found."""
        if not self.exist_at(survey) or self._uses_labels:
            return None
        return GroupIndex(self._tables[survey.epoch.number], len(survey.layout.counts), survey.scales.length)

    def describe(self) -> tuple[str, str]:
        inputs = self._inputs
        ours = f"friends-of-friends, b = {inputs.linking_length:g}, at least {inputs.min_group_size} members"
        if inputs.groups == "fof":
            return ours, "setting groups"
        if not self.has_groups:
            return ours, "FOFGroupIDs are out of date" if self._labels_source else "the run has none"
        if self._uses_labels:
            return "a label on each particle", str(self._labels_source)
        first = min(self._tables)
        earlier = f"; before snapshot {first}, {ours}" if first > self._first_number else ""
        return f"the run's own catalogues{earlier}", self._tables[first].first.name
