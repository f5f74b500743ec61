"""The tables that `measure` and `add_property` fill."""

import sqlalchemy as sa
from alembic import op
from duckdb_sqlalchemy.datatypes import UBigInteger


def upgrade() -> None:
    op.create_table(
        "measured",
        sa.Column(
            "name",
            sa.String,
            nullable=False,
            comment="The table that was filled, or properties.NAME for a user's property",
        ),
        sa.Column(
            "finder",
            sa.String,
            nullable=False,
            comment="hbt-db for our subhaloes, else the label given at import",
        ),
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column("command_id", sa.Integer, nullable=False, comment="The command that did it"),
        comment="One row per measurement that is done in a snapshot, which measure does not repeat",
    )
    op.create_table(
        "halo_properties",
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column(
            "track_id", sa.BigInteger, nullable=False, comment="The subhalo's track, which it keeps for life"
        ),
        sa.Column(
            "concentration",
            sa.REAL,
            comment="r200c / r_s; NULL for a satellite, or where no NFW profile can be fitted",
        ),
        sa.Column(
            "r_s",
            sa.REAL,
            comment="Scale radius of the NFW profile fitted to all mass inside r200c [comoving Mpc/h]",
        ),
        sa.Column(
            "m500c",
            sa.Double,
            comment="All mass inside r500c; NULL for a satellite or without such a sphere [Msun/h]",
        ),
        sa.Column(
            "r500c",
            sa.REAL,
            comment="Radius about a central at 500 times the critical density [comoving Mpc/h]",
        ),
        sa.Column("m2500c", sa.Double, comment="All mass inside r2500c [Msun/h]"),
        sa.Column(
            "r2500c",
            sa.REAL,
            comment="Radius about a central at 2500 times the critical density [comoving Mpc/h]",
        ),
        sa.Column(
            "spin_bullock",
            sa.REAL,
            comment="Bullock's spin of all matter inside r200c; without one, of the bound particles",
        ),
        sa.Column("major_axis_x", sa.REAL, comment="Unit vector along the bound particles' major axis: x"),
        sa.Column("major_axis_y", sa.REAL, comment="Unit vector along the bound particles' major axis: y"),
        sa.Column("major_axis_z", sa.REAL, comment="Unit vector along the bound particles' major axis: z"),
        sa.Column("minor_axis_x", sa.REAL, comment="Unit vector along the bound particles' minor axis: x"),
        sa.Column("minor_axis_y", sa.REAL, comment="Unit vector along the bound particles' minor axis: y"),
        sa.Column("minor_axis_z", sa.REAL, comment="Unit vector along the bound particles' minor axis: z"),
        sa.Column(
            "core_x",
            sa.Double,
            comment="Centre of mass of the most bound tenth of the particles, x component [comoving Mpc/h]",
        ),
        sa.Column(
            "core_y",
            sa.Double,
            comment="Centre of mass of the most bound tenth of the particles, y component [comoving Mpc/h]",
        ),
        sa.Column(
            "core_z",
            sa.Double,
            comment="Centre of mass of the most bound tenth of the particles, z component [comoving Mpc/h]",
        ),
        sa.Column(
            "core_vx", sa.REAL, comment="Their mass-weighted mean peculiar velocity, x component [km/s]"
        ),
        sa.Column(
            "core_vy", sa.REAL, comment="Their mass-weighted mean peculiar velocity, y component [km/s]"
        ),
        sa.Column(
            "core_vz", sa.REAL, comment="Their mass-weighted mean peculiar velocity, z component [km/s]"
        ),
        sa.Column(
            "centre_offset",
            sa.REAL,
            comment="From its centre to the bound particles' centre of mass [comoving Mpc/h]",
        ),
        sa.Column(
            "virial_ratio", sa.REAL, comment="2 kinetic_energy / |potential_energy| of the bound particles"
        ),
        comment="One row per measured subhalo; what needs its members is NULL where particle lists were not kept",
    )
    op.create_table(
        "galaxies",
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column(
            "track_id", sa.BigInteger, nullable=False, comment="The subhalo's track, which it keeps for life"
        ),
        sa.Column("n_star", sa.BigInteger, nullable=False, comment="Bound star particles"),
        sa.Column("n_gas", sa.BigInteger, nullable=False, comment="Bound gas particles or cells"),
        sa.Column("m_star", sa.Double, nullable=False, comment="Bound stellar mass [Msun/h]"),
        sa.Column("m_gas", sa.Double, nullable=False, comment="Bound gas mass [Msun/h]"),
        sa.Column(
            "m_black_hole",
            sa.Double,
            nullable=False,
            comment="Mass of bound black holes: sub-grid, else dynamical [Msun/h]",
        ),
        sa.Column(
            "sfr",
            sa.Double,
            comment="Star-formation rate of the bound gas; NULL if the run has none [Msun/yr]",
        ),
        sa.Column(
            "r_half_star", sa.REAL, comment="Radius about the centre holding half of m_star [comoving Mpc/h]"
        ),
        sa.Column(
            "r_half_gas", sa.REAL, comment="Radius about the centre holding half of m_gas [comoving Mpc/h]"
        ),
        sa.Column(
            "m_star_30kpc",
            sa.Double,
            comment="Bound stellar mass within 30 physical kpc (no h) of the centre [Msun/h]",
        ),
        sa.Column(
            "m_star_50kpc",
            sa.Double,
            comment="Bound stellar mass within 50 physical kpc (no h) of the centre [Msun/h]",
        ),
        sa.Column(
            "m_star_2r_half",
            sa.Double,
            comment="Bound stellar mass within twice r_half_star of the centre [Msun/h]",
        ),
        sa.Column(
            "m_gas_30kpc",
            sa.Double,
            comment="Bound gas mass within 30 physical kpc (no h) of the centre [Msun/h]",
        ),
        sa.Column(
            "m_gas_50kpc",
            sa.Double,
            comment="Bound gas mass within 50 physical kpc (no h) of the centre [Msun/h]",
        ),
        sa.Column(
            "m_gas_2r_half",
            sa.Double,
            comment="Bound gas mass within twice r_half_star of the centre [Msun/h]",
        ),
        sa.Column(
            "metallicity_star",
            sa.REAL,
            comment="Mass fraction of metals in the bound stars, not in solar units",
        ),
        sa.Column(
            "metallicity_gas", sa.REAL, comment="Mass fraction of metals in the bound gas, not in solar units"
        ),
        sa.Column("stellar_age", sa.REAL, comment="Mass-weighted mean age of the bound stars [Gyr]"),
        sa.Column(
            "m_star_in_situ",
            sa.Double,
            comment="Part of m_star that formed in this track; NULL if unknown [Msun/h]",
        ),
        sa.Column(
            "m_star_ex_situ",
            sa.Double,
            comment="Part of m_star that formed in other tracks; NULL if unknown [Msun/h]",
        ),
        comment="One row per measured subhalo that binds gas, stars or black holes",
    )
    op.create_table(
        "star_births",
        sa.Column("particle_id", UBigInteger, nullable=False, comment="The star's ID"),
        sa.Column(
            "snapshot",
            sa.Integer,
            nullable=False,
            comment="The first traced snapshot in which it is a bound star",
        ),
        sa.Column(
            "track_id",
            sa.BigInteger,
            nullable=False,
            comment="The track that binds it there, in which it counts as formed",
        ),
        comment="One row per star that a measured galaxy has bound",
    )
    op.create_table(
        "properties",
        sa.Column("snapshot", sa.Integer, nullable=False, comment="The simulation's own snapshot number"),
        sa.Column(
            "track_id", sa.BigInteger, nullable=False, comment="The subhalo's track, which it keeps for life"
        ),
        comment="One row per subhalo with a user's property; add_property adds a column for each",
    )
    op.create_table(
        "property_definitions",
        sa.Column("name", sa.String, nullable=False, comment="The column's name"),
        sa.Column("unit", sa.String, comment="Its unit, as the user wrote it"),
        sa.Column("description", sa.String, comment="What it means"),
        sa.Column("arguments", sa.String, nullable=False, comment="Its fields, radius and where, as JSON"),
        sa.Column(
            "source",
            sa.String,
            comment="The function's source, which is never run; NULL if Python did not have it",
        ),
        sa.Column(
            "fingerprint",
            sa.String,
            nullable=False,
            comment="A hash of the function and its arguments, by which a repeat is recognised",
        ),
        sa.Column("command_id", sa.Integer, nullable=False, comment="The command that added it"),
        comment="One row per column that a user has added to properties",
    )
