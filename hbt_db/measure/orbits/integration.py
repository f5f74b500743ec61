"""The kernel that joins two snapshots by an orbit.

An orbit integrated from one snapshot misses the next, since the host is neither smooth nor round, is itself
accelerated, and exerts friction. So a further force is allowed, linear in time, whose six numbers make the
orbit meet the next position and velocity. It is found by relaxation: integrate the host's force along the
present guess, add the cubic that closes the gap, and repeat.

Time runs from 0 to 1 between the snapshots, and speeds are per that unit. A state is a position and a
velocity; a path has a state at each of its equal steps.
"""

import math
from typing import NamedTuple

import numpy as np

from hbt_db.compute.arrays import F64, I64, Bools
from hbt_db.compute.jit import inline, kernel, subroutine

# Where a potential is tabulated.
RADII_PER_OCTAVE = 2
RADII = 2.0 ** (np.arange(-14, 3) / RADII_PER_OCTAVE)  # 1/128 to 2, in units of the halo's size
_INNERMOST = float(RADII[0])
_OUTERMOST = float(RADII[-1])
_TOLERANCE = 3e-4  # of the distance from the host
_MAX_ROUNDS = 40
_LEEWAY = 1.2  # of a fitted orbit beyond the free ones, for a host that is not round
_ALIKE = 0.1  # distances that differ by less than this share of their sum
UNRESOLVED = 2  # softenings; distances that differ by less tell nothing


class Field(NamedTuple):
    """A host's force. `sizes` and `table`, of squared circular speeds, have a row for each snapshot."""

    sizes: F64
    table: F64
    softening: float


@inline
def _radius(path: F64, node: int) -> float:
    return math.sqrt(path[node, 0] ** 2 + path[node, 1] ** 2 + path[node, 2] ** 2)


@subroutine
def _radial_range(path: F64) -> tuple[float, float]:
    radii = [_radius(path, node) for node in range(len(path))]
    return min(radii), max(radii)


@inline
def _pull(path: F64, node: int, field: Field) -> float:
    """The inward acceleration over the radius."""
    radius, time, (sizes, table, softening) = _radius(path, node), node / (len(path) - 1), field
    scaled = radius / (sizes[0] + time * (sizes[1] - sizes[0]))
    place = RADII_PER_OCTAVE * math.log2(min(max(scaled, _INNERMOST), _OUTERMOST) / _INNERMOST)
    inner = min(int(place), table.shape[1] - 2)
    early = table[0, inner] + (place - inner) * (table[0, inner + 1] - table[0, inner])
    late = table[1, inner] + (place - inner) * (table[1, inner + 1] - table[1, inner])
    squared_speed = early + time * (late - early)
    if scaled < _INNERMOST:
        squared_speed *= scaled / _INNERMOST
    elif scaled > _OUTERMOST:
        squared_speed *= _OUTERMOST / scaled
    softened = radius * radius + softening * softening
    return squared_speed * radius / (softened * math.sqrt(softened)) if radius > 0 else 0.0


@subroutine
def _leapfrog(start: F64, direction: int, n_steps: int, field: Field) -> F64:
    """The path from its first state (direction 1) or from its last (-1), under the host's force alone."""
    path, step = np.empty((n_steps + 1, 6)), direction / n_steps
    node = 0 if direction > 0 else n_steps
    path[node] = start
    pull = _pull(path, node, field)
    for _ in range(n_steps):
        following = node + direction
        for axis in range(3):
            path[following, 3 + axis] = path[node, 3 + axis] - step / 2 * pull * path[node, axis]
            path[following, axis] = path[node, axis] + step * path[following, 3 + axis]
        node = following
        pull = _pull(path, node, field)
        for axis in range(3):
            path[node, 3 + axis] -= step / 2 * pull * path[node, axis]
    return path


@subroutine
def _blend(path: F64, forward: F64, backward: F64) -> None:
    """Turn smoothly from one orbit's direction to the other's.

    An average of their distances would never come near the centre, since they are out of phase. So the
    distance is the first's until the two are most alike, and then the second's.
    """
    n_steps = len(path) - 1
    change_over, least, ratio = 0, np.inf, 1.0
    for node in range(1, n_steps):
        early, late = _radius(forward, node), _radius(backward, node)
        cost = (abs(early - late) / (early + late) + _ALIKE) / (node * (n_steps - node))  # least mid-way
        if cost < least and early * late > 0:
            change_over, least, ratio = node, cost, late / early
    for node in range(n_steps + 1):
        time = node / n_steps
        weight = time * time * (3 - 2 * time)
        for column in range(6):
            path[node, column] = (1 - weight) * forward[node, column] + weight * backward[node, column]
        is_late = node > change_over
        wanted = _radius(backward if is_late else forward, node) * ratio ** (weight - is_late)
        radius = _radius(path, node)
        for axis in range(3):
            path[node, axis] *= wanted / radius if radius > 0 else 1.0
    path[1:-1, 3:] = (path[2:, :3] - path[:-2, :3]) * n_steps / 2


@subroutine
def _relax(guess: F64, better: F64, field: Field) -> float:
    """One round of relaxation, which keeps both ends. Returns the farthest that a position moves."""
    n_steps = len(guess) - 1
    step = 1 / n_steps
    better[0] = guess[0]
    pull = _pull(guess, 0, field)
    for node in range(1, n_steps + 1):
        next_pull = _pull(guess, node, field)
        for axis in range(3):
            midway = better[node - 1, 3 + axis] - step / 2 * pull * guess[node - 1, axis]
            better[node, axis] = better[node - 1, axis] + step * midway
            better[node, 3 + axis] = midway - step / 2 * next_pull * guess[node, axis]
        pull = next_pull
    change = 0.0
    for axis in range(3):
        gap = guess[n_steps, axis] - better[n_steps, axis]
        velocity_gap = guess[n_steps, 3 + axis] - better[n_steps, 3 + axis]
        quadratic = 3 * gap - velocity_gap
        cubic = velocity_gap - 2 * gap
        for node in range(1, n_steps + 1):
            time = node * step
            better[node, axis] += time * time * (quadratic + time * cubic)
            better[node, 3 + axis] += time * (2 * quadratic + 3 * time * cubic)
            change = max(change, abs(better[node, axis] - guess[node, axis]))
    return change


@kernel
def join_snapshots(
    first: int,
    last: int,
    ends: F64,
    fields: tuple[F64, F64, F64],
    offsets: I64,
    paths: tuple[F64, Bools, F64],
) -> None:
    """For some legs, fill the arrays of `Paths` with a path from ends[leg, 0] to ends[leg, 1].

    When the snapshots are about a period apart or more, relaxation fails, or finds a wider orbit than the
    track has at either end, which friction cannot give. The path is then its first guess, the blend.
    """
    (sizes, tables, softenings), (states, is_fitted, closest) = fields, paths
    for leg in range(first, last):
        path, field = states[offsets[leg] : offsets[leg + 1]], Field(sizes[leg], tables[leg], softenings[leg])
        n_steps = len(path) - 1
        guess, better = (
            _leapfrog(ends[leg, 0], 1, n_steps, field),
            _leapfrog(ends[leg, 1], -1, n_steps, field),
        )
        closest[leg, 0], closest[leg, 1] = _radial_range(guess)[0], _radial_range(better)[0]
        _blend(path, guess, better)

        tolerance = _TOLERANCE * (_radius(path, 0) + _radius(path, n_steps)) / 2
        first_change = _relax(path, guess, field)
        for _ in range(_MAX_ROUNDS):
            change = _relax(guess, better, field)
            guess, better = better, guess
            if not tolerance < change <= first_change:
                break
        nearest, farthest = _radial_range(guess)
        excess = max(nearest - _LEEWAY * max(closest[leg]), farthest - _LEEWAY * _radial_range(path)[1])
        is_fitted[leg] = change <= tolerance and excess <= UNRESOLVED * field.softening
        if is_fitted[leg]:
            path[:] = guess
