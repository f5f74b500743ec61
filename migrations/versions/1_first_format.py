"""The first format: every table."""

import sqlalchemy as sa
from alembic import op
from duckdb_sqlalchemy.datatypes import UBigInteger

revision = "1"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "simulation",
        sa.Column(
            "box_size",
            sa.Double,
            nullable=True,
            comment="Side of the periodic box; NULL if there is none [comoving Mpc/h]",
        ),
        sa.Column(
            "expanding",
            sa.Boolean,
            nullable=False,
            comment="Whether the run is cosmological; if not, the scale factor is 1",
        ),
        sa.Column("omega_m", sa.Double, nullable=True, comment="Matter density parameter at z = 0"),
        sa.Column("omega_lambda", sa.Double, nullable=True, comment="Dark-energy density parameter at z = 0"),
        sa.Column("omega_baryon", sa.Double, nullable=True, comment="Baryon density parameter at z = 0"),
        sa.Column(
            "hubble_param",
            sa.Double,
            nullable=False,
            comment="The h of the units: H0 / (100 km/s/Mpc) in a cosmological run",
        ),
        sa.Column(
            "particle_masses",
            sa.ARRAY(sa.Double),
            nullable=False,
            comment="Element t + 1 is the particle mass of type t; NULL if masses differ or it is absent [Msun/h]",
        ),
        sa.Column(
            "softening_comoving",
            sa.ARRAY(sa.Double),
            nullable=False,
            comment="Element t + 1 is the Plummer-equivalent softening of type t [comoving Mpc/h]",
        ),
        sa.Column(
            "softening_max_physical",
            sa.ARRAY(sa.Double),
            nullable=False,
            comment="Element t + 1 is the largest softening of type t [physical Mpc/h]",
        ),
        comment="One row: what holds for the whole run",
    )
    op.create_table(
        "commands",
        sa.Column("command_id", sa.Integer, nullable=False, comment="Counts from 1, in order of starting"),
        sa.Column("command", sa.String, nullable=False, comment="trace, import, match, measure or migrate"),
        sa.Column("version", sa.String, nullable=False, comment="The hbt-db version that ran it"),
        sa.Column("started", sa.DateTime, nullable=False, comment="When it started [UTC]"),
        sa.Column(
            "finished", sa.DateTime, nullable=True, comment="When it ended; NULL if it was interrupted [UTC]"
        ),
        sa.Column("settings", sa.String, nullable=False, comment="Every setting in force, as JSON"),
        sa.Column(
            "inputs",
            sa.String,
            nullable=False,
            comment="What it read, as JSON; 'run' is the folder of a trace",
        ),
        sa.Column("timings", sa.String, nullable=True, comment="Time per stage, as JSON [s]"),
        comment="One row per command that wrote to the catalogue",
    )
    op.create_table(
        "snapshots",
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column("scale_factor", sa.Double, nullable=False, comment="Scale factor; 1 without expansion"),
        sa.Column("redshift", sa.Double, nullable=False, comment="Redshift; 0 without expansion"),
        sa.Column(
            "time",
            sa.Double,
            nullable=False,
            comment="Age of the universe, or the run's own time without expansion [Gyr]",
        ),
        sa.Column(
            "hubble",
            sa.Double,
            nullable=False,
            comment="Expansion rate, 100 E(z); 0 without expansion [km/s per physical Mpc/h]",
        ),
        sa.Column(
            "critical_density",
            sa.Double,
            nullable=True,
            comment="Critical density [Msun/h per physical (Mpc/h)^3]",
        ),
        sa.Column(
            "virial_overdensity",
            sa.Double,
            nullable=True,
            comment="Bryan & Norman's virial density over the critical density",
        ),
        sa.Column(
            "softening",
            sa.Double,
            nullable=False,
            comment="Plummer-equivalent softening of dark matter [comoving Mpc/h]",
        ),
        sa.Column("n_particles", sa.BigInteger, nullable=False, comment="Particles in the snapshot"),
        sa.Column(
            "n_missing",
            sa.BigInteger,
            nullable=False,
            comment="Tracers bound in the previous traced snapshot and absent from this one",
        ),
        sa.Column(
            "n_missing_cores",
            sa.BigInteger,
            nullable=False,
            comment="Subhaloes of the previous traced snapshot whose whole core is absent",
        ),
        sa.Column(
            "has_all_particle_lists",
            sa.Boolean,
            nullable=False,
            comment="Whether bound_particles holds every subhalo of the snapshot",
        ),
        comment="One row per traced snapshot",
    )
    op.create_table(
        "hosts",
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column("host_id", sa.BigInteger, nullable=False, comment="The input's own FoF row or label"),
        sa.Column(
            "central_track_id",
            sa.BigInteger,
            nullable=True,
            comment="Track of the central; NULL if nothing in the group is bound",
        ),
        sa.Column(
            "n_subhaloes", sa.Integer, nullable=False, comment="Resolved subhaloes, the central included"
        ),
        sa.Column("n_particles", sa.BigInteger, nullable=False, comment="Members of the group"),
        sa.Column("m_fof", sa.Double, nullable=False, comment="Mass of the members [Msun/h]"),
        sa.Column(
            "x",
            sa.REAL,
            nullable=False,
            comment="Position of the central, else the members' centre of mass, x component [comoving Mpc/h]",
        ),
        sa.Column(
            "y",
            sa.REAL,
            nullable=False,
            comment="Position of the central, else the members' centre of mass, y component [comoving Mpc/h]",
        ),
        sa.Column(
            "z",
            sa.REAL,
            nullable=False,
            comment="Position of the central, else the members' centre of mass, z component [comoving Mpc/h]",
        ),
        sa.Column(
            "vx",
            sa.REAL,
            nullable=False,
            comment="Mass-weighted mean peculiar velocity of the members, x component [km/s]",
        ),
        sa.Column(
            "vy",
            sa.REAL,
            nullable=False,
            comment="Mass-weighted mean peculiar velocity of the members, y component [km/s]",
        ),
        sa.Column(
            "vz",
            sa.REAL,
            nullable=False,
            comment="Mass-weighted mean peculiar velocity of the members, z component [km/s]",
        ),
        sa.Column(
            "m200c",
            sa.Double,
            nullable=True,
            comment="All mass inside r200c; NULL without a central or such a sphere [Msun/h]",
        ),
        sa.Column(
            "r200c",
            sa.REAL,
            nullable=True,
            comment="Radius about the central at 200 times the critical density [comoving Mpc/h]",
        ),
        sa.Column("m200m", sa.Double, nullable=True, comment="All mass inside r200m [Msun/h]"),
        sa.Column(
            "r200m",
            sa.REAL,
            nullable=True,
            comment="Radius about the central at 200 times the mean density [comoving Mpc/h]",
        ),
        sa.Column("m_vir", sa.Double, nullable=True, comment="All mass inside r_vir [Msun/h]"),
        sa.Column(
            "r_vir",
            sa.REAL,
            nullable=True,
            comment="Radius about the central at Bryan & Norman's density [comoving Mpc/h]",
        ),
        comment="One row per friends-of-friends group, even one with no subhalo",
    )
    op.create_table(
        "subhaloes",
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column(
            "track_id", sa.BigInteger, nullable=False, comment="The subhalo's track, which it keeps for life"
        ),
        sa.Column("host_id", sa.BigInteger, nullable=True, comment="Its FoF group; NULL for a quasi-halo"),
        sa.Column(
            "rank",
            sa.Integer,
            nullable=False,
            comment="0 for a central or quasi-halo; satellites count from 1 by falling bound mass",
        ),
        sa.Column(
            "parent_track_id",
            sa.BigInteger,
            nullable=True,
            comment="The subhalo whose satellite it is; NULL at rank 0",
        ),
        sa.Column(
            "depth",
            sa.Integer,
            nullable=False,
            comment="0 at rank 0, 1 for the central's satellites, 2 for sat-of-sats, and so on",
        ),
        sa.Column(
            "n_bound",
            sa.BigInteger,
            nullable=False,
            comment="Bound particles, none of which is bound to another subhalo",
        ),
        sa.Column("m_bound", sa.Double, nullable=False, comment="Their mass [Msun/h]"),
        sa.Column(
            "x",
            sa.REAL,
            nullable=False,
            comment="Position of the most bound particle, x component [comoving Mpc/h]",
        ),
        sa.Column(
            "y",
            sa.REAL,
            nullable=False,
            comment="Position of the most bound particle, y component [comoving Mpc/h]",
        ),
        sa.Column(
            "z",
            sa.REAL,
            nullable=False,
            comment="Position of the most bound particle, z component [comoving Mpc/h]",
        ),
        sa.Column(
            "vx",
            sa.REAL,
            nullable=False,
            comment="Mass-weighted mean peculiar velocity of the bound particles, x component [km/s]",
        ),
        sa.Column(
            "vy",
            sa.REAL,
            nullable=False,
            comment="Mass-weighted mean peculiar velocity of the bound particles, y component [km/s]",
        ),
        sa.Column(
            "vz",
            sa.REAL,
            nullable=False,
            comment="Mass-weighted mean peculiar velocity of the bound particles, z component [km/s]",
        ),
        sa.Column(
            "v_max",
            sa.REAL,
            nullable=False,
            comment="Peak circular velocity, beyond the softening and 5 particles [km/s]",
        ),
        sa.Column("r_max", sa.REAL, nullable=False, comment="Radius of v_max [comoving Mpc/h]"),
        sa.Column(
            "r_half",
            sa.REAL,
            nullable=False,
            comment="Radius holding half of the bound mass [comoving Mpc/h]",
        ),
        sa.Column(
            "most_bound_id",
            UBigInteger,
            nullable=False,
            comment="ID of the most bound particle of a tracer type",
        ),
        sa.Column(
            "m_peak", sa.Double, nullable=False, comment="Largest m_bound of the track so far [Msun/h]"
        ),
        sa.Column("v_peak", sa.REAL, nullable=False, comment="Largest v_max of the track so far [km/s]"),
        sa.Column(
            "jx",
            sa.REAL,
            nullable=False,
            comment="Specific angular momentum about the centre of mass, x component [physical Mpc/h km/s]",
        ),
        sa.Column(
            "jy",
            sa.REAL,
            nullable=False,
            comment="Specific angular momentum about the centre of mass, y component [physical Mpc/h km/s]",
        ),
        sa.Column(
            "jz",
            sa.REAL,
            nullable=False,
            comment="Specific angular momentum about the centre of mass, z component [physical Mpc/h km/s]",
        ),
        sa.Column("spin", sa.REAL, nullable=False, comment="Peebles's spin parameter of the bound particles"),
        sa.Column(
            "sigma_v",
            sa.REAL,
            nullable=False,
            comment="One-dimensional velocity dispersion, Hubble flow included [km/s]",
        ),
        sa.Column(
            "kinetic_energy",
            sa.REAL,
            nullable=False,
            comment="Kinetic energy per unit mass, Hubble flow included [(km/s)^2]",
        ),
        sa.Column(
            "potential_energy",
            sa.REAL,
            nullable=False,
            comment="Self-potential energy per unit mass; negative [(km/s)^2]",
        ),
        sa.Column(
            "b_to_a",
            sa.REAL,
            nullable=True,
            comment="Middle over major axis, from the bound particles' second moments",
        ),
        sa.Column("c_to_a", sa.REAL, nullable=True, comment="Minor over major axis, likewise"),
        sa.Column(
            "n_bound_by_type",
            sa.ARRAY(sa.BigInteger),
            nullable=False,
            comment="Element t + 1 counts the bound particles of type t",
        ),
        sa.Column(
            "m_bound_by_type",
            sa.ARRAY(sa.Double),
            nullable=False,
            comment="Element t + 1 is the bound mass of type t [Msun/h]",
        ),
        comment="One row per resolved subhalo in a snapshot",
    )
    op.create_table(
        "sources",
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column(
            "track_id", sa.BigInteger, nullable=False, comment="The subhalo's track, which it keeps for life"
        ),
        sa.Column(
            "n_source",
            sa.BigInteger,
            nullable=False,
            comment="Particles in the source; what its satellites lend it is not counted",
        ),
        sa.Column("core_fraction", sa.Double, nullable=False, comment="CoreFrac for its next unbinding"),
        sa.Column(
            "n_reserve",
            sa.BigInteger,
            nullable=False,
            comment="Particles in the reserve, its next source; 0 if it has none yet",
        ),
        sa.Column(
            "replaced_snapshot",
            sa.Integer,
            nullable=False,
            comment="When the source was last replaced; a central's is every snapshot",
        ),
        comment="One row per subhalo: the candidate particles it takes to the next snapshot",
    )
    op.create_table(
        "sat_of_sat",
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column(
            "track_id", sa.BigInteger, nullable=False, comment="The subhalo's track, which it keeps for life"
        ),
        sa.Column(
            "ancestor_track_id",
            sa.BigInteger,
            nullable=False,
            comment="A subhalo above it in the hierarchy, the central included",
        ),
        sa.Column(
            "levels",
            sa.Integer,
            nullable=False,
            comment="1 for its parent, 2 for the parent's parent, and so on",
        ),
        comment="One row per satellite and each of its ancestors in the host",
    )
    op.create_table(
        "links",
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column(
            "track_id", sa.BigInteger, nullable=False, comment="The subhalo's track, which it keeps for life"
        ),
        sa.Column(
            "descendant_snapshot",
            sa.Integer,
            nullable=False,
            comment="Snapshot of the descendant; after a gap, not the next one",
        ),
        sa.Column("descendant_track_id", sa.BigInteger, nullable=False, comment="Track of the descendant"),
        sa.Column(
            "kind",
            sa.String,
            nullable=False,
            comment="main (the same track), merger (the track ends) or splinter (a track starts)",
        ),
        sa.Column(
            "n_shared",
            sa.BigInteger,
            nullable=False,
            comment="Particles bound to both ends; across a gap, only the core is counted",
        ),
        comment="One row per edge of the merger graph",
    )
    op.create_table(
        "bound_particles",
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column(
            "track_id", sa.BigInteger, nullable=False, comment="The subhalo's track, which it keeps for life"
        ),
        sa.Column(
            "particle_ids",
            sa.ARRAY(UBigInteger),
            nullable=False,
            comment="IDs of the bound particles, most bound first",
        ),
        comment="One row per subhalo whose particle list is kept",
    )
    op.create_table(
        "orphans",
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column(
            "track_id", sa.BigInteger, nullable=False, comment="The subhalo's track, which it keeps for life"
        ),
        sa.Column(
            "host_id", sa.BigInteger, nullable=True, comment="FoF group of its particle; NULL if in none"
        ),
        sa.Column(
            "most_bound_id",
            UBigInteger,
            nullable=False,
            comment="The particle: the most bound one when last resolved",
        ),
        sa.Column(
            "x",
            sa.REAL,
            nullable=True,
            comment="Its position; NULL if it is missing from the snapshot, x component [comoving Mpc/h]",
        ),
        sa.Column(
            "y",
            sa.REAL,
            nullable=True,
            comment="Its position; NULL if it is missing from the snapshot, y component [comoving Mpc/h]",
        ),
        sa.Column(
            "z",
            sa.REAL,
            nullable=True,
            comment="Its position; NULL if it is missing from the snapshot, z component [comoving Mpc/h]",
        ),
        sa.Column("vx", sa.REAL, nullable=True, comment="Its peculiar velocity, x component [km/s]"),
        sa.Column("vy", sa.REAL, nullable=True, comment="Its peculiar velocity, y component [km/s]"),
        sa.Column("vz", sa.REAL, nullable=True, comment="Its peculiar velocity, z component [km/s]"),
        sa.Column(
            "carrier_track_id",
            sa.BigInteger,
            nullable=True,
            comment="The subhalo that binds it, else its host's central, else NULL",
        ),
        comment="One row per sunk or disrupted track in each later snapshot, until it revives",
    )
    op.create_table(
        "events",
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The first snapshot that shows the change"),
        sa.Column(
            "track_id", sa.BigInteger, nullable=False, comment="The subhalo's track, which it keeps for life"
        ),
        sa.Column(
            "kind",
            sa.String,
            nullable=False,
            comment="birth, infall, ejection, host_change, central_swap, sinking, disruption or revival",
        ),
        sa.Column(
            "other_track_id",
            sa.BigInteger,
            nullable=True,
            comment="The track it split from, the central it joined, left or swapped with, or its descendant",
        ),
        comment="One row per turning point of a track",
    )
    op.create_table(
        "tracks",
        sa.Column(
            "track_id", sa.BigInteger, nullable=False, comment="The subhalo's track, which it keeps for life"
        ),
        sa.Column(
            "birth_snapshot", sa.Integer, nullable=False, comment="First snapshot in which it is resolved"
        ),
        sa.Column(
            "last_snapshot", sa.Integer, nullable=False, comment="Last snapshot in which it is resolved"
        ),
        sa.Column("fate", sa.String, nullable=False, comment="alive, sunk or disrupted"),
        sa.Column(
            "origin",
            sa.String,
            nullable=False,
            comment="halo (a new FoF group) or splinter (split from another track)",
        ),
        sa.Column("origin_track_id", sa.BigInteger, nullable=True, comment="The track a splinter split from"),
        sa.Column("descendant_track_id", sa.BigInteger, nullable=True, comment="The track it merged into"),
        sa.Column("n_snapshots", sa.Integer, nullable=False, comment="Snapshots in which it is resolved"),
        sa.Column(
            "first_infall_snapshot", sa.Integer, nullable=True, comment="First snapshot as a satellite"
        ),
        sa.Column("last_isolation_snapshot", sa.Integer, nullable=True, comment="Last snapshot at rank 0"),
        sa.Column("m_peak", sa.Double, nullable=False, comment="Largest m_bound of its life [Msun/h]"),
        sa.Column("m_peak_snapshot", sa.Integer, nullable=False, comment="When it first reached m_peak"),
        sa.Column("v_peak", sa.REAL, nullable=False, comment="Largest v_max of its life [km/s]"),
        sa.Column("v_peak_snapshot", sa.Integer, nullable=False, comment="When it first reached v_peak"),
        comment="One row per subhalo's life; derived when a trace ends",
    )
    op.create_table(
        "tree_nodes",
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column(
            "track_id", sa.BigInteger, nullable=False, comment="The subhalo's track, which it keeps for life"
        ),
        sa.Column(
            "node_id",
            sa.BigInteger,
            nullable=False,
            comment="Depth-first number: a node, then each progenitor's subtree in turn",
        ),
        sa.Column(
            "descendant_id",
            sa.BigInteger,
            nullable=True,
            comment="Node at the end of its main or merger link",
        ),
        sa.Column(
            "first_progenitor_id",
            sa.BigInteger,
            nullable=True,
            comment="Its main progenitor, which is node_id + 1",
        ),
        sa.Column(
            "next_progenitor_id",
            sa.BigInteger,
            nullable=True,
            comment="The next progenitor of the same descendant",
        ),
        sa.Column(
            "last_progenitor_id",
            sa.BigInteger,
            nullable=False,
            comment="Its subtree is the nodes from node_id to this one",
        ),
        sa.Column(
            "main_leaf_id",
            sa.BigInteger,
            nullable=False,
            comment="Its main branch is the nodes from node_id to this one",
        ),
        sa.Column("root_id", sa.BigInteger, nullable=False, comment="The end of its chain of descendants"),
        sa.Column(
            "forest_id",
            sa.BigInteger,
            nullable=False,
            comment="Lowest node_id of the trees that ever share a host with it",
        ),
        comment="One row per subhalo, in depth-first order; derived when a trace ends, so IDs change if it is extended",
    )
    op.create_table(
        "_branches",
        sa.Column("node_id", sa.BigInteger, nullable=False, comment="As in tree_nodes"),
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column(
            "track_id", sa.BigInteger, nullable=False, comment="The subhalo's track, which it keeps for life"
        ),
        sa.Column("host_id", sa.BigInteger, nullable=True, comment="As in subhaloes"),
        sa.Column("rank", sa.Integer, nullable=False, comment="As in subhaloes"),
        sa.Column("parent_track_id", sa.BigInteger, nullable=True, comment="As in subhaloes"),
        sa.Column("n_bound", sa.BigInteger, nullable=False, comment="As in subhaloes"),
        sa.Column("m_bound", sa.Double, nullable=False, comment="As in subhaloes [Msun/h]"),
        sa.Column("v_max", sa.REAL, nullable=False, comment="As in subhaloes [km/s]"),
        sa.Column("r_half", sa.REAL, nullable=False, comment="As in subhaloes [comoving Mpc/h]"),
        sa.Column("central_track_id", sa.BigInteger, nullable=True, comment="As in hosts"),
        sa.Column("host_m200c", sa.Double, nullable=True, comment="As in hosts [Msun/h]"),
        sa.Column("host_r200c", sa.REAL, nullable=True, comment="As in hosts [comoving Mpc/h]"),
        sa.Column(
            "distance", sa.Double, nullable=True, comment="From the centre of its host [comoving Mpc/h]"
        ),
        sa.Column("n_source", sa.BigInteger, nullable=True, comment="As in sources"),
        comment="Private: what the queries of branches and trees show, in depth-first order; derived with tree_nodes",
    )
    op.create_table(
        "_branch_ends",
        sa.Column(
            "track_id", sa.BigInteger, nullable=False, comment="The subhalo's track, which it keeps for life"
        ),
        sa.Column(
            "latest_id", sa.BigInteger, nullable=False, comment="Its last node, which has the lowest ID"
        ),
        sa.Column("earliest_id", sa.BigInteger, nullable=False, comment="Its first node"),
        comment="Private: the range of node IDs that each track has; derived with tree_nodes",
    )
    op.create_table(
        "_resume_state",
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column("name", sa.String, nullable=False, comment="What the piece holds"),
        sa.Column("piece", sa.Integer, nullable=False, comment="Counts from 0 within a name"),
        sa.Column("content", sa.LargeBinary, nullable=False, comment="Packed arrays"),
        comment="Private: what the next snapshot needs, replaced each snapshot",
    )
    op.create_table(
        "external_snapshots",
        sa.Column("finder", sa.String, nullable=False, comment="The label given at import"),
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column("format", sa.String, nullable=False, comment="subfind, hbt-plus or hbt-db"),
        sa.Column(
            "source_snapshot",
            sa.Integer,
            nullable=False,
            comment="The finder's own number for the snapshot, paired by time",
        ),
        sa.Column(
            "same_run",
            sa.Boolean,
            nullable=False,
            comment="False for a twin run, whose particles lie elsewhere than ours",
        ),
        sa.Column(
            "has_all_particle_lists",
            sa.Boolean,
            nullable=False,
            comment="Whether external_particles holds each of its subhaloes",
        ),
        sa.Column(
            "has_links", sa.Boolean, nullable=False, comment="Whether the finder's trees were imported"
        ),
        comment="One row per imported finder and snapshot, even one with no subhalo",
    )
    op.create_table(
        "external_hosts",
        sa.Column("finder", sa.String, nullable=False, comment="The label given at import"),
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column("host_id", sa.BigInteger, nullable=False, comment="The finder's own FoF row or label"),
        sa.Column(
            "central_subhalo_id", sa.BigInteger, nullable=False, comment="The subhalo_id of its central"
        ),
        sa.Column(
            "x", sa.REAL, nullable=False, comment="Position of the central, x component [comoving Mpc/h]"
        ),
        sa.Column(
            "y", sa.REAL, nullable=False, comment="Position of the central, y component [comoving Mpc/h]"
        ),
        sa.Column(
            "z", sa.REAL, nullable=False, comment="Position of the central, z component [comoving Mpc/h]"
        ),
        sa.Column("n_particles", sa.BigInteger, nullable=True, comment="Members of the group"),
        sa.Column("m_fof", sa.Double, nullable=True, comment="Mass of the members [Msun/h]"),
        sa.Column("m200c", sa.Double, nullable=True, comment="All mass inside r200c [Msun/h]"),
        sa.Column(
            "r200c",
            sa.REAL,
            nullable=True,
            comment="Radius at 200 times the critical density [comoving Mpc/h]",
        ),
        sa.Column("m200m", sa.Double, nullable=True, comment="All mass inside r200m [Msun/h]"),
        sa.Column(
            "r200m", sa.REAL, nullable=True, comment="Radius at 200 times the mean density [comoving Mpc/h]"
        ),
        sa.Column("m_vir", sa.Double, nullable=True, comment="All mass inside r_vir [Msun/h]"),
        sa.Column(
            "r_vir", sa.REAL, nullable=True, comment="Radius at Bryan & Norman's density [comoving Mpc/h]"
        ),
        comment="One row per group in which an imported finder has a central; HBT+ stores no groups, and gets ours",
    )
    op.create_table(
        "external_subhaloes",
        sa.Column("finder", sa.String, nullable=False, comment="The label given at import"),
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column(
            "subhalo_id",
            sa.BigInteger,
            nullable=False,
            comment="Its row in the finder's catalogue; the track, for hbt-db's own",
        ),
        sa.Column(
            "track_id",
            sa.BigInteger,
            nullable=True,
            comment="The finder's own track, else its main branch; NULL without trees",
        ),
        sa.Column(
            "host_id",
            sa.BigInteger,
            nullable=True,
            comment="Its group in external_hosts; NULL if it has none",
        ),
        sa.Column(
            "rank",
            sa.Integer,
            nullable=False,
            comment="0 for a central or hostless subhalo; satellites count from 1",
        ),
        sa.Column("n_bound", sa.BigInteger, nullable=False, comment="Bound particles"),
        sa.Column("m_bound", sa.Double, nullable=False, comment="Their mass [Msun/h]"),
        sa.Column("x", sa.REAL, nullable=False, comment="The finder's centre, x component [comoving Mpc/h]"),
        sa.Column("y", sa.REAL, nullable=False, comment="The finder's centre, y component [comoving Mpc/h]"),
        sa.Column("z", sa.REAL, nullable=False, comment="The finder's centre, z component [comoving Mpc/h]"),
        sa.Column("vx", sa.REAL, nullable=False, comment="Mean peculiar velocity, x component [km/s]"),
        sa.Column("vy", sa.REAL, nullable=False, comment="Mean peculiar velocity, y component [km/s]"),
        sa.Column("vz", sa.REAL, nullable=False, comment="Mean peculiar velocity, z component [km/s]"),
        sa.Column("v_max", sa.REAL, nullable=True, comment="Peak circular velocity [km/s]"),
        sa.Column("r_max", sa.REAL, nullable=True, comment="Radius of v_max [comoving Mpc/h]"),
        sa.Column(
            "r_half", sa.REAL, nullable=True, comment="Radius holding half of the bound mass [comoving Mpc/h]"
        ),
        sa.Column("most_bound_id", UBigInteger, nullable=True, comment="ID of the most bound particle"),
        sa.Column(
            "m_peak",
            sa.Double,
            nullable=True,
            comment="Largest m_bound of the track so far; NULL without trees [Msun/h]",
        ),
        sa.Column(
            "v_peak",
            sa.REAL,
            nullable=True,
            comment="Largest v_max of the track so far; NULL without trees [km/s]",
        ),
        comment="One row per resolved subhalo of an imported finder in a snapshot",
    )
    op.create_table(
        "external_particles",
        sa.Column("finder", sa.String, nullable=False, comment="The label given at import"),
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column(
            "subhalo_id",
            sa.BigInteger,
            nullable=False,
            comment="Its row in the finder's catalogue; the track, for hbt-db's own",
        ),
        sa.Column(
            "track_id",
            sa.BigInteger,
            nullable=True,
            comment="The finder's own track, else its main branch; NULL without trees",
        ),
        sa.Column(
            "particle_ids",
            sa.ARRAY(UBigInteger),
            nullable=False,
            comment="IDs of the bound particles, most bound first",
        ),
        comment="One row per imported subhalo that came with a particle list",
    )
    op.create_table(
        "external_links",
        sa.Column("finder", sa.String, nullable=False, comment="The label given at import"),
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column(
            "subhalo_id",
            sa.BigInteger,
            nullable=False,
            comment="Its row in the finder's catalogue; the track, for hbt-db's own",
        ),
        sa.Column(
            "track_id",
            sa.BigInteger,
            nullable=True,
            comment="The finder's own track, else its main branch; NULL without trees",
        ),
        sa.Column(
            "descendant_snapshot",
            sa.Integer,
            nullable=False,
            comment="Snapshot of the descendant; after a gap, not the next one",
        ),
        sa.Column(
            "descendant_subhalo_id", sa.BigInteger, nullable=False, comment="The subhalo_id of the descendant"
        ),
        sa.Column("descendant_track_id", sa.BigInteger, nullable=False, comment="Track of the descendant"),
        sa.Column(
            "kind",
            sa.String,
            nullable=False,
            comment="main (the same track), merger (the track ends) or splinter (a track starts)",
        ),
        comment="One row per edge of an imported finder's merger graph",
    )
    op.create_table(
        "matches",
        sa.Column("finder", sa.String, nullable=False, comment="The label given at import"),
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column(
            "side", sa.String, nullable=False, comment="Whose subhalo the row is about: own or external"
        ),
        sa.Column(
            "track_id",
            sa.BigInteger,
            nullable=True,
            comment="Our subhalo; NULL for an unmatched external one",
        ),
        sa.Column(
            "subhalo_id",
            sa.BigInteger,
            nullable=True,
            comment="The imported subhalo; NULL for an unmatched one of ours",
        ),
        sa.Column(
            "category",
            sa.String,
            nullable=False,
            comment="bilateral (matched back), unilateral (not matched back) or unmatched",
        ),
        sa.Column(
            "n_shared", sa.BigInteger, nullable=False, comment="Particles bound to both; 0 if unmatched"
        ),
        sa.Column(
            "weight_fraction",
            sa.REAL,
            nullable=False,
            comment="Their share of the subhalo's weights, 1 / (1 + sqrt(rank))",
        ),
        comment="One row per subhalo, ours or imported, with its correspondence on the other side",
    )
    op.create_table(
        "sizes",
        sa.Column(
            "finder",
            sa.String,
            nullable=False,
            comment="hbt-db for our subhaloes, else the label given at import",
        ),
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column(
            "subhalo_id",
            sa.BigInteger,
            nullable=False,
            comment="Our track_id, or the subhalo_id of external_subhaloes",
        ),
        sa.Column(
            "distance", sa.REAL, nullable=False, comment="Distance D from its host's central [comoving Mpc/h]"
        ),
        sa.Column(
            "m_enclosed",
            sa.Double,
            nullable=False,
            comment="All mass within D of the central, less the satellite's own [Msun/h]",
        ),
        sa.Column(
            "mass_slope",
            sa.REAL,
            nullable=True,
            comment="d ln m_enclosed / d ln D; NULL if too few particles lie near D",
        ),
        sa.Column(
            "r_tidal",
            sa.REAL,
            nullable=True,
            comment="Tidal radius; NULL where the tide is not disruptive [comoving Mpc/h]",
        ),
        sa.Column(
            "r_eq",
            sa.REAL,
            nullable=True,
            comment="Where its density falls to the background's; NULL if never [comoving Mpc/h]",
        ),
        sa.Column(
            "r_eq_002",
            sa.REAL,
            nullable=True,
            comment="Where its density falls to 0.02 of the background's [comoving Mpc/h]",
        ),
        comment="One row per measured satellite, ours or imported",
    )
    op.create_table(
        "profiles",
        sa.Column(
            "finder",
            sa.String,
            nullable=False,
            comment="hbt-db for our subhaloes, else the label given at import",
        ),
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column(
            "subhalo_id",
            sa.BigInteger,
            nullable=False,
            comment="Our track_id, or the subhalo_id of external_subhaloes",
        ),
        sa.Column("bin", sa.Integer, nullable=False, comment="Counts outwards from 0"),
        sa.Column(
            "r_inner",
            sa.REAL,
            nullable=False,
            comment="Inner radius of the shell; 0 for the first [comoving Mpc/h]",
        ),
        sa.Column("r_outer", sa.REAL, nullable=False, comment="Outer radius of the shell [comoving Mpc/h]"),
        sa.Column("n_bound", sa.BigInteger, nullable=False, comment="The subhalo's particles in the shell"),
        sa.Column("n_background", sa.BigInteger, nullable=False, comment="All other particles in the shell"),
        sa.Column(
            "density_bound",
            sa.Double,
            nullable=False,
            comment="Density of the former [Msun/h per comoving (Mpc/h)^3]",
        ),
        sa.Column(
            "density_background",
            sa.Double,
            nullable=False,
            comment="Density of the latter [Msun/h per comoving (Mpc/h)^3]",
        ),
        comment="One row per measured subhalo and spherical shell about its centre",
    )
