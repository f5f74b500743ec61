"""Passes over all members of a batch, which for a giant host are cut into slices for the threads."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hbt_db.compute.arrays import Array, Record
from hbt_db.compute.chunks import CHUNK
from hbt_db.compute.jit import ZERO, inline, span
from hbt_db.compute.threads import Team
from hbt_db.engine.host.batch import Batch

_MOST_SLICES = 64  # each has its own totals for every subhalo


class Slices:
    """They depend on the host alone, so sums are rounded alike on any number of threads."""

    def __init__(self, batch: Batch, team: Team) -> None:
        self.team = team
        n_members = len(batch.members.rows)
        self.count = min(_MOST_SLICES, n_members // CHUNK + 1) if len(batch.hosts) == 1 else 1
        self.edges = [n_members * k // self.count for k in range(self.count + 1)]

    def zeros(self, *shape: int, dtype: Any) -> Array:
        """Totals for each slice."""
        return np.zeros((self.count, *shape), dtype)

    def run(self, kernel: Callable[..., Any], *shared: Any, own: tuple[Array, ...] = ()) -> list[Any]:
        """Call `kernel(start, stop, *shared, *own)` on each slice, with its row of each of `own`."""
        return self.team.map(
            lambda k: kernel(self.edges[k], self.edges[k + 1], *shared, *(rows[k] for rows in own)),
            range(self.count),
        )


@inline
def members_between(host: Record, start: int, stop: int) -> range:
    return span(max(start, ZERO + host.first_member), max(start, min(stop, ZERO + host.end_member)))
