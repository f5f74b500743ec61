"""Work on many lists of particles at once: list i is values[offsets[i]:offsets[i + 1]]."""

from collections.abc import Callable

import numpy as np

from hbt_db.compute.arrays import F64, I64, Array, balanced_cuts
from hbt_db.compute.threads import Team

_PARTICLES_PER_TASK = 1 << 16


def over_lists(function: Callable[[int, int], None], offsets: I64, team: Team) -> None:
    """Call `function(start, stop)` on runs of lists that hold about as many particles."""
    cuts = balanced_cuts(np.diff(offsets), _PARTICLES_PER_TASK)
    team.map(lambda k: function(cuts[k], cuts[k + 1]), range(len(cuts) - 1))


def list_sums(values: Array, offsets: I64) -> F64:
    """The sum of each list, which is 0 for an empty one."""
    sums = np.zeros((len(offsets) - 1, *values.shape[1:]))
    filled = np.diff(offsets) > 0
    sums[filled] = np.add.reduceat(values, offsets[:-1][filled], axis=0, dtype=np.float64)
    return sums


def selected_offsets(chosen: Array, offsets: I64) -> I64:
    """The offsets of the same lists, once they hold only the items at the ascending places `chosen`."""
    return np.searchsorted(chosen, offsets)


def list_means(values: Array, weights: F64, offsets: I64) -> F64:
    """The weighted mean of each list of numbers or vectors; NaN where its weights sum to 0."""
    totals = list_sums(weights, offsets)
    weighted = list_sums((values.T * weights).T, offsets)
    return (weighted.T / np.where(totals > 0, totals, np.nan)).T
