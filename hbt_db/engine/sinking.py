"""Finds subhaloes whose cores coincide in phase space."""

import numpy as np

from hbt_db.compute.arrays import F64, I32, I64, ranges
from hbt_db.engine.structure import CORE_MEAN, CORE_SPREAD, M_BOUND

SINKING_DISTANCE = 2.0


def sinking_pairs(slots: I64, units: I32, sums: F64, box: float) -> I64:
    """(heavier, lighter) for the pairs of one unit with Δx/σx + Δv/σv < 2, where σ is the heavier one's.

    The lightest sink first, each into its nearest partner.
    """
    slots = slots[np.bincount(units[slots])[units[slots]] > 1]
    cores, (size, speed) = (
        sums[slots, CORE_MEAN : CORE_MEAN + 6],
        sums[slots, CORE_SPREAD : CORE_SPREAD + 2].T,
    )
    # Sweep along x. Complex numbers sort by unit first, without rounding x.
    x = cores[:, 0] % box if box else cores[:, 0]
    keys = units[slots] + 1j * x
    order = np.argsort(keys)
    reach = 1.001j * SINKING_DISTANCE * size
    shifted = keys + 1j * np.array([0, -box, box] if box else [0])[:, None]
    starts = np.searchsorted(keys[order], (shifted - reach).ravel(), "left")
    counts = np.searchsorted(keys[order], (shifted + reach).ravel(), "right") - starts
    heavy, light = (
        np.repeat(np.arange(len(counts)) % max(1, len(slots)), counts),
        order[ranges(starts, counts)],
    )

    mass = sums[slots, M_BOUND]
    ordered = (mass[heavy] > mass[light]) | ((mass[heavy] == mass[light]) & (heavy != light))
    heavy, light = heavy[ordered], light[ordered]
    gap = cores[heavy] - cores[light]
    if box:
        gap[:, :3] -= box * np.rint(gap[:, :3] / box)
    apart = np.sqrt((gap * gap).reshape(-1, 2, 3).sum(axis=2))
    distance = apart[:, 0] / np.maximum(size[heavy], 1e-30) + apart[:, 1] / np.maximum(speed[heavy], 1e-30)
    close = np.flatnonzero(distance < SINKING_DISTANCE)
    close = close[np.lexsort((heavy[close], distance[close], -light[close], mass[light[close]]))]
    return np.column_stack([slots[heavy[close]], slots[light[close]]])
