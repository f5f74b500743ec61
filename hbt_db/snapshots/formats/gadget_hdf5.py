"""HDF5 snapshots of GADGET-2 and 3 (Quijote, CAMELS), and what the codes descended from them share."""

import math
from dataclasses import replace
from typing import ClassVar

from hbt_db.errors import HbtError
from hbt_db.settings.units import Unit
from hbt_db.snapshots.facts import Fact, Facts
from hbt_db.snapshots.formats.hdf5_part import Hdf5Part, unit_size
from hbt_db.snapshots.hdf5 import Hdf5File
from hbt_db.snapshots.parts import Contents, Field, Recipe

_TYPE_NAMES = ("Gas", "Halo", "Disk", "Bulge", "Stars", "Bndry")
_USUAL_TRACERS = 3


class GadgetFamilyPart(Hdf5Part):
    DATASETS: ClassVar = {
        "ids": ("ParticleIDs",),
        "positions": ("Coordinates", "IntCoordinates"),
        "velocities": ("Velocities", "Velocity"),
        "masses": ("Masses", "Mass"),
        "thermal_energies": ("InternalEnergy",),
        "groups": ("GroupNumber",),
        "child_numbers": ("ParticleChildIDsNumber",),
        "wind_marks": ("GFM_StellarFormationTime",),
    }
    RECIPES: ClassVar = {
        "sfr": (Recipe("StarFormationRate"),),
        "temperature": (
            Recipe("Temperature"),
            Recipe("InternalEnergy", "energy", electrons="ElectronAbundance"),
        ),
        "metallicity": (Recipe("GFM_Metallicity"), Recipe("Metallicity")),
        "formation_time": (
            Recipe("GFM_StellarFormationTime", "clock"),
            Recipe("StellarFormationTime", "clock"),
        ),
        "initial_mass": (Recipe("GFM_InitialMass", "mass"), Recipe("InitialMass", "mass")),
        "black_hole_mass": (Recipe("BH_Mass", "mass"), Recipe("Sink_Mass", "mass")),
    }
    PARAMETERS: ClassVar[str] = "Parameters"
    # Attributes of each dataset: its unit in cgs, and the exponents of a and h.
    SCALING: ClassVar[tuple[str, str, str]] = ("to_cgs", "a_scaling", "h_scaling")
    # Codes that number their softenings call each a "Type" or a "Class"; the others name them by type.
    SOFTENING_WORD: ClassVar[str | None] = None

    def contents(self) -> Contents:
        contents = super().contents()
        listed = (kind for kind, count in enumerate(contents.counts) if count or contents.totals[kind])
        return replace(
            contents, not_matter=frozenset(kind for kind in listed if self._is_tracer(kind, contents))
        )

    def _is_tracer(self, kind: int, contents: Contents) -> bool:
        """Monte Carlo tracers have neither mass nor a position of their own."""
        group = f"PartType{kind}"
        if self.file.has(f"{group}/TracerID") or self.file.has(f"{group}/ParentID"):
            return self.file.has(f"{group}/TracerID") or not self.has(kind, "positions")
        # Reduced snapshots count the tracers and list their small mass, but leave them out.
        is_light = kind == _USUAL_TRACERS and 0 < contents.mass_table[kind] < contents.mass_table[1]
        is_left_out = contents.counts[kind] > 0 or contents.n_parts == 1
        return is_light and is_left_out and contents.totals[0] > 0 and not self.has(kind, "positions")

    def facts(self) -> Facts:
        holders = ("Header", self.PARAMETERS)
        facts = Facts(
            redshift=self.attribute("Redshift", "Header"),
            expanding=self.flag("ComovingIntegrationOn", self.PARAMETERS, "Header"),
            periodic=self.flag("PeriodicBoundariesOn", self.PARAMETERS),
            omega_m=self.attribute("Omega0", *holders),
            omega_lambda=self.attribute("OmegaLambda", *holders),
            omega_baryon=self.attribute("OmegaBaryon", *holders),
            hubble_param=self.attribute("HubbleParam", *holders),
            final_time=self.attribute("TimeMax", self.PARAMETERS),
            writes_groups=self.file.has("Config", "FOF"),
        )
        self.note_box(facts)
        self._note_units(facts)
        self._note_softenings(facts)
        self._note_dark_energy(facts)
        return facts

    def _note_dark_energy(self, facts: Facts) -> None:
        if self.file.has("Config", "DARKENERGY"):
            facts.w0 = self.attribute("DarkEnergyParam", self.PARAMETERS)
            if facts.w0 is None:
                facts.unmodelled = Fact("its dark energy is not a constant", "Config/DARKENERGY")
        for option in ("TIMEDEPDE", "EXTERNALHUBBLE"):
            if self.file.has("Config", option):
                facts.unmodelled = Fact("its expansion follows a table", f"Config/{option}")

    def _note_units(self, facts: Facts) -> None:
        _, a_exponent, _ = self.SCALING
        positions = self._scaled_dataset("positions")
        masses = self._scaled_dataset("masses")
        velocities = self._scaled_dataset("velocities")
        length_is_per_h = self._is_per_h(positions) if positions else True
        # Masses in the header follow the lengths in having h or not.
        mass_is_per_h = self._is_per_h(masses) if masses else length_is_per_h
        # The unit of integer positions is one step, not the run's unit of length.
        in_length_units = positions if positions and self.file.column(positions).dtype.kind == "f" else None
        facts.length_unit = self._unit(facts, "length", "UnitLength_in_cm", in_length_units, length_is_per_h)
        facts.mass_unit = self._unit(facts, "mass", "UnitMass_in_g", masses, mass_is_per_h)
        facts.velocity_unit = self._unit(facts, "velocity", "UnitVelocity_in_cm_per_s", velocities, False)
        if positions and (exponent := self.attribute(a_exponent, positions)):
            facts.length_exponent = exponent.value
        if velocities and (exponent := self.attribute(a_exponent, velocities)):
            facts.velocity_exponent = exponent.value

    def _scaled_dataset(self, name: Field) -> str | None:
        """A dataset that states its unit. Some writers leave all such attributes at 0."""
        dataset = self.sample_dataset(name)
        return dataset if dataset and self.file.number(dataset, self.SCALING[0]) else None

    def _unit(
        self, facts: Facts, quantity: str, name: str, dataset: str | None, per_h: bool
    ) -> Fact[Unit] | None:
        of_run = self.attribute(name, "Header", self.PARAMETERS, "Units")
        of_dataset = self.attribute(self.SCALING[0], dataset) if dataset else None
        if of_run and of_dataset and not math.isclose(of_run.value, of_dataset.value, rel_tol=1e-3):
            facts.unit_conflicts[quantity] = (
                f"{of_run.source} is {of_run.value:g}, but {dataset} has {of_dataset.value:g}"
            )
            return None
        in_cgs = of_run or of_dataset
        return None if in_cgs is None else Fact(Unit(unit_size(quantity, in_cgs.value), per_h), in_cgs.source)

    def _is_per_h(self, dataset: str) -> bool:
        exponent = self.file.number(dataset, self.SCALING[2])
        if exponent not in (None, 0, -1):
            raise HbtError(
                f"{self.path}: {dataset} scales as h^{exponent:g}, which cannot be converted.\n"
                "Read the arrays yourself and pass them to Snapshot.from_arrays."
            )
        return exponent != 0

    def _softening_names(self, kind: int) -> tuple[str, str]:
        """The parameters that would hold a type's comoving and maximum physical softening."""
        word = self.SOFTENING_WORD
        index = self.file.number(self.PARAMETERS, f"Softening{word}OfPartType{kind}") if word else None
        if index is not None:
            return f"SofteningComoving{word}{index:.0f}", f"SofteningMaxPhys{word}{index:.0f}"
        name = _TYPE_NAMES[kind] if kind < len(_TYPE_NAMES) else f"Type{kind}"
        return f"Softening{name}", f"Softening{name}MaxPhys"

    def _note_softenings(self, facts: Facts) -> None:
        comoving, caps = zip(*map(self._softening_names, range(len(self.counts))), strict=True)
        facts.softening = self._softenings(comoving)
        facts.max_physical_softening = self._softenings(caps)

    def _softenings(self, names: tuple[str, ...]) -> Fact[tuple[float, ...]] | None:
        values = {name: self.file.number(self.PARAMETERS, name) or 0.0 for name in dict.fromkeys(names)}
        if not (found := [name for name, value in values.items() if value]):
            return None
        source = f"{self.PARAMETERS}/{found[0]}" + ", ..." * (len(found) > 1)
        return Fact(tuple(values[name] for name in names), source)


class GadgetPart(GadgetFamilyPart):
    """Files that may hold no more than a header, and so may be those of any such code."""

    format = "GADGET-2 HDF5"

    @classmethod
    def wrote(cls, file: Hdf5File) -> bool:
        return True

    def facts(self) -> Facts:
        return replace(super().facts(), ids_may_repeat=True)  # as in Simba, whose header is as bare
