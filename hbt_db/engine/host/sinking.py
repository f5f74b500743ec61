"""Merges subhaloes whose tracers coincide in phase space.

This is not in the paper's algorithm, though its appendix D says that such pairs should be treated as one.

A pair coincides when Δx/σx + Δv/σv < 2, where σ is the heavier one's. Only those that
lie within 2σx along one axis are compared.
"""

import numpy as np

from hbt_db.compute.arrays import F64, I64
from hbt_db.compute.jit import bare_kernel, inline
from hbt_db.compute.periodic import nearest_image
from hbt_db.engine.host.batch import Batch, is_resolved
from hbt_db.engine.host.hierarchy import sink

SINKING_DISTANCE = 2.0


@inline
def _distance(batch: Batch, heavy: int, light: int) -> float:
    ours, theirs, box = batch.properties[heavy], batch.properties[light], batch.particles.box
    if (ours.m_bound, -heavy) <= (theirs.m_bound, -light):
        return np.inf
    dx = dv = 0.0
    for axis in range(3):
        dx += nearest_image(ours.tracer_position[axis] - theirs.tracer_position[axis], box) ** 2
        dv += (ours.tracer_velocity[axis] - theirs.tracer_velocity[axis]) ** 2
    return np.sqrt(dx) / max(ours.tracer_radius, 1e-30) + np.sqrt(dv) / max(ours.tracer_dispersion, 1e-30)


@bare_kernel
def _list_subhaloes(batch: Batch, with_centrals: bool, listed: I64, x: F64) -> int:
    """Those of the hosts that are ready, and their x in the host. With centrals, those hosts are settled."""
    count = 0
    for host in batch.hosts:
        if host.is_settled or (with_centrals and batch.candidates[host.central].is_due):
            continue
        host.is_settled = with_centrals
        for c in range(host.first_candidate, host.end_candidate):
            listed[count] = c
            x[count] = nearest_image(
                batch.properties[c].tracer_position[0] - host.position[0], batch.particles.box
            )
            count += is_resolved(batch, c)
    return count


@bare_kernel
def _find_partners(batch: Batch, listed: I64, x: F64, distances: F64, partners: I64) -> None:
    """The nearest heavier subhalo that each coincides with. They are listed in order of host and x."""
    for k, heavy in enumerate(listed):
        reach = SINKING_DISTANCE * batch.properties[heavy].tracer_radius
        for step in (-1, 1):
            j = k + step
            while 0 <= j < len(listed) and abs(x[j] - x[k]) <= reach:
                if batch.candidates[listed[j]].host != batch.candidates[heavy].host:
                    break
                distance = _distance(batch, heavy, listed[j])
                if distance < distances[j]:
                    distances[j], partners[j] = distance, heavy
                j += step


@bare_kernel
def _sink_in_turn(batch: Batch, sinking: I64, partners: I64) -> None:
    for k, c in enumerate(sinking):
        host = batch.hosts[batch.candidates[c].host]
        host.is_settled = False
        sink(batch.candidates, host, c, partners[k])


def merge_coincident(batch: Batch, with_centrals: bool) -> int:
    """Sink each subhalo into its nearest heavier partner, the lightest first. Returns how many sank."""
    listed, x = np.empty(len(batch.candidates), np.int64), np.empty(len(batch.candidates))
    count = _list_subhaloes(batch, with_centrals, listed, x)
    order = np.lexsort((x[:count], batch.candidates["host"][listed[:count]]))
    listed, partners = listed[order], np.full(count, -1)
    _find_partners(batch, listed, x[order], np.full(count, SINKING_DISTANCE), partners)
    sinking, partners = listed[partners >= 0], partners[partners >= 0]
    lightest_first = np.lexsort((-sinking, batch.properties["m_bound"][sinking]))
    _sink_in_turn(batch, sinking[lightest_first], partners[lightest_first])
    return len(sinking)
