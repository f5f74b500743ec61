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
from hbt_db.engine.particle_table import ParticleTable
from hbt_db.spatial.gravity.layout import BLOCK_ROWS, INVERSE_REACH, MASS, POTENTIAL, X, Y, Z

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


@inline
def _load_motion(
    start: int, stop: int, particles: ParticleTable, source: Source, anchor: Vector, block: F32
) -> None:
    """The loop that waits for memory is kept short, so that the CPU fetches several particles at once."""
    for k in span(start, stop):
        row = row_of(source, k)
        x = particles.positions[row, 0] - anchor[0]
        y = particles.positions[row, 1] - anchor[1]
        z = particles.positions[row, 2] - anchor[2]
        box = particles.box
        if x * x + y * y + z * z > 0.25 * box * box:
            x, y, z = nearest_image(x, box), nearest_image(y, box), nearest_image(z, box)
        block[X, k], block[Y, k], block[Z, k] = x, y, z
        for axis in range(3):
            block[VX + axis, k] = particles.velocities[row, axis]
    scale_factor, hubble = np.float32(particles.scale_factor), np.float32(particles.hubble)
    for axis in range(3):
        for k in span(start, stop):
            block[X + axis, k] *= scale_factor
        for k in span(start, stop):
            block[VX + axis, k] += hubble * block[X + axis, k]


@inline
def _load_column(start: int, stop: int, column: F32, source: Source, values: F32) -> None:
    if len(column) == 1:
        _fill(start, stop, column[0], values)
        return
    for k in span(start, stop):
        values[k] = column[row_of(source, k)]


@inline
def _fill(start: int, stop: int, value: np.float32, values: F32) -> None:
    for k in span(start, stop):
        values[k] = value


@in_chunks
def load(start: int, stop: int, particles: ParticleTable, source: Source, anchor: Vector, block: F32) -> None:
    _load_motion(start, stop, particles, source, anchor, block)
    _load_column(start, stop, particles.masses, source, block[MASS])
    _load_column(start, stop, particles.thermal_energies, source, block[THERMAL])
    if len(particles.types) == 1:
        _fill(start, stop, particles.inverse_reach[particles.types[0]], block[INVERSE_REACH])
    else:
        for k in span(start, stop):
            block[INVERSE_REACH, k] = particles.inverse_reach[particles.types[row_of(source, k)]]
    _fill(start, stop, np.float32(0), block[POTENTIAL])
