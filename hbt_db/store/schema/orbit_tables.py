"""The tables of orbits, orphans and galaxy sites."""

from typing import Any

import sqlalchemy as sa

from hbt_db.store.schema.columns import (
    BIG,
    BOOL,
    DOUBLE,
    INT,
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


def _moment() -> list[sa.Column[Any]]:
    return [
        required("time", DOUBLE, "When it happens, on the clock of snapshots.time [Gyr]"),
        required("scale_factor", DOUBLE, "Scale factor then; 1 without expansion"),
        required("snapshot", INT, "The first snapshot after it"),
    ]


infalls = table(
    "infalls",
    "One row per inward crossing of a host's R200m by a resolved track, between snapshots",
    track_id(),
    required("host_track_id", BIG, "The central of the host"),
    *_moment(),
    required("m_bound", DOUBLE, "Bound mass of the track then [Msun/h]"),
    required("v_max", REAL, "Its peak circular velocity then [km/s]"),
    required("host_m200m", DOUBLE, "M200m of the host then [Msun/h]"),
    required("mass_ratio", DOUBLE, "m_bound / host_m200m"),
    required("physical_distance", REAL, "R200m of the host then [physical Mpc/h]"),
    required("v_radial", REAL, "Outward velocity about the central, Hubble flow included [km/s]"),
    required("v_tangential", REAL, "Speed across the radius [km/s]"),
    required("energy", REAL, "Orbital energy per unit mass, from the mass within 2 R200m [(km/s)^2]"),
    optional("circularity", REAL, "Angular momentum over a circular orbit's of that energy; NULL if unbound"),
    required("number", INT, "Counts the track's crossings into this host, from 1"),
    required("is_first", BOOL, "Whether it is the track's first infall into any host"),
    required(
        "is_last_host", BOOL, "Whether this is the host it is inside last; if not, it is pre-processing"
    ),
    optional("end_time", DOUBLE, "When it leaves, is lost, or the host joins another; NULL if never [Gyr]"),
)

passages = table(
    "passages",
    "One row per turning point of a resolved track's orbit about a host, between snapshots",
    track_id(),
    required("host_track_id", BIG, "The central of the host"),
    required("kind", TEXT, "pericentre or apocentre"),
    *_moment(),
    required("physical_distance", REAL, "Distance from the central [physical Mpc/h]"),
    optional("r_over_r200m", REAL, "That distance over the R200m of the host then"),
    required("speed", REAL, "Speed about the central, Hubble flow included [km/s]"),
    required("m_bound", DOUBLE, "Bound mass of the track then [Msun/h]"),
    required("number", INT, "Counts those of its kind since first infall into this host; 0 before it"),
    required(
        "is_well_sampled", BOOL, "Whether the distance is beyond the softening, and its error under 0.4 of it"
    ),
    optional("distance_error", REAL, "One standard deviation of physical_distance [physical Mpc/h]"),
)

orbit_events = table(
    "_orbit_events",
    "Private: all that was found along orbits, from which infalls and passages are chosen and numbered",
    required("snapshot", INT, "The later snapshot of the step in which it was found"),
    track_id(),
    required("host_track_id", BIG, "As in infalls"),
    required(
        "kind", TEXT, "start, start_inside or stop of following; entry or exit; pericentre or apocentre"
    ),
    required("time", DOUBLE, "As in infalls [Gyr]"),
    *(optional(name, DOUBLE, "As in infalls") for name in ("scale_factor", "m_bound", "host_m200m")),
    *(
        optional(name, REAL, "As in infalls")
        for name in ("physical_distance", "v_max", "v_radial", "v_tangential", "energy", "circularity")
    ),
    *(optional(name, REAL, "As in passages") for name in ("r_over_r200m", "speed", "distance_error")),
    optional("is_well_sampled", BOOL, "As in passages"),
    optional("noise", REAL, "The smallest swing that makes it a true turning point [physical Mpc/h]"),
)

orphan_cores = table(
    "orphan_cores",
    "One row per measured orphan whose last particle list was kept: where its most bound particles are",
    snapshot(),
    track_id(),
    required("n_core", INT, "Particles of the core that the snapshot has, at most 32"),
    required("r_core", REAL, "Their median distance from their centre [comoving Mpc/h]"),
    required("v_core", REAL, "Their median speed about it [km/s]"),
    required("is_intact", BOOL, "Whether r_core is under twice the last r_half, in physical units"),
    *position("Centre of an intact core, else the position of its most bound particle"),
    *vector("v", "Peculiar velocity of the same", "km/s"),
)

orbit_anchors = table(
    "_orbit_anchors",
    "Private: what orbits are integrated from, for each measured subhalo",
    snapshot(),
    track_id(),
    *vector("d", "From the subhalo's position to its core's", "comoving Mpc/h"),
    *vector("dv", "From the subhalo's velocity to its core's", "km/s"),
    optional("circular_speeds", sa.ARRAY(REAL), "Of all mass about a large central, at set radii [km/s]"),
)


def _past() -> list[sa.Column[Any]]:
    kinds = {"v_at_m_peak": REAL, "m_infall": DOUBLE, "v_infall": REAL, "infall_time": DOUBLE}
    return [optional(name, kind, "As in mock_haloes") for name, kind in kinds.items()]


site_histories = table(
    "_site_histories",
    "Private: the past of each subhalo that is a satellite, or under its peak mass",
    snapshot(),
    track_id(),
    *_past(),
)

orphan_origins = table(
    "_orphan_origins",
    "Private: each ending of a track, with what it was when last resolved",
    snapshot(),
    track_id(),
    required("last_snapshot", INT, "As in endings"),
    required("has_sunk", BOOL, "If not, it was disrupted"),
    optional("n_bound", BIG, "As in subhaloes"),
    *(optional(name, DOUBLE, "As in subhaloes") for name in ("m_bound", "m_boundary", "m_peak")),
    optional("v_peak", REAL, "As in subhaloes"),
    *_past(),
)

orphan_decays = table(
    "_orphan_decays",
    "Private: how far dynamical friction has brought each orphan",
    snapshot(),
    track_id(),
    required("previous_snapshot", INT, "The traced snapshot before this"),
    required("last_snapshot", INT, "As in orphan_states"),
    optional("circular_radius", REAL, "Of the circular orbit with its energy [physical Mpc/h]"),
    required("millionths", BIG, "Of orbit_decay; whole numbers add up alike in any order"),
)
