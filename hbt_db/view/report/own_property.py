"""The demo's example of a user's property. The report prints this function."""

from typing import Any

import numpy as np


def m_30kpc(particles: Any) -> float:
    """Bound mass within 30 physical kpc/h."""
    offsets = [particles[axis] for axis in "xyz"]
    r = np.linalg.norm(offsets, axis=0) * particles.scale_factor
    return particles["mass"][r < 0.030].sum()
