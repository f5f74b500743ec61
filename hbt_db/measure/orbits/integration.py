"""The kernel that joins two snapshots by an orbit.

An orbit integrated from one snapshot misses the next, since the host is neither smooth nor round, is itself
accelerated, and exerts friction. So a further force is allowed, linear in time, whose six numbers make the
orbit meet the next position and velocity. It is found by relaxation: integrate the host's force along the
present guess, add the cubic that closes the gap, and repeat.

Time runs from 0 to 1 between the snapshots, and speeds are per that unit. A state is a position and a
velocity; a path has a state at each of its equal steps.
"""

import math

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


@inline
def _length(x: float, y: float, z: float) -> float:
    return math.sqrt(x * x + y * y + z * z)


@inline
def _pull(radius: float, time: float, sizes: F64, table: F64, softening: float) -> float:
    """The inward acceleration over the radius. `sizes` and `table` have a row for each snapshot."""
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
def _leapfrog(path: F64, start: F64, direction: int, sizes: F64, table: F64, softening: float) -> None:
    """Fill a path from its first state (direction 1) or from its last (-1), under the host's force alone."""
    n_steps = len(path) - 1
    step = direction / n_steps
    node = 0 if direction > 0 else n_steps
    for column in range(6):
        path[node, column] = start[column]
    pull = _pull(_length(start[0], start[1], start[2]), node / n_steps, sizes, table, softening)
    for _ in range(n_steps):
        following = node + direction
        for axis in range(3):
            path[following, 3 + axis] = path[node, 3 + axis] - step / 2 * pull * path[node, axis]
            path[following, axis] = path[node, axis] + step * path[following, 3 + axis]
        node = following
        radius = _length(path[node, 0], path[node, 1], path[node, 2])
        pull = _pull(radius, node / n_steps, sizes, table, softening)
        for axis in range(3):
            path[node, 3 + axis] -= step / 2 * pull * path[node, axis]


@subroutine
def _blend(path: F64, forward: F64, backward: F64) -> None:
    """Pass smoothly from one path to the other. Distances are averaged apart, so that no corner is cut."""
    n_steps = len(path) - 1
    for node in range(n_steps + 1):
        time = node / n_steps
        weight = time * time * (3 - 2 * time)
        for column in range(6):
            path[node, column] = (1 - weight) * forward[node, column] + weight * backward[node, column]
        wanted = (1 - weight) * _length(forward[node, 0], forward[node, 1], forward[node, 2])
        wanted += weight * _length(backward[node, 0], backward[node, 1], backward[node, 2])
        radius = _length(path[node, 0], path[node, 1], path[node, 2])
        for axis in range(3):
            path[node, axis] *= wanted / radius if radius > 0 else 1.0
    for node in range(1, n_steps):
        for axis in range(3):
            path[node, 3 + axis] = (path[node + 1, axis] - path[node - 1, axis]) * n_steps / 2


@subroutine
def _relax(guess: F64, better: F64, sizes: F64, table: F64, softening: float) -> float:
    """One round of relaxation, which keeps both ends. Returns the farthest that a position moves."""
    n_steps = len(guess) - 1
    step = 1 / n_steps
    for column in range(6):
        better[0, column] = guess[0, column]
    pull = _pull(_length(guess[0, 0], guess[0, 1], guess[0, 2]), 0.0, sizes, table, softening)
    for node in range(1, n_steps + 1):
        radius = _length(guess[node, 0], guess[node, 1], guess[node, 2])
        next_pull = _pull(radius, node * step, sizes, table, softening)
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
    ends: F64, sizes: F64, tables: F64, softenings: F64, offsets: I64, states: F64, converged: Bools
) -> None:
    """Fill states[offsets[i]:offsets[i + 1]] with a path from ends[i, 0] to ends[i, 1].

    Relaxation fails when the snapshots are about a period apart or more. The path is then its first guess,
    a blend of the orbits integrated from each end.
    """
    for leg in range(len(ends)):
        path = states[offsets[leg] : offsets[leg + 1]]
        size, table, softening = sizes[leg], tables[leg], softenings[leg]
        guess = np.empty(path.shape)
        better = np.empty(path.shape)
        _leapfrog(guess, ends[leg, 0], 1, size, table, softening)
        _leapfrog(better, ends[leg, 1], -1, size, table, softening)
        _blend(path, guess, better)

        distance = _length(path[0, 0], path[0, 1], path[0, 2]) + _length(
            path[-1, 0], path[-1, 1], path[-1, 2]
        )
        first_change = _relax(path, guess, size, table, softening)
        converged[leg] = False
        for _ in range(_MAX_ROUNDS):
            change = _relax(guess, better, size, table, softening)
            guess, better = better, guess
            converged[leg] = change <= _TOLERANCE * distance / 2
            if converged[leg] or change > first_change:
                break
        if converged[leg]:
            for node in range(len(path)):
                for column in range(6):
                    path[node, column] = guess[node, column]
