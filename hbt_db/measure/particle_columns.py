"""Particles as users get them: a dictionary of arrays."""

from collections.abc import Sequence

import numpy as np

from hbt_db.compute.arrays import I64, Array
from hbt_db.model.particles import Particles


def particle_columns(particles: Particles, owners: I64, fields: Sequence[str]) -> dict[str, Array]:
    """`owners` are the tracks that bind them, or -1. A field that this snapshot lacks is NaN."""
    return {
        "particle_id": particles.ids,
        **{axis: particles.positions[:, k].copy() for k, axis in enumerate("xyz")},
        **{f"v{axis}": particles.velocities[:, k].copy() for k, axis in enumerate("xyz")},
        "mass": particles.masses.astype(np.float64),
        "type": np.array(particles.types),
        "track_id": np.ma.masked_array(owners, owners < 0),
        **{name: np.array(particles.fields.get(name, np.full(len(particles), np.nan))) for name in fields},
    }
