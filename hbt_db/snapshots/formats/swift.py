"""SWIFT snapshots (FLAMINGO, COLIBRE): single files, parts, and the virtual files that map those."""

import math
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from hbt_db.model.constants import DARK_MATTER, GYR_IN_S, MPC_IN_CM
from hbt_db.settings.units import Unit
from hbt_db.snapshots.facts import Fact, Facts, LabelRule, stated
from hbt_db.snapshots.formats.hdf5_part import Hdf5Part, unit_size
from hbt_db.snapshots.hdf5 import Hdf5File
from hbt_db.snapshots.parts import Column, Computed, Contents, Field, NotASnapshot, Recipe, damaged, read_rows

_BACKGROUND = 2
_NEUTRINOS = 6  # weighted samples of a hot background
_UNIT_NAMES = ("Unit length in cgs (U_L)", "Unit mass in cgs (U_M)", "Unit time in cgs (U_t)")
_GAS_STATE = ("Pressures", "Densities")
_WHOLE_OUTPUTS = (None, "FullVolume", "Snapshot")


class SwiftPart(Hdf5Part):
    format = "SWIFT"
    MAY_THIN_OUTPUTS = True
    DATASETS: ClassVar = {
        "ids": ("ParticleIDs",),
        "positions": ("Coordinates",),
        "velocities": ("Velocities",),
        "masses": ("Masses", "DynamicalMasses"),
        "thermal_energies": ("InternalEnergies", "InternalEnergy"),
        "groups": ("FOFGroupIDs",),
    }
    RECIPES: ClassVar = {
        "sfr": (Recipe("StarFormationRates", "mass/time"),),
        "temperature": (Recipe("Temperatures"), Recipe("InternalEnergies", "energy")),
        "metallicity": (Recipe("MetalMassFractions", column=-1),),  # GEAR's total follows its elements
        "formation_time": (Recipe("BirthScaleFactors", "clock"), Recipe("BirthTimes", "clock")),
        "initial_mass": (Recipe("InitialMasses", "mass"), Recipe("BirthMasses", "mass")),
        "black_hole_mass": (Recipe("SubgridMasses", "mass"),),
    }

    @classmethod
    def wrote(cls, file: Hdf5File) -> bool:
        is_swift = "SWIFT" in (file.text("Header", "Code"), file.text("Code", "Code"))
        if is_swift and file.text("Header", "OutputType") == "FOF":
            raise NotASnapshot(file.path, "it is a FoF catalogue")
        return is_swift

    def time(self) -> float:
        expanding = self.file.number("Cosmology", "Cosmological run")
        return self.file.required("Header", "Scale-factor" if expanding else "Time")[0]

    def contents(self) -> Contents:
        contents = replace(super().contents(), not_matter=frozenset({_NEUTRINOS}))
        if self.file.text("Header", "OutputType") in _WHOLE_OUTPUTS:
            return contents
        fractions = self.file.numbers("Header", "SubSampleFractions") or [0.0] * len(self.counts)
        in_run = [any(signs) for signs in zip(contents.totals, self.by_type("CanHaveTypes"), strict=True)]
        thinned = (
            kind for kind, exists in enumerate(in_run[: len(fractions)]) if exists and fractions[kind] < 1
        )
        return replace(contents, thinned=frozenset(thinned))

    def has(self, kind: int, name: Field) -> bool:
        return super().has(kind, name) or (name == "thermal_energies" and self._has_gas_state(kind))

    def _has_gas_state(self, kind: int) -> bool:
        return all(self.file.has(f"PartType{kind}/{name}") for name in _GAS_STATE)

    def column(self, kind: int, name: Field) -> Column:
        """FLAMINGO writes no thermal energies, but what they follow from."""
        if super().has(kind, name) or not self.has(kind, name):
            return super().column(kind, name)
        pressures, densities = (self.stored(kind, each) for each in _GAS_STATE)

        def read(start: int, stop: int) -> NDArray[np.float64]:
            ratio = read_rows(pressures, start, stop).astype(np.float64) / read_rows(densities, start, stop)
            return ratio / (gamma - 1)

        gamma = self._gamma
        return Computed(pressures.name, np.dtype(np.float64), pressures.shape, read, pressures.chunk_rows)

    @property
    def _gamma(self) -> float:
        return self.file.number("HydroScheme", "Adiabatic index") or 5 / 3

    def supersedes(self, parts: list[Path]) -> bool:
        """FLAMINGO's groups were found again, and only its virtual files map the new labels."""
        labels = self.sample_dataset("groups")
        sources = {path.name for path, _ in self.file.sources(labels)} if labels else set()
        return not sources <= {path.name for path in parts}

    def facts(self) -> Facts:
        length, mass, time = self._units("Units")
        facts = Facts(
            periodic=self.flag("InitialConditions:periodic", "Parameters"),
            expanding=self.flag("Cosmological run", "Cosmology") or Fact(False, "no Cosmology group"),
            length_unit=Fact(Unit(unit_size("length", length), per_h=False), "Units"),
            mass_unit=Fact(Unit(unit_size("mass", mass), per_h=False), "Units"),
            velocity_unit=Fact(Unit(unit_size("velocity", length / time), per_h=False), "Units"),
            length_exponent=self._exponent("positions", 1),
            velocity_exponent=self._exponent("velocities", 0),
            energy_exponent=self._exponent("thermal_energies", 3 - 3 * self._gamma),
            labels=self._labels(),
        )
        self.note_box(facts)
        # Parameters and cosmology are in the code's own units, which need not be the snapshot's.
        code_units = "InternalCodeUnits" if self.file.has("InternalCodeUnits") else "Units"
        code_length, _, code_time = self._units(code_units)
        expanding = stated(facts.expanding, False)
        facts.final_time = self.attribute(
            "Cosmology:a_end" if expanding else "TimeIntegration:time_end", "Parameters"
        )
        if expanding:
            self._note_cosmology(facts, code_time, time)
        # Without expansion SWIFT uses the physical value alone.
        facts.softening = self._softenings("comoving" if expanding else "max_physical", code_length / length)
        facts.max_physical_softening = self._softenings("max_physical", code_length / length)
        return facts

    def _units(self, group: str) -> list[float]:
        return [self.file.required(group, name)[0] or math.nan for name in _UNIT_NAMES]

    def _exponent(self, name: Field, usual: float) -> float:
        dataset = self.sample_dataset(name)
        return stated(self.attribute("a-scale exponent", dataset), usual) if dataset else usual

    def _note_cosmology(self, facts: Facts, code_time: float, snapshot_time: float) -> None:
        facts.redshift = self.attribute("Redshift", "Header")
        facts.hubble_param = self.attribute("h", "Cosmology")
        facts.omega_m = self.attribute("Omega_m", "Cosmology")
        facts.omega_lambda = self.attribute("Omega_lambda", "Cosmology")
        facts.omega_baryon = self.attribute("Omega_b", "Cosmology")
        facts.w0 = self.attribute("w_0", "Cosmology")
        facts.wa = self.attribute("w_a", "Cosmology")
        if hubble := self.file.number("Cosmology", "H [internal units]"):
            facts.hubble = Fact(hubble / code_time * MPC_IN_CM / 1e5, "Cosmology/H [internal units]")
        if age := self.file.number("Header", "Time"):
            facts.age = Fact(age * snapshot_time / GYR_IN_S, "Header/Time")
        for name in ("Omega_r", "Omega_nu_0"):
            if density := self.file.number("Cosmology", name):
                facts.unmodelled = Fact(f"it has {name} = {density:g}", f"Cosmology/{name}")

    def _parameter(self, *names: str) -> float:
        return next(filter(None, (self.file.number("Parameters", name) for name in names)), 0.0)

    def _softenings(self, word: str, to_snapshot_units: float) -> Fact[tuple[float, ...]] | None:
        dark, baryon = (
            self._parameter(f"Gravity:{word}_{kind}_softening", f"Gravity:{word}_softening")
            * to_snapshot_units
            for kind in ("DM", "baryon")
        )
        if not (dark or baryon):
            return None
        masses = self.file.numbers("Header", "InitialMassTable") or []
        has_background = len(masses) > _BACKGROUND and masses[DARK_MATTER] > 0 and masses[_BACKGROUND] > 0
        # Background particles are softened in proportion to their spacing.
        coarseness = (masses[_BACKGROUND] / masses[DARK_MATTER]) ** (1 / 3) if has_background else 1.0
        by_type = (baryon, dark, dark * coarseness, baryon, baryon, baryon)
        return Fact(by_type, f"Parameters/Gravity:{word}_*_softening")

    def _labels(self) -> Fact[LabelRule] | None:
        if not (dataset := self.sample_dataset("groups")):
            return None
        no_group = stated(self.attribute("FOF:group_id_default", "Parameters"), 2**31 - 1)
        lowest = stated(self.attribute("FOF:group_id_offset", "Parameters"), 1)
        if not (abs(no_group) < 2**63 and abs(lowest) < 2**63):
            raise damaged(self.path, "Parameters/FOF:group_id_default or _offset is not a group label")
        # Unless FoF ran for this snapshot, the labels are left over from the last seeding of black holes, or
        # blank. Versions before October 2020 could not do that, and list their other parameters without it.
        lists_parameters = self.file.has("Parameters", "Snapshots:basename")
        current = stated(self.flag("Snapshots:invoke_fof", "Parameters"), not lists_parameters)
        return Fact(LabelRule(int(no_group), current, int(lowest)), dataset)
