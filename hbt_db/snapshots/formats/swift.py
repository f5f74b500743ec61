"""SWIFT snapshots (FLAMINGO, COLIBRE): single files, parts, and the virtual files that map those."""

import math
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from hbt_db.model.constants import DARK_MATTER, GYR_IN_S, MPC_IN_CM
from hbt_db.snapshots.facts import Facts, LabelRule
from hbt_db.snapshots.formats.hdf5_part import Hdf5Part, note_unit
from hbt_db.snapshots.hdf5 import Hdf5File
from hbt_db.snapshots.parts import Column, Contents, damaged, not_a_snapshot

_BACKGROUND = 2
_NEUTRINOS = 6  # weighted samples of a hot background
_UNIT_NAMES = ("Unit length in cgs (U_L)", "Unit mass in cgs (U_M)", "Unit time in cgs (U_t)")
_EXPONENT = "a-scale exponent"
_FROM_GAS_STATE = "Pressures over Densities"
_WHOLE_OUTPUTS = ("", "FullVolume", "Snapshot")


class SwiftPart(Hdf5Part):
    DATASETS: ClassVar = {
        "ids": ("ParticleIDs",),
        "positions": ("Coordinates",),
        "velocities": ("Velocities",),
        "masses": ("Masses", "DynamicalMasses"),
        "thermal_energies": ("InternalEnergies", "InternalEnergy"),
        "groups": ("FOFGroupIDs",),
        "sfr": ("StarFormationRates",),
        "temperature": ("Temperatures",),
        "metallicity": ("MetalMassFractions",),
        "formation_time": ("BirthScaleFactors", "BirthTimes"),
        "initial_mass": ("InitialMasses", "BirthMasses"),
        "black_hole_mass": ("SubgridMasses",),
    }
    MAY_THIN_OUTPUTS = True
    SFR_IS_IN_CODE_UNITS = True
    TOTAL_METALLICITY = -1  # GEAR's follows its elements

    @classmethod
    def recognises(cls, file: object) -> bool:
        if not (isinstance(file, Hdf5File) and super().recognises(file)):
            return False
        is_swift = "SWIFT" in (file.text("Header", "Code"), file.text("Code", "Code"))
        if is_swift and file.text("Header", "OutputType") == "FOF":
            raise not_a_snapshot(file.path, "it is a FoF catalogue")
        return is_swift

    def time(self) -> float:
        expanding = self.file.number("Cosmology", "Cosmological run")
        return self.file.required("Header", "Scale-factor" if expanding else "Time")

    def contents(self) -> Contents:
        contents = replace(super().contents(), not_matter=frozenset({_NEUTRINOS}))
        if self.file.text("Header", "OutputType") in _WHOLE_OUTPUTS:
            return contents
        fractions = self.file.numbers("Header", "SubSampleFractions") or [0.0] * len(self.counts)
        by_type = enumerate(zip(fractions, contents.totals, self.by_type("CanHaveTypes"), strict=False))
        thinned = (
            kind for kind, (fraction, total, can_exist) in by_type if fraction < 1 and (total or can_exist)
        )
        return replace(contents, thinned=frozenset(thinned))

    def dataset(self, kind: int, field: str) -> str | None:
        """FLAMINGO writes no thermal energies, but what they follow from."""
        name = super().dataset(kind, field)
        if field == "thermal_energies" and self.holds(kind, "Pressures") and self.holds(kind, "Densities"):
            return name or _FROM_GAS_STATE
        return name

    def stored(self, kind: int, name: str) -> Column:
        if name != _FROM_GAS_STATE:
            return super().stored(kind, name)
        pressures, densities = self.stored(kind, "Pressures"), self.stored(kind, "Densities")

        def fill(out: NDArray[np.float64], rows: slice) -> None:
            out[:] = pressures.read(rows).astype(np.float64) / densities.read(rows) / (self._gamma - 1)

        return replace(pressures, dtype=np.dtype(np.float64), fill=fill)

    @property
    def _gamma(self) -> float:
        return self.file.number("HydroScheme", "Adiabatic index") or 5 / 3

    def supersedes(self, parts: list[Path]) -> bool:
        """FLAMINGO's groups were found again, and only its virtual files map the new labels."""
        labels = self.sample_dataset("groups")
        sources = {path.name for path, _ in self.file.sources(labels)} if labels else set()
        return not sources <= {path.name for path in parts}

    def facts(self) -> Facts:
        facts = Facts("SWIFT", velocity_exponent=0, energy_exponent=3 - 3 * self._gamma)
        facts.note("no Cosmology group", expanding=False)
        self.note(facts, "Cosmology", expanding="Cosmological run")
        self.note(facts, "Parameters", periodic="InitialConditions:periodic")
        self.note_box(facts)
        length, mass, time = self._units("Units")
        note_unit(facts, "Units", "length_unit", length)
        note_unit(facts, "Units", "mass_unit", mass)
        note_unit(facts, "Units", "velocity_unit", length / time)
        self.note(facts, self.sample_dataset("positions"), length_exponent=_EXPONENT)
        self.note(facts, self.sample_dataset("velocities"), velocity_exponent=_EXPONENT)
        self.note(facts, self.sample_dataset("thermal_energies"), energy_exponent=_EXPONENT)
        self._note_labels(facts)
        # Parameters and cosmology are in the code's own units, which need not be the snapshot's.
        code_units = "InternalCodeUnits" if self.file.has("InternalCodeUnits") else "Units"
        code_length, _, code_time = self._units(code_units)
        end = "Cosmology:a_end" if facts.expanding else "TimeIntegration:time_end"
        self.note(facts, "Parameters", final_time=end)
        if facts.expanding:
            self._note_cosmology(facts, code_time, time)
        # Without expansion SWIFT uses the physical value alone.
        word = "comoving" if facts.expanding else "max_physical"
        self._note_softenings(facts, "softening", word, code_length / length)
        self._note_softenings(facts, "max_physical_softening", "max_physical", code_length / length)
        return facts

    def _units(self, group: str) -> list[float]:
        return [self.file.required(group, name) or math.nan for name in _UNIT_NAMES]

    def _note_cosmology(self, facts: Facts, code_time: float, snapshot_time: float) -> None:
        self.note(facts, "Header", redshift="Redshift")
        self.note(facts, "Cosmology", omega_m="Omega_m", omega_lambda="Omega_lambda", omega_baryon="Omega_b")
        self.note(facts, "Cosmology", hubble_param="h", w0="w_0", wa="w_a")
        if hubble := self.file.number("Cosmology", "H [internal units]"):
            facts.note("Cosmology/H [internal units]", hubble=hubble / code_time * MPC_IN_CM / 1e5)
        if age := self.file.number("Header", "Time"):
            facts.note("Header/Time", age=age * snapshot_time / GYR_IN_S)
        for name in ("Omega_r", "Omega_nu_0"):
            if density := self.file.number("Cosmology", name):
                facts.unmodelled = f"it has {name} = {density:g}"

    def _note_softenings(self, facts: Facts, name: str, word: str, to_snapshot_units: float) -> None:
        common = self.file.number("Parameters", f"Gravity:{word}_softening", 0.0)
        dark, baryon = (
            (self.file.number("Parameters", f"Gravity:{word}_{kind}_softening") or common) * to_snapshot_units
            for kind in ("DM", "baryon")
        )
        masses = self.by_type("InitialMassTable") + [0.0] * _BACKGROUND
        # Background particles are softened in proportion to their spacing.
        has_background = masses[DARK_MATTER] > 0 and masses[_BACKGROUND] > 0
        coarseness = (masses[_BACKGROUND] / masses[DARK_MATTER]) ** (1 / 3) if has_background else 1.0
        if dark or baryon:
            by_type = (baryon, dark, dark * coarseness, baryon, baryon, baryon)
            facts.note(f"Parameters/Gravity:{word}_*_softening", **{name: by_type})

    def _note_labels(self, facts: Facts) -> None:
        if not (dataset := self.sample_dataset("groups")):
            return
        no_group = self.file.number("Parameters", "FOF:group_id_default", 2**31 - 1)
        lowest = self.file.number("Parameters", "FOF:group_id_offset", 1)
        if not (abs(no_group) < 2**63 and abs(lowest) < 2**63):
            raise damaged(self.path, "Parameters/FOF:group_id_default or _offset is not a group label")
        # Unless FoF ran for this snapshot, the labels are left over from the last seeding of black holes, or
        # blank. Versions before October 2020 could not do that, and list their other parameters without it.
        lists_parameters = self.file.has("Parameters", "Snapshots:basename")
        current = self.file.number("Parameters", "Snapshots:invoke_fof", not lists_parameters)
        facts.note(dataset, labels=LabelRule(int(no_group), bool(current), int(lowest)))
