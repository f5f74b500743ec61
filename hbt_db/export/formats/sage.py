"""What the four formats that SAGE reads have in common."""

from typing import ClassVar

import numpy as np

from hbt_db.export.forests import Array, Forests
from hbt_db.export.writer import TREE_NAME, TreeWriter
from hbt_db.model.constants import MPC_IN_CM, MSUN_IN_G

MASS_UNIT = 1e10  # Msun/h
KPC_PER_MPC = 1000.0
UNITS = {
    "UnitLength_in_cm": MPC_IN_CM,
    "UnitMass_in_g": MASS_UNIT * MSUN_IN_G,
    "UnitVelocity_in_cm_per_s": 1e5,
}

_SCALE_FACTORS = "simulation.a_list"  # not trees.*, which ytree would take for a part
_MOST_SNAPSHOTS = 999


def name_value_lines(parameters: dict[str, object]) -> str:
    return "".join(f"{name:<26} {value}\n" for name, value in parameters.items())


class SageWriter(TreeWriter):
    tree_type: ClassVar[str]
    tree_name: ClassVar[str] = TREE_NAME

    def companions(self) -> dict[str, str]:
        run, notes = self.run, self.job.summary.notes
        folder = self.folder_for("SAGE", " %;#")
        parameters: dict[str, object] = {
            "TreeType": self.tree_type,
            "TreeName": self.tree_name,
            "SimulationDir": f"{folder}/",
            "FirstFile": 0,
            "LastFile": len(self.job.parts) - 1,
            "NumSimulationTreeFiles": len(self.job.parts),
            "FileWithSnapList": f"{folder}/{_SCALE_FACTORS}",
            "LastSnapShotNr": run.last_step,
            "Omega": run.omega_m,
            "OmegaLambda": run.omega_lambda,
            "Hubble_h": run.hubble_param,
            "BoxSize": run.box_size,
            "PartMass": run.particle_mass / MASS_UNIT,
            **UNITS,
        }
        if run.omega_baryon:
            parameters["BaryonFrac"] = run.omega_baryon / run.omega_m
        else:
            notes.append("The run records no baryon density: BaryonFrac is yours to set.")
        if len(run.snapshots) > _MOST_SNAPSHOTS:
            notes.append(f"SAGE takes at most {_MOST_SNAPSHOTS} snapshots: trace fewer, with --snapshots.")
        return {
            _SCALE_FACTORS: "".join(f"{a}\n" for a in run.scale_factors),
            "sage.par": "% The simulation's part of a SAGE parameter file; add the output and the physics.\n"
            + name_value_lines(parameters),
        }


class PointerWriter(SageWriter):
    """The formats whose links are rows within a forest. SAGE must see the same numbers in each."""

    has_particle_ids = True

    def companions(self) -> dict[str, str]:
        if not self.run.equal_masses:
            self.job.summary.notes.append(
                "Particle masses differ, so each particle count is the bound mass "
                f"over {self.run.particle_mass:.6g} Msun/h: SAGE derives masses from counts."
            )
        return super().companions()

    def cosmology(self) -> dict[str, float]:
        run = self.run
        return {
            "BoxSize": run.box_size,
            "Omega0": run.omega_m,
            "OmegaLambda": run.omega_lambda,
            "HubbleParam": run.hubble_param,
        }

    def lengths(self, forests: Forests) -> Array:
        if self.run.equal_masses:
            return forests["n_bound"]
        return np.rint(forests["m_bound"] / self.run.particle_mass).clip(min=1)

    def particle_ids(self, forests: Forests, name: str, dtype: str) -> Array:
        if self.job.track_ids:
            return self.fit(name, forests["track_id"], dtype)
        remedy = "Add --track-ids to write track numbers there, or use lhalotree-hdf5, which has 64 bits."
        return self.fit(name, forests["most_bound_id"], dtype, remedy)

    def m200c(self, forests: Forests) -> Array:
        unknown = forests.is_central & np.isnan(forests.host_value("m200c"))
        self.job.summary.changes["unknown_masses"] += int(unknown.sum())
        return host_masses(forests, "m200c")


def pointers(forests: Forests, *names: str) -> dict[str, tuple[str, Array]]:
    """Descendant, first and next progenitor, and first and next in the group, under the format's names."""
    links = (
        forests.descendant,
        forests.first_progenitor,
        forests.next_progenitor,
        forests.central,
        forests.next_in_group,
    )
    return {name: ("<i4", forests.in_forest(rows)) for name, rows in zip(names, links, strict=True)}


def host_masses(forests: Forests, name: str) -> Array:
    """An overdensity mass; 0 for satellites. A central without one gets its bound mass.

    No special value would suit both models: SAGE forms no stars at 0, and L-Galaxies takes -1 literally.
    """
    masses = forests.host_value(name)
    return np.where(np.isnan(masses), forests["m_bound"] * forests.is_central, masses) / MASS_UNIT


def spins_in_kpc(forests: Forests) -> Array:
    return forests.vector("j") * np.float32(KPC_PER_MPC)


def spins(forests: Forests) -> Array:
    """Rounded as SAGE rounds those it reads in kpc/h; its galaxies feel the last bit."""
    return spins_in_kpc(forests) * np.float32(1 / KPC_PER_MPC)


def tracks_unless_filled(forests: Forests) -> Array:
    return np.where(forests["filled"], -1, forests["track_id"])
