"""What the HDF5 snapshots of the codes descended from GADGET share."""

import math
from dataclasses import replace
from typing import ClassVar

from hbt_db.errors import HbtError
from hbt_db.snapshots.facts import Facts
from hbt_db.snapshots.formats.hdf5_part import Hdf5Part, note_unit
from hbt_db.snapshots.parts import Contents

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
        "electrons": ("ElectronAbundance",),
        "sfr": ("StarFormationRate",),
        "temperature": ("Temperature",),
        "metallicity": ("GFM_Metallicity", "Metallicity"),
        "formation_time": ("GFM_StellarFormationTime", "StellarFormationTime"),
        "initial_mass": ("GFM_InitialMass", "InitialMass"),
        "black_hole_mass": ("BH_Mass", "Sink_Mass"),
    }
    FORMAT: ClassVar[str]
    PARAMETERS: ClassVar = "Parameters"
    # Attributes of each dataset: its unit in cgs, and the exponents of a and h.
    SCALING: ClassVar = ("to_cgs", "a_scaling", "h_scaling")
    # Codes that number their softenings call each a "Type" or a "Class"; the others name them by type.
    SOFTENING_WORD: ClassVar = ""

    def contents(self) -> Contents:
        contents = super().contents()
        listed = (kind for kind, count in enumerate(contents.counts) if count or contents.totals[kind])
        tracers = (kind for kind in listed if self._is_tracer(kind, contents))
        return replace(contents, not_matter=frozenset(tracers))

    def _is_tracer(self, kind: int, contents: Contents) -> bool:
        """Monte Carlo tracers have neither mass nor a position of their own."""
        if self.holds(kind, "TracerID") or self.dataset(kind, "positions"):
            return self.holds(kind, "TracerID")
        # Reduced snapshots count the tracers and list their small mass, but leave them out.
        is_light = kind == _USUAL_TRACERS and 0 < contents.mass_table[kind] < contents.mass_table[1]
        is_left_out = contents.counts[kind] > 0 or contents.n_parts == 1
        return self.holds(kind, "ParentID") or (is_light and is_left_out and contents.totals[0] > 0)

    def facts(self) -> Facts:
        facts, parameters = Facts(self.FORMAT, writes_groups=self.file.has("Config", "FOF")), self.PARAMETERS
        self.note(facts, "Header", redshift="Redshift")
        self.note(facts, parameters, "Header", expanding="ComovingIntegrationOn")
        self.note(facts, parameters, periodic="PeriodicBoundariesOn", final_time="TimeMax")
        self.note(facts, "Header", parameters, omega_m="Omega0", omega_lambda="OmegaLambda")
        self.note(facts, "Header", parameters, omega_baryon="OmegaBaryon", hubble_param="HubbleParam")
        self.note_box(facts)
        self._note_units(facts)
        self._note_softenings(facts)
        if self.file.has("Config", "DARKENERGY"):
            self.note(facts, parameters, w0="DarkEnergyParam")
            if "w0" not in facts.sources:
                facts.unmodelled = "its dark energy is not a constant (Config/DARKENERGY)"
        for option in ("TIMEDEPDE", "EXTERNALHUBBLE"):
            if self.file.has("Config", option):
                facts.unmodelled = f"its expansion follows a table (Config/{option})"
        return facts

    def _note_units(self, facts: Facts) -> None:
        positions, masses, velocities = map(self._scaled_dataset, ("positions", "masses", "velocities"))
        length_is_per_h = self._is_per_h(positions) if positions else True
        # Masses in the header follow the lengths in having h or not.
        mass_is_per_h = self._is_per_h(masses) if masses else length_is_per_h
        # The unit of integer positions is one step, not the run's unit of length.
        in_length_units = positions if positions and self.file.column(positions).dtype.kind == "f" else None
        self._note_unit(facts, "length_unit", "UnitLength_in_cm", in_length_units, length_is_per_h)
        self._note_unit(facts, "mass_unit", "UnitMass_in_g", masses, mass_is_per_h)
        self._note_unit(facts, "velocity_unit", "UnitVelocity_in_cm_per_s", velocities, False)
        self.note(facts, positions, length_exponent=self.SCALING[1])
        self.note(facts, velocities, velocity_exponent=self.SCALING[1])

    def _scaled_dataset(self, field: str) -> str | None:
        """A dataset that states its unit. Some writers leave all such attributes at 0."""
        dataset = self.sample_dataset(field)
        return dataset if dataset and self.file.number(dataset, self.SCALING[0]) else None

    def _note_unit(self, facts: Facts, name: str, attribute: str, dataset: str | None, per_h: bool) -> None:
        holders = ("Header", self.PARAMETERS, "Units")
        places = [(holder, attribute) for holder in holders if self.file.has(holder, attribute)][:1]
        places += [(dataset, self.SCALING[0])] if dataset else []
        in_cgs = {"/".join(place): self.file.required(*place) for place in places}
        if in_cgs and math.isclose(min(in_cgs.values()), max(in_cgs.values()), rel_tol=1e-3):
            source, size = next(iter(in_cgs.items()))
            note_unit(facts, source, name, size, per_h)
        elif in_cgs:
            conflict = ", but ".join(f"{source} is {size:g}" for source, size in in_cgs.items())
            facts.advice.append(f"On {name}, the file is at odds with itself: {conflict}.")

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
        if word and self.file.has(self.PARAMETERS, choice := f"Softening{word}OfPartType{kind}"):
            index = self.file.required(self.PARAMETERS, choice)
            return f"SofteningComoving{word}{index:.0f}", f"SofteningMaxPhys{word}{index:.0f}"
        name = _TYPE_NAMES[kind] if kind < len(_TYPE_NAMES) else f"Type{kind}"
        return f"Softening{name}", f"Softening{name}MaxPhys"

    def _note_softenings(self, facts: Facts) -> None:
        comoving, caps = zip(*map(self._softening_names, range(len(self.counts))), strict=True)
        for fact, names in (("softening", comoving), ("max_physical_softening", caps)):
            sizes = {name: self.file.number(self.PARAMETERS, name, 0.0) for name in names}
            if found := [name for name in sizes if sizes[name]]:
                source = f"{self.PARAMETERS}/{found[0]}" + ", ..." * (len(found) > 1)
                facts.note(source, **{fact: tuple(map(sizes.get, names))})
