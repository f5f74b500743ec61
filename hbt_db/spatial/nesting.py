"""Which haloes lie inside the spheres of heavier ones."""

import numpy as np

from hbt_db.compute.arrays import F64, I64
from hbt_db.compute.threads import SERIAL, Team
from hbt_db.model.periodic import stored_positions
from hbt_db.spatial.shells import ParticleTree


def inside_heavier(
    positions: F64, radii: F64, masses: F64, box: float, team: Team = SERIAL
) -> tuple[I64, I64]:
    """The rows of each halo and of a heavier one whose radius holds its centre. A NaN radius holds none."""
    positions = stored_positions(positions, box)
    inside = ParticleTree(positions, np.ones(1, np.float32), box, team).rows_within(positions, radii)
    haloes, hosts = inside.values.astype(np.int64), np.repeat(np.arange(len(radii)), np.diff(inside.offsets))
    is_lighter = masses[haloes] < masses[hosts]
    return haloes[is_lighter], hosts[is_lighter]
