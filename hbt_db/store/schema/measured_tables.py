"""What `measure` finds out about haloes and galaxies, users' own properties, and the record of both."""

import sqlalchemy as sa

from hbt_db.store.schema.columns import (
    BIG,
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

measured = table(
    "measured",
    "One row per measurement that is done in a snapshot, which measure does not repeat",
    required("name", TEXT, "The table that was filled, or properties.NAME for a user's property"),
    required("finder", TEXT, "hbt-db for our subhaloes, else the label given at import"),
    snapshot(),
    required("command_id", INT, "The command that did it"),
    sa.Column(
        "definition",
        INT,
        server_default="1",
        comment="Version of the table's definition; measure repeats what an older one gave",
    ),
)

halo_properties = table(
    "halo_properties",
    "One row per measured subhalo; what needs its members is NULL where particle lists were not kept",
    snapshot(),
    track_id(),
    optional(
        "concentration", REAL, "r200c / r_s; NULL for a satellite, or where no NFW profile can be fitted"
    ),
    optional("r_s", REAL, "Scale radius of the NFW profile fitted to all mass inside r200c [comoving Mpc/h]"),
    optional(
        "m500c", DOUBLE, "All mass inside r500c; NULL for a satellite or without such a sphere [Msun/h]"
    ),
    optional("r500c", REAL, "Radius about a central at 500 times the critical density [comoving Mpc/h]"),
    optional("m2500c", DOUBLE, "All mass inside r2500c [Msun/h]"),
    optional("r2500c", REAL, "Radius about a central at 2500 times the critical density [comoving Mpc/h]"),
    optional(
        "spin_bullock", REAL, "Bullock's spin of all matter inside r200c; without one, of the bound particles"
    ),
    *(
        optional(
            f"{length}_axis_{axis}", REAL, f"Unit vector along the bound particles' {length} axis: {axis}"
        )
        for length in ("major", "minor")
        for axis in "xyz"
    ),
    *position("Centre of mass of the most bound tenth of the particles", "core_", nullable=True),
    *vector("core_v", "Their mass-weighted mean peculiar velocity", "km/s", nullable=True),
    optional(
        "centre_offset", REAL, "From its centre to the bound particles' centre of mass [comoving Mpc/h]"
    ),
    optional("virial_ratio", REAL, "2 kinetic_energy / |potential_energy| of the bound particles"),
    optional("offset_200c", REAL, "From a central to the centre of mass of all inside r200c, over r200c"),
    optional("substructure_fraction", REAL, "Bound mass of the satellites centred inside r200c, over m200c"),
    optional(
        "contamination", REAL, "A zoom's coarse share of all mass inside r200c; without one, of m_bound"
    ),
    optional("contamination_200m", REAL, "A zoom's coarse share of all mass inside r200m"),
    optional("m_retained", DOUBLE, "Mass that it binds now, or both one snapshot earlier and later [Msun/h]"),
)

environments = table(
    "environments",
    "One row per measured host that has a central",
    snapshot(),
    required("track_id", BIG, "Its central, about which all is measured"),
    required("host_id", BIG, "The host"),
    *(
        optional(
            f"overdensity_{r}mpc", REAL, f"Density within {r} comoving Mpc/h over the cosmic mean, less 1"
        )
        for r in (1, 2, 4)
    ),
    optional("contamination", REAL, "A zoom's coarse share of all mass in the widest of those spheres"),
    optional("distance_to_heavier", REAL, "To the nearest host of greater m_fof, if any [comoving Mpc/h]"),
    optional("heavier_track_id", BIG, "The central of that host"),
)

last_cores = table(
    "_last_cores",
    "Private: the particles by which measure follows each orphan",
    required("snapshot", INT, "The first in which the track is an orphan"),
    track_id(),
    required("physical_r_half", DOUBLE, "Its r_half in the snapshot before [physical Mpc/h]"),
    optional("particle_ids", sa.ARRAY(PARTICLE_ID), "Its most bound ones then; NULL if they were not kept"),
)

galaxies = table(
    "galaxies",
    "One row per measured subhalo that binds gas, stars or black holes",
    snapshot(),
    track_id(),
    required("n_star", BIG, "Bound star particles"),
    required("n_gas", BIG, "Bound gas particles or cells"),
    required("m_star", DOUBLE, "Bound stellar mass [Msun/h]"),
    required("m_gas", DOUBLE, "Bound gas mass [Msun/h]"),
    required("m_black_hole", DOUBLE, "Mass of bound black holes: sub-grid, else dynamical [Msun/h]"),
    optional("sfr", DOUBLE, "Star-formation rate of the bound gas; NULL if the run has none [Msun/yr]"),
    optional("r_half_star", REAL, "Radius about the centre holding half of m_star [comoving Mpc/h]"),
    optional("r_half_gas", REAL, "Radius about the centre holding half of m_gas [comoving Mpc/h]"),
    *(
        optional(f"m_{kind}_{aperture}", DOUBLE, f"Bound {what} within {radius} of the centre [Msun/h]")
        for kind, what in (("star", "stellar mass"), ("gas", "gas mass"))
        for aperture, radius in (
            ("30kpc", "30 physical kpc (no h)"),
            ("50kpc", "50 physical kpc (no h)"),
            ("2r_half", "twice r_half_star"),
        )
    ),
    optional("metallicity_star", REAL, "Mass fraction of metals in the bound stars, not in solar units"),
    optional("metallicity_gas", REAL, "Mass fraction of metals in the bound gas, not in solar units"),
    optional("stellar_age", REAL, "Mass-weighted mean age of the bound stars [Gyr]"),
    optional("m_star_in_situ", DOUBLE, "Part of m_star that formed in this track; NULL if unknown [Msun/h]"),
    optional(
        "m_star_ex_situ", DOUBLE, "Part of m_star that formed in other tracks; NULL if unknown [Msun/h]"
    ),
    optional(
        "m_star_untraced",
        DOUBLE,
        "Part of m_star older than the trace, and first seen in this track [Msun/h]",
    ),
)

star_births = table(
    "star_births",
    "One row per star that a measured galaxy has bound",
    required("particle_id", PARTICLE_ID, "The star's ID"),
    required("snapshot", INT, "The first traced snapshot in which it is a bound star"),
    required("track_id", BIG, "The track that binds it there, in which it counts as formed"),
)

properties = table(
    "properties",
    "One row per subhalo with a user's property; add_property adds a column for each",
    snapshot(),
    track_id(),
)

property_definitions = table(
    "property_definitions",
    "One row per column that a user has added to properties",
    required("name", TEXT, "The column's name"),
    optional("unit", TEXT, "Its unit, as the user wrote it"),
    optional("description", TEXT, "What it means"),
    required("arguments", TEXT, "Its fields, radius and where, as JSON"),
    optional("source", TEXT, "The function's source, which is never run; NULL if Python did not have it"),
    required("fingerprint", TEXT, "A hash of the file that defines the function"),
    required("command_id", INT, "The command that added it"),
)
