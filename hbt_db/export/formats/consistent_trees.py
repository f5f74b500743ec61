"""Consistent-Trees text files, with their two indexes."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import pyarrow.compute as pc
from duckdb import DuckDBPyConnection

from hbt_db.compute.machine import available_cores
from hbt_db.compute.threads import Team
from hbt_db.errors import HbtError
from hbt_db.export.forests import Array, Forests, Rows, by_step, rows_of_tracks
from hbt_db.export.formats import consistent_columns as shared
from hbt_db.export.formats import sage
from hbt_db.export.formats.consistent_columns import LINES_AT_ONCE, as_bytes, lines
from hbt_db.export.plan import Part

_LOCATIONS, _FORESTS = "locations.dat", "forests.list"
_SAGE_SCALE_TOLERANCE = 1e-4


class ConsistentTreesWriter(sage.SageWriter):
    tree_type = "consistent_trees_ascii"
    tree_name = "tree_0_0_0.dat"
    has_single_positions = False

    def prepare(self, connection: DuckDBPyConnection) -> dict[str, list[str]]:
        with Team(available_cores()) as team:
            shared.relate_haloes(connection, self.run, "export_fillers", team, across_forests=False)
        return {"export_nesting": ["inner_id", "outer_id"], "export_major_mergers": ["has_merged"]}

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
                    count_at = file.write(shared.header(list(columns), self.run))
                    file.write(b" " * len(str(part.nodes)) + b"\n")  # room for the number of trees
                for start in range(0, len(order), LINES_AT_ONCE):
                    rows = order[start : start + LINES_AT_ONCE]
                    is_root = forests.descendant[rows] < 0
                    ids = columns["id"][rows]
                    titles = pc.if_else(is_root, lines("#tree", ids), "")
                    haloes = lines(*(values[rows] for values in columns.values()))
                    text = pc.binary_join_element_wise(titles, haloes, "")
                    ends = file.tell() + np.cumsum(pc.binary_length(text).to_numpy(), dtype=np.int64)
                    offsets = ends - pc.binary_length(haloes).to_numpy()
                    file.write(as_bytes(text))
                    roots, forest = ids[is_root], forests.forest[rows[is_root]]
                    locations.write(as_bytes(lines(roots, str(part.number), offsets[is_root], path.name)))
                    forest_list.write(as_bytes(lines(roots, self.node_ids(forests, forests.starts[forest]))))
                    trees += len(roots)
            file.seek(count_at)
            file.write(b"%d" % trees)

    def _columns(self, forests: Forests, order: Rows) -> dict[str, Array]:
        def ids(rows: Rows) -> Rows:
            return self.node_ids(forests, rows)

        descendant, linked = forests.descendant, forests.descendant >= 0
        scale = self.run.scale_factors[forests["step"]]
        inner, outer = rows_of_tracks(forests.columns, "inner_id", "outer_id")
        place = np.empty_like(order)
        place[order] = forests.rows
        columns = {
            "id": ids(forests.rows),
            "desc_scale": np.where(linked, scale[descendant], 0),
            "desc_id": ids(descendant),
            "num_prog": np.bincount(descendant[linked], minlength=len(forests)),
            "pid": ids(inner),
            "upid": ids(outer),
            "desc_pid": ids(np.where(linked, inner[descendant], -1)),
            "phantom": forests["filled"].astype(np.int8),
            "mmp?": (forests.is_main_progenitor | ~linked).astype(np.int8),
            "scale_of_last_MM": _last_major_merger(forests, scale),
            "Breadth_first_ID": ids(place),
            "Depth_first_ID": ids(forests.rows),
            "Tree_root_ID": ids(forests.root),
            "Snap_num": forests["step"],
            "Next_coprogenitor_depthfirst_ID": ids(forests.next_progenitor),
            "Last_progenitor_depthfirst_ID": ids(forests.last_progenitor),
            "Last_mainleaf_depthfirst_ID": ids(forests.main_leaf),
            "FoF_central_ID": ids(np.where(forests.is_central, -1, forests.central)),
        }
        haloes = forests.columns | {name: forests.host_value(name) for name in ("m_vir", "m200m", "m200c")}
        haloes["r_s"] = forests["r_max"] / shared.NFW_R_MAX_OVER_R_S
        self.job.summary.changes["unknown_masses"] += int(
            np.sum(np.isnan(haloes["m_vir"]) & forests.is_central)
        )
        return shared.with_measures(columns, haloes, self.run, forests["step"])


def _last_major_merger(forests: Forests, scale: Array) -> Array:
    last = np.where(forests["has_merged"] > 0, scale, 0)
    for rows in by_step(forests["step"]):
        rows = rows[forests.first_progenitor[rows] >= 0]
        last[rows] = np.maximum(last[rows], last[rows + 1])
    return last
