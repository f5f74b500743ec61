"""Merges subhaloes whose tracers coincide in phase space.

This is not in the paper's algorithm, though its appendix D says that such pairs should be treated as one.

A pair coincides when Δx/σx + Δv/σv < 2, where σ is the heavier one's. Only those that
lie within 2σx along one axis are compared.
"""

import numpy as np

from hbt_db.compute.arrays import I64
from hbt_db.compute.jit import bare_kernel, inline
from hbt_db.compute.periodic import nearest_image
from hbt_db.compute.sorting import sort_by
from hbt_db.engine.host.hierarchy import sink
from hbt_db.engine.host.host import Host, list_by_rank

SINKING_DISTANCE = 2.0


@inline
def _distance(host: Host, heavy: int, light: int) -> float:
    ours, theirs, box = host.properties[heavy], host.properties[light], host.particles.box
    if (ours.m_bound, -heavy) <= (theirs.m_bound, -light):
        return np.inf
    dx = dv = 0.0
    for axis in range(3):
        dx += nearest_image(ours.tracer_position[axis] - theirs.tracer_position[axis], box) ** 2
        dv += (ours.tracer_velocity[axis] - theirs.tracer_velocity[axis]) ** 2
    return np.sqrt(dx) / max(ours.tracer_radius, 1e-30) + np.sqrt(dv) / max(ours.tracer_dispersion, 1e-30)


@inline
def _find_partners(host: Host, listed: I64) -> bool:
    """The nearest heavier subhalo that each coincides with. Returns whether any has one."""
    candidates, x = host.candidates, host.candidates["sort_key"]
    for c in listed:
        x[c] = nearest_image(
            host.properties[c].tracer_position[0] - host.properties[listed[0]].tracer_position[0],
            host.particles.box,
        )
        candidates[c].distance = SINKING_DISTANCE
    sort_by(listed, x)
    has_pair = False
    for k, heavy in enumerate(listed):
        reach = SINKING_DISTANCE * host.properties[heavy].tracer_radius
        for step in (-1, 1):
            j = k + step
            while 0 <= j < len(listed) and abs(x[listed[j]] - x[heavy]) <= reach:
                light, distance = candidates[listed[j]], _distance(host, heavy, listed[j])
                if distance < light.distance:
                    light.distance, light.partner, has_pair = distance, heavy, True
                j += step
    return has_pair


@bare_kernel
def merge_coincident(host: Host) -> bool:
    """Sink each subhalo into its nearest heavier partner, the lightest first. Returns whether any sank."""
    if not (host.recipe.sinking and _find_partners(host, host.order[: list_by_rank(host)])):
        return False
    for c in host.order[: list_by_rank(host)][::-1]:
        if host.candidates[c].distance < SINKING_DISTANCE:
            sink(host.candidates, host.record, c, host.candidates[c].partner)
    return True
