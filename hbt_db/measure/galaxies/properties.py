"""The table `galaxies`: what is measured of the gas, stars and black holes that each subhalo binds."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import F64, I32, I64, Array, Ragged, offsets_of
from hbt_db.compute.jit import kernel
from hbt_db.compute.lists import list_means, list_sums, over_lists
from hbt_db.errors import HbtWarning
from hbt_db.measure.galaxies.star_births import STAR_COLUMNS, WORTH_REPEATING, store_galaxies
from hbt_db.measure.measurement import Columns, Measurement
from hbt_db.measure.scene import Scene
from hbt_db.model.constants import BLACK_HOLES, GAS, STARS
from hbt_db.model.particles import is_uniform

APERTURES_IN_KPC = (30, 50)  # physical, and without h
FIELDS = ("sfr", "metallicity", "formation_time", "black_hole_mass")
DISC_AND_BULGE = (2, 3)  # GADGET's types for the stars that a model galaxy begins with

_DISC_AND_BULGE_ASSUMED = (
    "The run does not expand, so its types 2 and 3 count as stars: GADGET's disc and bulge. "
    "If they are dark matter, trace it with --set boundary_types=2,3."
)
_NOTE_DISC_AND_BULGE = """
INSERT INTO warnings (snapshot, message)
SELECT $1, $2 FROM simulation, subhaloes JOIN galaxies USING (snapshot, track_id)
WHERE NOT expanding AND snapshot = $1 AND n_star > n_bound_by_type[5]
  AND $2 NOT IN (SELECT message FROM warnings)
LIMIT 1
"""


@dataclass(frozen=True)
class Component:
    """Every subhalo's bound particles of one kind: those of subhalo i are offsets[i]:offsets[i + 1]."""

    scene: Scene
    rows: I32
    offsets: I64
    masses: F64
    radii: F64  # from the subhalo's centre, in comoving Mpc/h

    @classmethod
    def of_types(cls, scene: Scene, types: Sequence[int]) -> "Component":
        rows, offsets = scene.members
        fine_types = [kind for kind in types if kind not in scene.simulation.boundary_types]
        places = np.flatnonzero(np.isin(scene.particles.types[rows], fine_types))
        masses = scene.bound.masses[places].astype(np.float64)
        return cls(
            scene,
            rows[places],
            np.searchsorted(places, offsets),
            masses,
            np.sqrt(scene.bound.own_squares[places]),
        )

    @property
    def counts(self) -> I64:
        return np.diff(self.offsets)

    def field(self, name: str) -> F64:
        """NaN where the run lacks it."""
        values: Mapping[str, Array] = self.scene.particles.fields
        return (
            values[name][self.rows].astype(np.float64) if name in values else np.full(len(self.rows), np.nan)
        )

    def total(self, values: F64) -> F64:
        return list_sums(values, self.offsets)

    def mean(self, values: F64) -> F64:
        """Weighted by mass, over the particles that have a value."""
        known = np.isfinite(values)
        return list_means(np.where(known, values, 0), self.masses * known, self.offsets)

    def mass_within(self, radii: F64) -> F64:
        inside = self.radii <= np.repeat(radii, self.counts)
        return np.where(np.isnan(radii), np.nan, self.total(self.masses * inside))

    def half_mass_radii(self) -> F64:
        found = np.full(len(self.counts), np.nan)

        def fill(start: int, stop: int) -> None:
            _half_mass_radii(self.radii, self.masses, self.offsets[start : stop + 1], found[start:stop])

        over_lists(fill, self.offsets, self.scene.team)
        return found


@kernel
def _half_mass_radii(radii: F64, masses: F64, offsets: I64, found: F64) -> None:
    for s in range(len(found)):
        own = slice(offsets[s], offsets[s + 1])
        missing = 0.5 * masses[own].sum() * (1 - 1e-12)  # so that rounding cannot decide an exact half
        for i in np.argsort(radii[own]):
            missing -= masses[offsets[s] + i]
            if missing <= 0:
                found[s] = radii[offsets[s] + i]
                break


def _totals(stars: Component, gas: Component, black_holes: Component) -> Columns:
    sub_grid, has_rates = black_holes.field("black_hole_mass"), "sfr" in gas.scene.particles.fields
    return {
        "n_star": stars.counts,
        "n_gas": gas.counts,
        "m_star": stars.total(stars.masses),
        "m_gas": gas.total(gas.masses),
        "m_black_hole": black_holes.total(np.where(np.isnan(sub_grid), black_holes.masses, sub_grid)),
        "sfr": gas.total(np.nan_to_num(gas.field("sfr"))) if has_rates else np.full(len(gas.counts), np.nan),
        "metallicity_star": stars.mean(stars.field("metallicity")),
        "metallicity_gas": gas.mean(gas.field("metallicity")),
        "stellar_age": stars.mean(stars.scene.epoch.time - stars.field("formation_time")),
    }


def _sizes(scene: Scene, stars: Component, gas: Component) -> Columns:
    columns = {"r_half_star": stars.half_mass_radii(), "r_half_gas": gas.half_mass_radii()}
    physical_kpc = 1e-3 * scene.simulation.hubble_param / scene.epoch.scale_factor
    apertures = {f"{size}kpc": np.full(len(scene.centres), size * physical_kpc) for size in APERTURES_IN_KPC}
    for name, radii in (apertures | {"2r_half": 2 * columns["r_half_star"]}).items():
        columns |= {f"m_star_{name}": stars.mass_within(radii), f"m_gas_{name}": gas.mass_within(radii)}
    return columns


def galaxy_rows(scene: Scene) -> Columns:
    """With lists of the bound stars, from which `store_galaxies` finds the ex-situ masses."""
    types = scene.particles.types
    star_types = (STARS,) if scene.simulation.expanding else (*DISC_AND_BULGE, STARS)
    if is_uniform(types) and types[0] not in (*star_types, GAS, BLACK_HOLES):
        return {}
    stars, gas, black_holes = (Component.of_types(scene, each) for each in (star_types, [GAS], [BLACK_HOLES]))
    has_baryons = stars.counts + gas.counts + black_holes.counts > 0
    if not has_baryons.any():
        return {}
    tracks = scene.subhaloes["track_id"]
    columns = {"track_id": tracks, **_totals(stars, gas, black_holes), **_sizes(scene, stars, gas)}
    by_star = scene.particles.ids[stars.rows], stars.masses, stars.field("formation_time")
    offsets = offsets_of(stars.counts[has_baryons])
    lists = {name: Ragged(values, offsets) for name, values in zip(STAR_COLUMNS, by_star, strict=True)}
    return {name: values[has_baryons] for name, values in columns.items()} | lists


def _store(connection: DuckDBPyConnection, number: int, rows: pa.Table) -> None:
    store_galaxies(connection, number, rows)
    if connection.execute(_NOTE_DISC_AND_BULGE, [number, _DISC_AND_BULGE_ASSUMED]).fetchall() == [(1,)]:
        warnings.warn(_DISC_AND_BULGE_ASSUMED, HbtWarning, stacklevel=1)


GALAXIES = Measurement("galaxies", galaxy_rows, store=_store, repeat=WORTH_REPEATING, fields=FIELDS)
