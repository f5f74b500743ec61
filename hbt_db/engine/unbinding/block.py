"""A source's particles, copied side by side so that kernels can read them as lanes.

Lengths are physical and measured from the source's anchor; velocities include the Hubble flow from it.
The potential is kept as -ψ/G, so the paper's lowest is our largest.
A particle found unbound keeps its column, with no mass and a potential of minus infinity, and so do the
copies of the last particle that fill the spare lanes.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from hbt_db.compute.arrays import F32, I32
from hbt_db.compute.chunks import Helpers, in_chunks
from hbt_db.compute.jit import bare_kernel, either_way, inline, span, unsigned
from hbt_db.compute.lanes import LANES, read, spread, write
from hbt_db.compute.periodic import nearest_image
from hbt_db.engine.particle_table import ParticleTable
from hbt_db.spatial.gravity.layout import BLOCK_ROWS, INVERSE_REACH, MASS, POTENTIAL, VX, VY, VZ, X, Y, Z, pad

THERMAL, ENERGY, ROWS = range(BLOCK_ROWS, BLOCK_ROWS + 3)
MOTION = (X, Y, Z, VX, VY, VZ)

Vector: TypeAlias = tuple[float, float, float]

_ANCHOR_SAMPLE = 8


class Source(NamedTuple):
    """The members of a host that are offered to one candidate.

    Their numbers rise, which puts them in Hilbert order and breaks ties.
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


@bare_kernel
def find_anchor(particles: ParticleTable, source: Source) -> Vector:
    """A point amid the source, from which periodic images are unambiguous."""
    sample = range(0, len(source.members), len(source.members) // _ANCHOR_SAMPLE + 1)
    first = particles.positions[source.rows[source.members[0]]]
    x = y = z = 0.0
    for k in sample:
        position = particles.positions[row_of(source, k)]
        x += nearest_image(np.float64(position[0]) - first[0], particles.box)
        y += nearest_image(np.float64(position[1]) - first[1], particles.box)
        z += nearest_image(np.float64(position[2]) - first[2], particles.box)
    return first[0] + x / len(sample), first[1] + y / len(sample), first[2] + z / len(sample)


@inline
def _fill(start: int, stop: int, value: float, block: F32, row: int) -> None:
    for k in range(start, stop, LANES):
        write(block, row, k, spread(value))


@inline
def _load_column(start: int, stop: int, column: F32, source: Source, block: F32, row: int) -> None:
    if len(column) == 1:
        _fill(start, stop, column[0], block, row)
    else:
        for k in span(start, stop):
            block[row, k] = column[row_of(source, k)]
    pad(block, row, stop, 0.0)


@in_chunks
def load_motion(
    start: int, stop: int, particles: ParticleTable, source: Source, anchor: Vector, block: F32
) -> None:
    """The loop that waits for memory is kept short, so that the CPU fetches several particles at once."""
    box = particles.box
    for k in span(start, stop):
        row = row_of(source, k)
        x = particles.positions[row, 0] - anchor[0]
        y = particles.positions[row, 1] - anchor[1]
        z = particles.positions[row, 2] - anchor[2]
        if x * x + y * y + z * z > 0.25 * box * box:
            x, y, z = nearest_image(x, box), nearest_image(y, box), nearest_image(z, box)
        block[X, k], block[Y, k], block[Z, k] = x, y, z
        for axis in range(3):
            block[VX + axis, k] = particles.velocities[row, axis]
    for row in MOTION:
        pad(block, row, stop, block[row, stop - 1])
    for axis in range(3):
        for k in range(start, stop, LANES):
            physical = particles.scale_factor * read(block, X + axis, k)
            write(block, X + axis, k, physical)
            write(block, VX + axis, k, read(block, VX + axis, k) + particles.hubble * physical)
    _load_column(start, stop, particles.masses, source, block, MASS)
    _fill(start, stop, 0.0, block, POTENTIAL)
    pad(block, POTENTIAL, stop, -np.inf)


@in_chunks
def _load_softening_and_heat(
    start: int, stop: int, particles: ParticleTable, source: Source, block: F32
) -> None:
    _load_column(start, stop, particles.thermal_energies, source, block, THERMAL)
    if len(particles.types) == 1:
        _fill(start, stop, particles.inverse_reach[particles.types[0]], block, INVERSE_REACH)
    else:
        for k in span(start, stop):
            block[INVERSE_REACH, k] = particles.inverse_reach[particles.types[row_of(source, k)]]
        pad(block, INVERSE_REACH, stop, block[INVERSE_REACH, stop - 1])


@either_way
def load(team: Helpers, particles: ParticleTable, source: Source, anchor: Vector, block: F32) -> None:
    load_motion(team, len(source.members), particles, source, anchor, block)
    _load_softening_and_heat(team, len(source.members), particles, source, block)
