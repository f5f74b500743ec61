"""The table `galaxies`: what is measured of the gas, stars and black holes that each subhalo binds."""

import warnings

import numpy as np
import pyarrow as pa
from duckdb import DuckDBPyConnection

from hbt_db.compute.arrays import F64, offsets_of
from hbt_db.errors import HbtWarning
from hbt_db.measure.galaxies.star_births import STAR_COLUMNS, WORTH_REPEATING, store_galaxies
from hbt_db.measure.measurement import Columns, Measurement
from hbt_db.measure.members import Members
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


def _bound_of_types(scene: Scene, *types: int) -> Members:
    fine_types = [kind for kind in types if kind not in scene.simulation.boundary_types]
    return scene.bound.where(np.isin(scene.particles.types[scene.bound.rows], fine_types))


def _field(members: Members, name: str) -> F64:
    """NaN where the run lacks it."""
    values = members.particles.fields.get(name)
    return np.full(len(members.rows), np.nan) if values is None else values[members.rows].astype(np.float64)


def _mean(members: Members, values: F64) -> F64:
    """Weighted by mass, over the particles that have a value."""
    is_known = np.isfinite(values)
    masses = members.total(members.masses * is_known)
    return members.total(np.where(is_known, values, 0) * members.masses) / np.where(
        masses > 0, masses, np.nan
    )


def _totals(scene: Scene, stars: Members, gas: Members, black_holes: Members) -> Columns:
    sub_grid, rates = _field(black_holes, "black_hole_mass"), gas.total(np.nan_to_num(_field(gas, "sfr")))
    return {
        "n_star": stars.counts,
        "n_gas": gas.counts,
        "m_star": stars.total(stars.masses),
        "m_gas": gas.total(gas.masses),
        "m_black_hole": black_holes.total(np.where(np.isnan(sub_grid), black_holes.masses, sub_grid)),
        "sfr": np.where("sfr" in scene.particles.fields, rates, np.nan),
        "metallicity_star": _mean(stars, _field(stars, "metallicity")),
        "metallicity_gas": _mean(gas, _field(gas, "metallicity")),
        "stellar_age": _mean(stars, scene.epoch.time - _field(stars, "formation_time")),
    }


def _sizes(scene: Scene, stars: Members, gas: Members) -> Columns:
    columns = {"r_half_star": stars.half_mass_radii(), "r_half_gas": gas.half_mass_radii()}
    physical_kpc = 1e-3 * scene.simulation.hubble_param / scene.epoch.scale_factor
    apertures = {f"{size}kpc": np.full(len(scene.ids), size * physical_kpc) for size in APERTURES_IN_KPC}
    for name, radii in (apertures | {"2r_half": 2 * columns["r_half_star"]}).items():
        for kind, members in (("star", stars), ("gas", gas)):
            _, inside = members.sum_spheres(radii[:, None])[..., 0]
            columns[f"m_{kind}_{name}"] = np.where(np.isnan(radii), np.nan, inside)
    return columns


def _galaxy_rows(scene: Scene) -> Columns:
    """With lists of the bound stars, from which `store_galaxies` finds the ex-situ masses."""
    types = scene.particles.types
    star_types = (STARS,) if scene.simulation.expanding else (*DISC_AND_BULGE, STARS)
    if is_uniform(types) and types[0] not in (*star_types, GAS, BLACK_HOLES):
        return {}
    stars, gas, black_holes = (_bound_of_types(scene, *each) for each in (star_types, [GAS], [BLACK_HOLES]))
    has_baryons = stars.counts + gas.counts + black_holes.counts > 0
    columns = {"track_id": scene.ids, **_totals(scene, stars, gas, black_holes), **_sizes(scene, stars, gas)}
    by_star = (
        scene.particles.ids[stars.rows],
        stars.masses.astype(np.float64),
        _field(stars, "formation_time"),
    )
    offsets = offsets_of(stars.counts[has_baryons])
    return {name: values[has_baryons] for name, values in columns.items()} | {
        name: pa.LargeListArray.from_arrays(offsets, pa.array(values, from_pandas=True))
        for name, values in zip(STAR_COLUMNS, by_star, strict=True)
    }


def _store(connection: DuckDBPyConnection, number: int, rows: pa.Table) -> None:
    store_galaxies(connection, number, rows)
    if connection.execute(_NOTE_DISC_AND_BULGE, [number, _DISC_AND_BULGE_ASSUMED]).fetchall() == [(1,)]:
        warnings.warn(_DISC_AND_BULGE_ASSUMED, HbtWarning, stacklevel=1)


GALAXIES = Measurement("galaxies", _galaxy_rows, store=_store, repeat=WORTH_REPEATING, fields=FIELDS)
