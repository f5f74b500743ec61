"""shark's merger trees, in which a host may never break up."""

import numpy as np

from hbt_db.export import hdf5
from hbt_db.export.forests import Array, Forests, Rows, by_step
from hbt_db.export.plan import Span
from hbt_db.export.trees import Trees

_REDSHIFTS = "redshifts.txt"
_HOSTS_PER_STEP = 10**12  # a hostIndex is led by its snapshot
_DUMMY_PARTICLES = 20


def write(trees: Trees) -> None:
    _write_configuration(trees)
    trees.note_rounding()
    for part, batches in trees.read():
        with hdf5.new_file(trees.job.draft, part.file) as file:
            hdf5.describe(file, "fileInfo", numberOfFiles=np.uint32(len(trees.parts)), thisFile=part.file)
            nodes = file.create_group("haloTrees")
            for forests in batches:
                hdf5.put(nodes, fields := _fields(trees, forests), forests.first_node, part.nodes + 1)
            hdf5.put(nodes, _dummy(trees, fields, part), part.nodes, part.nodes + 1)


def _write_configuration(trees: Trees) -> None:
    run, files, folder = trees.run, len(trees.parts), trees.folder_for("shark", "#=")
    missing = "sigma8 and n_s" if run.omega_baryon else "omega_b, sigma8 and n_s"
    trees.job.summary.notes.append(f"The run does not record {missing}: they are yours to set.")
    sections: dict[str, dict[str, object]] = {
        "execution": {
            "output_snapshots": run.last_step,
            "simulation_batches": " ".join(map(str, range(files))),
        },
        "cosmology": {
            "omega_m": run.omega_m,
            "omega_l": run.omega_lambda,
            "omega_b": run.omega_baryon,
            "hubble_h": run.hubble_param,
        },
        "simulation": {
            "sim_name": "hbt-db",
            "tree_files_prefix": f"{folder}/trees",
            "redshift_file": f"{folder}/{_REDSHIFTS}",
            "min_snapshot": int(np.flatnonzero(trees.nodes_by_step())[0]),
            "max_snapshot": run.last_step,
            "lbox": run.box_size,
            "volume": (run.volume or np.nan) / files,  # left out, it would be that of the physics' file
            "tot_n_subvolumes": files,
            "particle_mass": run.particle_mass,
        },
    }
    lines = [trees.title("# The simulation's part of a shark configuration; name it after the physics.")]
    for section, options in sections.items():
        lines += ["", f"[{section}]"]
        lines += [f"{name} = {value}" for name, value in options.items() if value is not None]
    trees.write_lines("shark.cfg", lines)
    trees.write_lines(_REDSHIFTS, [f"{step} {z}" for step, z in enumerate(run.redshifts)])


def _fields(trees: Trees, forests: Forests) -> dict[str, Array]:
    centre = _split_hosts(forests)
    is_centre, linked = centre == forests.rows, forests.descendant >= 0
    host = forests["step"].astype(np.int64) * _HOSTS_PER_STEP + forests.span.nodes_before + centre
    masses = forests["m_bound"]
    if trees.run.masses_include_subhaloes:  # shark adds up a host's subhaloes
        inside = np.bincount(forests.central, masses * ~forests.is_central, len(masses))
        masses = np.maximum(masses - inside, np.minimum(masses, trees.run.particle_mass))
    changes = trees.job.summary.changes
    changes["hosts_split"] += len(np.unique(forests.central[is_centre & ~forests.is_central]))
    changes["nodes_dropped_by_shark"] += int(np.sum(forests["step"][forests.root] < trees.run.last_step))
    return trees.fit_all(
        {
            "nodeIndex": ("<i8", trees.node_ids(forests, forests.rows)),
            "descendantIndex": ("<i8", trees.node_ids(forests, forests.descendant)),
            "hostIndex": ("<i8", host),
            "descendantHost": ("<i8", np.where(linked, host[forests.descendant], -1)),
            "snapshotNumber": ("<i4", forests["step"]),
            "particleNumber": ("<i4", forests["n_bound"]),
            "nodeMass": ("<f4", masses),
            "maximumCircularVelocity": ("<f4", forests["v_max"]),
            "position": ("<f4", trees.single_positions(forests)),
            "velocity": ("<f4", forests.vector("v")),
            "angularMomentum": ("<f4", forests.vector("j") * masses[:, None]),
            "isMainProgenitor": ("<i4", forests.is_main_progenitor.astype(np.int8)),
            "isDHaloCentre": ("<i4", is_centre.astype(np.int8)),
            "isInterpolated": ("<i4", forests["filled"].astype(np.int8)),
            "trackIndex": ("<i8", forests["track_id"]),
        }
    )


def _dummy(trees: Trees, like: dict[str, Array], part: Span) -> dict[str, Array]:
    """shark's reader loses the host with the largest index in a file: give it one to lose."""
    last_step = trees.run.last_step
    values = {
        "nodeIndex": part.file,
        "descendantIndex": -1,
        "hostIndex": last_step * _HOSTS_PER_STEP + trees.job.summary.nodes + part.file,
        "descendantHost": -1,
        "snapshotNumber": last_step,
        "particleNumber": _DUMMY_PARTICLES,
        "nodeMass": _DUMMY_PARTICLES * trees.run.particle_mass,
        "maximumCircularVelocity": 1,
        "angularMomentum": 1,
        "isDHaloCentre": 1,
        "isInterpolated": 1,
        "trackIndex": -1,
    }
    return {name: np.full_like(field[:1], values.get(name, 0)) for name, field in like.items()}


def _split_hosts(forests: Forests) -> Rows:
    """The centre of each node's host, once subhaloes share one only if their descendants do."""
    centre = np.full(len(forests) + 1, -1)  # the extra element answers for "no descendant"
    order = forests.group_order
    for places in reversed(by_step(forests["step"][order])):
        rows = order[places]
        fate = forests.central[rows] * len(centre) + centre[forests.descendant[rows]] + 1
        _, first, piece = np.unique(fate, return_index=True, return_inverse=True)
        centre[rows] = rows[first][piece]
    return centre[:-1]
