"""Haloes without substructure: independent draws from a profile, with velocities from the Jeans equation."""

from types import SimpleNamespace

import numpy as np

from hbt_db.compute.threads import SERIAL
from hbt_db.model.constants import G
from hbt_db.spatial.gravity.layout import VX, VZ
from hbt_db.spatial.phase_space.search import PEAK, search_block
from tests.spatial.test_potential import along_curve, block_of

MASS = 1e13  # Msun/h
RADIUS = 0.4  # Mpc/h, at which the halo is cut
_ENCLOSED = {
    "nfw": lambda r: np.log1p(8 * r) - 8 * r / (1 + 8 * r),
    "plummer": lambda r: (10 * r) ** 3 / (1 + (10 * r) ** 2) ** 1.5,
}
SHAPES = {
    "NFW": {"profile": "nfw"},
    "Plummer": {"profile": "plummer"},
    "NFW, flattened": {"profile": "nfw", "axes": (1.4, 0.9, 0.6)},
    "Plummer, flattened": {"profile": "plummer", "axes": (1.4, 0.9, 0.6)},
    "NFW, radial orbits": {"profile": "nfw", "anisotropy": 0.5},
    "Plummer, tangential orbits": {"profile": "plummer", "anisotropy": -1.0},
}


def smooth_halo(rng, count, profile="nfw", anisotropy=0.0, axes=(1, 1, 1), mass=MASS, radius=RADIUS):
    """Positions and velocities about the centre. `anisotropy` is Binney's beta; `axes` stretch the halo."""
    r = np.geomspace(1e-5, 30, 3000)
    enclosed = _ENCLOSED[profile](r) / _ENCLOSED[profile](1.0)
    weight = np.gradient(enclosed, r) * r ** (2 * anisotropy - 2)
    pressure = np.cumsum((weight * enclosed / r**2 * np.gradient(r))[::-1])[::-1]
    dispersion = np.sqrt(G * mass / radius * pressure / weight)

    radii = np.interp(rng.random(count), enclosed, r)
    outward = rng.normal(size=(count, 3))
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    draws = rng.normal(size=(count, 3))
    radial = (draws * outward).sum(axis=1, keepdims=True) * outward
    velocities = (radial + np.sqrt(1 - anisotropy) * (draws - radial)) * np.interp(radii, r, dispersion)[
        :, None
    ]
    return radius * radii[:, None] * outward * axes, velocities * np.sqrt(axes)


def softening_for(count, radius=RADIUS):
    """Small, since softening only makes a false satellite harder to bind."""
    return 0.4 * radius / np.sqrt(count)


def search(positions, velocities, masses, team=SERIAL, softening=0.001):
    """The phase-space search of one host."""
    count = len(masses)
    order = along_curve(block_of(positions, masses, 1.0), count, team).astype(np.int32)
    block = block_of(positions[order], masses[order], 1.0)
    block[VX : VZ + 1, :count] = velocities[order].T
    source_of, peaks, keys = (
        np.empty(count, np.int32),
        np.empty(count // 20 + 1, PEAK),
        np.empty(count, np.uint64),
    )
    peaks = peaks[
        : search_block(team, block, order, float(softening), 20, (keys, keys[:0]), source_of, peaks)
    ]
    return SimpleNamespace(source_of=source_of, parents=peaks["parent"], densest=peaks["densest"])
