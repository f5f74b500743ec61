"""Consistent-Trees' halo lists, one file for each snapshot, as halotools reads them."""

from collections.abc import Callable
from pathlib import Path

import pyarrow.csv
from duckdb import DuckDBPyConnection

from hbt_db.export.run import Run

_ROWS_AT_ONCE = 65_536
_KPC = 1000
_NFW_R_MAX_OVER_R_S = 2.16258
_MAJOR_MERGER = 0.3

# Name, SQL and meaning. Readers go by position, and the first 35 stand where Consistent-Trees puts them.
_COLUMNS = [
    ("scale", "scale_factor", "Scale factor."),
    ("id", "id", "Unique in the export; for a resolved subhalo, the catalogue's node_id."),
    ("desc_scale", "coalesce(descendant_scale, 0)", "Scale factor of its descendant; 0 if it has none."),
    ("desc_id", "coalesce(descendant_id, -1)", "ID of its descendant; -1 if it has none."),
    ("num_prog", "coalesce(n_progenitors, 0)", "Number of progenitors."),
    ("pid", "coalesce(parent_id, -1)", "ID of the subhalo whose satellite it is; -1 for a central."),
    ("upid", "coalesce(central_id, -1)", "ID of the central of its FoF group; -1 for a central."),
    ("desc_pid", "coalesce(descendant_parent_id, -1)", "The descendant's pid."),
    ("phantom", "(galaxy_type = 2)::INTEGER", "1 for an orphan, whose sizes are those it last had."),
    ("sam_Mvir", "mass", "A copy of Mvir (Msun/h)."),
    ("Mvir", "mass", "Virial mass of a central that has one, else the bound mass (Msun/h)."),
    ("Rvir", f"radius * {_KPC}", "Radius at which Mvir has the virial density (kpc/h comoving)."),
    ("rs", f"r_s * {_KPC}", "NFW scale radius: measured, else from the radius of vmax (kpc/h comoving)."),
    ("vrms", "(sigma_v * sqrt(3))::REAL", "Three-dimensional velocity dispersion (km/s physical)."),
    ("mmp?", "is_main_progenitor::INTEGER", "1 for the main progenitor of its descendant, and for a root."),
    (
        "scale_of_last_MM",
        "coalesce(merger_scale, 0)",
        "Scale factor of its last merger above 0.3; 0 if none.",
    ),
    ("vmax", "v_max", "Peak circular velocity (km/s physical)."),
    *((axis, axis, "Position (Mpc/h comoving).") for axis in "xyz"),
    *((f"v{axis}", f"v{axis}", "Peculiar velocity (km/s physical).") for axis in "xyz"),
    *(
        (f"J{axis}", f"(j{axis} * mass)::REAL", "Angular momentum ((Msun/h) * (Mpc/h) * km/s physical).")
        for axis in "xyz"
    ),
    ("Spin", "spin", "Peebles's spin parameter."),
    ("Breadth_first_ID", "-1", "Not given."),
    ("Depth_first_ID", "coalesce(node_id, -1)", "Place in depth-first order; -1 for an orphan."),
    ("Tree_root_ID", "coalesce(root_id, -1)", "ID of the tree's root."),
    ("Orig_halo_ID", "track_id", "The catalogue's track_id."),
    ("Snap_num", "snapshot", "The simulation's own snapshot number."),
    (
        "Next_coprogenitor_depthfirst_ID",
        "coalesce(next_progenitor_id, -1)",
        "The descendant's next progenitor.",
    ),
    ("Last_progenitor_depthfirst_ID", "coalesce(last_progenitor_id, -1)", "The end of its subtree."),
    ("Last_mainleaf_depthfirst_ID", "coalesce(main_leaf_id, -1)", "The end of its main branch."),
    ("Mbound", "m_bound", "Bound mass, without that of its satellites (Msun/h)."),
    ("M200b", "coalesce(m200m, 0)", "A central's mass inside 200 times the mean density, else 0 (Msun/h)."),
    ("M200c", "coalesce(m200c, 0)", "The same at 200 times the critical density (Msun/h)."),
    ("Macc", "coalesce(m_infall, m_bound)", "Bound mass at infall; for a central, the present one (Msun/h)."),
    ("Mpeak", "m_peak", "Largest bound mass so far, which can be under a central's Mvir (Msun/h)."),
    ("Vacc", "coalesce(v_infall, v_max)", "vmax at infall; for a central, the present one (km/s physical)."),
    ("Vpeak", "v_peak", "Largest vmax so far (km/s physical)."),
    ("Vmax@Mpeak", "v_at_m_peak", "vmax when it reached Mpeak (km/s physical)."),
    ("Type", "galaxy_type", "0 for a central, 1 for a satellite, 2 for an orphan."),
]

_SITES = """
CREATE TEMP TABLE export_sites AS
SELECT m.* EXCLUDE (m_bound, v_max), n.* EXCLUDE (snapshot, track_id), scale_factor,
       coalesce(o.last_snapshot, m.snapshot) AS resolved_snapshot, o.carrier_track_id,
       critical_density * virial_overdensity * scale_factor ** 3 AS virial_density,
       coalesce(n.node_id, (SELECT count(*) FROM tree_nodes) - 1
           + row_number() OVER (PARTITION BY n.node_id IS NULL ORDER BY m.snapshot, m.track_id)) AS id
FROM mock_haloes AS m
JOIN snapshots USING (snapshot)
LEFT JOIN tree_nodes AS n USING (snapshot, track_id)
LEFT JOIN orphan_states AS o USING (snapshot, track_id)
WHERE m.central_track_id IN (SELECT track_id FROM export_tracks) AND (galaxy_type < 2 OR $orphans)
"""

_HALOES = f"""
CREATE TEMP TABLE export_haloes AS
WITH placed AS (
    SELECT site.*, s.m_bound, s.v_max, s.sigma_v, s.jx, s.jy, s.jz, s.spin, h.m200m, h.m200c,
           coalesce(h.m_vir, s.m_bound) AS mass,
           coalesce(h.r_vir, cbrt(mass / (4 / 3 * pi() * site.virial_density)))::REAL AS radius,
           coalesce(p.r_s, s.r_max / {_NFW_R_MAX_OVER_R_S})::REAL AS r_s,
           parent.id AS parent_id, nullif(central.id, site.id) AS central_id
    FROM export_sites AS site
    JOIN subhaloes AS s ON s.snapshot = site.resolved_snapshot AND s.track_id = site.track_id
    JOIN export_sites AS central
        ON central.snapshot = site.snapshot AND central.track_id = site.central_track_id
    LEFT JOIN export_sites AS parent ON parent.snapshot = site.snapshot
        AND parent.track_id = coalesce(site.carrier_track_id, s.parent_track_id)
    LEFT JOIN hosts AS h ON h.snapshot = site.snapshot AND h.central_track_id = site.track_id
    LEFT JOIN halo_properties AS p ON p.snapshot = site.snapshot AND p.track_id = site.track_id
), progenitors AS (
    SELECT descendant_id AS id, count(*) AS n_progenitors,
           max(m_bound) FILTER (id > descendant_id + 1)
           / max(m_bound) FILTER (id = descendant_id + 1) AS ratio
    FROM placed GROUP BY descendant_id
)
SELECT own.*, n_progenitors, later.scale_factor AS descendant_scale, later.parent_id AS descendant_parent_id,
       coalesce(own.id = own.descendant_id + 1, true) AS is_main_progenitor,
       max(own.scale_factor) FILTER (ratio > {_MAJOR_MERGER})
           OVER (PARTITION BY own.track_id ORDER BY own.snapshot) AS merger_scale
FROM placed AS own
LEFT JOIN progenitors ON progenitors.id = own.id
LEFT JOIN placed AS later ON later.id = own.descendant_id
ORDER BY own.snapshot, own.track_id
"""


def file_names(run: Run) -> list[str]:
    """Named after the scale factor, to five decimals unless snapshots are closer than that."""
    decimals = 5
    while decimals < 17 and len({f"{scale:.{decimals}f}" for scale in run.scale_factors}) < len(
        run.snapshots
    ):
        decimals += 1
    return [f"hlist_{scale:.{decimals}f}.list" for scale in run.scale_factors]


def write_lists(
    connection: DuckDBPyConnection, run: Run, folder: Path, orphans: bool, advance: Callable[[int], None]
) -> int:
    """Write the sites of mock_haloes whose central is in export_tracks, and return their number."""
    connection.execute(_SITES, {"orphans": bool(orphans)})
    connection.execute(_HALOES)
    values = ", ".join(f'{sql} AS "{name}"' for name, sql, _ in _COLUMNS)
    options = pyarrow.csv.WriteOptions(include_header=False, delimiter=" ")
    count = 0
    for snapshot, scale_factor, name in zip(run.snapshots, run.scale_factors, file_names(run), strict=True):
        connection.execute(
            f"SELECT {values} FROM export_haloes WHERE snapshot = {snapshot:d} ORDER BY track_id"
        )
        with (folder / name).open("wb") as file:
            file.write(_header(run, scale_factor).encode())
            for rows in connection.to_arrow_reader(_ROWS_AT_ONCE):
                pyarrow.csv.write_csv(rows, file, options)
                count += len(rows)
        advance(1)
    return count


def _header(run: Run, scale_factor: float) -> str:
    lines = [
        " ".join(f"{name}({place})" for place, (name, _, _) in enumerate(_COLUMNS)),
        f"a = {scale_factor}",
        f"Omega_M = {run.omega_m}; Omega_L = {run.omega_lambda}; h0 = {run.hubble_param}",
        f"Full box size = {run.box_size} Mpc/h",
        f"Particle mass: {run.particle_mass:.6e} Msun/h",
        "Consistent Trees halo list, written by hbt-db",
        *(f"{name}: {meaning}" for name, _, meaning in _COLUMNS),
    ]
    return "".join(f"#{line}\n" for line in lines)
