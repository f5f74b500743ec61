"""The columns that Consistent-Trees' trees and halo lists share, with the meanings that it gives them."""

from collections.abc import Iterator, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import first_of_each
from hbt_db.compute.machine import available_cores
from hbt_db.compute.threads import Team
from hbt_db.export.forests import Array
from hbt_db.export.run import Run
from hbt_db.model.periodic import stored_positions
from hbt_db.spatial.nesting import inside_heavier
from hbt_db.store.batches import among, in_batches
from hbt_db.store.fetching import stack
from hbt_db.store.insert import insert
from hbt_db.store.numbering import chain_ends

LINES_AT_ONCE = 32768
HALOES_AT_ONCE = 100_000
NFW_R_MAX_OVER_R_S = 2.16258

_KPC = 1000
_DECIMALS = 7  # of a position: a tenth of a parsec

# Readers go by position, and the first 35 stand where Consistent-Trees puts them. ytree takes whatever stands
# in brackets for the unit.
MEANINGS = {
    "scale": "Scale factor.",
    "id": "ID of the node, unique in this export.",
    "desc_scale": "Scale factor of its descendant; 0 if it has none.",
    "desc_id": "ID of its descendant; -1 if it has none.",
    "num_prog": "Number of progenitors.",
    "pid": "ID of the lightest heavier halo whose Rvir holds its centre; -1 for a distinct halo.",
    "upid": "ID of the distinct halo that holds it, by way of the heaviest; -1 for a distinct halo.",
    "desc_pid": "The descendant's pid.",
    "phantom": "1 if it is not resolved: it fills a gap in a tree, or is an orphan in a list.",
    "sam_Mvir": "A copy of Mvir (Msun/h).",
    "Mvir": "Virial mass of the central of a friends-of-friends group, else Mbound (Msun/h).",
    "Rvir": "Radius at which Mvir has the virial density (kpc/h comoving).",
    "rs": "NFW scale radius (kpc/h comoving).",
    "vrms": "Three-dimensional velocity dispersion (km/s physical).",
    "mmp?": "1 for the main progenitor of its descendant, and for a root.",
    "scale_of_last_MM": "Scale factor of its last merger whose ratio at infall was over 0.3; 0 if none.",
    "vmax": "Peak circular velocity (km/s physical).",
    **dict.fromkeys("xyz", "Position (Mpc/h comoving)."),
    **dict.fromkeys(("vx", "vy", "vz"), "Peculiar velocity (km/s physical)."),
    **dict.fromkeys(
        ("Jx", "Jy", "Jz"), "Mvir times the specific angular momentum ((Msun/h) * (Mpc/h) * km/s physical)."
    ),
    "Spin": "Peebles's spin parameter.",
    "Breadth_first_ID": "Place in the files of trees; -1 in a list.",
    "Depth_first_ID": "Place in depth-first order, the same as id; -1 for an orphan.",
    "Tree_root_ID": "ID of the tree's root.",
    "Orig_halo_ID": "The catalogue's track_id.",
    "Snap_num": "Snapshot: the simulation's own number in a list, and counted from 0 in trees.",
    "Next_coprogenitor_depthfirst_ID": "The descendant's next progenitor; -1 if none.",
    "Last_progenitor_depthfirst_ID": "The end of its subtree.",
    "Last_mainleaf_depthfirst_ID": "The end of its main branch.",
    "Mbound": "Bound mass, without that of its satellites (Msun/h).",
    "M200b": "A central's mass inside 200 times the mean density, else 0 (Msun/h).",
    "M200c": "A central's mass inside 200 times the critical density, else 0 (Msun/h).",
    "Macc": "Mvir when it was last a distinct halo (Msun/h).",
    "Mpeak": "Largest Mvir so far (Msun/h).",
    "Vacc": "vmax when it was last a distinct halo (km/s physical).",
    "Vpeak": "Largest vmax so far (km/s physical).",
    "Vmax@Mpeak": "vmax when it reached Mpeak (km/s physical).",
    "Type": "0 for the central of a friends-of-friends group, 1 for a satellite in one, 2 for an orphan.",
    "FoF_central_ID": "ID of the central of its friends-of-friends group; -1 for that central.",
}

# A secondary that was never seen as a central is judged by its peak mass.
_RELATIONS = """
CREATE TEMP TABLE export_major_mergers AS
SELECT DISTINCT descendant_snapshot AS snapshot, m.descendant_track_id AS track_id, 1 AS has_merged
FROM mergers AS m JOIN tracks AS secondary USING (track_id)
LEFT JOIN subhaloes AS survivor
    ON survivor.snapshot = m.snapshot AND survivor.track_id = m.descendant_track_id
WHERE coalesce(mass_ratio, if(m_secondary IS NULL, secondary.m_peak / survivor.m_bound, 0)) > 0.3;
CREATE TEMP TABLE export_nesting (snapshot INTEGER, track_id BIGINT, inner_id BIGINT, outer_id BIGINT)
"""


def virial(haloes: Mapping[str, Array], densities: Array) -> tuple[Array, Array]:
    """Mvir and Rvir, from m_bound where the m_vir of a central is NaN."""
    is_known = haloes["m_vir"] > 0
    masses = np.where(is_known, haloes["m_vir"], haloes["m_bound"])
    return masses, np.where(is_known, haloes["r_vir"], np.cbrt(masses / (4 / 3 * np.pi * densities)))


def relate_haloes(connection: DuckDBPyConnection, run: Run, unresolved: str, across_forests: bool) -> None:
    """Make export_nesting, of the haloes inside another's Rvir, and export_major_mergers.

    The rows of the table `unresolved` can be inside haloes, but hold none.
    """
    connection.execute(_RELATIONS)
    points = f"""
        SELECT p.*, forest_id FROM (
            SELECT snapshot, track_id, s.x, s.y, s.z, m_bound, if(rank = 0, m_vir, NULL) AS m_vir, r_vir
            FROM export_subhaloes AS s LEFT JOIN hosts USING (snapshot, host_id)
            UNION ALL BY NAME SELECT snapshot, track_id, x, y, z, 0 AS m_bound FROM {unresolved}
        ) AS p JOIN export_tracks USING (track_id)"""
    with Team(available_cores()) as team:
        for step, haloes in by_snapshot(connection, run, points):
            masses, radii = virial(haloes, run.virial_densities[step])
            rows, hosts = inside_heavier(stack(haloes, *"xyz"), radii, masses, run.box_size, team)
            is_related = across_forests | (haloes["forest_id"][rows] == haloes["forest_id"][hosts])
            rows, hosts = rows[is_related], hosts[is_related]
            lightest, heaviest = (first_of_each(rows, sign * masses[hosts], hosts) for sign in (1, -1))
            outer = np.arange(len(masses))
            outer[rows[heaviest]] = hosts[heaviest]
            rows, tracks = rows[lightest], haloes["track_id"]
            nesting = {"inner_id": tracks[hosts[lightest]], "outer_id": tracks[chain_ends(outer)[rows]]}
            keys = {name: haloes[name][rows] for name in ("snapshot", "track_id")}
            insert(connection, "export_nesting", keys | nesting)


def by_snapshot(
    connection: DuckDBPyConnection, run: Run, select: str
) -> Iterator[tuple[int, dict[str, Array]]]:
    """The step of each snapshot, and its rows of a query in order of track. NULL is NaN."""
    for numbers in in_batches(connection, run.snapshots[0].item(), HALOES_AT_ONCE):
        sql = f"FROM ({select}) WHERE {among(numbers)} ORDER BY snapshot, track_id"
        table = connection.sql(sql).to_arrow_table()
        edges = np.searchsorted(table["snapshot"].to_numpy(), [*numbers, numbers[-1] + 1])
        for step, start, stop in zip(np.searchsorted(run.snapshots, numbers), edges, edges[1:], strict=False):
            yield int(step), {name: table[name][start:stop].to_numpy() for name in table.column_names}


def with_measures(
    columns: Mapping[str, Array], haloes: Mapping[str, Array], run: Run, steps: Array
) -> dict[str, Array]:
    """A format's own columns, and those that follow from the catalogue's, in the order of the files.

    In `haloes`, m_vir, m200m and m200c are NaN but for centrals.
    """
    masses, radii = virial(haloes, run.virial_densities[steps])
    singles = {
        "sam_Mvir": masses,
        "Mvir": masses,
        "Rvir": radii * _KPC,
        "rs": haloes["r_s"] * _KPC,
        "vrms": haloes["sigma_v"] * np.sqrt(3),
        "vmax": haloes["v_max"],
        **{f"v{axis}": haloes[f"v{axis}"] for axis in "xyz"},
        **{f"J{axis}": haloes[f"j{axis}"] * masses for axis in "xyz"},  # readers divide by Mvir
        "Spin": haloes["spin"],
        "Mbound": haloes["m_bound"],
        "M200b": np.nan_to_num(haloes["m200m"]),
        "M200c": np.nan_to_num(haloes["m200c"]),
    }
    found = {
        **columns,
        "scale": run.scale_factors[steps],
        "Orig_halo_ID": haloes["track_id"],
        **{axis: stored_positions(haloes[axis].round(_DECIMALS), run.box_size) for axis in "xyz"},
        **{name: values.astype(np.float32) for name, values in singles.items()},
    }
    return {name: found[name] for name in MEANINGS if name in found}


def header(names: list[str], run: Run, *notes: str) -> bytes:
    text = [
        " ".join(f"{name}({place})" for place, name in enumerate(names)),
        *notes,
        f"Omega_M = {run.omega_m}; Omega_L = {run.omega_lambda}; h0 = {run.hubble_param}",
        f"Full box size = {run.box_size} Mpc/h",
        "Consistent Trees format, written by hbt-db",
        *(f"{name}: {MEANINGS[name]}" for name in names),
    ]
    return "".join(f"#{line}\n" for line in text).encode()


def lines(*columns: Array | str) -> pa.StringArray:
    """A line for each row. Arrow prints the fewest digits that read back as the same number."""
    words = [column if isinstance(column, str) else pc.cast(column, pa.string()) for column in columns]
    return pc.binary_join_element_wise(pc.binary_join_element_wise(*words, " "), "", "\n")


def as_bytes(text: pa.StringArray) -> pa.Buffer | bytes:
    return text.buffers()[2][: pc.sum(pc.binary_length(text)).as_py()] if len(text) else b""
