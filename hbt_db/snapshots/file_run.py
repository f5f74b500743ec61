"""A run on disk, in any format."""

import copy
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from hbt_db.compute.threads import SERIAL, Team
from hbt_db.errors import HbtError
from hbt_db.model.constants import GAS
from hbt_db.model.simulation import Epoch
from hbt_db.model.snapshot import Snapshot
from hbt_db.settings import InputSettings
from hbt_db.settings.ranges import describe_numbers
from hbt_db.snapshots import doubts
from hbt_db.snapshots.description import describe_particles, describe_simulation
from hbt_db.snapshots.discovery import find_snapshots
from hbt_db.snapshots.facts import LabelRule, stated
from hbt_db.snapshots.fields import field_names, read_fields
from hbt_db.snapshots.files import Output
from hbt_db.snapshots.groups.index import GroupIndex
from hbt_db.snapshots.groups.membership import GroupFiles, Labelling
from hbt_db.snapshots.groups.source import GroupSource
from hbt_db.snapshots.headers import ThinnedOutput, may_be_thinned, read_headers
from hbt_db.snapshots.interpretation import Interpretation, Scales, interpret
from hbt_db.snapshots.layout import Layout
from hbt_db.snapshots.particles import Request, read_particles
from hbt_db.snapshots.parts import DamagedFile
from hbt_db.snapshots.populations import find_neutrinos, resolution_of
from hbt_db.snapshots.repeated_ids import BARYONS, Repeats, distinct_ids, find_repeats, has_child_numbers
from hbt_db.snapshots.requirements import with_settings
from hbt_db.snapshots.run import (
    Run,
    another_simulation,
    require_same_simulation,
    require_time_order,
    rows_of_piece,
)

_TIME_TOLERANCE = 1e-4  # codes round the times of their outputs to whole steps


@dataclass(frozen=True)
class _Survey:
    """All that the headers of one snapshot say."""

    layout: Layout
    meaning: Interpretation

    @property
    def origin(self) -> Path:
        return self.layout.paths[0]


class FileRun(Run):
    path: Path

    def __init__(self, path: str | os.PathLike[str], inputs: InputSettings) -> None:
        self.path = Path(os.path.abspath(Path(path).expanduser()))
        self._inputs = inputs
        self._outputs, beside = find_snapshots(self.path, inputs.snapshot_base, self.warn)
        self._ignored = frozenset(inputs.ignore_types or ())
        self._neutrinos: frozenset[int] = frozenset()
        self._surveys: dict[int, _Survey] = {}
        self._repeats: dict[int, Repeats] = {}
        self._indexes: dict[int, GroupIndex] = {}
        self._reference = self._first_readable()
        layout, meaning = self._reference.layout, self._reference.meaning
        self._resolution = resolution_of(layout, meaning, inputs.boundary_types)
        self.simulation = self._resolution.of_run(meaning.simulation, meaning.facts.coarse_softening_ratio)
        self.expects_groups = meaning.facts.writes_groups
        self.softening_varies = meaning.facts.softening_varies
        self.numbers = self._whole_outputs() if layout.reader.MAY_THIN_OUTPUTS else tuple(self._outputs)
        self._groups = GroupSource(self.path, beside, self.numbers, meaning.facts.labels, inputs)
        self.has_groups = self._groups.has_groups
        self._ids_may_repeat = meaning.facts.ids_may_repeat or has_child_numbers(layout)
        # Coarse particles of type 1 must not be weighed as fine ones.
        weighed = self.simulation if self._resolution.coarse_type is None else meaning.simulation
        for doubt in doubts.review_density(weighed, layout, inputs):
            self.warn(doubt)

    @property
    def file_numbers(self) -> Sequence[int]:
        return list(self._outputs)

    def _first_readable(self) -> _Survey:
        """A damaged snapshot is only an error for those who ask for it."""
        errors = []
        for number, output in self._outputs.items():
            try:
                self.format, layout, of_file = read_headers(output, self._ignored)
                facts = with_settings(of_file, self._inputs, layout.contents[0].time)
                if self._inputs.ignore_types is None and stated(facts.expanding, False):
                    self._neutrinos = find_neutrinos(layout)
                    layout = layout.without(self._neutrinos)
                survey = _Survey(layout, interpret(number, layout, facts, self._inputs))
            except (DamagedFile, ThinnedOutput) as error:
                errors.append(error)
            else:
                self._ignored |= self._neutrinos
                a = survey.meaning.epoch.scale_factor
                for doubt in doubts.review_header(self.path, of_file, a, self._inputs):
                    self.warn(doubt)
                return survey
        raise errors[0]

    def _whole_outputs(self) -> tuple[int, ...]:
        thinned = [number for number, output in self._outputs.items() if self._is_thinned(output)]
        if thinned:
            self.warn(
                f"{self.path}: leaving out snapshots {describe_numbers(thinned)}, "
                "which were written without all of their particles."
            )
        return tuple(number for number in self._outputs if number not in thinned)

    def _is_thinned(self, output: Output) -> bool:
        try:
            if may_be_thinned(output, self._ignored):
                read_headers(output, self._ignored)
        except HbtError as error:
            return isinstance(error, ThinnedOutput)
        return False

    def _survey(self, number: int) -> _Survey:
        if number not in self._surveys:
            if number not in self._outputs:
                self._require(number)
            is_reference = number == self._reference.meaning.epoch.number
            survey = self._reference if is_reference else self._read_survey(number)
            self._require_same_run(survey)
            meaning = survey.meaning
            simulation = self._resolution.of_run(meaning.simulation, meaning.facts.coarse_softening_ratio)
            epoch = replace(meaning.epoch, softenings=simulation.softenings_at(meaning.epoch.scale_factor))
            self._surveys[number] = replace(survey, meaning=replace(meaning, epoch=epoch))
        return self._surveys[number]

    def _read_survey(self, number: int) -> _Survey:
        _, layout, facts = read_headers(self._outputs[number], self._ignored)
        # A header at time 1 and redshift 0 cannot show whether it expands; the run's first one did.
        if facts.expanding is None and stated(facts.redshift, 1.0) == 0:
            facts.expanding = self._reference.meaning.facts.expanding
        facts = with_settings(facts, self._inputs, layout.contents[0].time)
        return _Survey(layout, interpret(number, layout, facts, self._inputs))

    def _require_same_run(self, survey: _Survey) -> None:
        reference = self._reference
        require_same_simulation(
            survey.meaning.simulation, survey.origin, self.simulation, reference.origin.name
        )
        seed, first_seed = survey.meaning.facts.seed, reference.meaning.facts.seed
        if seed and first_seed and seed.value != first_seed.value:
            raise another_simulation(
                survey.origin, f"its {seed.source} is not that of {reference.origin.name}"
            )
        ids, first_ids = survey.meaning.facts.ids, reference.meaning.facts.ids
        if ids and first_ids and ids.value != first_ids.value:
            raise DamagedFile(
                f"{survey.origin}: its IDs are {ids.value}, but those of {first_ids.source} are "
                f"{first_ids.value}.\nCopy the missing IDs there, or leave the snapshot out with --snapshots."
            )
        if reference.layout.count(GAS) and not survey.layout.count(GAS) and self.simulation.expanding:
            raise DamagedFile(
                f"{survey.origin}: has no gas, unlike {reference.origin.name}.\n"
                "Copy its missing files there, or do without gas: --set ignore_types=0."
            )
        epoch = survey.meaning.epoch
        expanding = self.simulation.expanding
        if earlier := [number for number in self._surveys if number < epoch.number]:
            require_time_order(self._surveys[max(earlier)].meaning.epoch, epoch, survey.origin, expanding)
        if later := [number for number in self._surveys if number > epoch.number]:
            require_time_order(epoch, self._surveys[min(later)].meaning.epoch, survey.origin, expanding)

    @contextmanager
    def _noting_newest(self, number: int) -> Iterator[None]:
        try:
            yield
        except DamagedFile as error:
            if number != self.numbers[-1] or len(self.numbers) == 1:
                raise
            raise DamagedFile(
                f"{error}\nThis is the newest snapshot: if the simulation is still writing it, "
                f"wait, or stop before it with --snapshots :{self.numbers[-2]}."
            ) from None

    def _group_source(self, number: int) -> LabelRule | GroupFiles | None:
        survey = self._survey(number)
        return self._groups.at(number, survey.origin, survey.meaning.facts.labels)

    def epoch(self, number: int) -> Epoch:
        with self._noting_newest(number):
            self._group_source(number)
            return self._survey(number).meaning.epoch

    def has_groups_at(self, number: int) -> bool:
        return self._group_source(number) is not None

    def scales(self, number: int) -> Scales:
        """What turns this snapshot's stored values into the catalogue's units."""
        return self._survey(number).meaning.scales

    def rows_per_stored_type(self, number: int) -> list[int]:
        return self._survey(number).layout.counts

    def lacks_thermal_energies(self, number: int) -> bool:
        layout = self._survey(number).layout
        return layout.count(GAS) > 0 and not layout.has_thermal_energies

    def at(self, number: int, groups: bool = True) -> "FileRun":
        with self._noting_newest(number):
            survey = self._survey(number)
            one = copy.copy(self)
            one._outputs, one._surveys = {number: self._outputs[number]}, {number: survey}
            one._repeats_of(survey)
            if groups and isinstance(source := self._group_source(number), GroupFiles):
                one._index_of(survey, source)
        return one

    def _repeats_of(self, survey: _Survey) -> Repeats | None:
        """None if IDs are taken as they are. Only the last snapshot's are remembered."""
        number = survey.meaning.epoch.number
        if not (self._ids_may_repeat and any(map(survey.layout.count, BARYONS))):
            return None
        if number not in (known := self._repeats):
            known = self._repeats = {number: find_repeats(survey.layout)}
        return known[number]

    def _index_of(self, survey: _Survey, files: GroupFiles) -> GroupIndex | None:
        number = survey.meaning.epoch.number
        if files.has_id_files:
            return None
        if number not in (known := self._indexes):
            known = self._indexes = {number: GroupIndex.of(files.table, len(survey.layout.counts))}
        return known[number]

    def ends_with(self, number: int) -> bool:
        """At the final time that its files state, or else at a = 1."""
        survey = self._survey(number)
        end = stated(survey.meaning.facts.final_time, 1.0 if self.simulation.expanding else math.inf)
        return survey.layout.contents[0].time >= end * (1 - _TIME_TOLERANCE)

    def field_names(self, number: int) -> list[str]:
        return field_names(self._survey(number).layout)

    def read(
        self,
        number: int,
        piece: int = 0,
        pieces: int = 1,
        groups: bool = True,
        *,
        fields: Sequence[str] = (),
        velocities: bool = True,
        team: Team = SERIAL,
    ) -> Snapshot:
        with self._noting_newest(number):
            survey = self._survey(number)
            layout, meaning = survey.layout, survey.meaning
            start, stop = rows_of_piece(meaning.epoch.n_particles, piece, pieces)
            source = self._group_source(number) if groups else None
            request = Request(
                start=start,
                stop=stop,
                box_size=self.simulation.box_size,
                labels=source if isinstance(source, LabelRule) else None,
                velocities=velocities,
                thermal_energies=self._inputs.read_thermal_energies and layout.has_thermal_energies,
            )
            particles = read_particles(layout, meaning, request, team)
            repeats = self._repeats_of(survey)
            if isinstance(source, GroupFiles):
                index = self._index_of(survey, source)
                labelling = Labelling(source, index, layout, meaning, particles, start, bool(repeats), team)
                particles = replace(particles, groups=labelling.labels())
            if repeats:
                particles = replace(particles, ids=distinct_ids(layout, repeats, particles.ids, start))
            if fields:
                particles = replace(
                    particles, fields=read_fields(layout, meaning, fields, start, particles.types, team)
                )
        particles = self._resolution.retyped(particles)
        return Snapshot(self.simulation, meaning.epoch, particles, str(survey.origin), meaning.scales.length)

    def describe(self) -> list[tuple[str, str, str]]:
        layout, meaning = self._reference.layout, self._reference.meaning
        n_parts = len(layout.paths)
        return [
            ("format", self.format + (f", in {n_parts} parts" if n_parts > 1 else ""), layout.paths[0].name),
            ("snapshots", f"{len(self.numbers)}: {describe_numbers(self.numbers)}", "file names"),
            *describe_particles(
                self.simulation, meaning, layout, self._neutrinos, self._resolution.coarse_type, self._inputs
            ),
            ("groups", *self._groups.describe()),
            *describe_simulation(self.simulation, meaning, layout.counts),
        ]
