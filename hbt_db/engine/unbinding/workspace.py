"""The settings of unbinding, and the memory in which one source is unbound."""

from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F32, F64, I32, I64, U64, Records, record
from hbt_db.compute.chunks import CHUNK
from hbt_db.compute.sorting import sort_scratch
from hbt_db.engine.state import N_VOTERS
from hbt_db.engine.unbinding.block import ROWS
from hbt_db.settings.physics import Physics
from hbt_db.spatial.gravity.layout import new_block
from hbt_db.spatial.gravity.potential import TreeSpace

FRAMES = ("gradual", "core", "centre_of_mass", "centre_of_potential", "minimum_potential")
GRADUAL, CORE, _, CENTRE_OF_POTENTIAL, MINIMUM_POTENTIAL = range(5)

# Subtracting the lost particles' potential leaves the tree's error behind, so start again below this share.
REFRESH_BELOW = 0.6

# What one iteration left bound, and the frame in which it judged.
ITERATION = record(n_bound="i8", m_bound="f8", frame=("f8", ROWS))


class Rule(NamedTuple):
    frame: int
    precision: float  # MassPrecision
    min_bound: int  # NBoundMin
    min_core: int

    @classmethod
    def of(cls, physics: Physics) -> "Rule":
        return cls(
            FRAMES.index(physics.frame), float(physics.mass_precision), physics.min_bound, physics.min_core
        )


class Workspace(NamedTuple):
    """Kernels allocate nothing, so a thread makes this once and unbinds many sources in it."""

    source: I32
    block: F32
    frame: F64  # by row of the block: a position and a velocity
    voter_columns: I64
    lost: I32  # the members that the last iteration removed
    lost_block: F32
    tree: TreeSpace
    keys: U64  # two for each particle
    spare_keys: U64
    lengths: I64  # by chunk, of a list that a pass makes
    n_left: I64  # by chunk, the particles that remain
    sums: F64  # by chunk and two rows of the block
    iterations: Records  # as many as are to be recorded

    @classmethod
    def up_to(cls, count: int, recorded_iterations: int = 0) -> "Workspace":
        chunks = count // CHUNK + 1
        return cls(
            source=np.empty(count, np.int32),
            block=new_block(ROWS, count),
            frame=np.zeros(ROWS),
            voter_columns=np.empty(N_VOTERS, np.int64),
            lost=np.empty(count, np.int32),
            lost_block=new_block(ROWS, int((1 - REFRESH_BELOW) * count) + 1),
            tree=TreeSpace.up_to(count),
            keys=np.empty(2 * count, np.uint64),
            spare_keys=sort_scratch(2 * count),
            lengths=np.empty(2 * chunks, np.int64),
            n_left=np.empty(chunks, np.int64),
            sums=np.empty((chunks, ROWS, ROWS)),
            iterations=np.zeros(recorded_iterations, ITERATION),
        )
