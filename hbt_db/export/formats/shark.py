"""shark's merger trees, in which a host may never break up."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from hbt_db.export import hdf5
from hbt_db.export.forests import Array, Forests, Rows, by_step
from hbt_db.export.plan import Part
from hbt_db.export.writer import TREE_NAME, TreeWriter

_REDSHIFTS = "redshifts.txt"
_HOSTS_PER_STEP = 10**12  # a hostIndex is led by its snapshot
_DUMMY_PARTICLES = 20


class SharkWriter(TreeWriter):
    def companions(self) -> dict[str, str]:
        run, files, folder = self.run, len(self.job.parts), self.folder_for("shark", "#=")
        missing = "sigma8 and n_s" if run.omega_baryon else "omega_b, sigma8 and n_s"
        self.job.summary.notes.append(f"The run does not record {missing}: they are yours to set.")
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
                "tree_files_prefix": f"{folder}/{TREE_NAME}",
                "redshift_file": f"{folder}/{_REDSHIFTS}",
                "min_snapshot": int(np.flatnonzero(self.job.nodes_by_step)[0]),
                "max_snapshot": run.last_step,
                "lbox": run.box_size,
                "volume": run.box_size**3 / files,
                "tot_n_subvolumes": files,
                "particle_mass": run.particle_mass,
            },
        }
        lines = ["# The simulation's part of a shark configuration; name it after the one with the physics."]
        for section, options in sections.items():
            lines += ["", f"[{section}]"]
            lines += [f"{name} = {value}" for name, value in options.items() if value is not None]
        return {
            _REDSHIFTS: "".join(f"{step} {z}\n" for step, z in enumerate(run.redshifts)),
            "shark.cfg": "\n".join(lines) + "\n",
        }

    def write_part(self, path: Path, part: Part, batches: Iterator[Forests]) -> None:
        with hdf5.new_file(path) as file:
            hdf5.describe(
                file, "fileInfo", numberOfFiles=np.uint32(len(self.job.parts)), thisFile=part.number
            )
            trees = file.create_group("haloTrees")
            for forests in batches:
                fields = self._fields(forests)
                hdf5.put(trees, fields, forests.first_node - part.nodes_before, part.nodes + 1)
            hdf5.put(trees, self._dummy(fields, part), part.nodes, part.nodes + 1)

    def _fields(self, forests: Forests) -> dict[str, Array]:
        centre = _split_hosts(forests)
        is_centre, linked = centre == forests.rows, forests.descendant >= 0
        host = forests["step"].astype(np.int64) * _HOSTS_PER_STEP + forests.first_node + centre
        changes = self.job.summary.changes
        changes["hosts_split"] += len(np.unique(forests.central[is_centre & ~forests.is_central]))
        changes["nodes_dropped_by_shark"] += int(np.sum(forests["step"][forests.root] < self.run.last_step))
        return self.fit_all(
            {
                "nodeIndex": ("<i8", self.node_ids(forests, forests.rows)),
                "descendantIndex": ("<i8", self.node_ids(forests, forests.descendant)),
                "hostIndex": ("<i8", host),
                "descendantHost": ("<i8", np.where(linked, host[forests.descendant], -1)),
                "snapshotNumber": ("<i4", forests["step"]),
                "particleNumber": ("<i4", forests["n_bound"]),
                "nodeMass": ("<f4", forests["m_bound"]),
                "maximumCircularVelocity": ("<f4", forests["v_max"]),
                "position": ("<f4", self.single_positions(forests)),
                "velocity": ("<f4", forests.vector("v")),
                "angularMomentum": ("<f4", forests.vector("j") * forests["m_bound"][:, None]),
                "isMainProgenitor": ("<i4", forests.is_main_progenitor.astype(np.int8)),
                "isDHaloCentre": ("<i4", is_centre.astype(np.int8)),
                "isInterpolated": ("<i4", forests["filled"].astype(np.int8)),
                "trackIndex": ("<i8", forests["track_id"]),
            }
        )

    def _dummy(self, like: dict[str, Array], part: Part) -> dict[str, Array]:
        """shark's reader loses the host with the largest index in a file: give it one to lose."""
        last_step = self.run.last_step
        values = {
            "nodeIndex": part.number,
            "descendantIndex": -1,
            "hostIndex": last_step * _HOSTS_PER_STEP + self.job.summary.nodes + part.number,
            "descendantHost": -1,
            "snapshotNumber": last_step,
            "particleNumber": _DUMMY_PARTICLES,
            "nodeMass": _DUMMY_PARTICLES * self.run.particle_mass,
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
    for places in by_step(forests["step"][order], latest_first=True):
        rows = order[places]
        fate = forests.central[rows] * len(centre) + centre[forests.descendant[rows]] + 1
        _, first, piece = np.unique(fate, return_index=True, return_inverse=True)
        centre[rows] = rows[first][piece]
    return centre[:-1]
