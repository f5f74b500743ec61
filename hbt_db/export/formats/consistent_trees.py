"""Consistent-Trees text files, with their two indexes."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hbt_db.errors import HbtError
from hbt_db.export.forests import Array, Forests, Rows, by_step
from hbt_db.export.formats import sage
from hbt_db.export.plan import Part
from hbt_db.model.periodic import stored_positions

_LOCATIONS, _FORESTS = "locations.dat", "forests.list"
_LINES_AT_ONCE = 32768
_NFW_R_MAX_OVER_R_S = 2.16258
_DECIMALS = 7  # of a position: a tenth of a parsec
_MAJOR_MERGER = 0.3
_SAGE_SCALE_TOLERANCE = 1e-4

# ytree takes whatever stands in brackets for the unit.
_LEGEND = """\
#Consistent Trees format, written by hbt-db
#scale: Scale factor.
#id: ID of the node, unique in this export.
#desc_scale: Scale factor of its descendant; 0 if it has none.
#desc_id: ID of its descendant; -1 if it has none.
#num_prog: Number of progenitors.
#pid: ID of the subhalo whose satellite it is; -1 for a central.
#upid: ID of the central of its friends-of-friends group; -1 for a central.
#desc_pid: The descendant's pid.
#phantom: 1 if the node fills a gap in its track.
#sam_Mvir: A copy of Mvir (Msun/h).
#Mvir: Virial mass of a central that has one, else the bound mass (Msun/h).
#Rvir: Radius at which Mvir has the virial density (kpc/h comoving).
#rs: NFW scale radius, from the radius of vmax (kpc/h comoving).
#vrms: Three-dimensional velocity dispersion (km/s physical).
#mmp?: 1 for the main progenitor of its descendant, and for a root.
#scale_of_last_MM: Scale factor of the main branch's last merger above 0.3 in bound mass; 0 if none.
#vmax: Peak circular velocity (km/s physical).
#x/y/z: Position (Mpc/h comoving).
#vx/vy/vz: Peculiar velocity (km/s physical).
#Jx/Jy/Jz: Mvir times the bound particles' specific angular momentum ((Msun/h) * (Mpc/h) * km/s physical).
#Spin: Peebles's spin parameter.
#Breadth_first_ID: Place in the files.
#Depth_first_ID: Place in depth-first order; the same as id.
#Tree_root_ID: ID of the tree's root.
#Orig_halo_ID: The catalogue's track_id.
#Snap_num: Snapshot, counted from 0 as in snapshot_numbers.txt.
#Next_coprogenitor_depthfirst_ID: The descendant's next progenitor; -1 if none.
#Last_progenitor_depthfirst_ID: The end of its subtree.
#Last_mainleaf_depthfirst_ID: The end of its main branch.
#Mbound: Bound mass, without that of its satellites (Msun/h).
#M200b: A central's mass inside 200 times the mean density, else 0 (Msun/h).
#M200c: A central's mass inside 200 times the critical density, else 0 (Msun/h).
"""


class ConsistentTreesWriter(sage.SageWriter):
    tree_type = "consistent_trees_ascii"
    tree_name = "tree_0_0_0.dat"
    has_single_positions = False

    def tree_files(self) -> list[str]:
        count = len(self.job.parts)
        side = round(count ** (1 / 3))
        if side**3 != count:
            raise HbtError(
                f"{self.job.summary.folder}: consistent-trees needs a cubic number of files, not {count}.\n"
                "Use --files 1, 8, 27, 64 and so on."
            )
        # ytree numbers the files in the order of their names.
        return sorted("tree_{}_{}_{}.dat".format(*cell) for cell in product(range(side), repeat=3))

    def index_files(self) -> list[str]:
        return [_LOCATIONS, _FORESTS]

    def companions(self) -> dict[str, str]:
        if np.any(np.diff(self.run.scale_factors) <= _SAGE_SCALE_TOLERANCE):
            self.job.summary.notes.append(
                "Some scale factors are too close for SAGE to tell apart in this format; give it another."
            )
        return super().companions()

    def write_part(self, path: Path, part: Part, batches: Iterator[Forests]) -> None:
        with (
            path.open("wb") as file,
            (self.job.draft / _LOCATIONS).open("ab") as locations,
            (self.job.draft / _FORESTS).open("ab") as forest_list,
        ):
            if part.number == 0:
                locations.write(b"#TreeRootID FileID Offset Filename\n")
                forest_list.write(b"#TreeRootID ForestID\n")
            trees = count_at = 0
            for forests in batches:
                order = np.lexsort((-forests["step"], forests.root))  # each tree breadth-first
                columns = self._columns(forests, order)
                if not trees:
                    count_at = file.write(self._header(list(columns)).encode())
                    file.write(b" " * len(str(part.nodes)) + b"\n")  # room for the number of trees
                for start in range(0, len(order), _LINES_AT_ONCE):
                    rows = order[start : start + _LINES_AT_ONCE]
                    is_root = forests.descendant[rows] < 0
                    ids = columns["id"][rows]
                    titles = pc.if_else(is_root, _lines("#tree", ids), "")
                    lines = _lines(*(values[rows] for values in columns.values()))
                    text = pc.binary_join_element_wise(titles, lines, "")
                    ends = file.tell() + np.cumsum(pc.binary_length(text).to_numpy(), dtype=np.int64)
                    offsets = ends - pc.binary_length(lines).to_numpy()
                    file.write(_bytes(text))
                    roots, forest = ids[is_root], forests.forest[rows[is_root]]
                    locations.write(_bytes(_lines(roots, str(part.number), offsets[is_root], path.name)))
                    forest_list.write(_bytes(_lines(roots, self.node_ids(forests, forests.starts[forest]))))
                    trees += len(roots)
            file.seek(count_at)
            file.write(b"%d" % trees)

    def _header(self, names: list[str]) -> str:
        run = self.run
        return (
            f"#{' '.join(f'{name}({place})' for place, name in enumerate(names))}\n"
            f"#Omega_M = {run.omega_m}; Omega_L = {run.omega_lambda}; h0 = {run.hubble_param}\n"
            f"#Full box size = {run.box_size} Mpc/h\n{_LEGEND}"
        )

    def _columns(self, forests: Forests, order: Rows) -> dict[str, Array]:
        def ids(rows: Rows) -> Rows:
            return self.node_ids(forests, rows)

        def single(name: str, values: Array) -> dict[str, Array]:
            return {name: self.fit(name, values, "f4")}

        def vector(name: str, values: Array) -> dict[str, Array]:
            return self.fit_all({name + axis: ("f4", values[:, i]) for i, axis in enumerate("xyz")})

        descendant, linked = forests.descendant, forests.descendant >= 0
        scale = self.run.scale_factors[forests["step"]]
        mass, radius = self._virial(forests)
        place = np.empty_like(order)
        place[order] = forests.rows
        return {
            "scale": scale,
            "id": ids(forests.rows),
            "desc_scale": np.where(linked, scale[descendant], 0),
            "desc_id": ids(descendant),
            "num_prog": np.bincount(descendant[linked], minlength=len(forests)),
            "pid": ids(forests.parent),
            "upid": ids(np.where(forests.is_central, -1, forests.central)),
            "desc_pid": ids(np.where(linked, forests.parent[descendant], -1)),
            "phantom": forests["filled"].astype(np.int8),
            **single("sam_Mvir", mass),
            **single("Mvir", mass),
            **single("Rvir", radius * sage.KPC_PER_MPC),
            **single("rs", forests["r_max"] * sage.KPC_PER_MPC / _NFW_R_MAX_OVER_R_S),
            **single("vrms", forests["sigma_v"] * np.sqrt(3)),
            "mmp?": (forests.is_main_progenitor | ~linked).astype(np.int8),
            "scale_of_last_MM": _last_major_merger(forests, scale),
            **single("vmax", forests["v_max"]),
            **{axis: stored_positions(forests[axis].round(_DECIMALS), self.run.box_size) for axis in "xyz"},
            **vector("v", forests.vector("v")),
            **vector("J", forests.vector("j") * mass[:, None]),  # readers divide by Mvir
            **single("Spin", forests["spin"]),
            "Breadth_first_ID": ids(place),
            "Depth_first_ID": ids(forests.rows),
            "Tree_root_ID": ids(forests.root),
            "Orig_halo_ID": forests["track_id"],
            "Snap_num": forests["step"],
            "Next_coprogenitor_depthfirst_ID": ids(forests.next_progenitor),
            "Last_progenitor_depthfirst_ID": ids(forests.last_progenitor),
            "Last_mainleaf_depthfirst_ID": ids(forests.main_leaf),
            **single("Mbound", forests["m_bound"]),
            **single("M200b", np.nan_to_num(forests.host_value("m200m"))),
            **single("M200c", np.nan_to_num(forests.host_value("m200c"))),
        }

    def _virial(self, forests: Forests) -> tuple[Array, Array]:
        mass = forests.host_value("m_vir")
        unknown = np.isnan(mass)
        self.job.summary.changes["unknown_masses"] += int(np.sum(unknown & forests.is_central))
        mass = np.where(unknown, forests["m_bound"], mass)
        radius = np.cbrt(mass / (4 / 3 * np.pi * self.run.virial_densities[forests["step"]]))
        return mass, np.where(unknown, radius, forests["r_vir"])


def _last_major_merger(forests: Forests, scale: Array) -> Array:
    minor = np.flatnonzero((forests.descendant >= 0) & ~forests.is_main_progenitor)
    into = forests.descendant[minor]
    major = into[forests["m_bound"][minor] > _MAJOR_MERGER * forests["m_bound"][into + 1]]
    last = np.zeros(len(forests))
    last[major] = scale[major]
    for rows in by_step(forests["step"]):
        rows = rows[forests.first_progenitor[rows] >= 0]
        last[rows] = np.maximum(last[rows], last[rows + 1])
    return last


def _lines(*columns: Array | str) -> pa.StringArray:
    """A line for each row. Arrow prints the fewest digits that read back as the same number."""
    words = [column if isinstance(column, str) else pc.cast(column, pa.string()) for column in columns]
    return pc.binary_join_element_wise(pc.binary_join_element_wise(*words, " "), "", "\n")


def _bytes(lines: pa.StringArray) -> pa.Buffer | bytes:
    return lines.buffers()[2][: pc.sum(pc.binary_length(lines)).as_py()] if len(lines) else b""
