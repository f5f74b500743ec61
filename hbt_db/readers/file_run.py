"""A run on disk, in any format."""

import math
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hbt_db.errors import HbtError, HbtWarning
from hbt_db.model.constants import DARK_MATTER, GAS
from hbt_db.model.cosmology import critical_density
from hbt_db.model.snapshot import Epoch, Particles, Simulation, Snapshot
from hbt_db.readers.description import describe_simulation
from hbt_db.readers.discovery import find_snapshots
from hbt_db.readers.fields import field_names, read_fields
from hbt_db.readers.files import Output, find_outputs
from hbt_db.readers.groups.membership import find_group_files, read_labels
from hbt_db.readers.groups.tables import require_same_time
from hbt_db.readers.interpretation import Interpretation, Scales, interpret
from hbt_db.readers.particles import Layout, read_particles
from hbt_db.readers.parts import DamagedFile, Facts, LabelRule, damaged
from hbt_db.readers.recognition import open_part
from hbt_db.readers.run import (
    Run,
    another_simulation,
    describe_numbers,
    require_same_simulation,
    require_time_order,
    rows_of_piece,
)
from hbt_db.settings import InputSettings

_STARS = 4
_MASS_SAMPLE = 1 << 20
_FIND_GROUPS = "have all groups found afresh with --set groups=fof"


@dataclass(frozen=True)
class _Survey:
    """All that the headers of one snapshot say."""

    format: str
    layout: Layout
    meaning: Interpretation

    @property
    def origin(self) -> Path:
        return self.layout.paths[0]

    @property
    def labels(self) -> LabelRule | None:
        return self.meaning.facts["labels"].value if "labels" in self.meaning.facts else None


class FileRun(Run):
    path: Path

    def __init__(self, path: str | os.PathLike[str], inputs: InputSettings) -> None:
        self.path, self._inputs = Path(os.path.abspath(Path(path).expanduser())), inputs
        self._outputs, beside = find_snapshots(self.path, inputs.snapshot_base)
        self.numbers = tuple(self._outputs)
        self._surveys: dict[int, _Survey] = {}
        self._reference = self._first_readable()
        self.format = self._reference.format
        self.simulation = self._with_stored_masses(self._reference)
        self._warn_of_odd_density()

        if inputs.group_folder is not None and inputs.groups != "fof":
            beside = find_outputs(self.path / Path(inputs.group_folder).expanduser())
        self._catalogues = {n: files for n, files in find_group_files(beside).items() if n in self._outputs}
        rule = self._reference.labels
        self._uses_labels = rule is not None and (rule.current or inputs.groups == "files")
        self.has_groups = inputs.groups != "fof" and (self._uses_labels or bool(self._catalogues))
        if (
            not self.has_groups
            and inputs.groups != "fof"
            and (inputs.groups == "files" or inputs.group_folder)
        ):
            raise HbtError(
                f"{self.path / (inputs.group_folder or '')}: holds no groups for these snapshots.\n"
                f"Name the catalogues' folder with --set group_folder=..., or {_FIND_GROUPS}."
            )

    def _first_readable(self) -> _Survey:
        """A damaged snapshot is only an error for those who ask for it."""
        errors = []
        for number in self.numbers:
            try:
                return self._read_headers(number)
            except DamagedFile as error:
                errors.append(error)
        raise errors[0]

    def _read_headers(self, number: int) -> _Survey:
        output = self._outputs[number]
        with open_part(output.first) as part:
            contents, name, facts = [part.contents()], part.format, part.facts()
        first = contents[0]
        paths = output.paths(first.n_parts)
        for path in paths[1:]:
            with open_part(path) as part:
                contents.append(part.contents())
                # Units may hang on datasets, which an empty part lacks.
                if any(contents[-1].counts) and not any(any(earlier.counts) for earlier in contents[:-1]):
                    name, facts = part.format, part.facts()
            require_same_time(path, contents[-1].time, paths[0], first.time)
            if (contents[-1].n_parts, len(contents[-1].counts)) != (first.n_parts, len(first.counts)):
                raise damaged(path, f"disagrees with {paths[0].name} on the number of parts or of types")
        layout = Layout(paths, contents)
        counts = layout.counts
        ignored = frozenset().union(*(each.ignored_types for each in contents))
        # Initial conditions may leave all totals at 0, and L-GADGET-2 keeps a high word among them.
        for kind, (count, total) in enumerate(
            zip(counts, first.totals, strict=True) if any(first.totals) else ()
        ):
            is_high_word = count == 0 and total == counts[kind - 1] >> 32
            if kind not in ignored and (count - total) % 2**32 and not is_high_word:
                raise damaged(
                    paths[0], f"claims {total:,} particles of type {kind} in all, but there are {count:,}"
                )
        if not any(counts):
            raise damaged(paths[0], "holds no particles")
        return _Survey(
            name, layout, interpret(paths[0], number, first, counts, self._as_run(facts), self._inputs)
        )

    def _as_run(self, facts: Facts) -> Facts:
        """A header at time 1 and redshift 0 cannot show whether it expands; the run's first one did."""
        if hasattr(self, "_reference") and facts.get("redshift", (None,))[0] == 0:
            return {"expanding": self._reference.meaning.facts["expanding"]} | facts
        return facts

    def _survey(self, number: int) -> _Survey:
        if number not in self._surveys:
            self._require(number)
            is_reference = number == self._reference.meaning.epoch.number
            survey = self._reference if is_reference else self._read_headers(number)
            self._require_same_run(survey)
            self._surveys[number] = survey
        return self._surveys[number]

    def _require_same_run(self, survey: _Survey) -> None:
        reference, meaning = self._reference, survey.meaning
        require_same_simulation(meaning.simulation, survey.origin, self.simulation, reference.origin.name)
        seeds = [each.meaning.facts.get("seed") for each in (survey, reference)]
        if seeds[0] and seeds[1] and seeds[0].value != seeds[1].value:
            raise another_simulation(
                survey.origin, f"its {seeds[0].source} is not that of {reference.origin.name}"
            )
        surveys, number = self._surveys, meaning.epoch.number
        if (before := max((n for n in surveys if n < number), default=None)) is not None:
            require_time_order(
                surveys[before].meaning.epoch, meaning.epoch, survey.origin, self.simulation.expanding
            )
        if (after := min((n for n in surveys if n > number), default=None)) is not None:
            require_time_order(
                meaning.epoch, surveys[after].meaning.epoch, survey.origin, self.simulation.expanding
            )

    def _with_stored_masses(self, survey: _Survey) -> Simulation:
        """Dark matter has one mass if the header says so, or if a sample of its particles does."""
        simulation, counts = survey.meaning.simulation, survey.layout.counts
        masses = list(simulation.particle_masses)
        if masses[DARK_MATTER] is None and len(counts) > DARK_MATTER and counts[DARK_MATTER]:
            held = zip(survey.layout.paths, survey.layout.contents, strict=True)
            paths = [path for path, contents in held if contents.counts[DARK_MATTER]]
            extremes = set()
            for path in paths[:: math.ceil(len(paths) / 16)]:
                with open_part(path) as part:
                    column = part.column(DARK_MATTER, "masses")
                    sample = np.empty((min(column.shape[0], _MASS_SAMPLE), *column.shape[1:]), column.dtype)
                    column.read_into(sample, 0)
                if sample.size:
                    extremes.update(
                        survey.meaning.scales.masses(np.array([sample.min(), sample.max()])).tolist()
                    )
            masses[DARK_MATTER] = (
                extremes.pop() if len(extremes) == 1 and 0 < min(extremes) < math.inf else None
            )
        return replace(simulation, particle_masses=tuple(masses))

    def _warn_of_odd_density(self) -> None:
        """A uniform box must weigh what its cosmology says, which catches most wrong units given by hand."""
        simulation, counts = self.simulation, self._reference.layout.counts
        is_by_hand = self._inputs.length_unit or self._inputs.mass_unit
        if not (is_by_hand and simulation.expanding and simulation.box_size and simulation.omega_m):
            return
        masses = [mass for mass, count in zip(simulation.particle_masses, counts, strict=False) if count]
        known = sum(n * (mass or 0) for mass, n in zip(simulation.particle_masses, counts, strict=False))
        ratio = known / simulation.box_size**3 / (simulation.omega_m * critical_density(100))
        # Without the masses of gas or of boundary particles the sum is only a lower limit.
        if ratio > 1.1 or (ratio < 0.75 and all(masses)):
            warnings.warn(
                f"{self._reference.origin}: in these units the box holds {ratio:.3g} times the mass that "
                "omega_m implies. Check length_unit and mass_unit, and whether they contain h.",
                HbtWarning,
                stacklevel=2,
            )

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

    def epoch(self, number: int) -> Epoch:
        with self._noting_newest(number):
            survey = self._survey(number)
            self._has_groups_at(number, survey)
            return survey.meaning.epoch

    def scales(self, number: int) -> Scales:
        """What turns this snapshot's stored values into the catalogue's units."""
        return self._survey(number).meaning.scales

    def group_catalogue(self, number: int) -> Output | None:
        return self._catalogues[number].table if number in self._catalogues else None

    def _has_groups_at(self, number: int, survey: _Survey) -> bool:
        """False for snapshots before the first catalogue; one that is missing later is an error."""
        if not self.has_groups:
            return False
        if self._uses_labels:
            if survey.labels is None:
                raise DamagedFile(
                    f"{survey.origin}: its particles carry no group labels, unlike those of "
                    f"{self._reference.origin.name}.\nRestore the file, or {_FIND_GROUPS}."
                )
            return True
        if number not in self._catalogues and number > (first := min(self._catalogues)):
            raise DamagedFile(
                f"{survey.origin}: has no group catalogue, though snapshot {first} has "
                f"{self._catalogues[first].table.first.name}.\n"
                f"Copy the missing catalogue there, or {_FIND_GROUPS}."
            )
        return number in self._catalogues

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
    ) -> Snapshot:
        with self._noting_newest(number):
            survey = self._survey(number)
            layout, meaning = survey.layout, survey.meaning
            start, stop = rows_of_piece(meaning.epoch.n_particles, piece, pieces)
            labelled = groups and self._has_groups_at(number, survey)
            rule = survey.labels if labelled and self._uses_labels else None
            particles = read_particles(
                layout, meaning, start, stop, rule, self._inputs.read_thermal_energies, velocities
            )
            if fields:
                particles = replace(particles, fields=read_fields(layout, meaning, fields, start, stop))
            if labelled and rule is None:
                labels = read_labels(self._catalogues[number], layout, meaning, particles, start)
                particles = replace(particles, groups=labels)
        if labelled and pieces == 1:
            self._warn_of_ungrouped_stars(particles, layout.counts)
        return Snapshot(self.simulation, meaning.epoch, particles, str(survey.origin), meaning.scales.length)

    def _warn_of_ungrouped_stars(self, particles: Particles, counts: list[int]) -> None:
        """Some runs put only dark matter into groups, and then no baryon could ever be bound."""
        if particles.groups is None or len(counts) <= _STARS or not (counts[GAS] and counts[_STARS]):
            return
        ends = np.cumsum(counts)
        gas, dark, stars = (
            particles.groups[ends[k] - counts[k] : ends[k]] for k in (GAS, DARK_MATTER, _STARS)
        )
        if stars.max() < 0 and gas.max() < 0 <= dark.max(initial=-1):
            message = f"{self.path}: its groups hold no gas or stars. To bind those too, {_FIND_GROUPS}."
            warnings.warn(message, HbtWarning, stacklevel=2)

    def _describe_groups(self) -> tuple[str, str]:
        inputs = self._inputs
        ours = f"friends-of-friends, b = {inputs.linking_length:g}, at least {inputs.min_group_size} members"
        if inputs.groups == "fof":
            return ours, "setting groups"
        if not self.has_groups:
            is_stale = self._reference.labels is not None
            return ours, "FOFGroupIDs were not updated for snapshots" if is_stale else "the run has none"
        if self._uses_labels:
            return "a label on each particle", self._reference.meaning.facts["labels"].source
        first = min(self._catalogues)
        value = "the run's own catalogues" + (
            f"; before snapshot {first}, {ours}" if first > self.numbers[0] else ""
        )
        return value, self._catalogues[first].table.first.name

    def describe(self) -> list[tuple[str, str, str]]:
        reference = self._reference
        parts, number = len(reference.layout.paths), reference.meaning.epoch.number
        counts = ", ".join(f"{n:,} of type {kind}" for kind, n in enumerate(reference.layout.counts) if n)
        return [
            ("format", self.format + (f", in {parts} parts" if parts > 1 else ""), reference.origin.name),
            ("snapshots", f"{len(self.numbers)}: {describe_numbers(self.numbers)}", "file names"),
            ("particles", counts, f"header of snapshot {number}"),
            ("groups", *self._describe_groups()),
            *describe_simulation(self.simulation, reference.meaning, reference.layout.counts),
        ]
