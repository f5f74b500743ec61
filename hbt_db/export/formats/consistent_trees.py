"""Consistent-Trees text files, with their two indexes."""

from functools import partial
from itertools import product
from typing import BinaryIO

import numpy as np
import pyarrow.compute as pc

from hbt_db.export.forests import Array, Forests, Rows, by_step, rows_of_tracks
from hbt_db.export.formats import consistent_columns as shared
from hbt_db.export.formats import sage
from hbt_db.export.formats.consistent_columns import LINES_AT_ONCE, as_bytes, lines
from hbt_db.export.trees import Trees

_SAGE_SCALE_TOLERANCE = 1e-4


def write(trees: Trees) -> None:
    job, side = trees.job, round(len(trees.parts) ** (1 / 3))
    if side**3 != len(trees.parts):
        raise job.refusal("consistent-trees needs a cubic number of files", "Use --files 1, 8, 27 and so on")
    # ytree numbers the files in the order of their names.
    names = sorted("tree_{}_{}_{}.dat".format(*cell) for cell in product(range(side), repeat=3))
    if np.any(np.diff(trees.run.scale_factors) <= _SAGE_SCALE_TOLERANCE):
        job.summary.notes.append("Some scale factors are too close for SAGE to tell apart in this format.")
    sage.write_parameters(trees, "consistent_trees_ascii", names[0])
    shared.relate_haloes(job.connection, trees.run, "export_fillers", across_forests=False)
    files = trees.read(export_nesting=["inner_id", "outer_id"], export_major_mergers=["has_merged"])
    with (job.draft / "locations.dat").open("wb") as places, (job.draft / "forests.list").open("wb") as index:
        places.write(b"#TreeRootID FileID Offset Filename\n")
        index.write(b"#TreeRootID ForestID\n")
        for (part, batches), name in zip(files, names, strict=True):
            with (job.draft / name).open("wb") as file:
                n_trees = count_at = 0
                for forests in batches:
                    order = np.lexsort((-forests["step"], forests.root))  # each tree breadth-first
                    columns = _columns(trees, forests, order)
                    if not n_trees:
                        count_at = file.write(shared.header(list(columns), trees.run))
                        file.write(b" " * len(str(part.nodes)) + b"\n")  # room for the number of trees
                    offsets = _write_rows(file, columns, order)
                    roots = np.flatnonzero(forests.descendant < 0)
                    ids, firsts = columns["id"][roots], columns["id"][forests.starts[forests.forest[roots]]]
                    places.write(as_bytes(lines(ids, str(part.file), offsets, name)))
                    index.write(as_bytes(lines(ids, firsts)))
                    n_trees += len(roots)
                file.seek(count_at)
                file.write(b"%d" % n_trees)


def _write_rows(file: BinaryIO, columns: dict[str, Array], order: Rows) -> Array:
    """Returns where in the file each root's line starts."""
    offsets = []
    for start in range(0, len(order), LINES_AT_ONCE):
        rows = order[start : start + LINES_AT_ONCE]
        is_root = columns["desc_id"][rows] < 0
        titles = pc.if_else(is_root, lines("#tree", columns["id"][rows]), "")
        haloes = lines(*(values[rows] for values in columns.values()))
        text = pc.binary_join_element_wise(titles, haloes, "")
        ends = file.tell() + np.cumsum(pc.binary_length(text).to_numpy(), dtype=np.int64)
        offsets.append((ends - pc.binary_length(haloes).to_numpy())[is_root])
        file.write(as_bytes(text))
    return np.concatenate(offsets)


def _columns(trees: Trees, forests: Forests, order: Rows) -> dict[str, Array]:
    ids = partial(trees.node_ids, forests)
    descendant, linked = forests.descendant, forests.descendant >= 0
    scale = trees.run.scale_factors[forests["step"]]
    inner, outer = (rows_of_tracks(forests.columns, name) for name in ("inner_id", "outer_id"))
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
    trees.job.summary.changes["unknown_masses"] += forests.count_unknown("m_vir")
    return shared.with_measures(columns, haloes, trees.run, forests["step"])


def _last_major_merger(forests: Forests, scale: Array) -> Array:
    last = np.where(forests["has_merged"] > 0, scale, 0)
    for rows in by_step(forests["step"]):
        rows = rows[forests.first_progenitor[rows] >= 0]
        last[rows] = np.maximum(last[rows], last[rows + 1])
    return last
