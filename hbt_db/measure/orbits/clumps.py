"""The centre of a few particles in phase space, unmoved by those of them that have strayed."""

import math

import numpy as np

from hbt_db.compute.arrays import F64, I64
from hbt_db.compute.jit import kernel, subroutine

_ROUNDS = 3


@subroutine
def _median(values: F64, ordered: F64) -> float:
    """By insertion into `ordered`, which for so few values is quick to run and to compile."""
    for count in range(len(values)):
        place = count
        while place > 0 and ordered[place - 1] > values[count]:
            ordered[place] = ordered[place - 1]
            place -= 1
        ordered[place] = values[count]
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


@subroutine
def _square_distances(states: F64, centre: F64, squares: F64) -> None:
    """From the centre: in position into the first row of `squares`, and in velocity into the second."""
    for particle in range(len(states)):
        for half in range(2):
            squares[half, particle] = 0.0
            for column in range(3 * half, 3 * half + 3):
                squares[half, particle] += (states[particle, column] - centre[column]) ** 2


@kernel
def find_clumps(states: F64, offsets: I64, centres: F64, spreads: F64) -> None:
    """The centre of each states[offsets[i]:offsets[i + 1]], and its median distance and speed from that.

    It starts at the median, and moves to a mean in which the far and the fast count for little.
    """
    for clump in range(len(centres)):
        own = states[offsets[clump] : offsets[clump + 1]]
        centre = centres[clump]
        squares = np.empty((2, len(own)))
        scratch = np.empty(len(own))
        for column in range(6):
            centre[column] = _median(own[:, column], scratch)
        _square_distances(own, centre, squares)
        square_size = _median(squares[0], scratch)
        square_speed = _median(squares[1], scratch)
        spreads[clump, 0] = math.sqrt(square_size)
        spreads[clump, 1] = math.sqrt(square_speed)
        if square_size == 0 or square_speed == 0:
            continue
        weights = scratch
        for _ in range(_ROUNDS):
            total = 0.0
            for particle in range(len(own)):
                remoteness = squares[0, particle] / square_size + squares[1, particle] / square_speed
                weights[particle] = 1 / (1 + remoteness) ** 2
                total += weights[particle]
            for column in range(6):
                centre[column] = 0.0
                for particle in range(len(own)):
                    centre[column] += weights[particle] / total * own[particle, column]
            _square_distances(own, centre, squares)
