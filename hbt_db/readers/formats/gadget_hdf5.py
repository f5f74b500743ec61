"""HDF5 snapshots of GADGET-2, 3 and 4 and of AREPO (Illustris, IllustrisTNG, Auriga)."""

import math
from typing import ClassVar

from hbt_db.errors import HbtError
from hbt_db.readers.formats.hdf5_part import Hdf5Part, unit_size
from hbt_db.readers.parts import Fact, Facts, Field, Recipe
from hbt_db.settings.units import Unit

UNITS: dict[str, tuple[str, Field]] = {
    "length": ("UnitLength_in_cm", "positions"),
    "mass": ("UnitMass_in_g", "masses"),
    "velocity": ("UnitVelocity_in_cm_per_s", "velocities"),
}
TYPE_NAMES = ("Gas", "Halo", "Disk", "Bulge", "Stars", "Bndry")


class GadgetPart(Hdf5Part):
    """GADGET-2 and 3, whose files may hold no more than a header."""

    format = "GADGET-2 HDF5"
    PARAMETERS: ClassVar[str] = "Parameters"
    # Attributes of each dataset: its unit in cgs, and the exponents of a and h.
    SCALING: ClassVar[tuple[str, str, str]] = ("to_cgs", "a_scaling", "h_scaling")
    RECIPES: ClassVar = {
        "sfr": (Recipe("StarFormationRate"),),
        "metallicity": (Recipe("GFM_Metallicity"), Recipe("Metallicity")),
        "formation_time": (
            Recipe("GFM_StellarFormationTime", "clock"),
            Recipe("StellarFormationTime", "clock"),
        ),
        "initial_mass": (Recipe("GFM_InitialMass", "mass"), Recipe("InitialMass", "mass")),
        "black_hole_mass": (Recipe("BH_Mass", "mass"),),
    }

    def facts(self) -> Facts:
        facts: Facts = {}
        self.note_box(facts)
        self.note(facts, "redshift", "Redshift", "Header")
        self.note(facts, "expanding", "ComovingIntegrationOn", self.PARAMETERS, "Header")
        self.note(facts, "omega_m", "Omega0", "Header", self.PARAMETERS)
        self.note(facts, "omega_lambda", "OmegaLambda", "Header", self.PARAMETERS)
        self.note(facts, "omega_baryon", "OmegaBaryon", "Header", self.PARAMETERS)
        self.note(facts, "hubble_param", "HubbleParam", "Header", self.PARAMETERS)
        self._note_units(facts)
        self._note_softenings(facts)
        self.note_particulars(facts)
        return facts

    def note_particulars(self, facts: Facts) -> None:
        self.note(facts, "periodic", "PeriodicBoundariesOn", self.PARAMETERS)
        for option in ("DARKENERGY", "EXTERNALHUBBLE"):
            if self.file.has("Config", option):
                facts["unmodelled"] = Fact("its dark energy is not a constant", f"Config/{option}")

    def _note_units(self, facts: Facts) -> None:
        to_cgs, a_exponent, h_exponent = self.SCALING
        per_h = True
        for quantity, (attribute, field) in UNITS.items():
            key, dataset = f"{quantity}_unit", self.sample_dataset(field)
            stated = self.note(facts, key, attribute, "Header", self.PARAMETERS, "Units")
            of_dataset = self.file.number(dataset, to_cgs) if dataset else None
            # Some writers leave all of a dataset's attributes at 0.
            if dataset and of_dataset:
                if stated and not math.isclose(stated, of_dataset, rel_tol=1e-3):
                    conflict = f"{facts.pop(key).source} is {stated:g}, but {dataset} has {of_dataset:g}"
                    facts[f"{key}_conflict"] = Fact(None, conflict)
                    continue
                facts.setdefault(key, Fact(of_dataset, f"{dataset}/{to_cgs}"))
                # Masses in the header follow the lengths in having h or not.
                if quantity != "velocity":
                    per_h = self._is_per_h(dataset, h_exponent)
                if quantity != "mass":
                    self.note(facts, f"{quantity}_exponent", a_exponent, dataset)
            if key in facts:
                size = unit_size(quantity, facts[key].value)
                facts[key] = Fact(Unit(size, per_h and quantity != "velocity"), facts[key].source)

    def _is_per_h(self, dataset: str, attribute: str) -> bool:
        exponent = self.file.number(dataset, attribute)
        if exponent not in (None, 0, -1):
            raise HbtError(
                f"{self.path}: {dataset} scales as h^{exponent:g}, which cannot be converted.\n"
                "Read the arrays yourself and pass them to Snapshot.from_arrays."
            )
        return exponent != 0

    def softening_names(self, kind: int) -> tuple[str, str] | None:
        """The parameters that hold a type's comoving and maximum physical softening."""
        if kind >= len(TYPE_NAMES):
            return None
        return f"Softening{TYPE_NAMES[kind]}", f"Softening{TYPE_NAMES[kind]}MaxPhys"

    def _note_softenings(self, facts: Facts) -> None:
        names = [self.softening_names(kind) for kind in range(len(self.stored_counts()))]
        for index, key in enumerate(("softening", "max_physical_softening")):
            attributes = [pair[index] if pair else None for pair in names]
            values = {
                name: self.file.number(self.PARAMETERS, name) for name in dict.fromkeys(attributes) if name
            }
            if found := [name for name, value in values.items() if value]:
                by_type = tuple(values.get(name or "") or 0.0 for name in attributes)
                facts[key] = Fact(by_type, f"{self.PARAMETERS}/{found[0]}" + ", ..." * (len(found) > 1))


class ArepoPart(GadgetPart):
    format = "AREPO"
    SOFTENING_CLASS: ClassVar[str] = "Type"

    def softening_names(self, kind: int) -> tuple[str, str] | None:
        word = self.SOFTENING_CLASS
        index = self.file.number("Parameters", f"Softening{word}OfPartType{kind}")
        if index is None:
            return None
        return f"SofteningComoving{word}{index:.0f}", f"SofteningMaxPhys{word}{index:.0f}"

    def ignores(self, kind: int) -> bool:
        """Monte Carlo tracers have neither mass nor a position of their own."""
        return self.file.has(f"PartType{kind}/TracerID") or (
            kind == 3 and self.file.has("PartType3") and not self.dataset(kind, "positions")
        )

    def note_particulars(self, facts: Facts) -> None:
        super().note_particulars(facts)
        if self.file.has("Config", "GRAVITY_NOT_PERIODIC"):
            facts["periodic"] = Fact(False, "Config/GRAVITY_NOT_PERIODIC")
        for option in ("LONG_X", "LONG_Y", "LONG_Z"):
            if self.file.number("Config", option) not in (None, 1):
                facts["oblong"] = Fact(True, f"Config/{option}")


class Gadget4Part(ArepoPart):
    format = "GADGET-4 HDF5"
    SOFTENING_CLASS = "Class"

    def ignores(self, kind: int) -> bool:
        return False

    def note_particulars(self, facts: Facts) -> None:
        self.note(facts, "hubble_0", "Hubble", "Parameters")
        self.note(facts, "seed", "Seed", "Parameters")
        if self.file.has("Config", "PERIODIC"):
            facts["periodic"] = Fact(True, "Config/PERIODIC")
        elif self.file.has("Config", "SELFGRAVITY"):
            facts["periodic"] = Fact(False, "Config has no PERIODIC")
        for option in ("LONG_X_BITS", "LONG_Y_BITS", "LONG_Z_BITS"):
            if self.file.number("Config", option):
                facts["oblong"] = Fact(True, f"Config/{option}")
