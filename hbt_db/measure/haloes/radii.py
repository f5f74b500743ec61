"""Density profiles, radii of equality and tidal radii (the paper's 3.3 and 3.4), from arrays."""

from dataclasses import dataclass

import numpy as np

from hbt_db.compute.arrays import F64, I64, offsets_of
from hbt_db.compute.jit import kernel
from hbt_db.compute.threads import SERIAL, Team
from hbt_db.spatial.shells import Members, ParticleTree, Shells, member_squares, sum_members

MIN_FOR_PROFILE = 100  # bound particles
SHELL_RATIO = 10**0.1  # of a shell's outer radius to its inner one
SLOPE_RATIO = 1.2  # the host's mass slope is taken between D / 1.2 and 1.2 D
_MIN_FOR_SLOPE = 10  # particles inside D / 1.2
_SHELLS_BEYOND = 2  # past the last member, to show the background there
_FIRST_WITHOUT_SOFTENING = 1e-5  # Mpc/h


@dataclass(frozen=True)
class Profiles:
    """Subhalo i has the shells offsets[i]:offsets[i + 1]."""

    offsets: I64
    bin: I64
    r_outer: F64
    n_bound: I64
    n_background: I64
    m_bound: F64
    m_background: F64
    extent: F64  # per subhalo: the radius of its outermost member

    @property
    def r_inner(self) -> F64:
        return np.where(self.bin > 0, np.roll(self.r_outer, 1), 0.0)

    @property
    def volume(self) -> F64:
        return 4 / 3 * np.pi * (self.r_outer**3 - self.r_inner**3)


@dataclass(frozen=True)
class Tides:
    """Per subhalo; NaN where undefined."""

    distance: F64
    m_enclosed: F64
    mass_slope: F64
    r_tidal: F64


@kernel
def _running_sums(values: F64, offsets: I64) -> F64:
    """Cumulative sums that restart with each list."""
    sums = values.copy()
    for each in range(len(offsets) - 1):
        for i in range(offsets[each] + 1, offsets[each + 1]):
            sums[i] += sums[i - 1]
    return sums


def density_profiles(tree: ParticleTree, members: Members, softening: float, team: Team = SERIAL) -> Profiles:
    """Shells of 0.1 dex from half the softening, so that profiles stack. A small subhalo has none."""
    extent = np.sqrt(np.maximum.reduceat(members.own_squares, members.lists[:-1]))
    first = 0.5 * softening or _FIRST_WITHOUT_SOFTENING
    steps = np.ceil(np.log(np.maximum(extent / first, 1)) / np.log(SHELL_RATIO)) + _SHELLS_BEYOND
    if members.box:  # a larger sphere would overlap itself
        steps = np.minimum(steps, max(np.log(members.box / 2 / first) // np.log(SHELL_RATIO), 1))
    offsets = offsets_of((steps.astype(np.int64) + 1) * (np.diff(members.lists) >= MIN_FOR_PROFILE))
    bins = np.arange(offsets[-1]) - np.repeat(offsets[:-1], np.diff(offsets))
    shells = Shells(
        members.centres, (first * SHELL_RATIO ** np.arange(bins.max(initial=0) + 1))[bins], offsets
    )
    n_all, m_all = tree.sum_shells(shells, team)
    n_bound, m_bound = sum_members(members.own_squares, members.masses, members.lists, shells, team)
    m_background = np.where(n_all > n_bound, m_all - m_bound, 0.0)
    return Profiles(offsets, bins, shells.edges, n_bound, n_all - n_bound, m_bound, m_background, extent)


def equality_radii(profiles: Profiles, ratio: float) -> F64:
    """Where each subhalo's density falls to `ratio` times the background's; NaN if it never does.

    Noisy profiles cross more than once. The crossing taken is the one at which the enclosed excess,
    M_bound - ratio * M_background, is greatest, which a lone empty shell cannot move.
    """
    p, has_profile = profiles, np.diff(profiles.offsets) > 0
    offsets, extents = np.unique(p.offsets), p.extent[has_profile]
    starts, lasts, lengths = offsets[:-1], offsets[1:] - 1, np.diff(offsets)
    # The shell in which the subhalo ends is compared over the part that it fills.
    extent = np.repeat(extents, lengths)
    is_edge = (p.r_inner < extent) & (extent <= p.r_outer)
    filled = np.where(is_edge, (extent**3 - p.r_inner**3) / (p.r_outer**3 - p.r_inner**3), 1)
    excess = _running_sums(p.m_bound - ratio * filled * p.m_background, p.offsets)
    greatest = np.maximum.reduceat(excess, starts)
    at_peak = excess == np.repeat(greatest, lengths)
    inside = np.minimum.reduceat(np.where(at_peak, np.arange(len(excess)), len(excess)), starts)
    falls = (greatest > 0) & (excess[lasts] < greatest)
    outside = np.minimum(inside + 1, lasts)

    # An empty shell holds under one particle, not nothing: it counts as half of one.
    least = 0.5 * np.add.reduceat(p.m_bound, starts) / np.maximum(np.add.reduceat(p.n_bound, starts), 1)

    def log_contrast(shell: I64) -> F64:
        bound, background = np.maximum(p.m_bound[shell], least), np.maximum(p.m_background[shell], least)
        return np.log(bound / (ratio * filled[shell] * background))

    with np.errstate(divide="ignore", invalid="ignore"):
        above, below = np.maximum(log_contrast(inside), 1e-9), np.minimum(log_contrast(outside), -1e-9)
    radius = p.r_outer[inside] * SHELL_RATIO ** (above / (above - below) - 0.5)
    radii = np.full(len(has_profile), np.nan)
    radii[has_profile] = np.where(
        falls, np.where(is_edge[inside], extents, np.minimum(radius, extents)), np.nan
    )
    return radii


def tides(tree: ParticleTree, members: Members, origins: F64, team: Team = SERIAL) -> Tides:
    """Equation 3.2 for subhalo i about a central at origins[i]. The host is every particle but its own."""
    count = len(origins)
    distance = np.sqrt(member_squares(members.centres, np.arange(count + 1), origins, members.box))
    spheres = np.outer(distance, [1 / SLOPE_RATIO, 1, SLOPE_RATIO]).ravel()

    # One walk for each host serves the three spheres of all its satellites.
    hosts, host_of, n_subhaloes = np.unique(origins, axis=0, return_inverse=True, return_counts=True)
    order = np.lexsort((spheres, np.repeat(host_of, 3)))
    nested = Shells(hosts, spheres[order], offsets_of(3 * n_subhaloes))
    everything = np.empty((2, 3 * count))
    everything[:, order] = [
        _running_sums(sums.astype(float), nested.offsets) for sums in tree.sum_shells(nested, team)
    ]

    own_shells = Shells(origins, spheres, 3 * np.arange(count + 1))
    squares = member_squares(members.positions, members.lists, origins, members.box, team)
    own = np.array(sum_members(squares, members.masses, members.lists, own_shells, team))
    n_host, m_host = everything.reshape(2, count, 3) - own.reshape(2, count, 3).cumsum(axis=2)
    m_host = np.where(n_host > 0, m_host, 0.0)
    m_own = np.add.reduceat(members.masses, members.lists[:-1], dtype=np.float64)
    with np.errstate(divide="ignore", invalid="ignore"):
        slope = np.log(m_host[:, 2] / m_host[:, 0]) / (2 * np.log(SLOPE_RATIO))
        slope[n_host[:, 0] < _MIN_FOR_SLOPE] = np.nan
        r_tidal = np.where(slope < 2, distance * np.cbrt(m_own / ((2 - slope) * m_host[:, 1])), np.nan)
    return Tides(distance, m_host[:, 1], slope, r_tidal)
