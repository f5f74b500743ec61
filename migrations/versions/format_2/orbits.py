"""Infalls, passages and orphans' cores, and the rule by which orphans survive."""

import sqlalchemy as sa
from alembic import op


def upgrade() -> None:
    op.create_table(
        "infalls",
        sa.Column(
            "track_id", sa.BigInteger, nullable=False, comment="The subhalo's track, which it keeps for life"
        ),
        sa.Column("host_track_id", sa.BigInteger, nullable=False, comment="The central of the host"),
        sa.Column(
            "time", sa.Double, nullable=False, comment="When it happens, on the clock of snapshots.time [Gyr]"
        ),
        sa.Column(
            "scale_factor", sa.Double, nullable=False, comment="Scale factor then; 1 without expansion"
        ),
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The first snapshot after it"),
        sa.Column("m_bound", sa.Double, nullable=False, comment="Bound mass of the track then [Msun/h]"),
        sa.Column("v_max", sa.REAL, nullable=False, comment="Its peak circular velocity then [km/s]"),
        sa.Column("host_m200m", sa.Double, nullable=False, comment="M200m of the host then [Msun/h]"),
        sa.Column("mass_ratio", sa.Double, nullable=False, comment="m_bound / host_m200m"),
        sa.Column(
            "physical_distance", sa.REAL, nullable=False, comment="R200m of the host then [physical Mpc/h]"
        ),
        sa.Column(
            "v_radial",
            sa.REAL,
            nullable=False,
            comment="Outward velocity about the central, Hubble flow included [km/s]",
        ),
        sa.Column("v_tangential", sa.REAL, nullable=False, comment="Speed across the radius [km/s]"),
        sa.Column(
            "energy",
            sa.REAL,
            nullable=False,
            comment="Orbital energy per unit mass, from the mass within 2 R200m [(km/s)^2]",
        ),
        sa.Column(
            "circularity",
            sa.REAL,
            comment="Angular momentum over a circular orbit's of that energy; NULL if unbound",
        ),
        sa.Column(
            "number",
            sa.Integer,
            nullable=False,
            comment="Counts the track's crossings into this host, from 1",
        ),
        sa.Column(
            "is_first",
            sa.Boolean,
            nullable=False,
            comment="Whether it is the track's first infall into any host",
        ),
        sa.Column(
            "is_last_host",
            sa.Boolean,
            nullable=False,
            comment="Whether this is the last host it enters; if not, it is pre-processing",
        ),
        sa.Column(
            "end_time",
            sa.Double,
            comment="When it leaves, is lost, or the host joins another; NULL if never [Gyr]",
        ),
        comment="One row per inward crossing of a host's R200m by a resolved track, between snapshots",
    )
    op.create_table(
        "passages",
        sa.Column(
            "track_id", sa.BigInteger, nullable=False, comment="The subhalo's track, which it keeps for life"
        ),
        sa.Column("host_track_id", sa.BigInteger, nullable=False, comment="The central of the host"),
        sa.Column("kind", sa.String, nullable=False, comment="pericentre or apocentre"),
        sa.Column(
            "time", sa.Double, nullable=False, comment="When it happens, on the clock of snapshots.time [Gyr]"
        ),
        sa.Column(
            "scale_factor", sa.Double, nullable=False, comment="Scale factor then; 1 without expansion"
        ),
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The first snapshot after it"),
        sa.Column(
            "physical_distance", sa.REAL, nullable=False, comment="Distance from the central [physical Mpc/h]"
        ),
        sa.Column("r_over_r200m", sa.REAL, comment="That distance over the R200m of the host then"),
        sa.Column(
            "speed", sa.REAL, nullable=False, comment="Speed about the central, Hubble flow included [km/s]"
        ),
        sa.Column("m_bound", sa.Double, nullable=False, comment="Bound mass of the track then [Msun/h]"),
        sa.Column(
            "number",
            sa.Integer,
            nullable=False,
            comment="Counts those of its kind since first infall into this host; 0 before it",
        ),
        sa.Column(
            "is_well_sampled",
            sa.Boolean,
            nullable=False,
            comment="False if the snapshots are too far apart for one orbit to join them",
        ),
        comment="One row per turning point of a resolved track's orbit about a host, between snapshots",
    )
    op.create_table(
        "orphan_cores",
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column(
            "track_id", sa.BigInteger, nullable=False, comment="The subhalo's track, which it keeps for life"
        ),
        sa.Column(
            "n_core",
            sa.Integer,
            nullable=False,
            comment="Particles of the core that the snapshot has, at most 32",
        ),
        sa.Column(
            "r_core",
            sa.REAL,
            nullable=False,
            comment="Their median distance from their centre [comoving Mpc/h]",
        ),
        sa.Column("v_core", sa.REAL, nullable=False, comment="Their median speed about it [km/s]"),
        sa.Column(
            "is_intact",
            sa.Boolean,
            nullable=False,
            comment="Whether r_core is under twice the last r_half, in physical units",
        ),
        sa.Column(
            "x",
            sa.Double,
            nullable=False,
            comment="Centre of an intact core, else the position of its most bound particle, x component [comoving Mpc/h]",
        ),
        sa.Column(
            "y",
            sa.Double,
            nullable=False,
            comment="Centre of an intact core, else the position of its most bound particle, y component [comoving Mpc/h]",
        ),
        sa.Column(
            "z",
            sa.Double,
            nullable=False,
            comment="Centre of an intact core, else the position of its most bound particle, z component [comoving Mpc/h]",
        ),
        sa.Column("vx", sa.REAL, nullable=False, comment="Peculiar velocity of the same, x component [km/s]"),
        sa.Column("vy", sa.REAL, nullable=False, comment="Peculiar velocity of the same, y component [km/s]"),
        sa.Column("vz", sa.REAL, nullable=False, comment="Peculiar velocity of the same, z component [km/s]"),
        comment="One row per measured orphan whose last particle list was kept: where its most bound particles are",
    )
    op.create_table(
        "_orbit_anchors",
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column(
            "track_id", sa.BigInteger, nullable=False, comment="The subhalo's track, which it keeps for life"
        ),
        sa.Column(
            "dx",
            sa.REAL,
            nullable=False,
            comment="From the subhalo's position to its core's, x component [comoving Mpc/h]",
        ),
        sa.Column(
            "dy",
            sa.REAL,
            nullable=False,
            comment="From the subhalo's position to its core's, y component [comoving Mpc/h]",
        ),
        sa.Column(
            "dz",
            sa.REAL,
            nullable=False,
            comment="From the subhalo's position to its core's, z component [comoving Mpc/h]",
        ),
        sa.Column(
            "dvx",
            sa.REAL,
            nullable=False,
            comment="From the subhalo's velocity to its core's, x component [km/s]",
        ),
        sa.Column(
            "dvy",
            sa.REAL,
            nullable=False,
            comment="From the subhalo's velocity to its core's, y component [km/s]",
        ),
        sa.Column(
            "dvz",
            sa.REAL,
            nullable=False,
            comment="From the subhalo's velocity to its core's, z component [km/s]",
        ),
        sa.Column(
            "circular_speeds",
            sa.ARRAY(sa.REAL),
            comment="Of all mass about a large central, at set radii [km/s]",
        ),
        comment="Private: what orbits are integrated from, for each measured subhalo",
    )
    # Made here and not with the views, which each release replaces, so that a user's own rule lasts.
    op.execute(
        "CREATE MACRO orphan_survives(orphan) AS NOT orphan.has_merged AND orphan.central_track_id IS NOT NULL"
    )
