"""A source's particles, copied side by side for vector instructions.

Lengths are physical and measured from the source's anchor; velocities include the Hubble flow from it.
The potential is kept as -ψ/G, so the paper's lowest is our largest.
A particle found unbound keeps its column, with no mass and a potential of minus infinity.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from hbt_db.compute.arrays import F32, I32
from hbt_db.compute.chunks import in_chunks
from hbt_db.compute.jit import bare_kernel, inline, span, unsigned
from hbt_db.compute.periodic import nearest_image
from hbt_db.engine.particle_table import ParticleTable, value_at
from hbt_db.gravity.layout import BLOCK_ROWS, INVERSE_REACH, MASS, POTENTIAL, X

VX, VY, VZ, THERMAL, ENERGY = range(BLOCK_ROWS, BLOCK_ROWS + 5)
ROWS = ENERGY + 1

Vector: TypeAlias = tuple[float, float, float]

_ANCHOR_SAMPLE = 32


class Source(NamedTuple):
    """The members of a host that are offered to one candidate.

    Their numbers rise with their IDs, and so break ties.
    """

    members: I32
    rows: I32  # of every member, in the particle table
    voters: I32  # those members that give it its identity; a newborn has none


@inline
def row_of(source: Source, k: int) -> int:
    return unsigned(source.rows[unsigned(source.members[k])])


@inline
def remains(block: F32, column: int) -> bool:
    return block[POTENTIAL, column] > -np.inf


@inline
def _mean_coordinate(particles: ParticleTable, source: Source, axis: int) -> float:
    sample = range(0, len(source.members), len(source.members) // _ANCHOR_SAMPLE + 1)
    first = np.float64(particles.positions[source.rows[source.members[0]], axis])
    total = 0.0
    for k in sample:
        total += nearest_image(particles.positions[row_of(source, k), axis] - first, particles.box)
    return first + total / len(sample)


@bare_kernel
def find_anchor(particles: ParticleTable, source: Source) -> Vector:
    """A point amid the source, from which periodic images are unambiguous."""
    x, y, z = range(3)
    return (
        _mean_coordinate(particles, source, x),
        _mean_coordinate(particles, source, y),
        _mean_coordinate(particles, source, z),
    )


@in_chunks
def load(start: int, stop: int, particles: ParticleTable, source: Source, anchor: Vector, block: F32) -> None:
    for k in span(start, stop):
        row = row_of(source, k)
        for axis in range(3):
            offset = nearest_image(particles.positions[row, axis] - anchor[axis], particles.box)
            physical = particles.scale_factor * offset
            block[X + axis, k] = physical
            block[VX + axis, k] = particles.velocities[row, axis] + particles.hubble * physical
        block[MASS, k] = value_at(particles.masses, row)
        block[INVERSE_REACH, k] = particles.inverse_reach[value_at(particles.types, row)]
        block[THERMAL, k] = value_at(particles.thermal_energies, row)
        block[POTENTIAL, k] = 0
