"""The HDF5 snapshots of GADGET and the codes descended from it."""

import math
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, NamedTuple

from hbt_db.errors import HbtError
from hbt_db.model.constants import SPLINE_REACH
from hbt_db.snapshots.facts import NEGLIGIBLE_RADIATION, Facts, LabelRule
from hbt_db.snapshots.formats.hdf5_part import Hdf5Part, note_unit
from hbt_db.snapshots.parts import Contents

_TYPE_NAMES = ("Gas", "Halo", "Disk", "Bulge", "Stars", "Bndry")
_USUAL_TRACERS = 3
_KERNEL_EXTENTS = "Fixed_ForceSoftening_Keplerian_Kernel_Extent"
# Where GIZMO's kernels 1 to 9 end, in the Plummer softenings that give their central potential.
_REACHES = (2, 2.5, SPLINE_REACH, 8393 / 2688, 239 / 70, 3, 55 / 16, 2.484, 245 / 64)


class _Code(NamedTuple):
    name: str
    signs: str  # any of these objects, or attributes after a colon, shows that it wrote a file
    softening_word: str = ""  # if it numbers its softenings; the others name them by type
    parameters: str = "Parameters"
    # Attributes of each dataset: its unit in cgs, and the exponents of a and h.
    scaling: tuple[str, str, str] = ("to_cgs", "a_scaling", "h_scaling")


_GADGET_4 = _Code("GADGET-4 HDF5", "Parameters:SofteningComovingClass0 Parameters:Hubble", "Class")
_EAGLE = _Code(
    "EAGLE",
    "RuntimePars " + " ".join(f"PartType{kind}/GroupNumber" for kind in range(6)),
    parameters="RuntimePars",
    scaling=("CGSConversionFactor", "aexp-scale-exponent", "h-scale-exponent"),
)
_GIZMO = _Code("GIZMO", "Header:GIZMO_version Header:UnitLength_In_CGS Header:Omega_Matter")
_AREPO = _Code(  # the header of the first Illustris is bare, so it is known by its datasets
    "AREPO",
    "Header:UnitLength_in_cm Parameters:SofteningComovingType0 PartType0/GFM_Metallicity PartType3/TracerID",
    "Type",
)
_ANY_OTHER = _Code("GADGET-2 HDF5", "Header")


class GadgetPart(Hdf5Part):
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

    @cached_property
    def _code(self) -> _Code:
        codes = (_GADGET_4, _EAGLE, _GIZMO, _AREPO, _ANY_OTHER)
        return next(code for code in codes for sign in code.signs.split() if self.file.has(*sign.split(":")))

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
        facts, parameters = Facts(self._code.name), self._code.parameters
        facts.ids_may_repeat = self._code in (_GIZMO, _ANY_OTHER)  # older GIZMO's header is bare too
        self.note(facts, "Header", redshift="Redshift")
        self.note(facts, parameters, "Header", expanding="ComovingIntegrationOn")
        self.note(facts, parameters, periodic="PeriodicBoundariesOn", final_time="TimeMax")
        self.note(facts, "Header", parameters, omega_m="Omega0", omega_lambda="OmegaLambda")
        self.note(facts, "Header", parameters, omega_baryon="OmegaBaryon", hubble_param="HubbleParam")
        self.note_box(facts)
        self._note_units(facts)
        self._note_softenings(facts)
        self._note_config(facts)
        if self._code is _GADGET_4:
            self.note(facts, parameters, hubble_0="Hubble", seed="Seed")
        elif self._code is _EAGLE and (dataset := self.sample_dataset("groups")):
            facts.note(dataset, labels=LabelRule(no_group=2**30, current=True))
        elif self._code is _GIZMO:
            self._note_gizmos_header(facts)
        return facts

    def _note_config(self, facts: Facts) -> None:
        options = self.file.attribute_names("Config")
        facts.writes_groups = "FOF" in options
        if "GRAVITY_NOT_PERIODIC" in options:
            facts.note("Config/GRAVITY_NOT_PERIODIC", periodic=False)
        elif self._code is _GADGET_4 and options & {"PERIODIC", "SELFGRAVITY"}:
            facts.note("Config/PERIODIC", periodic="PERIODIC" in options)
        for option in options & {f"LONG_{axis}{bits}" for axis in "XYZ" for bits in ("", "_BITS")}:
            if self.file.number("Config", option) != (0 if option.endswith("_BITS") else 1):
                facts.oblong = f"Config/{option}"
        if "DARKENERGY" in options:
            self.note(facts, self._code.parameters, w0="DarkEnergyParam")
            if "w0" not in facts.sources:
                facts.unmodelled = "its dark energy is not a constant (Config/DARKENERGY)"
        for option in options & {"TIMEDEPDE", "EXTERNALHUBBLE"}:
            facts.unmodelled = f"its expansion follows a table (Config/{option})"

    def _note_gizmos_header(self, facts: Facts) -> None:
        self.note(facts, "Header", omega_m="Omega_Matter", omega_lambda="Omega_Lambda")
        self.note(facts, "Header", omega_baryon="Omega_Baryon", w0="DarkEnergyConstantW")
        if (radiation := self.file.number("Header", "Omega_Radiation", 0)) > NEGLIGIBLE_RADIATION:
            facts.unmodelled = f"it has Omega_Radiation = {radiation:g}"
        # The header's units of length and mass are already divided by h, although the data are not.
        for quantity, per_h in (("Length", True), ("Mass", True), ("Velocity", False)):
            if in_cgs := self.file.number("Header", attribute := f"Unit{quantity}_In_CGS"):
                in_cgs *= (facts.hubble_param or 1) if per_h else 1
                note_unit(facts, f"Header/{attribute}", f"{quantity.lower()}_unit", in_cgs, per_h)
        # These are the comoving values in force, after any cap on the physical softening.
        reach = dict(enumerate(_REACHES, 1)).get(self.file.number("Header", "Kernel_Function_ID") or 3)
        if reach and (extents := self.file.numbers("Header", _KERNEL_EXTENTS)):
            softenings = tuple(extent / reach for extent in extents)
            facts.note(f"Header/{_KERNEL_EXTENTS} / {reach:.3g}", softening=softenings, softening_varies=True)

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
        self.note(facts, positions, length_exponent=self._code.scaling[1])
        self.note(facts, velocities, velocity_exponent=self._code.scaling[1])

    def _scaled_dataset(self, field: str) -> str | None:
        """A dataset that states its unit. Some writers leave all such attributes at 0."""
        dataset = self.sample_dataset(field)
        return dataset if dataset and self.file.number(dataset, self._code.scaling[0]) else None

    def _note_unit(self, facts: Facts, name: str, attribute: str, dataset: str | None, per_h: bool) -> None:
        holders = ("Header", self._code.parameters, "Units")
        places = [(holder, attribute) for holder in holders if self.file.has(holder, attribute)][:1]
        places += [(dataset, self._code.scaling[0])] if dataset else []
        in_cgs = {"/".join(place): self.file.required(*place) for place in places}
        if in_cgs and math.isclose(min(in_cgs.values()), max(in_cgs.values()), rel_tol=1e-3):
            source, size = next(iter(in_cgs.items()))
            note_unit(facts, source, name, size, per_h)
        elif in_cgs:
            conflict = ", but ".join(f"{source} is {size:g}" for source, size in in_cgs.items())
            facts.advice.append(f"On {name}, the file is at odds with itself: {conflict}.")

    def _is_per_h(self, dataset: str) -> bool:
        exponent = self.file.number(dataset, self._code.scaling[2])
        if exponent not in (None, 0, -1):
            raise HbtError(
                f"{self.path}: {dataset} scales as h^{exponent:g}, which cannot be converted.\n"
                "Read the arrays yourself and pass them to Snapshot.from_arrays."
            )
        return exponent != 0

    def _softening_names(self, kind: int) -> tuple[str, str]:
        """The parameters that would hold a type's comoving and maximum physical softening."""
        word = self._code.softening_word
        if word and self.file.has(self._code.parameters, choice := f"Softening{word}OfPartType{kind}"):
            index = self.file.required(self._code.parameters, choice)
            return f"SofteningComoving{word}{index:.0f}", f"SofteningMaxPhys{word}{index:.0f}"
        name = _TYPE_NAMES[kind] if kind < len(_TYPE_NAMES) else f"Type{kind}"
        return f"Softening{name}", f"Softening{name}MaxPhys"

    def _note_softenings(self, facts: Facts) -> None:
        comoving, caps = zip(*map(self._softening_names, range(len(self.counts))), strict=True)
        for fact, names in (("softening", comoving), ("max_physical_softening", caps)):
            sizes = {name: self.file.number(self._code.parameters, name, 0.0) for name in names}
            if found := [name for name in sizes if sizes[name]]:
                source = f"{self._code.parameters}/{found[0]}" + ", ..." * (len(found) > 1)
                facts.note(source, **{fact: tuple(map(sizes.get, names))})
