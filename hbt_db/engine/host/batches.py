"""Shares some hosts among threads, in batches of consecutive ones."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from hbt_db.compute.arrays import I64, balanced_cuts, offsets_of
from hbt_db.compute.threads import Result, Team
from hbt_db.engine.host import sat_of_sat
from hbt_db.engine.routing.sharing import LARGEST_BATCH

SMALLEST_BATCH = 1 << 15  # particles; each batch costs some time in Python, which threads cannot share
_BATCHES_PER_THREAD = 2


def in_batches(
    function: Callable[[int, int], Result], sizes: I64, costs: I64, team: Team, slowness: int = 1
) -> list[Result]:
    """Call `function(start, stop)` on ranges of the hosts, the dearest first. A large host stands alone.

    The results are in order of host. Slower work is worth sharing in smaller batches.
    """
    total = int(sizes.sum())
    wanted = max(_BATCHES_PER_THREAD * team.size if team.size > 1 else 1, total // LARGEST_BATCH)
    count = min(wanted, slowness * total // SMALLEST_BATCH + 1)
    large = np.flatnonzero(sizes > sat_of_sat.LARGE_SOURCE)
    cuts = np.unique(np.concatenate([balanced_cuts(costs, int(costs.sum()) // count + 1), large, large + 1]))
    spent = offsets_of(costs)
    batches = sorted(pairwise(cuts.tolist()), key=lambda batch: spent[batch[0]] - spent[batch[1]]) or [(0, 0)]
    done = dict(zip(batches, team.map(lambda batch: function(*batch), batches), strict=True))
    return [done[batch] for batch in sorted(batches)]
