"""`Catalogue.orbit`: any track's path about any other."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import F64, Array
from hbt_db.errors import HbtError
from hbt_db.measure.orbits.bodies import Space, fetch_bodies
from hbt_db.measure.orbits.legs import Legs, lengths
from hbt_db.model.periodic import separation
from hbt_db.query.collecting import run_meta
from hbt_db.query.result import Result
from hbt_db.store.choosing import require_subhalo, whole_number
from hbt_db.store.connection import PathLike, reading
from hbt_db.store.fetching import column, in_list

Times = float | Iterable[float] | None

_SAMPLES_PER_LEG = 24
_ROUNDING = 1e-6  # of the time, so that one kept in single precision still names its snapshot
_UNITS = {
    "time": "Gyr",
    **dict.fromkeys(("x", "y", "z"), "physical Mpc/h"),
    **dict.fromkeys(("vx", "vy", "vz"), "km/s"),
}
_GROUP_CENTRALS = """
SELECT DISTINCT central_track_id FROM hosts
JOIN (
    SELECT snapshot, track_id, host_id FROM subhaloes
    UNION ALL SELECT snapshot, track_id, host_id FROM orphans
) USING (snapshot, host_id)
WHERE track_id {tracks} AND central_track_id IS NOT NULL
"""


def orbit(catalogue: PathLike, track_id: int, about: int | None = None, times: Times = None) -> Result:
    with reading(catalogue) as connection:
        track_id = whole_number("track_id", track_id)
        require_subhalo(connection, catalogue, track_id, None)
        about = last_host(connection, catalogue, track_id) if about is None else whole_number("about", about)
        require_subhalo(connection, catalogue, about, None)
        centrals = column(connection, _GROUP_CENTRALS.format(tracks=in_list([track_id, about])))
        bodies = fetch_bodies(connection, f"track_id {in_list([track_id, about, *centrals])}")
        space = Space.fetch(connection)
        meta = run_meta(connection)
    subject = f"{catalogue}: the orbit of track {track_id} about {about}"
    rows = path_among(bodies, space, (track_id, about), times, subject)
    return Result(pa.table(list(rows.T), names=list(_UNITS)), units=_UNITS, meta=meta)


def path_among(bodies: Array, space: Space, pair: tuple[int, int], times: Times, subject: str) -> F64:
    """Times, positions and velocities of a pair's first track about its second.

    `bodies` must hold both, and their centrals. `subject` begins a refusal.
    """
    track, origin = (bodies[bodies["track_id"] == each] for each in pair)
    _, in_track, in_origin = np.intersect1d(track["snapshot"], origin["snapshot"], return_indices=True)
    if len(in_track) < 2:
        raise HbtError(
            f"{subject} is unknown, since they share fewer than two snapshots.\n"
            "Choose tracks that exist at the same time."
        )
    known = track["time"][in_track]
    wanted = _checked_times(times, known, subject)
    steps = np.clip(np.searchsorted(known, wanted, "right") - 1, 0, len(known) - 2)
    fractions = np.clip((wanted - known[steps]) / np.diff(known)[steps], 0, 1)
    needed, rows = np.unique(steps, return_inverse=True)
    ends = np.column_stack([needed, needed + 1])

    states = np.zeros((len(wanted), 6))
    if len(wanted):
        for legs in _chain(track[in_track[ends]], origin[in_origin[ends]], bodies, space):
            legs, signs = _about_the_primary(legs)
            states += signs[rows, None] * legs.at(rows, fractions)
    return np.column_stack([wanted, states])


def last_host(connection: DuckDBPyConnection, catalogue: PathLike, track_id: int) -> int:
    """The central of the last host in which a track is a satellite."""
    hosts = column(
        connection, f"SELECT central_track_id FROM orbits WHERE track_id = {track_id:d} ORDER BY snapshot"
    )
    if not hosts:
        raise HbtError(
            f"{catalogue}: track {track_id} is never a satellite, so it has no host to orbit.\n"
            "Name the track to measure from, with about=TRACK."
        )
    return int(hosts[-1])


def _checked_times(times: Times, known: F64, subject: str) -> F64:
    if times is None:
        places = np.arange((len(known) - 1) * _SAMPLES_PER_LEG + 1) / _SAMPLES_PER_LEG
        return np.interp(places, np.arange(len(known)), known)
    try:
        wanted = np.array(list(times) if isinstance(times, Iterator) else times, float)
    except (TypeError, ValueError):
        raise HbtError(f"times: {times!r} is not a list of numbers.\nGive times in Gyr.") from None
    wanted = wanted.ravel()
    slack = _ROUNDING * np.abs(known).max()
    outside = wanted[~((wanted >= known[0] - slack) & (wanted <= known[-1] + slack))]
    if len(outside):
        raise HbtError(
            f"{subject} is known from {known[0]:.7g} to {known[-1]:.7g} Gyr, not at {outside[0]:.7g}.\n"
            "Give times in that range, or none for all of it."
        )
    return wanted


def _chain(tracks: Array, origins: Array, bodies: Array, space: Space) -> list[Legs]:
    """Legs that add up to the whole: from the origin to its central, on to the track's, and to the track.

    Two satellites of one host thus each orbit that host. A track that orbits the other, or lies within its
    R200m, needs no detour.
    """
    distances = lengths(separation(tracks["position"], origins["position"], space.box))
    is_inside = distances < np.fmax(tracks["r200m"], origins["r200m"])
    is_direct = (_orbits(tracks, origins) | _orbits(origins, tracks) | is_inside).any(axis=1, keepdims=True)
    track_centrals = np.where(is_direct, tracks, _centrals(tracks, bodies))
    origin_centrals = np.where(is_direct, origins, _centrals(origins, bodies))
    first = Legs.about(origin_centrals, origins, space)
    last = Legs.about(tracks, track_centrals, space)
    rest = Legs.about(tracks, origins, space).separations - first.separations - last.separations
    return [first, Legs(track_centrals, origin_centrals, rest, space), last]


def _orbits(tracks: Array, others: Array) -> Array:
    return (tracks["central_id"] == others["track_id"]) | (tracks["parent_id"] == others["track_id"])


def _centrals(tracks: Array, bodies: Array) -> Array:
    """For each leg its track's later central, else its earlier one, if that exists at both ends."""
    centrals = tracks.copy()
    for leg, track in enumerate(tracks):
        during = bodies[np.isin(bodies["snapshot"], track["snapshot"])]
        for central_id in track["central_id"][track["central_id"] != track["track_id"]]:
            central = during[during["track_id"] == central_id]
            if len(central) == 2:
                centrals[leg] = central
    return centrals


def _about_the_primary(legs: Legs) -> tuple[Legs, F64]:
    """The legs turned round where the host is the one that orbits, or is lighter; and -1 for those."""
    reasons = _orbits(legs.tracks, legs.hosts).astype(int) - _orbits(legs.hosts, legs.tracks)
    heavier = np.sign(
        np.nan_to_num(legs.hosts["m_bound"][:, 1]) - np.nan_to_num(legs.tracks["m_bound"][:, 1])
    )
    older = np.where(legs.hosts["track_id"][:, 1] <= legs.tracks["track_id"][:, 1], 1, -1)
    ranked = [reasons[:, 1], reasons[:, 0], heavier, older]
    signs = np.select([each != 0 for each in ranked], ranked).astype(float)
    turned = signs[:, None] < 0
    return replace(
        legs,
        tracks=np.where(turned, legs.hosts, legs.tracks),
        hosts=np.where(turned, legs.tracks, legs.hosts),
        separations=legs.separations * signs[:, None, None],
    ), signs
