"""The phase-space density at each particle of a host, and its nearest neighbours in phase space.

Of a particle's nearest neighbours in space, those nearest in phase space set the density. A speed is weighed
against a distance by the circular speed of the neighbourhood itself, which is the speed at which a self-bound
clump of that density would move inside. Only distances and speeds enter, so no direction is special.
"""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, I32
from hbt_db.compute.chunks import CHUNK, in_chunks
from hbt_db.compute.jit import ZERO, inline
from hbt_db.compute.sorting import LOW_HALF, float_key, key_float, sort_keys
from hbt_db.model.constants import G
from hbt_db.spatial.gravity.layout import MASS, VX, X
from hbt_db.spatial.phase_space.neighbours import NEIGHBOURS, Search, find_nearest

PHASE_NEIGHBOURS = 20  # with the particle itself
LINKS = 10  # how many of the nearest others are kept
_LEAST_SIZE2 = 1e-24  # (Mpc/h)^2; this and the next keep the density finite for equal positions or velocities
_LEAST_SPREAD = 1e-6  # as a share of the neighbourhood's squared size or speed
_MARGIN = 1.3  # of a particle's first reach, over what the one before it needed


class Field(NamedTuple):
    log_density: F32  # but for a constant
    links: I32  # (n, LINKS), nearest first


@inline
def _squared_difference(block: F32, row: int, i: int, j: int) -> float:
    """Of the vectors that begin in this row."""
    x, y, z = (
        block[row, i] - block[row, j],
        block[row + 1, i] - block[row + 1, j],
        block[row + 2, i] - block[row + 2, j],
    )
    return x * x + y * y + z * z


@in_chunks
def measure_field(start: int, stop: int, search: Search, softening: float, field: Field) -> None:
    block, keys = search.block, search.keys[start // CHUNK]
    reach = _MARGIN * _squared_difference(block, X, start, abs(start - 1))
    for i in range(start, stop):
        reach = _MARGIN * find_nearest(search, i, reach)
        size2, mass = _LEAST_SIZE2, 0.0
        for key in keys[:NEIGHBOURS]:
            size2 += key_float(key) / NEIGHBOURS
            mass += block[MASS, key & LOW_HALF]
        speed2 = G * mass / np.sqrt(size2 + softening * softening)
        time2 = size2 / speed2
        for k in range(NEIGHBOURS):
            j = keys[k] & LOW_HALF
            keys[k] = float_key(key_float(keys[k]) + time2 * _squared_difference(block, VX, i, j)) | j
        sort_keys(keys, ZERO + NEIGHBOURS, search.spare_keys[start // CHUNK])

        spread_x, spread_v, mass = _LEAST_SPREAD * size2, _LEAST_SPREAD * speed2, 0.0
        for key in keys[:PHASE_NEIGHBOURS]:
            spread_x += _squared_difference(block, X, i, key & LOW_HALF)
            spread_v += _squared_difference(block, VX, i, key & LOW_HALF)
            mass += block[MASS, key & LOW_HALF]
        field.log_density[i] = np.log(mass) - 1.5 * np.log(spread_x * spread_v)
        for k in range(LINKS):
            field.links[i, k] = keys[k + 1] & LOW_HALF
