"""SAGE's parameters, for the four formats that it reads."""

from hbt_db.export.trees import Trees
from hbt_db.model.constants import MPC_IN_CM, MSUN_IN_G

MASS_UNIT = 1e10  # Msun/h
UNITS = {
    "UnitLength_in_cm": MPC_IN_CM,
    "UnitMass_in_g": MASS_UNIT * MSUN_IN_G,
    "UnitVelocity_in_cm_per_s": 1e5,
}

_SCALE_FACTORS = "simulation.a_list"  # not trees.*, which ytree would take for a part
_MOST_SNAPSHOTS = 999


def name_value_lines(parameters: dict[str, object]) -> list[str]:
    return [f"{name:<26} {value}" for name, value in parameters.items()]


def write_parameters(trees: Trees, tree_type: str, tree_name: str = "trees") -> None:
    run, notes, folder = trees.run, trees.job.summary.notes, trees.folder_for("SAGE", " %;#")
    parameters: dict[str, object] = {
        "TreeType": tree_type,
        "TreeName": tree_name,
        "SimulationDir": f"{folder}/",
        "FirstFile": 0,
        "LastFile": len(trees.parts) - 1,
        "NumSimulationTreeFiles": len(trees.parts),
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
    title = trees.title("% The simulation's part of a SAGE parameter file; add the output and the physics.")
    trees.write_lines("sage.par", [title, *name_value_lines(parameters)])
    trees.write_lines(_SCALE_FACTORS, run.scale_factors.tolist())
