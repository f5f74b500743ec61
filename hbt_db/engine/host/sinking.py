"""Merges subhaloes whose tracers coincide in phase space.

This is not in the paper's algorithm, though its appendix D says that such pairs should be treated as one.

A pair coincides when Δx/σx + Δv/σv < 2, where σ is the heavier one's. In a host with many subhaloes,
neighbours are found on a grid whose cells are hashed, so that time and memory grow with their number.
"""

import numpy as np

from hbt_db.compute.arrays import I64, Record, Records, record
from hbt_db.compute.jit import ZERO, bare_kernel, inline
from hbt_db.compute.periodic import nearest_image
from hbt_db.engine.host.batch import Batch, is_resolved
from hbt_db.engine.host.hierarchy import sink

SINKING_DISTANCE = 2.0

# By candidate.
_NEIGHBOUR = record(
    partner="i8",  # the nearest heavier subhalo that it coincides with
    distance="f8",
    offset=("f8", 3),  # from one subhalo of the host, in cells
    first_in_bucket="i8",  # a host has one bucket of cells for each of its candidates
    next_in_bucket="i8",
)


@inline
def _try_pair(batch: Batch, heavy: int, light: int, neighbour: Record) -> None:
    ours, theirs = batch.properties[heavy], batch.properties[light]
    if (ours.m_bound, -heavy) <= (theirs.m_bound, -light) or not is_resolved(batch, light):
        return
    dx = dv = 0.0
    for axis in range(3):
        dx += (
            nearest_image(ours.tracer_position[axis] - theirs.tracer_position[axis], batch.particles.box) ** 2
        )
        dv += (ours.tracer_velocity[axis] - theirs.tracer_velocity[axis]) ** 2
    distance = np.sqrt(dx) / max(ours.tracer_radius, 1e-30) + np.sqrt(dv) / max(ours.tracer_dispersion, 1e-30)
    if distance < neighbour.distance:
        neighbour.partner = heavy
        neighbour.distance = distance


@inline
def _bucket(host: Record, x: int, y: int, z: int) -> int:
    mixed = (x * 73856093) ^ (y * 19349663) ^ (z * 83492791)
    return host.first_candidate + mixed % (host.end_candidate - host.first_candidate)


@inline
def _cells(offset: float, reach: float) -> range:
    return range(int(np.floor(offset - reach)), int(np.floor(offset + reach)) + 1)


@inline
def _fill_grid(batch: Batch, host: Record, neighbours: Records) -> float:
    """Returns the side of a cell."""
    total_radius = count = 0.0
    anyone = host.central
    for c in range(host.first_candidate, host.end_candidate):
        neighbours[c].first_in_bucket = -1
        if is_resolved(batch, c):
            total_radius += batch.properties[c].tracer_radius
            count += 1
            anyone = c
    origin = batch.properties[anyone].tracer_position
    side = max(4 * SINKING_DISTANCE * total_radius / max(count, 1), 1e-9)
    for c in range(host.first_candidate, host.end_candidate):
        if is_resolved(batch, c):
            offset = neighbours[c].offset
            for axis in range(3):
                apart = batch.properties[c].tracer_position[axis] - origin[axis]
                offset[axis] = nearest_image(apart, batch.particles.box) / side
            x, y, z = int(np.floor(offset[0])), int(np.floor(offset[1])), int(np.floor(offset[2]))
            bucket = neighbours[_bucket(host, x, y, z)]
            neighbours[c].next_in_bucket = bucket.first_in_bucket
            bucket.first_in_bucket = c
    return side


@inline
def _try_neighbours(batch: Batch, host: Record, heavy: int, side: float, neighbours: Records) -> None:
    reach = 1.001 * SINKING_DISTANCE * batch.properties[heavy].tracer_radius / side
    if (2 * reach + 3) ** 3 > host.end_candidate - host.first_candidate:
        for light in range(ZERO + host.first_candidate, ZERO + host.end_candidate):
            _try_pair(batch, heavy, light, neighbours[light])
        return
    offset = neighbours[heavy].offset
    for x in _cells(offset[0], reach):
        for y in _cells(offset[1], reach):
            for z in _cells(offset[2], reach):
                light = neighbours[_bucket(host, x, y, z)].first_in_bucket
                while light >= 0:
                    _try_pair(batch, heavy, light, neighbours[light])
                    light = neighbours[light].next_in_bucket


@bare_kernel
def _find_partners(batch: Batch, with_centrals: bool, neighbours: Records, sinking: I64) -> int:
    """List and count the candidates that have a partner. With centrals, a host without any is settled."""
    n_sinking = 0
    for host in batch.hosts:
        if host.is_settled or (with_centrals and batch.candidates[host.central].is_due):
            continue
        own = range(ZERO + host.first_candidate, ZERO + host.end_candidate)
        for c in own:
            neighbours[c].partner = -1
            neighbours[c].distance = SINKING_DISTANCE
        side = _fill_grid(batch, host, neighbours)
        for heavy in own:
            if is_resolved(batch, heavy):
                _try_neighbours(batch, host, heavy, side, neighbours)
        host.is_settled = with_centrals
        for c in own:
            if neighbours[c].partner >= 0:
                host.is_settled = False
                sinking[n_sinking] = c
                n_sinking += 1
    return n_sinking


@bare_kernel
def _sink_in_turn(batch: Batch, sinking: I64, neighbours: Records) -> None:
    for c in sinking:
        sink(batch.candidates, batch.hosts[batch.candidates[c].host], c, neighbours[c].partner)


def merge_coincident(batch: Batch, with_centrals: bool) -> int:
    """Sink each subhalo into its nearest heavier partner, the lightest first. Returns how many sank."""
    neighbours = np.empty(len(batch.candidates), _NEIGHBOUR)
    sinking = np.empty(len(batch.candidates), np.int64)
    sinking = sinking[: _find_partners(batch, with_centrals, neighbours, sinking)]
    if len(sinking):
        lightest_first = np.lexsort((-sinking, batch.properties["m_bound"][sinking]))
        _sink_in_turn(batch, sinking[lightest_first], neighbours)
    return len(sinking)
