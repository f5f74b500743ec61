"""SWIFT snapshots: single files, distributed parts, and the virtual files that map those."""

import math
from typing import ClassVar

from hbt_db.errors import HbtError
from hbt_db.model.constants import GYR_IN_S, MPC_IN_CM
from hbt_db.readers.formats.hdf5_part import Hdf5Part, unit_size
from hbt_db.readers.parts import Fact, Facts, Field, LabelRule, Recipe, damaged
from hbt_db.settings.units import Unit

_BACKGROUND, _NEUTRINOS = 2, 6
_UNIT_NAMES = ("Unit length in cgs (U_L)", "Unit mass in cgs (U_M)", "Unit time in cgs (U_t)")


class SwiftPart(Hdf5Part):
    format = "SWIFT"
    DATASETS: ClassVar[dict[Field, tuple[str, ...]]] = {
        "ids": ("ParticleIDs",),
        "positions": ("Coordinates",),
        "velocities": ("Velocities",),
        "masses": ("Masses", "DynamicalMasses"),
        "thermal_energies": ("InternalEnergies", "InternalEnergy"),
        "groups": ("FOFGroupIDs",),
    }
    RECIPES: ClassVar = {
        "sfr": (Recipe("StarFormationRates", "mass/time"),),
        "metallicity": (Recipe("MetalMassFractions", column=-1),),  # GEAR's total follows its elements
        "formation_time": (Recipe("BirthScaleFactors", "clock"), Recipe("BirthTimes", "clock")),
        "initial_mass": (Recipe("InitialMasses", "mass"), Recipe("BirthMasses", "mass")),
        "black_hole_mass": (Recipe("SubgridMasses", "mass"),),
    }

    def ignores(self, kind: int) -> bool:
        """Neutrino particles are weighted samples of a hot background."""
        return kind == _NEUTRINOS

    def time(self) -> float:
        expanding = self.file.number("Cosmology", "Cosmological run")
        return self.file.required("Header", "Scale-factor" if expanding else "Time")[0]

    def facts(self) -> Facts:
        if (output := self.file.text("Header", "OutputType")) not in (None, "FullVolume", "Snapshot"):
            raise HbtError(
                f"{self.path}: is a {output} output, which lacks particles.\n"
                "Leave it out with --snapshots, or move it out of the folder."
            )
        facts: Facts = {}
        self.note_box(facts)
        self.note(facts, "periodic", "InitialConditions:periodic", "Parameters")
        length, mass, time = self._units("Units")
        for quantity, in_cgs in (("length", length), ("mass", mass), ("velocity", length / time)):
            facts[f"{quantity}_unit"] = Fact(Unit(unit_size(quantity, in_cgs), False), "Units")
        facts["velocity_exponent"] = Fact(0.0, "SWIFT's convention")
        self.note(facts, "velocity_exponent", "a-scale exponent", self.sample_dataset("velocities"))
        self.note(facts, "length_exponent", "a-scale exponent", self.sample_dataset("positions"))
        facts["energy_exponent"] = Fact(-2.0, "SWIFT's convention, for a monatomic gas")
        self.note(facts, "energy_exponent", "a-scale exponent", self.sample_dataset("thermal_energies"))
        # Parameters and cosmology are in the code's own units, which need not be the snapshot's.
        code_length, _, code_time = self._units(
            "InternalCodeUnits" if self.file.has("InternalCodeUnits") else "Units"
        )
        if self.note(facts, "expanding", "Cosmological run", "Cosmology"):
            self._note_cosmology(facts, code_time, time)
        else:
            facts.setdefault("expanding", Fact(False, "no Cosmology group"))
        self._note_softenings(facts, code_length / length)
        self._note_labels(facts)
        return facts

    def _units(self, group: str) -> list[float]:
        return [self.file.required(group, name)[0] or math.nan for name in _UNIT_NAMES]

    def _note_cosmology(self, facts: Facts, code_time: float, snapshot_time: float) -> None:
        self.note(facts, "redshift", "Redshift", "Header")
        self.note(facts, "hubble_param", "h", "Cosmology")
        self.note(facts, "omega_m", "Omega_m", "Cosmology")
        self.note(facts, "omega_lambda", "Omega_lambda", "Cosmology")
        self.note(facts, "omega_baryon", "Omega_b", "Cosmology")
        if hubble := self.file.number("Cosmology", "H [internal units]"):
            facts["hubble"] = Fact(hubble / code_time * MPC_IN_CM / 1e5, "Cosmology/H [internal units]")
        if age := self.file.number("Header", "Time"):
            facts["age"] = Fact(age * snapshot_time / GYR_IN_S, "Header/Time")
        for name, usual in (("w_0", -1), ("w_a", 0), ("Omega_r", 0), ("Omega_nu_0", 0)):
            if (value := self.file.number("Cosmology", name)) not in (None, usual):
                facts["unmodelled"] = Fact(f"it has {name} = {value:g}", f"Cosmology/{name}")

    def _parameter(self, *names: str) -> float:
        return next(filter(None, (self.file.number("Parameters", name) for name in names)), 0.0)

    def _note_softenings(self, facts: Facts, to_snapshot_units: float) -> None:
        # Without expansion SWIFT uses the physical value alone.
        first = "comoving" if facts["expanding"].value else "max_physical"
        masses = self.file.numbers("Header", "InitialMassTable") or []
        has_background = len(masses) > _BACKGROUND and masses[1] > 0 and masses[_BACKGROUND] > 0
        # Background particles are softened in proportion to their spacing.
        coarseness = (masses[_BACKGROUND] / masses[1]) ** (1 / 3) if has_background else 1.0
        for key, word in (("softening", first), ("max_physical_softening", "max_physical")):
            dark, baryon = (
                self._parameter(f"Gravity:{word}_{kind}_softening", f"Gravity:{word}_softening")
                * to_snapshot_units
                for kind in ("DM", "baryon")
            )
            if dark or baryon:
                by_type = (baryon, dark, dark * coarseness, baryon, baryon, baryon)
                facts[key] = Fact(by_type, f"Parameters/Gravity:{word}_*_softening")

    def _note_labels(self, facts: Facts) -> None:
        if dataset := self.sample_dataset("groups"):
            no_group = self.file.number("Parameters", "FOF:group_id_default")
            if no_group is not None and not abs(no_group) < 2**63:
                raise damaged(self.path, "Parameters/FOF:group_id_default is not a group label")
            # Otherwise the labels are left over from the last seeding of black holes, or blank.
            current = self.file.number("Parameters", "Snapshots:invoke_fof") != 0
            facts["labels"] = Fact(
                LabelRule(2**31 - 1 if no_group is None else int(no_group), current), dataset
            )
