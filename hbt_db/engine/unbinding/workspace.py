"""The settings of unbinding, and the memory in which one source is unbound."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, I32, I64, U64, Records, record
from hbt_db.compute.chunks import CHUNK
from hbt_db.compute.sorting import sort_scratch
from hbt_db.engine.state import N_VOTERS
from hbt_db.engine.unbinding.block import ROWS
from hbt_db.settings.physics import Physics
from hbt_db.spatial.gravity.potential import TreeSpace
from hbt_db.spatial.gravity.tree import new_block

FRAMES = ("gradual", "core", "centre_of_mass", "centre_of_potential", "minimum_potential")
GRADUAL, CORE, CENTRE_OF_MASS, CENTRE_OF_POTENTIAL, MINIMUM_POTENTIAL = range(5)

# Subtracting the lost particles' potential leaves the tree's error behind, so start again below this share.
REFRESH_BELOW = 0.6

# Sums over the particles of one chunk, each weighted by its mass.
MOMENTS = record(
    mass="f8",
    position=("f8", 3),
    velocity=("f8", 3),
    angular_momentum=("f8", 3),
    speed_squared="f8",
    potential="f8",
    squares=("f8", 3),  # xx, yy, zz
    products=("f8", 3),  # xy, xz, yz
)
# What one iteration left bound, and the frame in which it judged.
ITERATION = record(n_bound="i8", m_bound="f8", position=("f8", 3), velocity=("f8", 3))


class Rule(NamedTuple):
    frame: int
    precision: float  # MassPrecision
    min_bound: int  # NBoundMin
    min_core: int
    core_fraction: float  # CoreFrac0
    satellites_accrete: bool
    satellites_retry: bool  # one whose source binds nothing tries what it last bound

    @classmethod
    def of(cls, physics: Physics) -> "Rule":
        return cls(
            frame=FRAMES.index(physics.frame),
            precision=float(physics.mass_precision),
            min_bound=physics.min_bound,
            min_core=physics.min_core,
            core_fraction=float(physics.core_fraction),
            satellites_accrete=physics.satellite_accretion,
            satellites_retry=physics.revival,
        )


class Workspace(NamedTuple):
    """Kernels allocate nothing, so a thread makes this once and unbinds many sources in it."""

    source: I32
    block: F32
    voter_columns: I64
    lost: I32  # the members that the last iteration removed
    lost_block: F32
    tree: TreeSpace
    keys: U64
    spare_keys: U64
    lengths: I64  # by chunk, of a list that a pass makes
    moments: Records  # by chunk
    iterations: Records  # as many as are to be recorded

    @classmethod
    def up_to(cls, count: int, recorded_iterations: int = 0) -> "Workspace":
        chunks = count // CHUNK + 1
        return cls(
            source=np.empty(count, np.int32),
            block=new_block(ROWS, count),
            voter_columns=np.empty(N_VOTERS, np.int64),
            lost=np.empty(count, np.int32),
            lost_block=new_block(ROWS, int((1 - REFRESH_BELOW) * count) + 1),
            tree=TreeSpace.up_to(count),
            keys=np.empty(count, np.uint64),
            spare_keys=sort_scratch(count),
            lengths=np.empty(chunks, np.int64),
            moments=np.empty(chunks, MOMENTS),
            iterations=np.zeros(recorded_iterations, ITERATION),
        )
