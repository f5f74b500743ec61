"""The tables that convert, import, match and measure write."""

from typing import Any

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


def _finder() -> sa.Column[Any]:
    return required("finder", TEXT, "The label given at import")


def _external_key() -> list[sa.Column[Any]]:
    return [
        _finder(),
        snapshot(),
        required("subhalo_id", BIG, "The finder's own ID for it, else its row in the finder's catalogue"),
        optional("track_id", BIG, "The finder's own track, else its main branch; NULL without trees"),
    ]


def _measured_key() -> list[sa.Column[Any]]:
    return [
        required("finder", TEXT, "hbt-db for our subhaloes, else the label given at import"),
        snapshot(),
        required("subhalo_id", BIG, "Our track_id, or the subhalo_id of external_subhaloes"),
    ]


finder_columns = table(
    "finder_columns",
    "One row per subhalo of a converted catalogue, with the finder's other columns as it wrote them",
    snapshot(),
    track_id(),
    required("source_id", BIG, "The finder's own ID for the subhalo"),
)

external_snapshots = table(
    "external_snapshots",
    "One row per imported finder and snapshot, even one with no subhalo",
    _finder(),
    snapshot(),
    required("format", TEXT, "The finder that wrote it, such as subfind or consistent-trees"),
    required("source_snapshot", INT, "The finder's own number for the snapshot, paired by time"),
    required("same_run", BOOL, "False for a twin run, whose particles lie elsewhere than ours"),
    required("has_all_particle_lists", BOOL, "Whether external_particles holds each of its subhaloes"),
    required("has_links", BOOL, "Whether the finder's trees were imported"),
)

external_hosts = table(
    "external_hosts",
    "One row per group in which an imported finder has a central; HBT+ stores no groups, and gets ours",
    _finder(),
    snapshot(),
    required("host_id", BIG, "The finder's own FoF row or label"),
    required("central_subhalo_id", BIG, "The subhalo_id of its central"),
    *position("Position of the central"),
    optional("n_particles", BIG, "Members of the group"),
    optional("m_fof", DOUBLE, "Mass of the members [Msun/h]"),
    optional("m200c", DOUBLE, "All mass inside r200c [Msun/h]"),
    optional("r200c", REAL, "Radius at 200 times the critical density [comoving Mpc/h]"),
    optional("m200m", DOUBLE, "All mass inside r200m [Msun/h]"),
    optional("r200m", REAL, "Radius at 200 times the mean density [comoving Mpc/h]"),
    optional("m_vir", DOUBLE, "All mass inside r_vir [Msun/h]"),
    optional("r_vir", REAL, "Radius at Bryan & Norman's density [comoving Mpc/h]"),
)

external_subhaloes = table(
    "external_subhaloes",
    "One row per resolved subhalo of an imported finder in a snapshot",
    *_external_key(),
    optional("host_id", BIG, "Its group in external_hosts; NULL if it has none"),
    required("rank", INT, "0 for a central or hostless subhalo; satellites count from 1"),
    optional("n_bound", BIG, "Bound particles"),
    required("m_bound", DOUBLE, "Their mass [Msun/h]"),
    *position("The finder's centre"),
    *vector("v", "Mean peculiar velocity", "km/s"),
    optional("v_max", REAL, "Peak circular velocity [km/s]"),
    optional("r_max", REAL, "Radius of v_max [comoving Mpc/h]"),
    optional("r_half", REAL, "Radius holding half of the bound mass [comoving Mpc/h]"),
    optional("most_bound_id", PARTICLE_ID, "ID of the most bound particle"),
    optional("m_peak", DOUBLE, "Largest m_bound of the track so far; NULL without trees [Msun/h]"),
    optional("v_peak", REAL, "Largest v_max of the track so far; NULL without trees [km/s]"),
    optional("n_bound_by_type", sa.ARRAY(BIG), "Element t + 1 counts the bound particles of type t"),
    optional("m_bound_by_type", sa.ARRAY(DOUBLE), "Element t + 1 is the bound mass of type t [Msun/h]"),
    optional(
        "r_half_by_type",
        sa.ARRAY(REAL),
        "Element t + 1 is the half-mass radius of type t; NULL if it has none [comoving Mpc/h]",
    ),
    optional("m_gas", DOUBLE, "Bound mass in gas, which is type 0 [Msun/h]"),
    optional("m_star", DOUBLE, "Bound mass in stars, which are type 4 [Msun/h]"),
    optional("r_half_star", REAL, "Radius holding half of m_star [comoving Mpc/h]"),
    optional("sfr", DOUBLE, "Star formation rate of the bound gas [Msun/yr]"),
)

external_particles = table(
    "external_particles",
    "One row per imported subhalo that came with a particle list",
    *_external_key(),
    required("particle_ids", sa.ARRAY(PARTICLE_ID), "IDs of the bound particles, most bound first"),
)

external_links = table(
    "external_links",
    "One row per edge of an imported finder's merger graph",
    *_external_key(),
    required("descendant_snapshot", INT, "Snapshot of the descendant; after a gap, not the next one"),
    required("descendant_subhalo_id", BIG, "The subhalo_id of the descendant"),
    required("descendant_track_id", BIG, "Track of the descendant"),
    required("kind", TEXT, "main (the same track), merger (the track ends) or splinter (a track starts)"),
)

matches = table(
    "matches",
    "One row per subhalo, ours or imported, with its correspondence on the other side",
    _finder(),
    snapshot(),
    required("side", TEXT, "Whose subhalo the row is about: own or external"),
    optional("track_id", BIG, "Our subhalo; NULL for an unmatched external one"),
    optional("subhalo_id", BIG, "The imported subhalo; NULL for an unmatched one of ours"),
    required("category", TEXT, "bilateral (matched back), unilateral (not matched back) or unmatched"),
    optional("n_shared", BIG, "Particles bound to both; 0 if unmatched, NULL if matched by position"),
    optional("weight_fraction", REAL, "Their share of the subhalo's weights, 1 / (1 + sqrt(rank))"),
)

sizes = table(
    "sizes",
    "One row per measured satellite, ours or imported",
    *_measured_key(),
    required("distance", REAL, "Distance D from its host's central [comoving Mpc/h]"),
    required("m_enclosed", DOUBLE, "All mass within D of the central, less the satellite's own [Msun/h]"),
    optional("mass_slope", REAL, "d ln m_enclosed / d ln D; NULL if too few particles lie near D"),
    optional("r_tidal", REAL, "Tidal radius; NULL where the tide is not disruptive [comoving Mpc/h]"),
    optional("r_eq", REAL, "Where its density falls to the background's; NULL if never [comoving Mpc/h]"),
    optional("r_eq_002", REAL, "Where its density falls to 0.02 of the background's [comoving Mpc/h]"),
    optional(
        "r_tidal_is_limit",
        BOOL,
        "Whether r_tidal exceeds 0.3 D, beyond the range of its formula; NULL without r_tidal",
    ),
    optional("r_eq_is_limit", BOOL, "Whether r_eq is only a lower limit, the radius of the last member"),
    optional("r_eq_002_is_limit", BOOL, "Whether r_eq_002 is only a lower limit, likewise"),
    optional("contamination", REAL, "A zoom's coarse share of all mass within 1.2 D of the central"),
)

profiles = table(
    "profiles",
    "One row per measured subhalo and spherical shell about its centre",
    *_measured_key(),
    required("bin", INT, "Counts outwards from 0"),
    required("r_inner", REAL, "Inner radius of the shell; 0 for the first [comoving Mpc/h]"),
    required("r_outer", REAL, "Outer radius of the shell [comoving Mpc/h]"),
    required("n_bound", BIG, "The subhalo's particles in the shell"),
    required("n_background", BIG, "All other particles in the shell"),
    required("density_bound", DOUBLE, "Density of the former [Msun/h per comoving (Mpc/h)^3]"),
    required("density_background", DOUBLE, "Density of the latter [Msun/h per comoving (Mpc/h)^3]"),
)
