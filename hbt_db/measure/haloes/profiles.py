"""The tables `profiles` and `sizes` (the paper's 3.3 and 3.4), for our subhaloes and imported ones."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F64, I64, Array, Bools, offsets_of
from hbt_db.measure.measurement import Columns, Measurement
from hbt_db.measure.scene import Scene

_MIN_FOR_PROFILE = 100  # bound particles
_SHELL_RATIO = 10**0.1  # of a shell's outer radius to its inner one
_SHELLS_BEYOND = 2  # past the last member, to show the background there
_FIRST_WITHOUT_SOFTENING = 1e-5  # Mpc/h
_SLOPE_RATIO = 1.2  # the host's mass slope is taken between D / 1.2 and 1.2 D
_MIN_FOR_SLOPE = 10  # particles inside D / 1.2
_MOST_TIDAL_REACH = 0.3  # of the distance from the central; the formula takes the tide as linear


class _Profiles(NamedTuple):
    """A row for each subhalo that is large enough, and a column for each shell that any of them has."""

    rows: I64  # in the scene
    extent: F64  # the radius of its outermost member
    r_inner: F64  # by shell alone
    r_outer: F64
    has_shell: Bools
    n_bound: F64
    m_bound: F64
    n_background: F64
    m_background: F64


def _profiles(scene: Scene) -> _Profiles:
    """Shells of 0.1 dex from half the softening, so that profiles stack."""
    rows = np.flatnonzero(scene.bound.counts >= _MIN_FOR_PROFILE)
    members = scene.bound.take(rows)
    extent = np.sqrt(np.maximum.reduceat(members.squares, members.offsets[:-1]))
    first = 0.5 * scene.matter.softening or _FIRST_WITHOUT_SOFTENING
    last = np.ceil(np.log(np.maximum(extent / first, 1)) / np.log(_SHELL_RATIO)) + _SHELLS_BEYOND
    if scene.box:  # a larger sphere would overlap itself
        last = np.minimum(last, max(np.log(scene.box / 2 / first) // np.log(_SHELL_RATIO), 1))
    bins = np.arange(int(last.max(initial=0)) + 1)
    r_outer, has_shell = first * _SHELL_RATIO**bins, bins <= last[:, None]
    radii = np.where(has_shell, r_outer, np.nan)
    n_all, m_all = np.diff(scene.matter.tree.sum_spheres(members.centres, radii), prepend=0)
    n_bound, m_bound = np.diff(members.sum_spheres(np.tile(r_outer, (len(rows), 1))), prepend=0) * has_shell
    m_background = np.where(n_all > n_bound, m_all - m_bound, 0.0)
    r_inner = np.append(0, r_outer[:-1])
    return _Profiles(
        rows, extent, r_inner, r_outer, has_shell, n_bound, m_bound, n_all - n_bound, m_background
    )


def profile_rows(scene: Scene) -> Columns:
    profiles = scene.shared(_profiles)
    owners, bins = shells = np.nonzero(profiles.has_shell)
    volumes = 4 / 3 * np.pi * (profiles.r_outer**3 - profiles.r_inner**3)
    return {
        "subhalo_id": scene.ids[profiles.rows[owners]],
        "bin": bins,
        "r_inner": profiles.r_inner[bins],
        "r_outer": profiles.r_outer[bins],
        "n_bound": profiles.n_bound[shells],
        "n_background": profiles.n_background[shells],
        "density_bound": profiles.m_bound[shells] / volumes[bins],
        "density_background": profiles.m_background[shells] / volumes[bins],
    }


def _equality_radii(p: _Profiles, ratio: float) -> F64:
    """Where each subhalo's density falls to `ratio` times the background's; NaN if it never does.

    Noisy profiles cross more than once. The crossing taken is the one at which the enclosed excess,
    M_bound - ratio * M_background, is greatest, which a lone empty shell cannot move.
    """
    # The shell in which the subhalo ends is compared over the part that it fills.
    each, extent = np.arange(len(p.rows)), p.extent[:, None]
    is_edge = (p.r_inner < extent) & (extent <= p.r_outer)
    filled = np.where(is_edge, (extent**3 - p.r_inner**3) / (p.r_outer**3 - p.r_inner**3), 1)
    excess = np.cumsum(p.m_bound - ratio * filled * p.m_background, axis=1)
    inside = excess.argmax(axis=1)
    falls = excess[each, inside] > np.maximum(excess[:, -1], 0)

    # An empty shell holds under one particle, not nothing: it counts as half of one.
    least = 0.5 * p.m_bound.sum(axis=1, keepdims=True) / np.maximum(p.n_bound.sum(axis=1, keepdims=True), 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        contrast = np.log(np.maximum(p.m_bound, least) / (ratio * filled * np.maximum(p.m_background, least)))
    above, below = np.maximum(contrast[each, inside], 1e-9), np.minimum(contrast[each, inside + falls], -1e-9)
    radius = np.minimum(p.r_outer[inside] * _SHELL_RATIO ** (above / (above - below) - 0.5), p.extent)
    return np.where(falls, np.where(is_edge[each, inside], p.extent, radius), np.nan)


def _tides(scene: Scene, satellites: I64) -> Columns:
    """Equation 3.2. The host is every particle but the satellite's own."""
    centrals = np.searchsorted(scene.ids, scene.subhaloes["central_id"][satellites])
    distance = scene.subhaloes["distance"][satellites]
    radii = np.outer(distance, [1 / _SLOPE_RATIO, 1, _SLOPE_RATIO])

    # One walk for each host serves the three spheres of all its satellites.
    hosts, n_satellites = np.unique(centrals, return_counts=True)
    order = np.lexsort((radii.ravel(), np.repeat(centrals, 3)))
    nested = scene.matter.tree.sum_spheres(
        scene.centres[hosts], radii.flat[order], offsets_of(3 * n_satellites)
    )
    own = replace(scene.bound.take(satellites), centres=scene.centres[centrals])
    n_host, m_host = nested[:, np.argsort(order)].reshape(2, -1, 3) - own.sum_spheres(radii)
    m_host = np.where(n_host > 0, m_host, 0.0)
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = np.log(m_host[:, 2] / m_host[:, 0]) / (2 * np.log(_SLOPE_RATIO))
        slope[n_host[:, 0] < _MIN_FOR_SLOPE] = np.nan
        shares = own.total(own.masses) / ((2 - slope) * m_host[:, 1])
    r_tidal = np.where(slope < 2, distance * np.cbrt(shares), np.nan)
    return {
        "distance": distance,
        "m_enclosed": m_host[:, 1],
        "mass_slope": slope,
        **_with_limit("r_tidal", r_tidal, _MOST_TIDAL_REACH * distance),
        "contamination": scene.matter.contamination(own.centres, radii[:, 2]),
    }


def size_rows(scene: Scene) -> Columns:
    satellites = np.flatnonzero(scene.ids != scene.subhaloes["central_id"])
    columns = {"subhalo_id": scene.ids[satellites], **_tides(scene, satellites)}
    profiles = scene.shared(_profiles)
    for name, ratio in (("r_eq", 1), ("r_eq_002", 0.02)):
        radii = np.full((2, len(scene.ids)), np.nan)
        radii[:, profiles.rows] = _equality_radii(profiles, ratio), profiles.extent
        columns |= _with_limit(name, *radii[:, satellites])
    return columns


def _with_limit(name: str, radii: Array, limits: Array) -> Columns:
    return {name: radii, f"{name}_is_limit": np.ma.masked_array(radii >= limits, np.isnan(radii))}


PROFILES = Measurement("profiles", profile_rows, every_finder=True)
SIZES = Measurement("sizes", size_rows, every_finder=True)
