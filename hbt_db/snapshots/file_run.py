"""A run on disk, in any format."""

import copy
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from hbt_db.compute.threads import Team
from hbt_db.model.constants import GAS
from hbt_db.model.simulation import Epoch
from hbt_db.model.snapshot import Snapshot
from hbt_db.settings import InputSettings
from hbt_db.settings.ranges import describe_numbers
from hbt_db.snapshots.description import describe_particles, describe_simulation
from hbt_db.snapshots.discovery import find_snapshots
from hbt_db.snapshots.fields import field_names, read_fields
from hbt_db.snapshots.groups.index import GroupIndex
from hbt_db.snapshots.groups.membership import Labelling
from hbt_db.snapshots.groups.source import GroupSource
from hbt_db.snapshots.headers import ThinnedOutput, is_thinned, read_headers
from hbt_db.snapshots.interpretation import Scales, Survey, interpret
from hbt_db.snapshots.particles import read_particles
from hbt_db.snapshots.parts import DamagedFile
from hbt_db.snapshots.populations import doubt_of_density, find_neutrinos, resolution_of
from hbt_db.snapshots.repeated_ids import BARYONS, Repeats
from hbt_db.snapshots.requirements import apply_settings
from hbt_db.snapshots.run import Run, another_simulation, require_same_simulation, require_time_order

_TIME_TOLERANCE = 1e-4  # codes round the times of their outputs to whole steps


class FileRun(Run):
    path: Path

    def __init__(self, path: str | os.PathLike[str], inputs: InputSettings) -> None:
        self.path = Path(os.path.abspath(Path(path).expanduser()))
        self._inputs = inputs
        self._outputs, beside = find_snapshots(self.path, inputs.snapshot_base, self.warn)
        self._surveys: dict[int, Survey] = {}
        self._shared: dict[int, dict[str, Any]] = {}
        self._first = first = self._first_readable()
        layout, facts = first.layout, first.facts
        self._resolution = resolution_of(first, inputs.boundary_types)
        self.simulation = self._resolved(first).simulation
        self.format = facts.format
        self.expects_groups = facts.writes_groups  # whether the files say that their code writes catalogues
        self.softening_varies = facts.softening_varies
        self.file_numbers = tuple(self._outputs)
        self.numbers = self._whole_outputs() if layout.reader.MAY_THIN_OUTPUTS else self.file_numbers
        self._groups = GroupSource(self.path, beside, self.numbers, facts, inputs)
        self.has_groups = self._groups.has_groups
        self._ids_may_repeat = facts.ids_may_repeat or any(layout.has(k, "child_numbers") for k in BARYONS)
        for remark in facts.doubts:
            self.warn(f"{self.path}: {remark}")
        if doubt := doubt_of_density(first, self._resolution, inputs):
            self.warn(doubt)

    def _first_readable(self) -> Survey:
        """A damaged snapshot is only an error for those who ask for it."""
        errors = []
        for number in self._outputs:
            try:
                return self._read_survey(number, first=None)
            except (DamagedFile, ThinnedOutput) as error:
                errors.append(error)
        raise errors[0]

    def _whole_outputs(self) -> tuple[int, ...]:
        ignored = self._first.layout.ignored
        if thinned := [number for number, output in self._outputs.items() if is_thinned(output, ignored)]:
            self.warn(
                f"{self.path}: leaving out snapshots {describe_numbers(thinned)}, "
                "which were written without all of their particles."
            )
        return tuple(number for number in self._outputs if number not in thinned)

    def _resolved(self, survey: Survey) -> Survey:
        ratio = survey.facts.coarse_softening_ratio
        simulation, epoch = self._resolution.applied(survey.simulation, survey.epoch, ratio)
        return replace(survey, simulation=simulation, epoch=epoch)

    def _survey(self, number: int) -> Survey:
        if number not in self._surveys:
            if number not in self._outputs:
                raise self._no_snapshot(number)
            first = self._first
            survey = first if number == first.epoch.number else self._read_survey(number, first)
            self._require_same_run(survey)
            self._surveys[number] = self._resolved(survey)
        return self._surveys[number]

    def _read_survey(self, number: int, first: Survey | None) -> Survey:
        ignored = first.layout.ignored if first else frozenset(self._inputs.ignore_types or ())
        layout, facts = read_headers(self._outputs[number], ignored)
        # A header at time 1 and redshift 0 cannot show whether it expands; the run's first one did.
        if first and facts.expanding is None and facts.redshift == 0:
            facts.note("the first snapshot", expanding=first.facts.expanding)
        apply_settings(facts, self._inputs, layout.time)
        if not first and facts.expanding and self._inputs.ignore_types is None:
            layout = replace(layout, ignored=layout.ignored | find_neutrinos(layout))
        return interpret(number, layout, facts, self._inputs)

    def _require_same_run(self, survey: Survey) -> None:
        path, first = survey.layout.path, self._first
        name, expanding = first.layout.path.name, self.simulation.expanding
        require_same_simulation(survey.simulation, path, self.simulation, name)
        if len({survey.facts.seed, first.facts.seed} - {None}) > 1:
            raise another_simulation(path, f"its {first.facts.sources['seed']} is not that of {name}")
        if survey.facts.ids != first.facts.ids:
            raise DamagedFile(
                f"{path}: its IDs are {survey.facts.ids}, but those of {name} are {first.facts.ids}.\n"
                "Copy the missing IDs there, or leave the snapshot out with --snapshots."
            )
        if first.layout.count(GAS) and not survey.layout.count(GAS) and expanding:
            raise DamagedFile(
                f"{path}: has no gas, unlike {name}.\n"
                "Copy its missing files there, or do without gas: --set ignore_types=0."
            )
        if earlier := [number for number in self._surveys if number < survey.epoch.number]:
            require_time_order(self._surveys[max(earlier)].epoch, survey.epoch, path, expanding)
        if later := [number for number in self._surveys if number > survey.epoch.number]:
            require_time_order(survey.epoch, self._surveys[min(later)].epoch, path, expanding)

    @contextmanager
    def _surveyed(self, number: int) -> Iterator[Survey]:
        try:
            yield self._survey(number)
        except DamagedFile as error:
            if number != self.numbers[-1] or len(self.numbers) == 1:
                raise
            raise DamagedFile(
                f"{error}\nThis is the newest snapshot: if the simulation is still writing it, "
                f"wait, or stop before it with --snapshots :{self.numbers[-2]}."
            ) from None

    def epoch(self, number: int) -> Epoch:
        with self._surveyed(number) as survey:
            self._groups.exist_at(survey)
            return survey.epoch

    def has_groups_at(self, number: int) -> bool:
        return self._groups.exist_at(self._survey(number))

    def scales(self, number: int) -> Scales:
        """What turns this snapshot's stored values into the catalogue's units."""
        return self._survey(number).scales

    def rows_per_stored_type(self, number: int) -> list[int]:
        with self._surveyed(number) as survey:
            return survey.layout.counts

    def lacks_thermal_energies(self, number: int) -> bool:
        layout = self._survey(number).layout
        return layout.count(GAS) > 0 and not layout.has_thermal_energies

    def ends_with(self, number: int) -> bool:
        """At the final time that its files state, or else at a = 1."""
        survey = self._survey(number)
        end = survey.facts.final_time or (1.0 if self.simulation.expanding else math.inf)
        return survey.layout.time >= end * (1 - _TIME_TOLERANCE)

    def field_names(self, number: int) -> list[str]:
        return field_names(self._survey(number).layout)

    def at(self, number: int, groups: bool = True) -> "FileRun":
        with self._surveyed(number) as survey:
            one = copy.copy(self)
            one._outputs, one._surveys = {number: self._outputs[number]}, {number: survey}
            one._shared_by_slices(survey, groups)
        return one

    def _shared_by_slices(self, survey: Survey, groups: bool) -> tuple[Repeats | None, GroupIndex | None]:
        """Each is None if it is not needed. Only the last snapshot's are remembered."""
        known = self._shared.get(survey.epoch.number, {})
        self._shared = {survey.epoch.number: known}
        if "repeats" not in known and self._ids_may_repeat and any(map(survey.layout.count, BARYONS)):
            known["repeats"] = Repeats(survey.layout)
        if "catalogue" not in known and groups:
            known["catalogue"] = self._groups.catalogue_of(survey)
        return known.get("repeats"), known["catalogue"] if groups else None

    def _read(
        self, number: int, rows: range, groups: bool, fields: Sequence[str], velocities: bool, team: Team
    ) -> Snapshot:
        with self._surveyed(number) as survey:
            repeats, catalogue = self._shared_by_slices(survey, groups)
            is_wanted = {
                "velocities": velocities,
                "thermal_energies": self._inputs.read_thermal_energies and survey.layout.has_thermal_energies,
                "groups": groups and self._groups.exist_at(survey) and not catalogue,
            }
            particles = read_particles(survey, rows, [name for name in is_wanted if is_wanted[name]], team)
            if catalogue:
                labels = Labelling(survey, catalogue, particles, rows).labels(bool(repeats), team)
                particles = replace(particles, groups=labels)
            if repeats:
                repeats.rename(particles.ids, rows)
            further = read_fields(survey, fields, rows, particles.types, team) if fields else {}
        particles = self._resolution.retyped(replace(particles, fields=further))
        origin = str(survey.layout.path)
        return Snapshot(self.simulation, survey.epoch, particles, origin, survey.scales.length)

    def describe(self) -> list[tuple[str, str, str]]:
        paths = self._first.layout.paths
        return [
            ("format", self.format + (f", in {len(paths)} parts" if len(paths) > 1 else ""), paths[0].name),
            ("snapshots", f"{len(self.numbers)}: {describe_numbers(self.numbers)}", "file names"),
            *describe_particles(self._first, self._resolution, self._inputs),
            ("groups", *self._groups.describe()),
            *describe_simulation(self._first, self.simulation),
        ]
