"""Tells a zoom's low-resolution particles from its fine ones, and finds the spacing and volume of those."""

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from itertools import count, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hbt_db.model.constants import BLACK_HOLES, DARK_MATTER, GAS, STARS
from hbt_db.model.cosmology import critical_density
from hbt_db.model.particles import Particles
from hbt_db.model.simulation import Epoch, Simulation

NEXT_LEVEL = 1.5  # the next level of a zoom is at least twice as heavy, and usually eight times
_SAME_LEVEL = 1.1
_STRAY_SHARE = 0.001  # so few particles, however light, are not a level
_MORE_THAN_BLACK_HOLES = 0.01  # of the dark matter's mass
LEAST_DARK_SHARE = 0.5  # of a box that is filled with particles of one mass
_CONSTANTS_DIFFER_BY = 0.002  # G and the solar mass, from code to code
_COSMIC_BARYON_SHARE = 0.16
_COARSE_GAS = 4  # times the fine gas's mass, which codes keep within a factor of two
_LEAST_COARSE_SHARE = 0.1  # of the gas's mass; particles that stars have enriched make up far less
_BIN_SHIFT = 18  # leaves a float's exponent and five more bits: 32 bins for each factor of two
_N_BINS = 1 << (32 - _BIN_SHIFT)


class Population(NamedTuple):
    """The particles of one type, in narrow bins of rising mass. No bin is empty."""

    sizes: NDArray[np.int64]
    masses: NDArray[np.float64]  # the mean in each bin
    single_mass: float | None = None  # if all have exactly the same

    @classmethod
    def of(cls, blocks: Iterable[NDArray[np.float32]]) -> "Population":
        sizes, sums = np.zeros(_N_BINS, np.int64), np.zeros(_N_BINS)
        extremes = set()
        for masses in blocks:
            extremes |= {float(masses.min()), float(masses.max())}
            bins = masses.view(np.uint32) >> _BIN_SHIFT
            sizes += np.bincount(bins, minlength=_N_BINS)
            sums += np.bincount(bins, masses, _N_BINS)
        # Rounded, so that the order in which masses were summed cannot show.
        means = (sums[sizes > 0] / sizes[sizes > 0]).astype(np.float32)
        return cls(sizes[sizes > 0], means.astype(np.float64), extremes.pop() if len(extremes) == 1 else None)

    @classmethod
    def uniform(cls, size: int, mass: float) -> "Population":
        return cls(np.array([size]), np.array([mass]), mass)

    @property
    def size(self) -> int:
        return int(self.sizes.sum())

    @property
    def mass(self) -> float:
        return float(self.sizes @ self.masses)

    @property
    def mean_mass(self) -> float:
        return self.mass / self.size

    def mass_at(self, rank: float) -> float:
        """Of the particle that so many are lighter than."""
        return float(self.masses[np.searchsorted(self.sizes.cumsum(), rank)])

    def finest_level(self) -> "Population":
        """All of it, unless a gap parts the lightest particles from heavier ones."""
        lightest = self.mass_at(_STRAY_SHARE * self.size)
        is_fine = ~(self.masses >= NEXT_LEVEL * lightest)
        in_gap = self.sizes[is_fine & (self.masses > _SAME_LEVEL * lightest)].sum()
        if in_gap > _STRAY_SHARE * self.size:
            return self
        return Population(self.sizes[is_fine], self.masses[is_fine])


Census = Callable[[int], Population]  # of a type; it may have to read all their masses


class Coarse(NamedTuple):
    """Particles that are stored among the fine ones. They are given a boundary type of their own."""

    name: str
    types: tuple[int, ...]
    least_mass: float
    new_type: int


@dataclass(frozen=True)
class Resolution:
    """What the masses in one snapshot show of its whole run."""

    boundary_types: tuple[int, ...]
    mean_separation: float | None
    volume: float | None
    fine_mass: float | None = None  # of a dark-matter particle, if all the fine ones have the same
    coarse: tuple[Coarse, ...] = ()

    def applied(self, simulation: Simulation, epoch: Epoch, ratio: float = 1.0) -> tuple[Simulation, Epoch]:
        """`ratio` is the softening of the coarse dark matter over that of the fine."""
        n_more = max((each.new_type + 1 for each in self.coarse), default=0) - len(epoch.softenings)
        by_type = simulation.particle_masses, simulation.softening_comoving, simulation.softening_max_physical
        masses, comoving, caps = ([*values, *[None] * n_more] for values in by_type)
        masses[DARK_MATTER] = self.fine_mass
        for each, softenings in product(self.coarse, (comoving, caps)):
            fine = softenings[each.types[0]]
            softenings[each.new_type] = fine and fine * (ratio if DARK_MATTER in each.types else 1)
            masses[each.new_type] = None
        simulation = replace(
            simulation,
            particle_masses=tuple(masses),
            softening_comoving=tuple(comoving),
            softening_max_physical=tuple(caps),
            boundary_types=self.boundary_types,
            mean_separation=self.mean_separation,
            resolved_volume=self.volume,
        )
        return simulation, replace(epoch, softenings=simulation.softenings_at(epoch.scale_factor))

    def retyped(self, particles: Particles) -> Particles:
        for each in self.coarse:
            is_coarse = np.isin(particles.types, each.types) & (particles.masses >= each.least_mass)
            types = np.where(is_coarse, np.uint8(each.new_type), particles.types)
            particles = replace(particles, types=types)
        return particles


def find_resolution(
    simulation: Simulation,
    epoch: Epoch,
    present: Collection[int],
    census: Census,
    boundary_types: Collection[int] | None,
    baryon_types: Collection[int] = (),
    may_be_cut_out: bool = False,
) -> Resolution:
    """`boundary_types` are the user's choice, if any; `baryon_types` are those known to be no boundary."""
    box = simulation.box_size
    boundary = set(boundary_types or ())
    if DARK_MATTER not in present:
        spacing = box / math.cbrt(epoch.n_particles or 1) if box and not simulation.expanding else None
        return Resolution(tuple(sorted(boundary)), spacing, box and box**3)
    dark = census(DARK_MATTER)
    fine = dark.finest_level()
    coarse = []
    if simulation.expanding:
        if boundary_types is None:
            candidates = set(present) - {GAS, DARK_MATTER, *baryon_types}
            boundary = {kind for kind in candidates if _is_boundary(kind, census, fine, GAS in present)}
        free_types = (kind for kind in count(2) if kind not in {*present, STARS, BLACK_HOLES})
        if fine.size < dark.size:
            least = _SAME_LEVEL * fine.masses[-1]
            coarse.append(Coarse("dark matter", (DARK_MATTER,), least, next(free_types)))
        # The cells of a mesh are heavy wherever they may not be refined further.
        may_have_coarse_gas = (boundary or coarse) and GAS in present and not simulation.gas_is_mesh
        if may_have_coarse_gas and (least_mass := _least_coarse_mass(census(GAS), fine)):
            coarse.append(Coarse("gas and stars", (GAS, STARS), least_mass, next(free_types)))
        coarse = [each for each in coarse if boundary_types is None or each.new_type in boundary_types]
        boundary |= {each.new_type for each in coarse}

    if box and not simulation.expanding:
        spacing = box / math.cbrt(dark.size)
    else:
        spacing = _spacing(simulation, epoch, set(present), census, fine, boundary)
    volume = box and box**3
    if volume and simulation.expanding:
        is_cut_out = may_be_cut_out and fine.mass < LEAST_DARK_SHARE * simulation.mean_density * volume
        if boundary or is_cut_out:
            volume = spacing and min(fine.size * spacing**3, volume)
    is_one_level = any(DARK_MATTER in each.types for each in coarse) and len(fine.masses) == 1
    fine_mass = float(fine.masses[0]) if is_one_level else dark.single_mass
    return Resolution(tuple(sorted(boundary)), spacing, volume, fine_mass, tuple(coarse))


def _least_coarse_mass(gas: Population, fine_dark: Population) -> float | None:
    """None if a zoom has gas in its fine region alone. There it has about a particle for each dark one."""
    least = _COARSE_GAS * gas.mass_at(min(gas.size, fine_dark.size) / 2)
    heavy_mass = gas.sizes @ np.where(gas.masses >= least, gas.masses, 0)
    return least if heavy_mass > _LEAST_COARSE_SHARE * gas.mass else None


def _is_boundary(kind: int, census: Census, fine: Population, has_gas: bool) -> bool:
    if (kind == STARS and has_gas) or census(kind).mean_mass < NEXT_LEVEL * fine.mean_mass:
        return False
    # Black holes can be as heavy, but together they weigh next to nothing.
    is_massive = census(kind).mass > _MORE_THAN_BLACK_HOLES * census(DARK_MATTER).mass
    return kind not in (STARS, BLACK_HOLES) or is_massive


def _spacing(
    simulation: Simulation,
    epoch: Epoch,
    present: set[int],
    census: Census,
    fine: Population,
    boundary: set[int],
) -> float | None:
    """From the particle mass and the cosmic density: in a zoom, the count says nothing."""
    critical = critical_density(100) if simulation.expanding else epoch.critical_density
    if not (critical and simulation.omega_m):
        return None
    density = simulation.omega_m * critical
    of_box = fine.mass / density / simulation.box_size**3 if simulation.box_size else 0
    dark_share: float | None = 1.0
    if GAS in present and 0 < (simulation.omega_baryon or 0) < simulation.omega_m:
        dark_share = 1 - (simulation.omega_baryon or 0) / simulation.omega_m
    elif not boundary and LEAST_DARK_SHARE < of_box < 1 - _CONSTANTS_DIFFER_BY:
        dark_share = of_box  # the rest is baryons or neutrinos, whether they are at hand or not
    elif GAS in present:
        baryons = sum(census(kind).mass for kind in present & {GAS, STARS} - boundary)
        all_dark = sum(census(kind).mass for kind in present & {DARK_MATTER, *boundary})
        dark_share = _dark_share(baryons, fine.mass, all_dark) if boundary else 1 / (1 + baryons / all_dark)
    return dark_share and float(np.float32(math.cbrt(fine.mean_mass / (density * dark_share))))


def _dark_share(baryons: float, fine_dark: float, all_dark: float) -> float | None:
    """A zoom has gas in its fine region alone or in its whole box. None if neither gives a cosmic share."""
    shares = [baryons / (baryons + dark) for dark in (fine_dark, all_dark)]
    share = min(shares, key=lambda share: abs(math.log(share / _COSMIC_BARYON_SHARE)))
    return 1 - share if abs(math.log(share / _COSMIC_BARYON_SHARE)) < math.log(NEXT_LEVEL) else None
