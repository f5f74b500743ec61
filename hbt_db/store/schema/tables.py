"""The tables that a trace writes. A unit stands in square brackets at the end of a comment."""

import sqlalchemy as sa

from hbt_db.store.schema.columns import (
    BIG,
    BOOL,
    DOUBLE,
    INT,
    PARTICLE_ID,
    REAL,
    TEXT,
    optional,
    position,
    required,
    snapshot,
    table,
    track_id,
    vector,
)

simulation = table(
    "simulation",
    "One row: what holds for the whole run",
    optional("box_size", DOUBLE, "Side of the periodic box; NULL if there is none [comoving Mpc/h]"),
    required("expanding", BOOL, "Whether the run is cosmological; if not, the scale factor is 1"),
    optional("omega_m", DOUBLE, "Matter density parameter at z = 0"),
    optional("omega_lambda", DOUBLE, "Dark-energy density parameter at z = 0"),
    optional("omega_baryon", DOUBLE, "Baryon density parameter at z = 0"),
    optional("hubble_param", DOUBLE, "The h of the units: H0 / (100 km/s/Mpc) in a cosmological run"),
    required(
        "particle_masses",
        sa.ARRAY(DOUBLE),
        "Element t + 1 is the particle mass of type t; NULL if masses differ or it is absent [Msun/h]",
    ),
    required(
        "softening_comoving",
        sa.ARRAY(DOUBLE),
        "Element t + 1 is the Plummer-equivalent softening of type t [comoving Mpc/h]",
    ),
    required(
        "softening_max_physical",
        sa.ARRAY(DOUBLE),
        "Element t + 1 is the largest softening of type t [physical Mpc/h]",
    ),
    optional(
        "boundary_types",
        sa.ARRAY(INT),
        "The types that are a zoom's low-resolution particles; NULL if not recorded",
    ),
    optional("w0", DOUBLE, "Dark energy has w(a) = w0 + wa (1 - a); -1 for a constant, NULL if not recorded"),
    optional("wa", DOUBLE, "See w0; 0 for a constant, NULL if not recorded"),
    optional("converted_from", TEXT, "The finder whose trees were converted; NULL if hbt-db traced the run"),
    optional("selection", TEXT, "For a subset, its parent and what was selected, as JSON; else NULL"),
    optional(
        "gas_is_mesh", BOOL, "Whether gas is the cells of a fixed mesh, as in RAMSES; NULL if not recorded"
    ),
    optional(
        "mean_separation", DOUBLE, "Mean spacing of the fine dark matter; NULL if unknown [comoving Mpc/h]"
    ),
    optional(
        "resolved_volume",
        DOUBLE,
        "What densities refer to: the box, or the volume that the fine particles of a zoom come from; "
        "NULL if unknown [(comoving Mpc/h)^3]",
    ),
)

warnings = table(
    "warnings",
    "One row per warning that a trace gave about its input",
    required("snapshot", INT, "The snapshot with which it was stored"),
    required("message", TEXT, "The warning, as it was shown"),
)

commands = table(
    "commands",
    "One row per command that wrote to the catalogue",
    required("command_id", INT, "Counts from 1, in order of starting"),
    required("command", TEXT, "The command's name, such as trace, convert, import or measure"),
    required("version", TEXT, "The hbt-db version that ran it"),
    required("started", sa.DateTime, "When it started [UTC]"),
    optional("finished", sa.DateTime, "When it ended; NULL if it was interrupted [UTC]"),
    required("settings", TEXT, "Every setting in force, as JSON"),
    required("inputs", TEXT, "What it read, as JSON; 'run' is the folder of a trace"),
    optional("timings", TEXT, "Time per stage, as JSON [s]"),
)

snapshots = table(
    "snapshots",
    "One row per traced snapshot",
    snapshot(),
    required("scale_factor", DOUBLE, "Scale factor; 1 without expansion"),
    required("redshift", DOUBLE, "Redshift; 0 without expansion"),
    optional("time", DOUBLE, "Age of the universe, or the run's own time without expansion [Gyr]"),
    required("hubble", DOUBLE, "Expansion rate, 100 E(z); 0 without expansion [km/s per physical Mpc/h]"),
    optional("critical_density", DOUBLE, "Critical density [Msun/h per physical (Mpc/h)^3]"),
    optional("virial_overdensity", DOUBLE, "Bryan & Norman's virial density over the critical density"),
    optional("softening", DOUBLE, "Plummer-equivalent softening of dark matter [comoving Mpc/h]"),
    optional("n_particles", BIG, "Particles in the snapshot"),
    optional("n_missing", BIG, "Tracers bound in the previous traced snapshot and absent from this one"),
    optional("n_missing_cores", BIG, "Subhaloes of the previous traced snapshot whose whole core is absent"),
    required("has_all_particle_lists", BOOL, "Whether bound_particles holds every subhalo of the snapshot"),
    optional(
        "comoving_distance",
        DOUBLE,
        "From z = 0; NULL without expansion, and until the trace ends [comoving Mpc/h]",
    ),
)

hosts = table(
    "hosts",
    "One row per friends-of-friends group, even one with no subhalo",
    snapshot(),
    required("host_id", BIG, "The input's own FoF row or label"),
    optional("central_track_id", BIG, "Track of the central; NULL if nothing in the group is bound"),
    required("n_subhaloes", INT, "Resolved subhaloes, the central included"),
    optional("n_particles", BIG, "Members of the group"),
    optional("m_fof", DOUBLE, "Mass of the members [Msun/h]"),
    *position("Position of the central, else the members' centre of mass"),
    *vector("v", "Mass-weighted mean peculiar velocity of the members", "km/s"),
    optional("m200c", DOUBLE, "All mass inside r200c; NULL without a central or such a sphere [Msun/h]"),
    optional("r200c", REAL, "Radius about the central at 200 times the critical density [comoving Mpc/h]"),
    optional("m200m", DOUBLE, "All mass inside r200m [Msun/h]"),
    optional("r200m", REAL, "Radius about the central at 200 times the mean density [comoving Mpc/h]"),
    optional("m_vir", DOUBLE, "All mass inside r_vir [Msun/h]"),
    optional("r_vir", REAL, "Radius about the central at Bryan & Norman's density [comoving Mpc/h]"),
)

subhaloes = table(
    "subhaloes",
    "One row per resolved subhalo in a snapshot",
    snapshot(),
    track_id(),
    optional("host_id", BIG, "Its FoF group; NULL for a quasi-halo"),
    required("rank", INT, "0 for a central or quasi-halo; satellites count from 1 by falling bound mass"),
    optional("parent_track_id", BIG, "The subhalo whose satellite it is; NULL at rank 0"),
    required("depth", INT, "0 at rank 0, 1 for the central's satellites, 2 for sat-of-sats, and so on"),
    optional("n_bound", BIG, "Bound particles, none of which is bound to another subhalo"),
    required("m_bound", DOUBLE, "Their mass [Msun/h]"),
    *position("Position of the most bound particle"),
    *vector("v", "Mass-weighted mean peculiar velocity of the bound particles", "km/s"),
    optional("v_max", REAL, "Peak circular velocity, beyond the softening and 5 particles [km/s]"),
    optional("r_max", REAL, "Radius of v_max [comoving Mpc/h]"),
    optional("r_half", REAL, "Radius holding half of the bound mass [comoving Mpc/h]"),
    optional("most_bound_id", PARTICLE_ID, "ID of the most bound particle of a tracer type"),
    required("m_peak", DOUBLE, "Largest m_bound of the track so far [Msun/h]"),
    optional("v_peak", REAL, "Largest v_max of the track so far [km/s]"),
    *vector("j", "Specific angular momentum about the centre of mass", "physical Mpc/h km/s", nullable=True),
    optional("spin", REAL, "Peebles's spin parameter of the bound particles"),
    optional("sigma_v", REAL, "One-dimensional velocity dispersion, Hubble flow included [km/s]"),
    optional("kinetic_energy", REAL, "Kinetic energy per unit mass, Hubble flow included [(km/s)^2]"),
    optional("potential_energy", REAL, "Self-potential energy per unit mass; negative [(km/s)^2]"),
    optional("b_to_a", REAL, "Middle over major axis, from the bound particles' second moments"),
    optional("c_to_a", REAL, "Minor over major axis, likewise"),
    optional("n_bound_by_type", sa.ARRAY(BIG), "Element t + 1 counts the bound particles of type t"),
    optional("m_bound_by_type", sa.ARRAY(DOUBLE), "Element t + 1 is the bound mass of type t [Msun/h]"),
    optional(
        "m_boundary",
        DOUBLE,
        "Bound mass in a zoom's low-resolution particles; NULL if format 1 left that open [Msun/h]",
    ),
    optional(
        "spin_is_limit",
        BOOL,
        "Whether the total energy is not negative, so that spin is only a rough measure",
    ),
)

sources = table(
    "sources",
    "One row per subhalo: the candidate particles it takes to the next snapshot",
    snapshot(),
    track_id(),
    required("n_source", BIG, "Particles in the source; what its satellites lend it is not counted"),
    required("core_fraction", DOUBLE, "CoreFrac for its next unbinding"),
    required("n_reserve", BIG, "Particles in the reserve, its next source; 0 if it has none yet"),
    required("replaced_snapshot", INT, "When the source was last replaced; a central's is every snapshot"),
)

sat_of_sat = table(
    "sat_of_sat",
    "One row per satellite and each of its ancestors in the host",
    snapshot(),
    track_id(),
    required("ancestor_track_id", BIG, "A subhalo above it in the hierarchy, the central included"),
    required("levels", INT, "1 for its parent, 2 for the parent's parent, and so on"),
)

links = table(
    "links",
    "One row per edge of the merger graph",
    snapshot(),
    track_id(),
    required("descendant_snapshot", INT, "Snapshot of the descendant; after a gap, not the next one"),
    required("descendant_track_id", BIG, "Track of the descendant"),
    required("kind", TEXT, "main (the same track), merger (the track ends) or splinter (a track starts)"),
    optional("n_shared", BIG, "Particles bound to both ends; across a gap, only the core is counted"),
)

bound_particles = table(
    "bound_particles",
    "One row per subhalo whose particle list is kept",
    snapshot(),
    track_id(),
    required("particle_ids", sa.ARRAY(PARTICLE_ID), "IDs of the bound particles, most bound first"),
)

orphans = table(
    "orphans",
    "One row per sunk or disrupted track in each later snapshot, until it revives",
    snapshot(),
    track_id(),
    optional("host_id", BIG, "FoF group of its particle; NULL if in none"),
    optional("most_bound_id", PARTICLE_ID, "The particle: the most bound one when last resolved"),
    *position("Position of the particle, or NULL while it is missing", nullable=True),
    *vector("v", "Its peculiar velocity", "km/s", nullable=True),
    optional("carrier_track_id", BIG, "The subhalo that binds it, else its host's central, else NULL"),
)

events = table(
    "events",
    "One row per turning point of a track",
    required("snapshot", INT, "The first snapshot that shows the change"),
    track_id(),
    required(
        "kind",
        TEXT,
        "birth, infall, ejection, host_change, central_swap, sinking, disruption or revival",
    ),
    optional(
        "other_track_id",
        BIG,
        "The track it split from, the central it joined, left or swapped with, or its descendant",
    ),
)

tracks = table(
    "tracks",
    "One row per subhalo's life; derived when a trace ends",
    track_id(),
    required("birth_snapshot", INT, "First snapshot in which it is resolved"),
    required("last_snapshot", INT, "Last snapshot in which it is resolved"),
    required("fate", TEXT, "alive, sunk or disrupted"),
    required(
        "origin",
        TEXT,
        "halo (a new FoF group), splinter (split from another track) or phase_space (found as a satellite)",
    ),
    optional("origin_track_id", BIG, "The track a splinter split from"),
    optional("descendant_track_id", BIG, "The track it merged into"),
    required("n_snapshots", INT, "Snapshots in which it is resolved"),
    optional("first_infall_snapshot", INT, "First snapshot as a satellite"),
    optional("last_isolation_snapshot", INT, "Last snapshot at rank 0"),
    required("m_peak", DOUBLE, "Largest m_bound of its life [Msun/h]"),
    required("m_peak_snapshot", INT, "When it first reached m_peak"),
    optional("v_peak", REAL, "Largest v_max of its life [km/s]"),
    optional("v_peak_snapshot", INT, "When it first reached v_peak"),
    optional(
        "peak_is_limit",
        BOOL,
        "Whether it was first found as a satellite, perhaps stripped already, so that its peaks are lower "
        "limits",
    ),
)

stretches = table(
    "_stretches",
    "Private: one row per part of a track without a gap or a merger; tree_nodes expands them",
    track_id(),
    required("last_snapshot", INT, "Snapshot of its latest node"),
    required("last_step", INT, "Place of that among the traced snapshots, from 1"),
    required("n_nodes", INT, "Its nodes, which are numbered back in time"),
    required("latest_id", BIG, "The node_id of its latest node"),
    optional("descendant_id", BIG, "Of that node, as in tree_nodes"),
    optional("next_progenitor_id", BIG, "Of that node, as in tree_nodes"),
    required("last_progenitor_id", BIG, "As in tree_nodes"),
    required("main_leaf_id", BIG, "As in tree_nodes"),
    required("root_id", BIG, "As in tree_nodes"),
    required("forest_id", BIG, "As in tree_nodes"),
    required("last_mass", DOUBLE, "The last m_bound of the track, which orders progenitors [Msun/h]"),
    required("neighbour_track_id", BIG, "The lowest track that shared hosts connect with the track"),
)

indexed = table(
    "_indexed", "Private: one row, the last snapshot that tracks and tree_nodes include", snapshot()
)

undone_links = table(
    "_undone_links",
    "Private: one row per merger link that a revival removed, and that rewind may put back",
    required("snapshot", INT, "As in links"),
    required("track_id", BIG, "As in links"),
    required("descendant_snapshot", INT, "As in links"),
    required("descendant_track_id", BIG, "As in links"),
    required("n_shared", BIG, "As in links"),
    required("revival_snapshot", INT, "When the track revived"),
)

resume_state = table(
    "_resume_state",
    "Private: what the trace needs to go on from a snapshot",
    snapshot(),
    required("name", TEXT, "What the piece holds"),
    required("piece", INT, "Counts from 0 within a name"),
    required("content", sa.LargeBinary, "Packed arrays"),
)
